"""``shared=``: conditions that hold over all the rows, beside those that hold in each group.

This file separates them, at their joint pilot, into the two components of `components.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from scipy.linalg import qr

from .._runtime import shows_progress
from ..calibration.conditions import square_root, whitener_of
from ..calibration.roots import COMMON, RowFunction, owners_of
from ..data import checks
from ..data.designs import Absorption, TimeSeries
from ..data.graphs import like, plain, replaced, value_of
from ..data.inputs import Values
from ..data.sample import Sample
from ..ops.arrays import Array, Grouping, namespace, ratio_or_zero
from ..ops.marker import MarkerInputs
from .base import Arguments, Dims, Likelihood, add_potential, marked
from .components import Component, Method, means_component
from .pilot import Pilot, PilotSearch, Unknowns, parameters_in

# Make conditions that hold over all the rows insensitive to each group's own parameters.
#
# With m a group's moments and a its own parameters, the shared moments s become s - B m, where
# B = (Σ ∂s/∂a)(Σ ∂m/∂a)⁻¹. In a linear model that is the regression within groups.

_EXPLAINED = 1e-6  # the share of a column that the error of a difference leaves after a projection


class Projection(NamedTuple):
    """What separates the shared conditions from the groups' own, at the pilot θ̂."""

    loadings: np.ndarray  # (G, q, p): B
    kept: np.ndarray  # the columns of s - B m of which something is left
    combinations: np.ndarray  # (j, k): u = combinations @ θ is what they can determine
    profile: np.ndarray  # (k, j): how θ follows u, if the groups' own conditions are to hold
    leverage: np.ndarray  # (N,): of each observation on its group's own parameters
    owners: np.ndarray  # (k,)
    to_own_roots: np.ndarray  # (k,): Newton's step for each group's own conditions


@dataclass(eq=False)
class JointPilot:
    """Both sets of conditions, as graphs and as functions, with the unknowns that solve them."""

    own: Sample
    shared: Sample
    unknowns: Unknowns
    search: Pilot | None = None  # unless they were solved group by group

    def __post_init__(self) -> None:
        self.groups = Grouping.of(self.own.observation_codes, len(self.own.grouping.groups))
        self.weights = self.own.frozen().observation_weights
        self.own_at = self._as_function(self.own)
        self.shared_at = self._as_function(self.shared)

    @property
    def steps(self) -> np.ndarray:
        """A good step along each unknown, for a difference."""
        return self.search.root.local.axis_steps if self.search else 1 + abs(self.unknowns.vector)

    def _as_function(self, sample: Sample) -> RowFunction:
        rows = self.unknowns.function_for(sample.moments)
        counted = self.weights[:, None] > 0
        return lambda x: np.where(counted, rows(x), 0.0)


