"""Look at a likelihood at, between and beyond the posterior draws."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import Constant, Variable
from scipy.special import softmax
from scipy.stats import chi2

from ..calibration.conditions import Linearization, linearize
from ..calibration.roots import CLOSE_ENOUGH, gauss_newton
from ..data.graphs import is_continuous, parameters_of, plain, prior_draws, replaced
from ..ops.arrays import Grouping
from ..tape.tape import function_of_vector
from .approximation import Geometry, Quadratic
from .density import Density
from .nodes import Node

# What the solver finds for one node at a draw.

Draw = list[np.ndarray]  # a value for each of the model's free variables, untransformed

_BATCH = 2**17  # entries of the moments that are solved at once, which then stay in the cache


class Evaluator:
    """One node as a function of the model's free variables."""

    def __init__(self, model: pm.Model, node: Node, example: Draw) -> None:
        self.model = model
        self.node = node
        self.even: np.ndarray | None = None  # each row's probability when nothing is tilted
        self._example = example
        self._inputs = node.solver_inputs
        self._varying = [x for x in self._inputs if not isinstance(x, Constant)]
        self._before = self.function_of_draws(self._varying)
        self._after = self.function_of_draws(
            [node.potential, node.inputs.value], node.solver_outputs
        )

    @property
    def draws_at_once(self) -> int:
        """How many draws can be solved as one batch: several, if only the rows differ."""
        if self._varying != self._inputs[:1] or self.node.record.batched:
            return 1
        return max(_BATCH // self.node.record.size, 1)

    @cached_property
    def moments(self) -> Callable[..., list[np.ndarray]]:
        """The function that gives the user's moments at a draw."""
        return self.function_of_draws([self.node.arguments.moments])

    @cached_property
    def moments_or_residuals(self) -> Callable[..., list[np.ndarray]]:
        """Like `moments`, but for a regression just the column of residuals, which is smaller."""
        if self.node.residual is None:
            return self.moments
        return self.function_of_draws([self.node.residual[:, None]])

    def __call__(self, draws: Sequence[Draw], per_row: bool = False) -> dict[str, np.ndarray]:
        """Return the results at up to `draws_at_once` draws.

        Each has an axis of draws, then the axes of the node's value, and any further axis last.
        """
        varying = [self._before(*draw) for draw in draws]
        known = dict(zip(self._varying, varying[0], strict=True))
        inputs = [x.data if isinstance(x, Constant) else known[x] for x in self._inputs]
        firsts = [each[0] for each in varying] if len(draws) > 1 else inputs[:1]
        log_ratio, details, *outputs = self.node.solve(firsts, inputs[1:])
        after = [self._after(*draw, *found) for draw, *found in zip(draws, *outputs, strict=True)]
        potentials, values = zip(*after, strict=True)
        shape = len(draws), *values[0].shape

        probabilities = details.probabilities
        grouping, weights = self.node.layout(inputs)
        if weights is None:
            weights = np.ones_like(probabilities[:1])
        rows = grouping.sum(weights)
        of_rows = grouping.sum(probabilities)
        with np.errstate(all="ignore"):  # dropped rows and empty groups divide 0 by 0
            squares = grouping.sum(np.where(weights > 0, probabilities**2 / weights, 0.0))
            effective_rows = np.where(squares == 0, 0.0, of_rows**2 / squares)
            even = weights / grouping.spread(rows)

        multiplier = details.multiplier
        if self.node.record.whitener is not None:
            multiplier = multiplier @ self.node.record.whitener.T
        by_group = {
            "auxiliary_probability": details.auxiliary_probability,
            "effective_rows": effective_rows,
            "rows": np.broadcast_to(rows, effective_rows.shape),
            "status": details.status.astype(np.int8),
            "statistic": -2 * log_ratio,
            "largest_gain": _largest(probabilities - even, grouping),
        }
        results = {name: x.reshape(shape) for name, x in by_group.items()}
        results["potential"] = np.array(potentials)
        results["multiplier"] = multiplier.reshape(*shape, -1)
        if per_row:
            batch = shape if grouping.single else shape[:-1]
            results["probabilities"] = probabilities.reshape(*batch, -1)
            self.even = np.nan_to_num(even * grouping.spread(of_rows))[0]
        return results

    def function_of_draws(
        self, outputs: Sequence[Variable], numbers: Sequence[Variable] = ()
    ) -> Callable[..., list[np.ndarray]]:
        """Return a function of a draw's values, and then of these further scalars."""
        return function_of_draws(self.model, self._example, outputs, numbers)


def function_of_draws(
    model: pm.Model, example: Draw, outputs: Sequence[Variable], numbers: Sequence[Variable] = ()
) -> Callable[..., list[np.ndarray]]:
    data = {x: model.rvs_to_values[x] for x in model.observed_RVs}
    stand_ins = {x: x.type() for x in numbers}
    inputs = {rv: x.shape for rv, x in zip(model.free_RVs, example, strict=True)}
    inputs |= dict.fromkeys(stand_ins.values(), ())
    evaluate = function_of_vector(inputs, replaced([plain(x) for x in outputs], data | stand_ins))
    return lambda *values: evaluate(np.concatenate(values, axis=None))


def _largest(values: np.ndarray, grouping: Grouping) -> np.ndarray:
    """Return the largest of each group's (B, n) values."""
    if grouping.single:
        return values.max(axis=1)
    largest = np.zeros((len(values), len(grouping.groups)))
    for found, each in zip(largest, values, strict=True):
        np.fmax.at(found, grouping.codes, each)
    return largest


# Look at a likelihood between and beyond the posterior draws.

_PAIRS, _PAIRS_IF_LARGE = 24, 4  # of draws between which the moments are looked at
_LARGE = 1e5  # entries of the moments
_TINY_PART, _TINY_PART_IN_FLOAT32 = 1e-5, 1e-3  # of the way; it must survive rounding
_MEASURED_DRAWS = 50
_RAYS = 12  # parameters that are followed outward
_DOUBLINGS = 24  # of the distance along a ray, which reach 10⁷ standard errors
_LEVELS_OFF = 0.2  # doubling the distance adds less than this share to the drop; a normal adds 3
_LEAST_DROP = 0.1  # a smaller one is the peak itself, and no plateau
# A ray ends where the density has fallen by more than the other parameters' volume can repay.
_HOPELESS_DROP, _VOLUME_PER_PARAMETER, _MOST_PARAMETERS = 40, 8, 30
_AS_FAR = 0.9  # of the farthest parameter's distance: such others are named too
_AS_HIGH = 0.3  # a plateau this close to the highest one is named too


def misfit_limit(df: int) -> float:
    """Return a -2 log R that sound draws stay under. The chi-square is rough in small samples."""
    return 3 * chi2.isf(1e-9, df)


def spaced(items: Sequence | np.ndarray, count: int) -> list:
    return [items[k] for k in np.unique(np.linspace(0, len(items) - 1, count).astype(int))]


def stepped_columns(evaluate: Evaluator, draws: Sequence[Draw]) -> np.ndarray:
    """Flag the moments that differ between draws, but not over a tiny part of the way."""
    used = parameters_of(evaluate.node.arguments.moments)
    moving = [x in used and is_continuous(x) for x in evaluate.model.free_RVs]
    single_precision = any(x.dtype == "float32" for x in draws[0])
    tiny = _TINY_PART_IN_FLOAT32 if single_precision else _TINY_PART

    def moments_at(start: Draw, end: Draw, part: float) -> np.ndarray:
        ends = zip(start, end, moving, strict=True)
        between = [a + part * (b - a) if moves else a for a, b, moves in ends]
        (values,) = evaluate.moments_or_residuals(*between)
        return values.reshape(-1, values.shape[-1])

    pairs = _PAIRS if evaluate.node.record.size < _LARGE else _PAIRS_IF_LARGE
    differs = 0
    stands_still = 0
    for start, end in pairwise(spaced(draws, pairs)):
        here = moments_at(start, end, 0)
        changed = (here != moments_at(start, end, 1)).any(axis=0)
        differs += changed
        stands_still += changed & (here == moments_at(start, end, tiny)).all(axis=0)
    return np.asarray(stands_still > differs / 2)


class Plateau(NamedTuple):
    """The share of the posterior where a likelihood has levelled off, and along what."""

    share: float
    positions: list[int]


class FarDraws(NamedTuple):
    """The draws that lie far from the likelihood's maximum."""

    on_plateau: Plateau
    stuck_share: float  # of those elsewhere, at which the density is far lower
    distance: float  # of the farthest, in standard errors


class Surroundings:
    """A node's likelihood around its maximum, in the coordinates of a `Density`."""

    def __init__(self, evaluate: Evaluator, density: Density, geometry: Geometry) -> None:
        self._evaluate = evaluate
        self._density = density
        self._geometry = geometry
        self._quadratic = geometry.quadratics[evaluate.node]
        self._positions = self._quadratic.positions[geometry.free[self._quadratic.positions]]
        self._errors = np.linalg.norm(geometry.factor, axis=1)
        self._top_log_ratio = self._log_ratio(geometry.mode)
        self._top_density = density(geometry.mode)

    @np.errstate(all="ignore")
    def far_draws(self, draws: Sequence[Draw]) -> FarDraws:
        """Measure some of the draws against the maximum."""
        mode = self._geometry.mode
        points = np.array([self._density.vector(x) for x in spaced(draws, _MEASURED_DRAWS)])
        statistics = np.array([np.sum(self._quadratic.residual(x) ** 2) for x in points])
        if self._geometry.complete:  # bounded moments stay small however far a draw goes
            wald = np.sum(np.linalg.solve(self._geometry.factor, (points - mode).T) ** 2, axis=0)
            statistics = np.maximum(statistics, wald)
        limit = misfit_limit(len(mode)) + 3 * np.sum(self._quadratic.residual(mode) ** 2)
        far = points[(statistics > limit) & np.isfinite(points).all(axis=1)]

        flat = np.array([_is_flat(self._drop(x), self._drop(2 * x - mode)) for x in far], bool)
        stuck = sum(-np.inf < self._density(x) < self._top_density - limit for x in far[~flat])
        distances = (abs(far - mode).max(axis=0, initial=0) / self._errors)[self._positions]
        order = np.argsort(-distances)
        farthest = order[distances[order] >= _AS_FAR * distances.max()]
        plateau = Plateau(flat.sum() / len(points), self._positions[farthest].tolist())
        return FarDraws(plateau, stuck / len(points), distances.max())

    @np.errstate(all="ignore")
    def plateau(self) -> Plateau:
        """Integrate each parameter's marginal posterior outward, for mass that no chain reached."""
        if not np.isfinite(self._top_density):
            return Plateau(0.0, [])
        rays = {int(j): self._along(j) for j in spaced(self._positions, _RAYS)}
        worst = max(share for share, _ in rays.values())
        # Correlated parameters all lead onto a plateau. It is highest along the culprit.
        heights = {j: height for j, (share, height) in rays.items() if share >= worst / 2}
        highest = max(heights.values())
        return Plateau(worst, [j for j, height in heights.items() if height >= highest - _AS_HIGH])

    def _along(self, position: int) -> tuple[float, float]:
        """Return the flat share along one parameter, which the others follow, and its height."""
        direction = self._geometry.factor[position] / self._errors[position]
        log_masses = [0.0]  # the first is the mass within ±1/2 standard error
        on_plateau = [False]
        height = -np.inf
        for sign in -1, 1:
            points, drops = self._ray(sign * direction)
            flat = _lasting([k > 0 and _is_flat(*pair) for k, pair in enumerate(pairwise(drops))])
            for k, x in enumerate(points[:-1]):
                distance = 2.0**k
                log_density = -(distance**2) / 2
                if any(flat):
                    log_density = self._density(x) - self._top_density
                    log_density += self._log_volume(x, direction)
                log_masses.append(log_density + np.log(distance * np.log(2)))
            on_plateau += flat
            if any(flat):
                height = max(height, -drops[np.flatnonzero(flat)[-1]])
        return float(softmax(log_masses) @ on_plateau), height

    def _ray(self, direction: np.ndarray) -> tuple[list[np.ndarray], list[float]]:
        """Go out in doubling steps. Return the points, and the log ratio's drop at each."""
        mode = self._geometry.mode
        hopeless = _HOPELESS_DROP + _VOLUME_PER_PARAMETER * min(len(direction), _MOST_PARAMETERS)
        top_prior = self._density.rest(mode)[0]
        points = []
        drops = []
        for distance in 2.0 ** np.arange(_DOUBLINGS):
            points.append(mode + distance * self._geometry.factor @ direction)
            drops.append(self._drop(points[-1]))
            if not drops[-1] + top_prior - self._density.rest(points[-1])[0] < hopeless:
                break
        return points, drops

    def _log_volume(self, x: np.ndarray, direction: np.ndarray) -> float:
        """Return how much more room the other parameters have at x, where the moments are wider."""
        widening = max(self._spread(x) / self._spread_at_mode, 1.0)
        shares, axes = self._information
        precisions = 1 - shares + shares / widening + np.finfo(float).tiny
        variance_along = (direction @ axes) ** 2 @ (1 / precisions)
        return -(np.log(precisions).sum() + np.log(variance_along)) / 2

    @cached_property
    def _information(self) -> tuple[np.ndarray, np.ndarray]:
        """The node's share of the precision along each of its principal axes, and those axes."""
        shares, axes = np.linalg.eigh(self._geometry.information[self._evaluate.node])
        return shares.clip(0, 1), axes

    @cached_property
    def _spread_at_mode(self) -> float:
        return self._spread(self._geometry.mode)

    def _spread(self, x: np.ndarray) -> float:
        """Return the whitened rows' centred sum of squares."""
        conditions, positions, weighting, _ = self._quadratic
        rows = conditions.rows(conditions(x[positions])) @ weighting.whitener
        squares = conditions.sample.weighted(conditions.sample.centered(rows) ** 2)
        return float(squares.sum() + np.finfo(float).tiny)

    def _drop(self, x: np.ndarray) -> float:
        return self._top_log_ratio - self._log_ratio(x)

    @np.errstate(all="ignore")
    def _log_ratio(self, x: np.ndarray) -> float:
        draw = list(self._density.natural(x).values())
        return float(-self._evaluate([draw])["statistic"].sum() / 2)


def _lasting(flat: list[bool]) -> list[bool]:
    """Unflag a lone flat step between two falls. That is a shoulder, as quantiles often have."""
    padded = [False, *flat, True]  # where a ray ends, nothing says that the fall resumes
    return [step and (padded[k] or padded[k + 2]) for k, step in enumerate(flat)]


def _is_flat(drop: float, drop_twice_as_far: float) -> bool:
    return bool(_LEAST_DROP < drop < np.inf and drop_twice_as_far < (1 + _LEVELS_OFF) * drop)


# Look for another solution of nonlinear moment conditions, which R-hat could not reveal.

_STARTS = 12
_MOST_SEARCH_STEPS = 12  # of each search; one that has come near a root needs about five
_BUDGET = 3e6  # entries of the moments, times the parameters, over all the starts
_APART = 4.0  # standard errors; nearer solutions share one hill
_LEAST_SHARE = 0.01  # of the first mode's mass
_VALLEY = 2.0  # the fall in log density between two modes that chains seldom cross


@np.errstate(all="ignore")
def find_second_mode(
    density: Density, geometry: Geometry, quadratic: Quadratic
) -> np.ndarray | None:
    """Return the x of another mode that has a fair share of the posterior, if one is found."""
    conditions, positions, _, root = quadratic
    if root is None or root.local.rank < len(positions) or conditions.are_linear(root.params):
        return None
    first = geometry.mode.copy()
    first[positions] = root.params
    least = max(density(first), density(geometry.mode)) + _log_volume(root.local)
    least += np.log(_LEAST_SHARE)

    cost = conditions.sample.rows.size * len(positions)
    for start in islice(
        _starts(density, positions, root.params), min(_STARTS, int(_BUDGET // cost))
    ):
        local = _solve_from(quadratic, start)
        if local is None:
            continue
        second = first.copy()
        second[positions] = local.params
        distance = np.linalg.norm(np.linalg.lstsq(root.local.basis, local.params - root.params)[0])
        if distance < _APART or not density(second) + _log_volume(local) > least:
            continue
        between = [density(first + share * (second - first)) for share in (0.25, 0.5, 0.75)]
        if min(between) < min(density(first), density(second)) - _VALLEY:
            return second
    return None


def _starts(density: Density, positions: np.ndarray, root: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the root's mirror images in the initial point and in zero, and draws from the prior."""
    center = density.start[positions]
    yield -root
    if center.any():
        yield 2 * center - root
    for share, draw in zip(np.resize([1, 0.1], _STARTS), prior_draws(density.model.free_RVs)):  # noqa: B905
        yield center + share * (density.vector(draw)[positions] - center)


def _solve_from(quadratic: Quadratic, start: np.ndarray) -> Linearization | None:
    conditions = quadratic.conditions
    values = conditions(start)
    if not conditions.are_usable(values):
        return None
    with suppress(np.linalg.LinAlgError):
        local = gauss_newton(
            conditions, linearize(conditions, start, values), most_steps=_MOST_SEARCH_STEPS
        )
        if local.distance < CLOSE_ENOUGH and local.rank == len(start) and not local.exact:
            return local
    return None


def _log_volume(local: Linearization) -> float:
    return float(np.linalg.slogdet(local.basis)[1])
