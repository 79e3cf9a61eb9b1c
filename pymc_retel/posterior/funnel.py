"""Straighten the funnel that an endogenous coefficient makes.

As it leaves its estimate, all the residuals grow, and every other coefficient gets more room.
NUTS is slow to enter and leave such a tail, unless those others are rescaled to match.
"""

from typing import NamedTuple

import numpy as np

from ..ops.arrays import Array, namespace
from .geometry import Quadratic

_LARGEST = 3e7  # floats in the rows' derivatives
_NOTICEABLE = 0.1  # twice the log volume that the others gain over one standard deviation


class Funnel(NamedTuple):
    """The other coordinates' variance is 1 + slope · t + curvature · t², where t is the first.

    Its own tails are long, so the sampler gets u, with t = sinh(rate · u) / rate.
    """

    size: int  # the number of coordinates
    slope: float
    curvature: float
    rate: float = 0.5

    def __call__(self, z: Array) -> Array:
        """Map the sampler's coordinates to those in which the posterior has the funnel."""
        t, width = self._parts(z[0])
        first = 1.0 * (np.arange(self.size) == 0)
        return first * t + (1 - first) * width * z

    def log_jacobian(self, z: Array) -> Array:
        """Return the log determinant of that map."""
        xp, others = namespace(z), self.size - 1
        return xp.log(xp.cosh(self.rate * z[0])) + others * xp.log(self._parts(z[0])[1])

    def _parts(self, u: Array) -> tuple[Array, Array]:
        t = namespace(u).sinh(self.rate * u) / self.rate
        return t, namespace(u).sqrt(1 + t * (self.slope + self.curvature * t))

    def stretched(self, factor: float) -> "Funnel":
        """Return the same funnel, for a first coordinate whose unit is `factor` times as long."""
        return Funnel(
            self.size, factor * self.slope, factor**2 * self.curvature, factor * self.rate
        )


def find_funnel(
    quadratic: Quadratic, center: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, Funnel | None]:
    """Turn a root of the covariance so that its first column runs along the funnel, if any."""
    conditions, positions, weighting, _ = quadratic
    sample, k = conditions.sample, len(center)
    if (
        k < 3
        or len(positions) < k
        or not sample.grouping.single
        or sample.n * sample.p * k > _LARGEST
    ):
        return root, None

    def rows(x: np.ndarray) -> np.ndarray:
        white = conditions.rows(conditions(x[positions])) @ weighting.whitener
        return (white - sample.grouping.spread(sample.average(white)))[0]

    here = rows(center)
    changes = np.array([rows(center + x) - rows(center - x) for x in root.T]) / 2
    if not np.isfinite(changes).all():
        return root, None
    turn = np.linalg.eigh(np.tensordot(changes, changes, ((1, 2), (1, 2))))[1][:, ::-1]
    change, squares = np.tensordot(turn[:, 0], changes, 1), np.sum(here**2, axis=0) + 1e-300
    # Medians over the moments, since one row of high leverage widens only a few of them.
    curvature = np.median(np.sum(change**2, axis=0) / squares)
    if curvature * k < _NOTICEABLE:
        return root, None
    limit = 1.9 * np.sqrt(curvature)  # keeps the variance positive
    slope = np.clip(np.median(2 * np.sum(change * here, axis=0) / squares), -limit, limit)
    return root @ turn, Funnel(k, float(slope), float(curvature))
