"""Find the pilot estimate of symbolic moments, even if they are nonlinear and the priors vague."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, repeat
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort

from ..calibration.conditions import Conditions
from ..calibration.roots import (
    NoStart,
    Root,
    RowFunction,
    are_slopes,
    best_of_several,
    find_root,
    fit_each_group,
    share_of_rows_undetermined,
    with_finite_estimates,
)
from ..calibration.rule import require_pilot
from ..data.graphs import (
    common_residual,
    initial_values,
    interpret,
    interpret_stably,
    is_continuous,
    parameters_of,
    plain,
    prior_draws,
    typical_values,
)
from ..data.sample import Sample

# See a graph of moments as conditions on one vector of parameters.


@dataclass(frozen=True)
class Packing:
    """Arrays of given shapes, laid end to end in a vector."""

    shapes: Sequence[tuple[int, ...]]

    @cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        return list(map(slice, ends[:-1], ends[1:]))

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        return [
            vector[part].reshape(shape)
            for part, shape in zip(self.slices, self.shapes, strict=True)
        ]

    @staticmethod
    def join(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *map(np.ravel, arrays)]).astype(float)


def conditions_of(
    output: Variable,
    inputs: Sequence[Variable],
    packing: Packing,
    sample: Sample,
    instruments: np.ndarray | None = None,
    is_stable: bool = False,
) -> Conditions:
    """Interpret `output`, which is the moments or, given `instruments`, the residual."""
    evaluate = interpret(inputs, [output]) if is_stable else interpret_stably(inputs, output)
    single = any(x.type.dtype == "float32" for x in set(inputs) & set(ancestors([output])))
    precision = float(np.finfo(np.float32 if single else float).eps)
    return Conditions(
        lambda vector: evaluate(*packing.split(vector))[0], sample, instruments, precision
    )


# What symbolic moments use, whatever priors were put together to make it.
#
# In ``X * (y - X @ (z * tau))``, the moments use the product, and know nothing of its factors.
# Calibrating in terms of that product makes the result independent of how the priors are written.

_STEP = 1e-4  # of an entry, for a central difference
_DEPENDENT = 1e-6  # a singular value of the scaled derivatives; their own error is 1e-8


class Unknowns(NamedTuple):
    """Variables through which all the parameters act, with a typical value for each."""

    variables: list[Variable]
    values: list[np.ndarray]

    @property
    def packing(self) -> Packing:
        return Packing([x.shape for x in self.values])

    @property
    def vector(self) -> np.ndarray:
        return Packing.join(self.values)

    def at(self, vector: np.ndarray) -> "Unknowns":
        return Unknowns(self.variables, self.packing.split(vector))


def unknowns_of(output: Variable, parameters: Unknowns, n: int) -> Unknowns:
    """Move from the parameters toward the output, which has n rows, while that loses nothing.

    Variables take the place of those that act only through them, if those can give them any
    nearby value.
    """
    values = _small_intermediates(output, parameters, n)
    current = parameters.variables
    alone = [[x] for x in reversed(values)]  # those nearest the output come first
    for candidates in [*alone, *_made_together(output, parameters.variables, list(values))]:
        in_use = set(ancestors([output], current))
        candidates = [x for x in candidates if x in in_use and x not in current]
        if not candidates:
            continue
        reached = set(ancestors([output], [*current, *candidates]))
        hidden = [x for x in current if x not in reached]
        if _vary_freely(candidates, hidden, current, values):
            current = [x for x in current if x in reached] + candidates
    return Unknowns(current, [values[x] for x in current])


def data_in(moments: Variable, parameters: Unknowns, codes: np.ndarray) -> np.ndarray:
    """Return the data of moments that are data less something for each group.

    The something is whatever is computed from the parameters before it meets the data.
    """
    computed = [x for x in _computed_from(moments, parameters.variables) if is_continuous(x)]
    values = dict(zip(*parameters, strict=True))
    values |= zip(
        computed, interpret(parameters.variables, computed)(*parameters.values), strict=True
    )
    _, first, group = np.unique(codes, return_index=True, return_inverse=True)

    def holds_no_data(x: Variable) -> bool:
        column = values[x].ravel()
        return len(column) != len(codes) or np.allclose(column, column[first[group]], 1e-14, 0)

    blockers = [x for x in values if x in parameters.variables or holds_no_data(x)]
    shifts = [x for x in ancestors([moments], blockers) if x in blockers]
    return interpret(shifts, [moments])(*(np.zeros_like(values[x]) for x in shifts))[0]


def _computed_from(output: Variable, parameters: list[Variable]) -> list[Variable]:
    """List what lies between the parameters and the output, in the order of computation."""
    found = dict.fromkeys(parameters)
    for node in toposort([output], blockers=parameters):
        if any(x in found for x in node.inputs):
            found |= dict.fromkeys(node.outputs)
    return [x for x in found if x not in parameters]


def _small_intermediates(
    output: Variable, parameters: Unknowns, n: int
) -> dict[Variable, np.ndarray]:
    """Evaluate the parameters, and what is computed from them without being larger."""
    largest = min(sum(x.size for x in parameters.values), n - 1)
    candidates = [
        x
        for x in _computed_from(output, parameters.variables)
        if is_continuous(x) and math.prod(length or 1 for length in x.type.shape) <= largest
    ]
    values = interpret(parameters.variables, candidates)(*parameters.values)
    small = {x: v for x, v in zip(candidates, values, strict=True) if 0 < v.size <= largest}
    return dict(zip(*parameters, strict=True)) | small


def _made_together(
    output: Variable, parameters: list[Variable], small: list[Variable]
) -> list[list[Variable]]:
    """Group the last small variables that share a parameter, as correlated effects do."""
    reached = set(ancestors([output], small))
    last = [x for x in small if x in reached]
    sources = {x: set(ancestors([x], parameters)).intersection(parameters) for x in last}
    groups = [[y for y in last if sources[x] & sources[y]] for x in last]
    return [group for group in groups if len(group) > 1]


def _vary_freely(
    candidates: list[Variable],
    hidden: list[Variable],
    inputs: list[Variable],
    values: dict[Variable, np.ndarray],
) -> bool:
    """Tell whether the candidates' derivative by the `hidden` inputs has full row rank."""
    size = sum(values[x].size for x in candidates)
    if sum(values[x].size for x in hidden) < size:
        return False
    others = [x for x in inputs if x not in hidden]
    evaluate = interpret([*hidden, *others], candidates)
    packing = Packing([values[x].shape for x in hidden])
    here = packing.join([values[x] for x in hidden])

    def at(point: np.ndarray) -> np.ndarray:
        return Packing.join(evaluate(*packing.split(point), *(values[x] for x in others)))

    steps = np.diag(_STEP * np.where(here == 0, 1.0, here))
    derivative = np.array([at(here + step) - at(here - step) for step in steps])
    if not np.isfinite(derivative).all():
        return False
    for axis in 1, 0:  # neither the inputs' units nor the candidates' should matter
        lengths = np.linalg.norm(derivative, axis=axis, keepdims=True)
        derivative /= np.where(lengths > 0, lengths, 1.0)
    return np.linalg.matrix_rank(derivative, tol=_DEPENDENT) == size


