"""Three ways to step toward the solution of moment conditions.

The log ratio itself is no guide: far from the solution it is flat, or has local maxima.
"""

import numpy as np
from scipy.optimize import brentq

from .conditions import Conditions
from .linearization import Linearization, linearize

# Distances from the solution, in standard errors.
SOLVED = 1e-9
CLOSE_ENOUGH = 1e-3
_ROUNDING = 1e-6  # nearer than this, a step that does not halve the distance is only noise

_MOST_DESCENT_STEPS = 100
_LEAPS = 30  # full steps converge fast or never
_REWEIGHTINGS = 20  # iterated GMM can drift for ever when the moments are wrong
_SHORT_STEP = 0.02  # of the Gauss–Newton step
_SHORT_STEPS = 5  # after that many, the direction is poor and another method is tried
_HALVINGS = 40
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_LONGEST_STEP = 8  # Newton's method comes down an exponential only one unit at a time
_SLOW_PROGRESS = 0.05  # a full step leaves more than this of the criterion only on such a slope
_BRACKET_RATIO = 4.0
_FARTHEST = 1e30  # multiples of a direction whose own units are unknown


def gauss_newton(
    conditions: Conditions,
    local: Linearization,
    fraction: float | None = None,
    most_steps: int = _MOST_DESCENT_STEPS,
) -> Linearization:
    """Step by -(D'WD)⁻¹D'W Σg, with the weights W of iterated GMM."""
    short_steps = 0
    for steps in range(most_steps):
        if local.distance < SOLVED or local.exact or short_steps >= _SHORT_STEPS:
            break
        over_identified = len(local.residual) > local.rank
        length, params, values = _line_search(conditions, local, extend=not over_identified)
        if not length:
            break
        short_steps += length < _SHORT_STEP

        held = local.weighting if over_identified and steps >= _REWEIGHTINGS else None
        last = local
        local = linearize(conditions, params, values, last, fraction=fraction, weighting=held)
        if last.distance / 2 < local.distance < _ROUNDING:
            break
    return local


@np.errstate(all="ignore")
def leap(conditions: Conditions, local: Linearization) -> Linearization:
    """Take full steps, even uphill, which cross the ridges that stop a line search.

    Moments that determine their parameters in turn, as a mean and a variance do, need this.
    """
    for _ in range(_LEAPS):
        params = local.params + _full_step(local)
        values = conditions(params)
        if local.distance < SOLVED or local.exact or not conditions.are_usable(values):
            break
        local = linearize(conditions, params, values, local)
    return local


def _full_step(local: Linearization) -> np.ndarray:
    return -local.basis @ (local.residual @ local.jacobian)


def _line_search(
    conditions: Conditions, local: Linearization, extend: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the accepted multiple of the step, which is 0 if none is, θ and the values."""
    step = _full_step(local)
    now = local.misfit**2

    @np.errstate(all="ignore")
    def criterion_at(length: float) -> tuple[float, np.ndarray]:
        values = conditions(local.params + length * step)
        return float(np.sum(local.weighting(conditions.sums(values)) ** 2)), values

    halvings = _HALVINGS if local.distance > CLOSE_ENOUGH else 2
    rounding = 64 * np.finfo(float).eps * now
    for length in 0.5 ** np.arange(halvings):
        criterion, values = criterion_at(length)
        if criterion <= now + rounding - _SUFFICIENT_DECREASE * length * local.distance**2:
            break
    else:
        return 0.0, local.params, values

    while extend and 1 <= length < _LONGEST_STEP and criterion > _SLOW_PROGRESS**length * now:
        further, further_values = criterion_at(2 * length)
        if not further < criterion:
            break
        length *= 2
        criterion = further
        values = further_values
    return length, local.params + length * step, values


def ascend(conditions: Conditions, local: Linearization) -> Linearization:
    """Treat the moments as the gradient of a concave objective, as a GLM's or a quantile's are.

    The direction runs from the outer-product (BHHH) step, which needs no derivative, to
    Newton's. The search along it finds the slope's root, so saturated moments do no harm.
    """
    # The moments may as well be minus that gradient.
    sign = -np.sign(np.trace(_hessian(local))) or 1.0
    count = np.sum(conditions.sample.count)
    best = local
    for _ in range(_MOST_DESCENT_STEPS):
        curvatures, axes = np.linalg.eigh(_hessian(local))
        curvatures = abs(curvatures)
        damping = (curvatures.mean() or 1.0) * (local.misfit**2 / count + _ROUNDING**2)
        white_step = axes @ (local.residual @ axes / (curvatures + damping))
        direction = sign * local.weighting.whitener @ white_step

        length = _top_along(conditions, local.params, direction, sign)
        params = local.params + length * direction
        values = conditions(params)
        if not length or not conditions.are_usable(values):
            break
        local = linearize(conditions, params, values, local)
        best = min(best, local, key=lambda x: x.misfit)
        if local.misfit < _ROUNDING / 10 or local.exact:
            break
    return best


def _hessian(local: Linearization) -> np.ndarray:
    """Return the derivative of the whitened sums, made symmetric."""
    whitener = local.weighting.whitener
    derivative = whitener.T @ local.slopes[:, 0, 0].T @ np.linalg.solve(local.steps, whitener)
    return (derivative + derivative.T) / 2


def _top_along(
    conditions: Conditions, origin: np.ndarray, direction: np.ndarray, sign: float
) -> float:
    """Return the multiple of `direction` at which the objective stops rising, or 0 if none."""

    @np.errstate(all="ignore")
    def slope(length: float) -> float:
        gradient = sign * conditions.sums(conditions(origin + length * direction))[0, 0]
        value = gradient @ direction
        return value if np.isfinite(value) else -np.finfo(float).max

    far = 1.0
    while slope(far) > 0 and far < _FARTHEST:
        far *= _BRACKET_RATIO
    while slope(far / _BRACKET_RATIO) <= 0 and far > 1 / _FARTHEST:
        far /= _BRACKET_RATIO
    near = far / _BRACKET_RATIO
    if not slope(near) > 0 >= slope(far):
        return 0.0
    return brentq(slope, near, far, xtol=SOLVED * near, disp=False)