def project(pilot: JointPilot) -> Projection:
    """Take the (N, p) own and the (N, q) shared moments apart, at the pilot."""
    own, shared, groups, weights = pilot.own_at, pilot.shared_at, pilot.groups, pilot.weights
    params, steps = pilot.unknowns.vector, pilot.steps
    owners = owners_of(own, params, groups.codes)
    whitener = whitener_of(square_root(own(params), weights))

    def white(x: np.ndarray) -> np.ndarray:
        return own(x) @ whitener

    def slope(rows: RowFunction, step: np.ndarray) -> np.ndarray:
        return (rows(params + step) - rows(params - step)) / 2

    def total(x: np.ndarray) -> np.ndarray:
        return groups.sum((weights * x.T).T[None])[0]

    def left_by(loadings: np.ndarray) -> np.ndarray:
        return shared(params) - np.einsum("nqp,np->nq", loadings[groups.codes], white(params))

    # Step r moves the r-th own parameter of every group at once.
    places = _places_in_groups(owners)
    own_steps = [steps * (places == r) for r in range(places.max() + 1)] or [0 * steps]
    row_slopes = np.stack([slope(white, x) for x in own_steps], axis=-1)
    m_by_a = total(row_slopes)
    s_by_a = total(np.stack([slope(shared, x) for x in own_steps], axis=-1))
    inverse = _pseudo_inverse(m_by_a)
    loadings = s_by_a @ inverse
    loadings += _on_spare_conditions(pilot, white(params), left_by(loadings), m_by_a @ inverse)

    # As a common parameter moves, the own ones follow it.
    is_own = owners != COMMON

    def own_step_against(change: np.ndarray) -> np.ndarray:
        """Return the step in the own parameters that cancels a change in the white moments."""
        response = -np.einsum("grp,gp->gr", inverse, total(change))
        return np.where(is_own, steps * response[owners, places], 0.0)

    common_steps = steps * (np.arange(len(params)) == np.flatnonzero(~is_own)[:, None])
    profile_steps = common_steps.copy()
    for step in profile_steps:
        step += own_step_against(slope(white, step))

    def both(x: np.ndarray) -> np.ndarray:
        return (np.sqrt(weights)[:, None] * np.c_[white(x), shared(x) / shared_sizes]).ravel()

    shared_sizes = np.linalg.norm(np.sqrt(weights)[:, None] * shared(params), axis=0)
    shared_sizes[shared_sizes == 0] = 1.0
    changes = np.reshape([slope(both, x) for x in profile_steps], (-1, both(params).size)).T
    determined = _independent(changes, [np.linalg.norm(slope(both, x)) for x in common_steps])
    units = steps[~is_own]
    combinations = np.zeros((len(determined), len(params)))
    in_steps = np.linalg.lstsq(changes[:, determined], changes)[0]
    combinations[:, ~is_own] = units[determined, None] * in_steps / units

    return Projection(
        loadings=loadings @ whitener.T,
        kept=_independent(np.sqrt(weights)[:, None] * left_by(loadings), shared_sizes),
        combinations=combinations,
        profile=profile_steps[determined].T / units[determined],
        leverage=weights * np.einsum("npr,nrp->n", row_slopes, inverse[groups.codes]),
        owners=owners,
        to_own_roots=own_step_against(white(params)),
    )


def _places_in_groups(owners: np.ndarray) -> np.ndarray:
    """Count each group's own parameters from 0. The common ones get -1."""
    places = pd.Series(owners).groupby(owners).cumcount()
    return np.where(owners == COMMON, -1, places)


def _pseudo_inverse(derivatives: np.ndarray) -> np.ndarray:
    """Invert each group's derivatives. A tiny group leaves some of its parameters undetermined."""
    lengths = np.linalg.norm(derivatives, axis=1, keepdims=True)
    lengths[lengths == 0] = 1.0
    return np.linalg.pinv(derivatives / lengths, rtol=_EXPLAINED) / lengths.mT


