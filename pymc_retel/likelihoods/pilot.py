"""Find the pilot estimate of symbolic moments, even if they are nonlinear and the priors vague."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product, repeat
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle

from ..calibration.conditions import Conditions
from ..calibration.roots import (
    COMMON,
    NoStart,
    Root,
    RowFunction,
    are_slopes,
    best_of_several,
    find_root,
    fit_each_group,
    owners_of,
    share_of_rows_undetermined,
    usual_effort,
    with_finite_estimates,
)
from ..calibration.rule import require_pilot
from ..calibration.specification import Test, moment_test
from ..data import checks
from ..data.graphs import (
    common_residual,
    initial_values,
    interpret,
    interpret_stably,
    is_continuous,
    name_entry,
    parameters_of,
    plain,
    prior_draws,
    start_of,
    typical_values,
)
from ..data.sample import Sample
from ..ops.log_ratio import rank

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
        parts = zip(self.slices, self.shapes, strict=True)
        return [vector[part].reshape(shape) for part, shape in parts]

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

    @property
    def symbolic(self) -> Variable:
        """The variables as one vector."""
        return pt.concatenate([plain(x).ravel() for x in self.variables])

    def at(self, vector: np.ndarray) -> "Unknowns":
        return Unknowns(self.variables, self.packing.split(vector))

    def function_for(self, output: Variable) -> RowFunction:
        """Interpret `output` as a function of their vector."""
        evaluate, packing = interpret_stably(self.variables, output), self.packing
        return lambda vector: evaluate(*packing.split(vector))[0]


def unknowns_of(output: Variable, parameters: Unknowns, n: int) -> Unknowns:
    """Move from the parameters toward the output, which has n rows, while that loses nothing.

    Variables take the place of those that act only through them, if those can give them any
    nearby value.
    """
    values = _intermediates(output, parameters, largest=min(len(parameters.vector), n - 1))
    current = parameters.variables
    alone = [[x] for x in reversed(values)]  # those nearest the output come first
    for candidates in [*alone, *_made_together(output, parameters.variables, list(values))]:
        in_use = set(ancestors([output], current))
        candidates = [x for x in candidates if x in in_use and x not in current]
        if not candidates:
            continue
        reached = set(ancestors([output], [*current, *candidates]))
        hidden = [x for x in current if x not in reached]
        others = [x for x in current if x in reached]
        if _vary_freely(candidates, hidden, others, values):
            current = others + candidates
    return Unknowns(current, [values[x] for x in current])


def data_in(moments: Variable, parameters: Unknowns, codes: np.ndarray) -> np.ndarray:
    """Return the data of moments that are data less something for each group.

    The something is whatever is computed from the parameters before it meets the data.
    """
    values = _intermediates(moments, parameters, largest=math.inf)
    _, first, group = np.unique(codes, return_index=True, return_inverse=True)

    def holds_no_data(x: Variable) -> bool:
        column = values[x].ravel()
        return len(column) != len(codes) or np.allclose(column, column[first[group]], 1e-14, 0)

    blockers = [x for x in values if x in parameters.variables or holds_no_data(x)]
    shifts = [x for x in ancestors([moments], blockers) if x in blockers]
    return interpret(shifts, [moments])(*(np.zeros_like(values[x]) for x in shifts))[0]


def _intermediates(
    output: Variable, parameters: Unknowns, largest: float
) -> dict[Variable, np.ndarray]:
    """Evaluate the parameters, and in order what is computed from them and is not too large."""
    found = dict.fromkeys(parameters.variables)
    for node in toposort([output], blockers=parameters.variables):
        if any(x in found for x in node.inputs):
            found |= dict.fromkeys(node.outputs)
    computed = [x for x in found if x not in parameters.variables and is_continuous(x)]
    candidates = [x for x in computed if math.prod(n or 1 for n in x.type.shape) <= largest]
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
    others: list[Variable],
    values: dict[Variable, np.ndarray],
) -> bool:
    """Tell whether the candidates' derivative by the `hidden` inputs has full row rank."""
    size = sum(values[x].size for x in candidates)
    if sum(values[x].size for x in hidden) < size:
        return False
    evaluate = interpret([*hidden, *others], candidates)
    packing = Packing([values[x].shape for x in hidden])
    here = packing.join([values[x] for x in hidden])

    def at(point: np.ndarray) -> np.ndarray:
        return Packing.join(evaluate(*packing.split(point), *(values[x] for x in others)))

    lengths = _STEP * np.where(here == 0, 1.0, here)
    # As in ``sd * z``, each may follow an entry of its own. Then no dense derivative is needed.
    parts = [x for x in packing.slices if x.stop - x.start == size]
    if any(_follow_one_each(at, here, lengths, part) for part in parts):
        return True

    steps = np.diag(lengths)
    derivative = np.array([at(here + step) - at(here - step) for step in steps])
    if not np.isfinite(derivative).all():
        return False
    for axis in 1, 0:  # neither the inputs' units nor the candidates' should matter
        lengths = np.linalg.norm(derivative, axis=axis, keepdims=True)
        derivative /= np.where(lengths > 0, lengths, 1.0)
    return np.linalg.matrix_rank(derivative, tol=_DEPENDENT) == size