# The search.

_FAR_SMALLER = 100  # moments that much smaller at zero than at the priors' centre make it the start
_PRIOR_STARTS = 18  # for least squares, which finds a logistic curve from about one in three
_ROOT_STARTS = 6  # of those, for the slower search for a root
_SHARES_OF_A_DRAW = 1, 0.1, 0.01  # of the way from the centre, since a vague prior goes too far
_VAGUE = 0.3  # a prior's sd over its centre; a half-normal's is about 0.6
_MOST_ROWS = 0.5


class Pilot(NamedTuple):
    """The solution of the moment conditions, in terms of what the moments use."""

    unknowns: Unknowns
    conditions: Conditions
    root: Root
    is_linear: bool

    @property
    def params(self) -> Variable:
        return pt.concatenate([plain(x).ravel() for x in self.unknowns.variables])


def parameters_in(sample: Sample) -> Unknowns:
    """Return the random variables in the moments, which must suit a calibration."""
    parameters = parameters_of(sample.moments) if isinstance(sample.moments, Variable) else []
    if not parameters:
        raise ValueError(
            "`calibrate=True` solves for the parameters, but these moments are plain numbers. Use "
            "it in a model, or pass the moments as a function to `pr.estimate`."
        )
    values = typical_values(parameters)
    if not sample.is_known or values is None:
        raise ValueError(
            "`calibrate=True` needs parameters of known shape, and `weights` and `groups` that are "
            "not random. Give each input a shape, or leave out `calibrate`."
        )
    for x in parameters:
        if not is_continuous(x):
            raise ValueError(
                f"`calibrate=True` needs continuous parameters, but the moments use {x}. Sum it "
                "out, or hold the covariance with `auxiliary=pr.auxiliary.Normal(pilot=...)`."
            )
    return Unknowns(parameters, values)


