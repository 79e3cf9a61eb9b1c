"""Look at a likelihood between and beyond the posterior draws."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from scipy.stats import chi2

from ..data.graphs import parameters_of
from .density import Density
from .evaluation import Draw, Evaluator
from .geometry import Geometry

_RAYS = 12  # parameters that are followed outward
_LEVELS_OFF = 0.2  # doubling the distance adds less than this share to the drop; a normal adds 3


def spaced(items: Sequence | np.ndarray, count: int) -> list:
    """Pick up to `count` items at even intervals."""
    return [items[k] for k in np.unique(np.linspace(0, len(items) - 1, count).astype(int))]


def stepped_columns(evaluate: Evaluator, draws: Sequence[Draw]) -> np.ndarray:
    """Flag the moments that differ between draws, but not over a tiny part of the way."""
    used = parameters_of(evaluate.node.arguments.moments)
    moving = [x in used and x.type.dtype.startswith("float") for x in evaluate.model.free_RVs]
    tiny = 1e-3 if any(x.dtype == "float32" for x in draws[0]) else 1e-5

    def at(start: Draw, end: Draw, t: float) -> np.ndarray:
        between = (
            a + t * (b - a) if moves else a for a, b, moves in zip(start, end, moving, strict=True)
        )
        values = evaluate.moving_part(*between)[0]
        return values.reshape(-1, values.shape[-1])

    differs, stands_still = 0, 0
    for start, end in pairwise(spaced(draws, 24 if evaluate.node.record.size < 1e5 else 4)):
        here = at(start, end, 0)
        changed = (here != at(start, end, 1)).any(axis=0)
        differs += changed
        stands_still += changed & (here == at(start, end, tiny)).all(axis=0)
    return np.asarray(stands_still > differs / 2)


class Plateau(NamedTuple):
    """The share of the posterior where a likelihood has levelled off, and along what."""

    share: float
    positions: list[int]


class Surroundings:
    """A node's likelihood around its maximum, in the coordinates of a `Density`."""

    def __init__(self, evaluate: Evaluator, density: Density, geometry: Geometry) -> None:
        self._evaluate, self._density, self._geometry = evaluate, density, geometry
        self._natural = density.function(density.model.free_RVs)
        self._quadratic, self._errors = (
            geometry.quadratics[evaluate.node],
            np.linalg.norm(geometry.factor, axis=1),
        )
        self._peak, self._top = self._log_ratio(geometry.mode), density(geometry.mode)

    @np.errstate(all="ignore")
    def strays(self, draws: Sequence[Draw]) -> tuple[Plateau, float, float]:
        """Measure draws against the maximum.

        Return those that are far from it and on a plateau, the share that are far and in
        a trough of the density, and how many standard errors away the farthest lies.
        """
        mode, quadratic, positions = self._geometry.mode, self._quadratic, self._quadratic.positions
        limit = 3 * chi2.isf(1e-9, len(mode)) + 3 * np.sum(quadratic.residual(mode) ** 2)
        points = np.array([self._density.vector(draw) for draw in spaced(draws, 50)])
        distances = np.array([np.sum(quadratic.residual(x) ** 2) for x in points])
        if self._geometry.complete:  # bounded moments stay small however far a draw goes
            wald = np.linalg.solve(self._geometry.factor, (points - mode).T) ** 2
            distances = np.maximum(distances, wald.sum(axis=0))
        far = points[(distances > limit) & np.isfinite(points).all(axis=1)]
        errors = abs(far - mode)[:, positions].max(axis=0, initial=0) / self._errors[positions]
        flat = np.array(
            [_is_flat(*(self._peak - self._log_ratio(y) for y in (x, 2 * x - mode))) for x in far],
            bool,
        )
        low = sum(-np.inf < self._density(x) < self._top - limit for x in far[~flat])
        return (
            Plateau(
                flat.sum() / len(points),
                [int(positions[j]) for j in np.argsort(-errors) if errors[j] >= 0.9 * errors.max()],
            ),
            low / len(points),
            errors.max(),
        )

    @np.errstate(all="ignore")
    def plateau(self) -> Plateau:
        """Integrate each parameter's marginal posterior outward, for mass that no chain reached."""
        if not np.isfinite(self._top):
            return Plateau(0.0, [])
        found = [(*self._along(j), j) for j in spaced(self._quadratic.positions, _RAYS)]
        worst = max(share for share, *_ in found)
        # Correlated parameters all lead onto a plateau. It is highest along the culprit.
        heights = {int(j): height for share, height, j in found if share >= worst / 2}
        return Plateau(worst, [j for j, x in heights.items() if x >= max(heights.values()) - 0.3])

    def _along(self, position: int) -> tuple[float, float]:
        """Return the flat share along one parameter, which the others follow, and its height."""
        geometry = self._geometry
        unit = geometry.factor[position] / self._errors[position]
        masses, flats, height = [0.0], [False], -np.inf  # first comes the mass within ±1/2
        for sign in -1, 1:
            points, drops = [], []
            for radius in 2.0 ** np.arange(24):
                points.append(geometry.mode + sign * radius * geometry.factor @ unit)
                drops.append(self._peak - self._log_ratio(points[-1]))
                prior = self._density.rest(geometry.mode)[0] - self._density.rest(points[-1])[0]
                if not drops[-1] + prior < 40 + 8 * min(
                    len(unit), 30
                ):  # more than volume can repay
                    break
            flat = [k > 0 and _is_flat(*pair) for k, pair in enumerate(pairwise(drops))]
            for k, x in enumerate(points[:-1]):
                if any(flat):
                    log_mass = self._density(x) - self._top + self._log_volume(x, unit)
                else:
                    log_mass = -(4.0**k) / 2
                masses.append(log_mass + np.log(2.0**k * np.log(2)))
            flats += flat
            if any(flat):
                height = max(height, -drops[max(np.flatnonzero(flat))])
        return float(softmax(masses) @ flats), height

    def _log_volume(self, x: np.ndarray, unit: np.ndarray) -> float:
        """Return how much more room the other parameters have at x, where the moments are wider."""
        widening = max(self._spread(x) / self._spread_at_mode, 1.0)
        shares, axes = self._information
        precision = np.maximum(1 - shares * (1 - 1 / widening), 1e-300 + shares / widening)
        return -(np.log(precision).sum() + np.log((unit @ axes) ** 2 @ (1 / precision))) / 2

    @cached_property
    def _information(self) -> tuple[np.ndarray, np.ndarray]:
        shares, axes = np.linalg.eigh(self._geometry.information[self._evaluate.node])
        return shares.clip(0, 1), axes

    @cached_property
    def _spread_at_mode(self) -> float:
        return self._spread(self._geometry.mode)

    def _spread(self, x: np.ndarray) -> float:
        conditions, positions, weighting, _ = self._quadratic
        sample, rows = (
            conditions.sample,
            conditions.rows(conditions(x[positions])) @ weighting.whitener,
        )
        return (
            float(
                np.sum(sample.weighted((rows - sample.grouping.spread(sample.average(rows))) ** 2))
            )
            + 1e-300
        )

    def _log_ratio(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(-self._evaluate(self._natural(x))["statistic"].sum() / 2)


def _is_flat(drop: float, drop_twice_as_far: float) -> bool:
    return bool(0.1 < drop < np.inf and drop_twice_as_far < (1 + _LEVELS_OFF) * drop)
