"""Exponentials and logarithms of eight floats at once, good to two ulps.

LLVM's own go a lane at a time, and make a solve of 51 rows 15 to 45% slower.
"""

import math

from .compiler import inlined
from .lanes import Lanes, binary_exponent, if_below, power_of_two, rounded

# log 2 in two parts; the first has few enough bits to be multiplied exactly.
_LOG2_HIGH = 0.693145751953125
_LOG2_LOW = 1.4286068203094173e-06

_E = tuple(1.0 / math.factorial(k) for k in range(14))
_ATANH = tuple(2.0 / k for k in range(21, 1, -2))


@inlined
def small_expm1(x: Lanes) -> Lanes:
    """Compute exp(x) - 1 for |x| < 0.35 by its series, in independent pieces."""
    x2 = x * x
    x4 = x2 * x2
    low = (_E[2] + _E[3] * x) + x2 * (_E[4] + _E[5] * x)
    middle = (_E[6] + _E[7] * x) + x2 * (_E[8] + _E[9] * x)
    high = (_E[10] + _E[11] * x) + x2 * (_E[12] + _E[13] * x)
    return x + x2 * (low + x4 * (middle + x4 * high))


@inlined
def exp(x: Lanes) -> Lanes:
    """Compute exp(x) for x <= 709. Subnormal results become zero."""
    k = rounded(x * (1.0 / math.log(2.0)))
    power = power_of_two(k)
    result = power + power * small_expm1(x - k * _LOG2_HIGH - k * _LOG2_LOW)
    return if_below(x, -708.0, 0.0, result)


@inlined
def log1p(x: Lanes) -> Lanes:
    """Compute log(1 + x) for -1 < x < 1e307."""
    y = 1.0 + x
    return log_plus(y, (x - (y - 1.0)) / y)


@inlined
def log_plus(y: Lanes, small: Lanes) -> Lanes:
    """Compute log(y) + small for 1e-307 < y < 1e307, without rounding in between."""
    k = binary_exponent(y * math.sqrt(2.0))
    near_one = y * power_of_two(0.0 - k)
    r = (near_one - 1.0) / (near_one + 1.0)
    r2 = r * r
    series = 0.0 * r
    for coefficient in _ATANH:
        series = (series + coefficient) * r2
    return k * _LOG2_HIGH + (2.0 * r + (r * series + k * _LOG2_LOW + small))