@dataclass(frozen=True, eq=False)
class PilotSearch:
    """The conditions of `sample`, on the observations of `observed`.

    The two are the same, unless shared conditions have been stacked below the groups' own.
    """

    sample: Sample
    observed: Sample
    parameters: Unknowns
    overall: int  # the number of conditions that hold over all the rows

    def run(self) -> Pilot:
        """Try the starts in turn, until one leads to a convincing root."""
        tried = []
        for start, is_trusted in self._starts():
            pilot = self.solve_from(start)
            if pilot is None:
                continue
            tried.append(pilot)
            root = pilot.root
            # Where moments merely vanish, they determine fewer parameters than at a true root.
            if not root.failure and (is_trusted or root.local.rank == len(root.params)):
                return self._settled(pilot)
        usable = [x for x in tried if x.root.local.rank and not x.root.failure]
        usable = usable or [x for x in tried if x.root.failure][:1]
        if not usable:
            raise NoStart
        return self._settled(min(usable, key=lambda x: (-x.root.local.rank, x.root.local.misfit)))

    def held_instruments(self, pilot: Pilot) -> tuple[np.ndarray, Variable] | None:
        """If the moments are a least-squares score, return its pilot's slopes and the residual.

        Slopes that follow θ vanish wherever a curve goes flat, and the moments with them. Holding
        them removes those false solutions, and leaves the estimate as it is.
        """
        if self.sample.product or pilot.is_linear or self._residual is None:
            return None
        variables, values = pilot.unknowns
        residual_at = interpret_stably(variables, self._residual)
        (residuals,) = residual_at(*values)
        copies = self._copies_of_residual
        rows_at = interpret([*variables, *copies], [self.sample.moments])
        instruments, doubled = (
            rows_at(*values, *[np.full_like(residuals, x)] * len(copies))[0] for x in (1, 2)
        )
        if not np.allclose(doubled, 2 * instruments, atol=0):
            return None
        # Shared conditions lie in rows and columns of their own.
        columns = instruments.reshape(-1, residuals.size, instruments.shape[1]).sum(axis=0)
        packing = pilot.unknowns.packing
        steps = pilot.root.local.axis_steps
        if not are_slopes(
            columns, lambda x: residual_at(*packing.split(x))[0].ravel(), pilot.root.params, steps
        ):
            return None
        return columns, self._residual.ravel()

    def conditions_on(self, unknowns: Unknowns) -> Conditions:
        instruments, output = self.sample.product or (None, self.sample.moments)
        return conditions_of(output, unknowns.variables, unknowns.packing, self._now, instruments)

    def _starts(self) -> Iterator[tuple[Unknowns, bool]]:
        """Yield the initial values and zero, a least-squares fit, and draws from the prior.

        Each comes with whether a root that is found from it can be trusted to be no false one.
        """
        if self._is_linear:
            yield from zip(self._initial_and_zero(), repeat(True))
            return
        has_guide = self._residual is not None
        # Fixed instruments seldom have false roots, and one set of them is quick to solve.
        needs_guide = has_guide and not (self.sample.product and self.sample.grouping.single)
        if needs_guide:
            yield self._least_squares_fit(from_prior=not self._user_gave_a_start), True
        yield from zip(self._initial_and_zero(), repeat(False))
        if has_guide and (self._user_gave_a_start or not needs_guide):
            yield self._least_squares_fit(from_prior=True), True
        for vector in self._prior_starts[:_ROOT_STARTS]:
            yield self._unknowns_at(vector), False

    def _initial_and_zero(self) -> list[Unknowns]:
        """Put zero first if the priors' centre saturates the moments, as a wide prior's can."""
        initial = self._initial
        zero = initial.at(0 * initial.vector)
        conditions = self.conditions_on(initial)
        sizes = [abs(conditions(x.vector)).max() for x in (initial, zero)]
        at_initial, at_zero = np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)
        if at_initial > _FAR_SMALLER * at_zero and not self._user_gave_a_start:
            return [zero, initial]
        return [initial, zero]

    def _least_squares_fit(self, from_prior: bool) -> Unknowns:
        """Fit one curve to all the groups together, and from there one to each."""
        alike = self._alike
        _, first = np.unique(alike, return_index=True)
        residual = self._residual_on(self.parameters)
        starts = self._prior_starts if from_prior else np.empty((0, len(alike)))
        pooled = best_of_several(
            lambda x: residual(x[alike]), self.parameters.vector[first], starts[:, first]
        )
        fit = self._unknowns_at(pooled[alike])
        return fit if self.observed.grouping.single else self._fit_each_group(fit)

    def _fit_each_group(self, start: Unknowns) -> Unknowns:
        codes = self.observed.observation_codes
        if self.observed.grouping.single:
            codes = np.zeros(self.observed.table_shape[0], int)
        return start.at(fit_each_group(self._residual_on(start), start.vector, codes))

    def solve_from(self, start: Unknowns) -> Pilot | None:
        """Search from one start, unless the moments are undefined there."""
        conditions = self.conditions_on(start)
        try:
            root = find_root(conditions, start.vector)
        except NoStart:
            return None
        # Seen from far below, an exponential looks like a jump.
        is_solved = root.fits_every_group if root.failure else not self.sample.grouping.single
        is_flat = root.local.rank < len(root.params) and not self._is_linear
        if is_solved and (root.failure or root.local.jumps or is_flat):
            root = with_finite_estimates(conditions, root)
        return Pilot(start.at(root.params), conditions, root, self._is_linear)

    def _settled(self, pilot: Pilot) -> Pilot:
        """Where only the prior determines some parameters, choose a root that fits well."""
        require_pilot(pilot.root)
        share = share_of_rows_undetermined(pilot.conditions, pilot.root)
        if share * self.sample.table_shape[0] > _MOST_ROWS * self.observed.table_shape[0]:
            self._require_a_hierarchy(pilot)
        if share == 0 or self._residual is None:
            return pilot
        again = self.solve_from(self._fit_each_group(pilot.unknowns))
        return pilot if again is None or again.root.failure else again

    def _require_a_hierarchy(self, pilot: Pilot) -> None:
        """Refuse conditions that leave most rows undetermined, unless a prior is there to do it."""
        unknowns = pilot.unknowns
        sizes = [x.size for x in unknowns.values]
        pooled = np.repeat(list(map(_has_hyperparameters, *unknowns)), sizes)
        on_their_own = np.sum(pilot.root.unidentified() & ~pooled)
        one_condition = self.observed.grouping.single and self.overall == 1  # `groups` is missing
        if on_their_own <= self.overall and not one_condition:
            return
        advice = "Add moments, or pass `groups` if each group has its own condition"
        if not self.observed.grouping.single:
            advice = (
                "A parameter that the groups have in common needs a condition in `shared`, such "
                "as `shared=x * residual` for the slope of x"
            )
        raise ValueError(
            "`calibrate=True` needs a pilot estimate, but the moments determine only "
            f"{pilot.root.local.rank} of the {sum(sizes)} parameters that change them. {advice}."
        )

    def _unknowns_at(self, vector: np.ndarray) -> Unknowns:
        _, output = self.sample.product or (None, self.sample.moments)
        return unknowns_of(output, self.parameters.at(vector), self.observed.table_shape[0])

    def _residual_on(self, unknowns: Unknowns) -> RowFunction:
        evaluate = interpret_stably(unknowns.variables, self._residual)
        packing = unknowns.packing
        weights = self.observed.frozen().observation_weights

        def weighted(vector: np.ndarray) -> np.ndarray:
            residuals = evaluate(*packing.split(vector))[0].ravel()
            return np.where(weights > 0, np.sqrt(weights) * residuals, 0.0)

        return weighted

    @cached_property
    def _now(self) -> Sample:
        return self.sample.frozen().emptied()

    @cached_property
    def _initial(self) -> Unknowns:
        return self._unknowns_at(self.parameters.vector)

    @cached_property
    def _is_linear(self) -> bool:
        return self.conditions_on(self._initial).are_linear(self._initial.vector)

    @cached_property
    def _copies_of_residual(self) -> list[Variable]:
        n = self.observed.table_shape[0]
        return common_residual(self.sample.moments, *self.parameters, n)

    @property
    def _residual(self) -> Variable | None:
        return next(iter(self._copies_of_residual), None)

    @cached_property
    def _user_gave_a_start(self) -> bool:
        return not initial_values().keys().isdisjoint(self.parameters.variables)

    @cached_property
    def _prior_starts(self) -> np.ndarray:
        draws = islice(prior_draws(self.parameters.variables), _PRIOR_STARTS)
        center = self.parameters.vector
        points = np.array([Packing.join(x) for x in draws])
        # The centre of a vague prior on a positive parameter is itself too far out.
        origin = np.where(points.std(axis=0) > _VAGUE * abs(center), 0.0, center)
        return origin + np.resize(_SHARES_OF_A_DRAW, len(points))[:, None] * (points - origin)

    @cached_property
    def _alike(self) -> np.ndarray:
        """One code for the entries that differ only along an axis as long as the groups."""
        groups = None if self.observed.labels is None else len(self.observed.labels)
        positions = self.parameters.packing.split(np.arange(len(self.parameters.vector)))
        firsts = []
        for array in positions:
            axes = tuple(k for k, length in enumerate(array.shape) if length == groups)[:1]
            firsts.append(np.broadcast_to(array.min(axis=axes, keepdims=True), array.shape))
        return np.unique(Packing.join(firsts), return_inverse=True)[1]


def _has_hyperparameters(unknown: Variable, value: np.ndarray) -> bool:
    """Tell whether its prior has random parts, as in ``Normal(0, sd)`` or in ``sd * z``."""
    parameters = parameters_of(unknown)
    arguments = [x for rv in parameters if rv.owner for x in rv.owner.inputs if is_continuous(x)]
    entries = sum(x.size for x in typical_values(parameters) or ())
    return entries > value.size or any(map(parameters_of, arguments))