def _follow_one_each(at: RowFunction, here: np.ndarray, lengths: np.ndarray, part: slice) -> bool:
    """Move each half of the entries that a binary digit picks, and see that just those follow."""
    before = at(here)
    for digit, side in product(range(len(before).bit_length()), (0, 1)):
        chosen = (np.arange(len(before)) >> digit) % 2 == side
        moved = here.copy()
        moved[part] += chosen * lengths[part]
        if not np.array_equal(abs(at(moved) - before) > 0, chosen):
            return False
    return True


# The search.

_FAR_SMALLER = 100  # moments that much smaller at zero than at the priors' centre make it the start
_PRIOR_STARTS = 18  # for least squares, which finds a logistic curve from about one in three
_ROOT_STARTS = 6  # of those, for the slower search for a root
_SHARES_OF_A_DRAW = 1, 0.1, 0.01  # of the way from the centre, since a vague prior goes too far
_VAGUE = 0.3  # a prior's sd over its centre; a half-normal's is about 0.6
_MOST_ROWS = 0.5
_MOST_METHODS = 10  # that may use up their effort, before the search asks for a start


class Pilot(NamedTuple):
    """The solution of the moment conditions, in terms of what the moments use."""

    unknowns: Unknowns
    conditions: Conditions
    root: Root
    is_linear: bool
    drift: Variable | None = None  # how far the solution has followed any `given` variables

    @property
    def params(self) -> Variable:
        """The unknowns as one vector, which is comparable with the root."""
        vector = self.unknowns.symbolic
        return vector if self.drift is None else vector - self.drift

    @property
    def names(self) -> list[str]:
        """Name each entry, by the model's own variable if the unknown only transforms one."""
        model = pm.Model.get_context(error_if_none=False)
        names = []
        for x, value in zip(*self.unknowns, strict=True):
            shape = value.shape
            first, *others = parameters_of(x)
            if not (x.name or others) and start_of(first).size == value.size:
                x, shape = first, start_of(first).shape
            names += [name_entry(model, x, index) for index in np.ndindex(shape)]
        return names

    @property
    def moment_test(self) -> Test | None:
        """The test of any spare moments, unless `given` variables might explain their misfit."""
        return moment_test(self.conditions, self.root) if self.drift is None else None

    @property
    def pooled(self) -> np.ndarray:
        """Flag the entries whose priors have random parts."""
        sizes = [x.size for x in self.unknowns.values]
        return np.repeat(list(map(_has_hyperparameters, *self.unknowns)), sizes)

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        """The values of those unknowns that are variables of the model, if all are determined."""
        if self.root.local.rank < len(self.root.params):
            return {}
        found = {}
        for x, value in zip(*self.unknowns, strict=True):
            while x.owner and isinstance(x.owner.op, DimShuffle) and not x.owner.op.is_transpose:
                x = x.owner.inputs[0]  # it was only given axes to broadcast along
            if x.name and parameters_of(x) == [x]:
                found[x.name] = value.reshape(start_of(x).shape)
        return found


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
            effort = sum(x.conditions.effort["calls"] for x in tried)
            if effort > _MOST_METHODS * usual_effort(len(root.params)):
                break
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
        if self.sample.product or pilot.is_linear:
            return None
        latent = self._latent(pilot)
        columns = self._instruments_at(self._with_prior_guesses(pilot.unknowns, latent))
        if columns is None and latent:
            checks.warn(
                f"The moments are not linear in {checks.listing(latent)}, which has a value for "
                "each of some rows, as an imputed covariate does. The likelihood can pull such "
                "values toward whatever meets the moments, and so bias the other parameters. Write "
                "the moments as fixed instruments times one residual, or drop those rows."
            )
        if columns is None or self._residual is None:
            return None
        if latent:
            self._require_instruments(columns, pilot, latent)
        else:
            residual = pilot.unknowns.function_for(self._residual)
            params, steps = pilot.root.params, pilot.root.local.axis_steps
            if not are_slopes(columns, lambda x: residual(x).ravel(), params, steps):
                return None
        return columns, self._residual.ravel()

    def _instruments_at(self, unknowns: Unknowns) -> np.ndarray | None:
        """Return what multiplies the residual there, if the moments are multiples of one."""
        if self._residual is None:
            return None
        variables, values = unknowns
        (residuals,) = interpret_stably(variables, self._residual)(*values)
        copies = self._copies_of_residual
        rows_at = interpret([*variables, *copies], [self.sample.moments])
        instruments, doubled = (
            rows_at(*values, *[np.full_like(residuals, x)] * len(copies))[0] for x in (1, 2)
        )
        if not np.allclose(doubled, 2 * instruments, atol=0):
            return None
        # Shared conditions lie in rows and columns of their own.
        return instruments.reshape(-1, residuals.size, instruments.shape[1]).sum(axis=0)

    def _latent(self, pilot: Pilot) -> list[Variable]:
        """List the unknowns of which each entry acts on one row, and is left to its prior."""
        undetermined = pilot.root.unidentified()
        if not undetermined.any():
            return []
        n = self.observed.table_shape[0]
        codes = np.arange(self.sample.table_shape[0]) % n
        owners = owners_of(pilot.conditions, pilot.root.params, codes)
        parts = zip(pilot.unknowns.variables, pilot.unknowns.packing.slices, strict=True)
        return [x for x, at in parts if (owners[at] != COMMON).all() and undetermined[at].any()]

    def _with_prior_guesses(self, unknowns: Unknowns, latent: list[Variable]) -> Unknowns:
        """Put the priors' centres in place of latent values, which the pilot has fitted to y.

        An instrument must know nothing of the error. The centres keep the fitted values' average,
        since a prior's own may hang on parameters that are not known yet.
        """
        values = dict(zip(*unknowns, strict=True))
        for x in latent:
            parameters = parameters_of(x)
            (center,) = interpret(parameters, [x])(*map(start_of, parameters))
            values[x] = center - center.mean() + values[x].mean()
        return Unknowns(unknowns.variables, list(values.values()))

    def _require_instruments(self, held: np.ndarray, pilot: Pilot, latent: list[Variable]) -> None:
        if rank(held[None]) < rank(self._instruments_at(pilot.unknowns)[None]):  # type: ignore[index]
            raise ValueError(
                f"The instruments use {checks.listing(latent)}, whose values are unknown, and "
                "whose prior is the same in every row. The likelihood would pull them toward "
                "whatever meets the moments. Use observed instruments, such as a second "
                "measurement, as in pr.moments.instrumental."
            )

    def conditions_on(self, unknowns: Unknowns) -> Conditions:
        instruments, output = self.sample.product or (None, self.sample.moments)
        return conditions_of(output, unknowns.variables, unknowns.packing, self._now, instruments)

    def _starts(self) -> Iterator[tuple[Unknowns, bool]]:
        """Yield the initial values and zero, a least-squares fit, and draws from the prior.

        Each comes with whether a root that is found from it can be trusted to be no false one.
        """
        if self.is_linear:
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
        initial = self.initial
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
        is_flat = root.local.rank < len(root.params) and not self.is_linear
        if is_solved and (root.failure or root.local.jumps or is_flat):
            root = with_finite_estimates(conditions, root)
        return Pilot(start.at(root.params), conditions, root, self.is_linear)

    def _settled(self, pilot: Pilot) -> Pilot:
        """Where only the prior determines some parameters, choose a root that fits well."""
        require_pilot(pilot.root)
        share = share_of_rows_undetermined(pilot.conditions, pilot.root)
        if share == 0:
            return pilot
        pooled = pilot.pooled
        most_rows = share * self.sample.table_shape[0] > _MOST_ROWS * self.observed.table_shape[0]
        self._require_a_hierarchy(pilot, pooled, most_rows)
        if self._residual is None:
            start = self._solved_without(pilot, pooled & pilot.root.unidentified())
        else:
            start = self._fit_each_group(pilot.unknowns)
        again = start and self.solve_from(start)
        return pilot if again is None or again.root.failure else again

    def _solved_without(self, pilot: Pilot, held: np.ndarray) -> Unknowns | None:
        """Solve with these entries at their start, if the others are then just determined.

        Left free, they may run to where a few rows outweigh all the others.
        """
        start = self.initial.vector
        if len(start) != len(held) or np.sum(~held) != pilot.root.local.rank:
            return None

        def with_held(others: np.ndarray) -> np.ndarray:
            params = start.copy()
            params[~held] = others
            return params

        conditions = self.conditions_on(self.initial)
        fewer = replace(conditions, function=lambda x: conditions.function(with_held(x)))
        try:
            root = find_root(fewer, start[~held])
        except NoStart:
            return None
        return None if root.failure else self.initial.at(with_held(root.params))

    def _require_a_hierarchy(self, pilot: Pilot, pooled: np.ndarray, most_rows: bool) -> None:
        """Refuse conditions that leave rows undetermined, unless a prior is there to do it."""
        undetermined = pilot.root.unidentified()
        single = self.observed.grouping.single
        has_a_prior = (undetermined & pooled).any() or self._latent(pilot)
        few_on_their_own = np.sum(undetermined & ~pooled) <= self.overall
        groups_are_missing = single and self.overall == 1
        explained = not most_rows or (few_on_their_own and not groups_are_missing)
        if explained and (has_a_prior or not single):  # a tiny group is no missing condition
            return
        advice = "Add moments, or pass `groups` if each group has its own condition"
        if not single:
            advice = (
                "A parameter that the groups have in common needs a condition in `shared`, such "
                "as `shared=x * residual` for the slope of x"
            )
        raise ValueError(
            "`calibrate=True` needs a pilot estimate, but the moments determine only "
            f"{pilot.root.local.rank} of the {len(pooled)} parameters that change them. {advice}. "
            "If a prior or another node is meant to determine a variable, name it in `given=[...]`."
        )

    def _unknowns_at(self, vector: np.ndarray) -> Unknowns:
        _, output = self.sample.product or (None, self.sample.moments)
        return unknowns_of(output, self.parameters.at(vector), self.observed.table_shape[0])

    def _residual_on(self, unknowns: Unknowns) -> RowFunction:
        residual = unknowns.function_for(self._residual)
        weights = self.observed.frozen().observation_weights

        def weighted(vector: np.ndarray) -> np.ndarray:
            return np.where(weights > 0, np.sqrt(weights) * residual(vector).ravel(), 0.0)

        return weighted

    @cached_property
    def _now(self) -> Sample:
        return self.sample.frozen().emptied()

    @cached_property
    def initial(self) -> Unknowns:
        return self._unknowns_at(self.parameters.vector)

    @cached_property
    def is_linear(self) -> bool:
        return self.conditions_on(self.initial).are_linear(self.initial.vector)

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
