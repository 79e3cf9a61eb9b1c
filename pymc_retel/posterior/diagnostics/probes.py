"""Look at a likelihood between and beyond the posterior draws."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from scipy.stats import chi2

from ...data.graphs import is_continuous, parameters_of
from ..density import Density
from ..geometry.approximation import Geometry
from .evaluation import Draw, Evaluator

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
    """Pick up to `count` items at even intervals."""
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
