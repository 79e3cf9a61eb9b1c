"""Straighten the funnel that an endogenous coefficient makes.

As it leaves its estimate, all the residuals grow, and every other coefficient gets more room.
NUTS is slow to enter and leave such a tail, unless those others are rescaled to match.
"""

from typing import NamedTuple

import numpy as np

from ...ops.arrays import Array, namespace
from .mode import Quadratic

_FEWEST = 3  # parameters; with one other, the funnel is too slight to matter
_LARGEST = 2**23  # floats in the rows' derivatives
_NOTICEABLE = 0.1  # twice the log volume that the others gain over one standard deviation
_LARGEST_CORRELATION = 0.95  # of the rows with their derivative; it keeps the variance positive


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
        t, others_sd = self._first_and_others_sd(z[0])
        is_first = 1.0 * (np.arange(self.size) == 0)
        return is_first * t + (1 - is_first) * others_sd * z

    def log_jacobian(self, z: Array) -> Array:
        """Return the log determinant of that map."""
        xp = namespace(z)
        _, others_sd = self._first_and_others_sd(z[0])
        return xp.log(xp.cosh(self.rate * z[0])) + (self.size - 1) * xp.log(others_sd)

    def rescaled(self, factor: float) -> "Funnel":
        """Return the same funnel, for a first coordinate whose unit is `factor` times as long."""
        return Funnel(
            self.size, factor * self.slope, factor**2 * self.curvature, factor * self.rate
        )

    def _first_and_others_sd(self, u: Array) -> tuple[Array, Array]:
        t = namespace(u).sinh(self.rate * u) / self.rate
        return t, namespace(u).sqrt(1 + t * (self.slope + self.curvature * t))


def find_funnel(
    quadratic: Quadratic, center: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, Funnel | None]:
    """Rotate a factor of the covariance so that its first column runs along the funnel, if any."""
    conditions, positions, weighting, _ = quadratic
    sample = conditions.sample
    k = len(center)
    applies = sample.grouping.single and len(positions) == k >= _FEWEST
    if not applies or sample.n * sample.p * k > _LARGEST:
        return factor, None

    def rows_at(x: np.ndarray) -> np.ndarray:
        return sample.centered(conditions.rows(conditions(x[positions])) @ weighting.whitener)[0]

    rows = rows_at(center)
    derivatives = np.empty((k, rows.size))
    for j, step in enumerate(factor.T):
        derivatives[j] = (rows_at(center + step) - rows_at(center - step)).ravel() / 2
    if not np.isfinite(derivatives).all():
        return factor, None
    _, axes = np.linalg.eigh(derivatives @ derivatives.T)
    rotation = axes[:, ::-1]  # the direction that changes the rows most comes first
    derivative = (rotation[:, 0] @ derivatives).reshape(rows.shape)

    # Medians over the moments, since one row of high leverage widens only a few of them.
    squares = np.sum(rows**2, axis=0) + np.finfo(float).tiny
    curvature = np.median(np.sum(derivative**2, axis=0) / squares)
    if curvature * k < _NOTICEABLE:
        return factor, None
    slope = np.median(2 * np.sum(derivative * rows, axis=0) / squares)
    limit = 2 * _LARGEST_CORRELATION * np.sqrt(curvature)
    return factor @ rotation, Funnel(k, float(np.clip(slope, -limit, limit)), float(curvature))
