"""One central difference of the moments, in any units.

SciPy sizes a step by the parameter, which fails for one near zero whose covariate is in the
millions. Here a step is sized by its effect: it changes the moments by a set fraction.
"""

from typing import NamedTuple

import numpy as np

from .conditions import Conditions

WIDE = 0.5  # the fraction for moments that jump, such as indicators

_TRIALS = 100  # of a step's length; a search from the wrong end of the floats takes about 30
_TOLERATED = 10  # a change within this factor of its target will do
_TOLERATED_IF_WIDE = 2
_LARGEST_RESCALING = 1e4  # of the length in one trial, since the change may be far from linear
_SAME_LENGTH = 1.01  # a change that passes its target within this ratio of lengths is a jump
_SATURATED = 0.05  # the ratio of the changes in the two directions, below which one is flat
_TINY, _HUGE = 1e-100, 1e100  # their squares are still floats


class Difference(NamedTuple):
    """What one step does."""

    step: np.ndarray
    change: float  # of the values, relative to themselves, in the stronger direction
    slope: np.ndarray  # half of values(θ + step) - values(θ - step)
    one_sided: bool  # the values are saturated in one direction
    jumps: bool


@np.errstate(all="ignore")  # trial steps may leave the moments' domain
def central_difference(
    conditions: Conditions,
    params: np.ndarray,
    values: np.ndarray,
    direction: np.ndarray,
    fraction: float,
    longest: float,
) -> Difference:
    """Search for the multiple of `direction` that changes the `values` by `fraction`."""
    sizes = conditions.sizes(values)
    # A shorter step would be lost in the rounding of θ itself.
    reach = abs(params / direction)[direction != 0].min()
    shortest = max(conditions.precision**0.5 * reach / 10, _TINY)
    length = max(1.0, shortest)
    too_short, too_long = 0.0, np.inf
    jumps = False
    for _ in range(_TRIALS):
        step = length * direction
        above = conditions(params + step)
        below = conditions(params - step)
        weaker, change = sorted(
            _relative(conditions.sizes(x - values), sizes) for x in (above, below)
        )

        tolerated = _TOLERATED_IF_WIDE if fraction == WIDE else _TOLERATED
        if change > tolerated * fraction and (length > shortest or change == np.inf):
            too_long = length
        elif change < fraction / tolerated and length < longest:
            too_short = length
        else:
            break

        if too_long < _SAME_LENGTH * too_short:
            if fraction == WIDE or change == np.inf:
                break
            jumps = True
            fraction = WIDE
            too_long = np.inf
        if too_short > 0 and too_long < np.inf:
            length = np.sqrt(too_short * too_long)
        else:
            rescaling = fraction / np.float64(change)
            length *= np.clip(rescaling, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
            length = np.clip(length, shortest, max(longest, shortest))

    if weaker == np.inf:  # the moments are undefined on both sides
        return Difference(step, 0.0, np.zeros_like(values), False, jumps)
    if change == np.inf:  # θ is on the edge of their domain
        slope = above - values if np.isfinite(above).all() else values - below
        return Difference(step, weaker, slope, False, jumps)
    noticeable = change > fraction / _TOLERATED**2
    one_sided = noticeable and weaker < _SATURATED * change and not jumps
    return Difference(step, change, (above - below) / 2, one_sided, jumps)


def _relative(changes: np.ndarray, sizes: np.ndarray) -> float:
    """Return the median relative change of the columns that change at all."""
    if not np.isfinite(changes).all():
        return np.inf
    if not changes.any():
        return 0.0
    ratios = np.sort((changes / sizes)[changes > 0])
    return min(ratios[(len(ratios) - 1) // 2], _HUGE)
