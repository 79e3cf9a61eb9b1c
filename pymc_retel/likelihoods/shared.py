"""``shared=``: conditions that hold over all the rows, beside those that hold in each group.

This file separates them, at their joint pilot, into the two components of `components.py`.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from ..calibration.least_squares import COMMON, RowFunction
from ..calibration.projection import Projection, project
from ..data.designs import TimeSeries
from ..data.designs.absorbed import Absorption
from ..data.graphs import interpret_stably, like, replaced
from ..data.inputs import Values
from ..data.sample import Sample
from ..ops.arrays import Array, Grouping, namespace, ratio_or_zero
from ..ops.marker import MarkerInputs
from ..runtime.progress import shows_progress
from .base import Dims, Likelihood, add_potential
from .components import Component, Method, means_component
from .pilot import Pilot, PilotSearch, parameters_in
from .record import Arguments, marked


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
    own_sample = arguments.sample()
    shared_sample = _checked(shared, own_sample, arguments)
    tensors = {"moments": own_sample.moments, "shared": shared_sample.moments}
    tensors |= arguments.tensors()
    index = own_sample.index
    own_sample, shared_sample, pilot = _joint_pilot(own_sample, shared_sample)

    own_at, shared_at = (_as_function(x, pilot) for x in (own_sample, shared_sample))
    groups = Grouping.of(own_sample.observation_codes, len(own_sample.labels))  # type: ignore[arg-type]
    weights = own_sample.frozen().observation_weights
    projection = project(own_at, shared_at, pilot.root, groups, weights)
    if not (len(projection.kept) and len(projection.combinations)):
        raise ValueError(
            "`shared` adds nothing to the groups' own conditions. It is for parameters that are "
            "common to the groups and act within them, as the slope of a covariate that varies "
            "within groups does. Leave it out, or give such a parameter its condition there."
        )
    method = Method(likelihood, arguments.options, arguments.design)
    own = _own_component(own_sample, own_at, groups, pilot, projection, method).owner
    common = _common_component(own_sample, shared_sample, pilot, projection, method).owner

    # The markers keep what the user gave, in case the data change.
    rebuild = partial(_graph_anew, likelihood, arguments.without_tensors())
    own_record = replace(
        own.op.notes,
        rebuild=partial(rebuild, 0),
        index=index,
        pilot=pilot.root,
        is_nonlinear=not pilot.is_linear,
    )
    common_record = replace(
        common.op.notes, rebuild=partial(rebuild, 1), pilot=None, is_nonlinear=False
    )
    of_own, of_common = MarkerInputs.of(own), MarkerInputs.of(common)
    return [
        marked(of_own.value, own_record, of_own.moments, pilot.params, tensors),
        marked(of_common.value, common_record, of_common.moments, of_common.params, tensors),
    ]


def _graph_anew(
    likelihood: type[Likelihood], kept: Arguments, which: int, tensors: Mapping[str, Variable]
) -> TensorVariable:
    return _both_graphs(likelihood, kept.updated(tensors), tensors["shared"])[which]


def _joint_pilot(own: Sample, shared: Sample) -> tuple[Sample, Sample, Pilot]:
    """Return the pilot, after the two samples with any slopes in them held there."""
    parameters_in(own)  # it raises unless they can be evaluated
    stacked = _stacked(own, shared)
    search = PilotSearch(stacked, own, parameters_in(stacked), overall=shared.table_shape[1])
    pilot = search.run()
    held = search.held_instruments(pilot)
    if not held:
        return own, shared, pilot
    instruments, residual = held
    of_own, of_shared = np.hsplit(instruments, [own.table_shape[1]])
    own = Sample(of_own * residual[:, None], **own.layout)
    shared = Sample(of_shared * residual[:, None], **shared.layout)
    search = replace(search, sample=_stacked(own, shared))
    return own, shared, search.solve_from(pilot.unknowns) or pilot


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
    if isinstance(arguments.groups, Variable) or isinstance(arguments.weights, Variable):
        raise TypeError("With `shared`, `groups` and `weights` must be plain vectors, not pm.Data.")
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


def _as_function(sample: Sample, pilot: Pilot) -> RowFunction:
    evaluate = interpret_stably(pilot.unknowns.variables, sample.moments)
    counted = sample.frozen().observation_weights[:, None] > 0
    return lambda x: np.where(counted, evaluate(*pilot.unknowns.packing.split(x))[0], 0.0)


def _own_component(
    sample: Sample,
    own_at: RowFunction,
    groups: Grouping,
    pilot: Pilot,
    projection: Projection,
    method: Method,
) -> TensorVariable:
    """Hold the deviations within each group at the pilot, and let θ move the group's mean."""
    weights = sample.frozen().observation_weights
    shares = ratio_or_zero(weights, groups.spread(groups.sum(weights[None]))[0])[:, None]

    def group_means(rows: Array) -> Array:
        counted = rows if weights.all() else namespace(rows).where(shares > 0, rows, 0.0)
        return groups.sum((shares * counted)[None])[0]

    at_pilot = own_at(pilot.root.params)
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


def _with_groups_alike(pilot: Pilot, owners: np.ndarray) -> np.ndarray:
    """Return the pilot, with the groups' own parameters at their median."""
    params = pilot.root.params.copy()
    for part in pilot.unknowns.packing.slices:
        is_own = owners[part] != COMMON
        if is_own.any():
            params[part][is_own] = np.median(params[part][is_own])
    return params


def _common_component(
    own: Sample, shared: Sample, pilot: Pilot, projection: Projection, method: Method
) -> TensorVariable:
    """Write s - B m as a function of the combinations u of the common parameters alone."""
    loadings = projection.loadings[own.observation_codes]
    projected = shared.moments - (loadings * own.moments[:, None, :]).sum(axis=-1)
    estimate = projection.combinations @ pilot.root.params
    unknowns = pilot.unknowns

    def moments_of(u: TensorVariable) -> TensorVariable:
        values = unknowns.packing.split(
            pilot.root.params + pt.dot(projection.profile, u - estimate)
        )
        pairs = zip(unknowns.variables, values, strict=True)
        return replaced([projected[:, projection.kept]], {x: like(x, y) for x, y in pairs})[0]

    within = method.with_absorbed(Absorption(projection.leverage))
    component = Component(moments_of, estimate, within, weights=shared.layout["weights"])
    return component.at(pt.dot(projection.combinations, pilot.params))
