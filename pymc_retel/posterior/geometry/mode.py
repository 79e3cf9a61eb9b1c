"""Climb to the mode of a posterior in which GMM's quadratic form stands in for each likelihood.

That form has no plateau and no hull. SciPy's optimisers need scaled parameters, and finding
the scales is half of this job, so Gauss–Newton's steps and the scales are updated together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...calibration.conditions import Conditions
from ...calibration.linearization import Weighting
from ...calibration.matrices import positive_part
from ...calibration.roots import Root
from ..density import Density

_MOST_CLIMBING_STEPS = 40
_DIFFERENCE = 1e-3  # of a standard deviation
_LEAST_PRECISION = 1e-4  # lets a scale grow a hundredfold in one step, and no more
_CONDITION = 1e-14  # eigenvalues that are smaller beside the largest are rounding error
_USABLE_PRECISION = 1e-3, 1e4  # within this range, the differences were of a usable size
_ARRIVED = 0.3  # standard deviations moved in the last step
_HALVINGS = 40
_UNBOUNDED = 1e12  # a scale this much larger than x means that nothing bounds some direction


class Quadratic(NamedTuple):
    """A node's stand-in: -½ |residual(x)|²."""

    conditions: Conditions
    positions: np.ndarray  # of its parameters in x
    weighting: Weighting
    root: Root | None

    @np.errstate(all="ignore")
    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return the moments' sums in standard units."""
        return self.weighting(self.conditions.sums(self.conditions(x[self.positions])))


class Mode(NamedTuple):
    """Where the climb ended."""

    x: np.ndarray
    factor: np.ndarray  # (K, k): F, with covariance FF'
    information: list[np.ndarray]  # each node's share of the precision, in F's coordinates
    converged: bool


def height(density: Density, quadratics: Sequence[Quadratic], x: np.ndarray) -> float:
    """Return the log density with the stand-ins in place."""
    return density.rest(x)[0] - sum(np.sum(one.residual(x) ** 2) for one in quadratics) / 2


def find_mode(
    density: Density, quadratics: Sequence[Quadratic], x: np.ndarray, factor: np.ndarray
) -> Mode:
    """Climb along the columns of `factor`, and rescale them until they whiten the curvature."""
    for _ in range(_MOST_CLIMBING_STEPS):
        gradient, precision, jacobians = _expand(density, quadratics, x, factor)
        precisions, axes = np.linalg.eigh(precision)
        precisions = np.maximum(precisions, max(_LEAST_PRECISION, _CONDITION * precisions.max()))
        whitener = axes / np.sqrt(precisions)
        factor = factor @ whitener
        information = [whitener.T @ each @ each.T @ whitener for each in jacobians]

        step = gradient @ whitener
        length = _rising_length(density, quadratics, x, factor @ step)
        x = x + length * factor @ step

        # In many dimensions, a typical draw is itself √k standard deviations from the mode.
        distance = np.linalg.norm(step) / max(1.0, np.sqrt(len(step)) / 4)
        least, most = _USABLE_PRECISION
        if length * distance < _ARRIVED and least < precisions.min() and precisions.max() < most:
            return Mode(x, factor, information, converged=bool(distance < 1))
        if abs(factor).max() > _UNBOUNDED * (1 + abs(x).max()):
            break
    return Mode(x, factor, information, converged=False)


def _expand(
    density: Density, quadratics: Sequence[Quadratic], x: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return the gradient, the precision and each node's Jacobian, along the factor's columns."""
    moved = x + _DIFFERENCE * factor.T
    of_rest = density.rest(x)[1]
    curvature = _finite([of_rest - density.rest(y)[1] for y in moved]) @ factor / _DIFFERENCE
    gradient = of_rest @ factor
    precision = positive_part((curvature + curvature.T) / 2)

    jacobians = []
    for quadratic in quadratics:
        residual = quadratic.residual(x)
        jacobian = _finite([quadratic.residual(y) - residual for y in moved]) / _DIFFERENCE
        jacobians.append(jacobian)
        gradient -= jacobian @ residual
        precision += jacobian @ jacobian.T
        precision += factor.T * _curvature_at_bounds(density, quadratic, x, factor) @ factor
    return gradient, precision, jacobians


def _curvature_at_bounds(
    density: Density, quadratic: Quadratic, x: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """Return the curvature that Gauss–Newton leaves out, along each bounded variable.

    It is nearly all that there is when the data press the variable against its bound.
    """
    curvature = np.zeros(len(x))
    scales = np.minimum(np.linalg.norm(factor, axis=1), 1.0)
    residual = quadratic.residual(x)
    for j in quadratic.positions:
        if density.transformed[j] and scales[j] > 0:
            step = np.sqrt(_DIFFERENCE) * scales[j] * (np.arange(len(x)) == j)
            second = quadratic.residual(x + step) + quadratic.residual(x - step) - 2 * residual
            curvature[j] = residual @ second / step[j] ** 2
    return np.maximum(_finite(curvature), 0.0)


def _rising_length(
    density: Density, quadratics: Sequence[Quadratic], x: np.ndarray, step: np.ndarray
) -> float:
    """Halve the step until it does not descend. Return 0 if it always does."""
    here = height(density, quadratics, x)
    for length in 0.5 ** np.arange(_HALVINGS):
        if height(density, quadratics, x + length * step) >= here:
            return length
    return 0.0


def _finite(values: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Take a difference that left the density's domain for zero."""
    return np.nan_to_num(np.asarray(values), posinf=0.0, neginf=0.0)