def _on_spare_conditions(
    pilot: JointPilot, own: np.ndarray, left: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """Regress `left`, which is s - B m, on the conditions that a group has beyond its parameters.

    Those inform the common parameters too, and what they say must not be counted twice.
    """
    groups = pilot.groups
    unused = np.eye(own.shape[1]) - used
    spare = np.einsum("npr,nr->np", unused[groups.codes], own)
    weighted = (pilot.weights[:, None] * spare)[None]
    variances, axes = np.linalg.eigh(groups.sum_products(weighted, spare[None])[0])
    precisions = 1 / np.where(variances > _EXPLAINED**2, variances, np.inf)
    inverse = axes * precisions[:, None] @ axes.mT
    return groups.sum_products(left[None], weighted)[0] @ inverse @ unused


def _independent(columns: np.ndarray, sizes: np.ndarray | list[np.floating]) -> np.ndarray:
    """List the columns that the others do not explain, given their sizes before a projection."""
    if not columns.shape[1]:
        return np.empty(0, int)
    triangle, order = qr(columns / np.where(sizes, sizes, np.inf), mode="r", pivoting=True)
    return np.sort(order[: np.sum(abs(np.diag(triangle)) > _EXPLAINED)])


# The two nodes.

_LAYOUT = "groups", "weights"
_USE_OBSERVED = (
    "write pr.Observed(name, mean, observed=y, family=...), which finds the conditions itself and "
    "allows for groups with no events."
)


def add_shared_nodes(
    likelihood: type[Likelihood], name: str, arguments: Arguments, shared: Values, dims: Dims
) -> TensorVariable:
    """Add the groups' likelihood and the shared one to the enclosing model. Return the first."""
    own, common = _both_graphs(likelihood, arguments, shared)
    fit = add_potential(name, own, dims)
    add_potential(f"{name}_shared", common)
    return fit


@shows_progress("Calibrating")
def _both_graphs(
    likelihood: type[Likelihood], arguments: Arguments, shared: Values
) -> list[TensorVariable]:
    """Solve both sets of conditions together, and calibrate each at that pilot."""
    _refuse_combinations(arguments)
    # Each component has a layout of its own, so a symbolic one is only kept to be read again.
    layout = {name: x for name, x in arguments.tensors().items() if name in _LAYOUT}
    arguments = arguments.updated({name: value_of(plain(x)) for name, x in layout.items()})
    own_sample = arguments.sample()
    shared_sample = _checked(shared, own_sample, arguments)
    tensors = {"moments": own_sample.moments, "shared": shared_sample.moments}
    tensors |= arguments.tensors() | {f"given {name}": x for name, x in layout.items()}

    pilot = _joint_pilot(own_sample, shared_sample)
    is_nonlinear = bool(pilot.search and not pilot.search.is_linear)
    if is_nonlinear:
        _warn_of_groups_without_a_root(pilot)
    projection = project(pilot)
    if not (len(projection.kept) and len(projection.combinations)):
        raise ValueError(
            "`shared` adds nothing to the groups' own conditions. It is for parameters that are "
            "common to the groups and act within them, as the slope of a covariate that varies "
            "within groups does. Leave it out, or give such a parameter its condition there."
        )
    method = Method(likelihood, arguments.options, arguments.design)
    own = _own_component(pilot, projection, method).owner
    common = _common_component(pilot, projection, method).owner

    # The markers keep what the user gave, in case the data change.
    rebuild = partial(_graph_anew, likelihood, arguments.without_tensors())
    own_record = replace(
        own.op.notes,
        rebuild=partial(rebuild, 0),
        index=own_sample.index,
        pilot=pilot.search and pilot.search.root,
        is_nonlinear=is_nonlinear,
    )
    common_record = replace(
        common.op.notes, rebuild=partial(rebuild, 1), pilot=None, is_nonlinear=False
    )
    of_own, of_common = MarkerInputs.of(own), MarkerInputs.of(common)
    return [
        marked(of_own.value, own_record, of_own.moments, pilot.unknowns.symbolic, tensors),
        marked(of_common.value, common_record, of_common.moments, of_common.params, tensors),
    ]


def _graph_anew(
    likelihood: type[Likelihood], kept: Arguments, which: int, tensors: Mapping[str, Variable]
) -> TensorVariable:
    given = {name.removeprefix("given "): x for name, x in tensors.items()}
    return _both_graphs(likelihood, kept.updated(given), tensors["shared"])[which]


def _joint_pilot(own: Sample, shared: Sample) -> JointPilot:
    """Find the pilot, and hold there any slopes in the two samples."""
    parameters_in(own)  # it raises unless they can be evaluated
    stacked = _stacked(own, shared)
    search = PilotSearch(stacked, own, parameters_in(stacked), overall=shared.table_shape[1])
    if search.is_linear and (solved := _solved_by_groups(own, shared, search.initial)):
        return solved
    try:
        pilot = search.run()
    except ValueError as error:
        error.add_note(f"If the moments are those of a response's mean, {_USE_OBSERVED}")
        raise
    if held := search.held_instruments(pilot):
        instruments, residual = held
        of_own, of_shared = np.hsplit(instruments, [own.table_shape[1]])
        own = Sample(of_own * residual[:, None], **own.layout)
        shared = Sample(of_shared * residual[:, None], **shared.layout)
        pilot = replace(search, sample=_stacked(own, shared)).solve_from(pilot.unknowns) or pilot
    return JointPilot(own, shared, pilot.unknowns, pilot)


def _solved_by_groups(own: Sample, shared: Sample, start: Unknowns) -> JointPilot | None:
    """Solve linear conditions that just determine the rows, with nothing dense in the groups."""
    pilot = JointPilot(own, shared, start)
    shared_at, weights = pilot.shared_at, pilot.weights
    for _ in range(2):  # a second pass restores what rounding lost
        projection = project(pilot)
        kept, directions = projection.kept, projection.profile.T
        most_own = _places_in_groups(projection.owners).max() + 1
        if most_own != own.table_shape[1] or not 0 < len(kept) == len(directions):
            return None
        params = pilot.unknowns.vector + projection.to_own_roots

        # Then Newton's step for the shared conditions, along which the groups' own still hold.
        lengths = np.linalg.norm(projection.combinations * pilot.steps, axis=1)
        moves = lengths[:, None] * directions
        sums = weights @ shared_at(params)[:, kept]
        slopes = np.array([weights @ shared_at(params + x)[:, kept] for x in moves]) - sums
        params -= sums @ np.linalg.pinv(slopes, rtol=0) @ moves
        pilot.unknowns = start.at(params)

    def are_solved(rows: np.ndarray, sums: np.ndarray) -> bool:
        return bool((abs(sums) < _EXPLAINED * np.linalg.norm(rows, axis=0)).all())

    own_rows, shared_rows = (weights[:, None] * at(params) for at in (pilot.own_at, shared_at))
    own_hold = are_solved(own_rows, pilot.groups.sum(own_rows[None]))
    shared_hold = are_solved(shared_rows, shared_rows.sum(axis=0))
    return pilot if own_hold and shared_hold else None


def _warn_of_groups_without_a_root(pilot: JointPilot) -> None:
    """Find the groups in which a moment keeps one sign at the pilot, beyond any rounding."""
    groups, labels = pilot.groups, pilot.own.labels
    rows = pilot.own_at(pilot.unknowns.vector)
    is_beyond_rounding = abs(rows) > _EXPLAINED**2 * abs(rows).max(axis=0)
    signs = np.sign(rows) * is_beyond_rounding
    net, counts = groups.sum(signs[None])[0], groups.sum(abs(signs)[None])[0]
    one_sided = ((abs(net) == counts) & (counts > 1)).all(axis=1)
    if one_sided.any():
        checks.warn(
            f"The conditions of the groups {checks.listing(np.array(labels)[one_sided].tolist())} "
            "hold only as a parameter runs off to infinity, as with no events. Their likelihood is "
            f"then too sure, which inflates the effects and their sd. Instead, {_USE_OBSERVED}"
        )


def _refuse_combinations(arguments: Arguments) -> None:
    if arguments.groups is None:
        raise ValueError(
            "`shared` needs `groups`. Without them, all the conditions hold over all the rows: "
            "make them the columns of `moments`."
        )
    if not arguments.options["calibrate"]:
        raise ValueError(
            "`shared` needs `calibrate=True`, whose pilot estimate separates the shared "
            "conditions from the groups' own."
        )
    if arguments.options["given"] is not None:
        raise ValueError(
            "`shared` cannot be combined with `given`. Write a dummy for each group among the "
            "columns of `moments`, and leave out `groups` and `shared`."
        )
    if isinstance(arguments.design, TimeSeries):
        raise ValueError(
            "`shared` cannot be combined with a TimeSeries. To allow for dependence within each "
            "group, pass `design=pr.design.Clusters(groups)`."
        )


def _checked(shared: Values, own: Sample, arguments: Arguments) -> Sample:
    shape = Sample(shared, lenient=True).preview.shape
    n = own.preview.shape[-2]
    if len(shape) != 2 or shape[0] != n or not isinstance(shared, Variable):
        raise ValueError(
            f"`shared` must be a tensor that depends on the parameters, with the {n} rows of "
            "`moments` and a column for each condition, as in `X * residual[:, None]`."
        )
    return Sample(shared, arguments.weights, None, arguments.design)


def _stacked(own: Sample, shared: Sample) -> Sample:
    """Write both sets of conditions as one, with the shared ones as one more group."""
    n, p = own.table_shape
    top = pt.concatenate([own.moments, np.zeros((n, shared.table_shape[1]))], axis=1)
    bottom = pt.concatenate([np.zeros((n, p)), shared.moments], axis=1)
    weights = own.frozen().observation_weights
    codes = np.r_[own.observation_codes, np.full(n, own.observation_codes.max() + 1)]
    frequencies = None if (weights == 1).all() else np.tile(weights / weights.mean(), 2)
    return Sample(pt.concatenate([top, bottom]), frequencies, codes)


def _own_component(pilot: JointPilot, projection: Projection, method: Method) -> TensorVariable:
    """Hold the deviations within each group at the pilot, and let θ move the group's mean."""
    sample, own_at, groups, weights = pilot.own, pilot.own_at, pilot.groups, pilot.weights
    shares = ratio_or_zero(weights, groups.spread(groups.sum(weights[None]))[0])[:, None]

    def group_means(rows: Array) -> Array:
        counted = rows if weights.all() else namespace(rows).where(shares > 0, rows, 0.0)
        return groups.sum((shares * counted)[None])[0]

    at_pilot = own_at(pilot.unknowns.vector)
    deviations = at_pilot - group_means(at_pilot)[groups.codes]
    # The learnt auxiliary lets the variance follow the mean, so the groups keep their levels.
    levels = np.nan_to_num(group_means(own_at(_with_groups_alike(pilot, projection.owners))))
    component = means_component(
        deviations + levels[groups.codes],
        pd.Categorical.from_codes(groups.codes, sample.labels),
        method,
        weights=sample.layout["weights"],
        leverage=projection.leverage,
    )
    return component.at(levels - group_means(sample.moments))


def _with_groups_alike(pilot: JointPilot, owners: np.ndarray) -> np.ndarray:
    """Return the pilot, with the groups' own parameters at their median."""
    params = pilot.unknowns.vector
    for part in pilot.unknowns.packing.slices:
        is_own = owners[part] != COMMON
        if is_own.any():
            params[part][is_own] = np.median(params[part][is_own])
    return params


def _common_component(pilot: JointPilot, projection: Projection, method: Method) -> TensorVariable:
    """Write s - B m as a function of the combinations u of the common parameters alone."""
    unknowns = pilot.unknowns
    loadings = projection.loadings[pilot.groups.codes]
    projected = pilot.shared.moments - (loadings * pilot.own.moments[:, None, :]).sum(axis=-1)
    estimate = projection.combinations @ unknowns.vector

    def moments_of(u: TensorVariable) -> TensorVariable:
        values = unknowns.packing.split(unknowns.vector + pt.dot(projection.profile, u - estimate))
        pairs = zip(unknowns.variables, values, strict=True)
        return replaced([projected[:, projection.kept]], {x: like(x, y) for x, y in pairs})[0]

    within = method.with_absorbed(Absorption(projection.leverage))
    component = Component(moments_of, estimate, within, weights=pilot.shared.layout["weights"])
    return component.at(pt.dot(projection.combinations, unknowns.symbolic))
