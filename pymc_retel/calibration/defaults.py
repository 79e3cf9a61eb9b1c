"""RETEL's default τ, and the multiple of the sample covariance that gives 95% coverage.

That multiple's logarithm is a cubic polynomial in five bounded features of n, p, τ and the
covariance's degrees of freedom. ``python -m benchmarks.derive_scale`` fits the
coefficients to simulations of normal data.
"""

from itertools import combinations_with_replacement

import numpy as np

from ..ops.arrays import Array, namespace

_NEARLY_ZERO = 1e-100  # the solver rejects a τ of 0 or less; NaN here would spoil its zero gradient

# Each monomial is a product of three features, of which the first is 1.
MONOMIALS = list(combinations_with_replacement(range(6), 3))

# fmt: off
# 404 points; root mean square error in coverage 0.77%
_FULL = np.array([
       0.1142,    5.0264,    0.4372,   -0.4920,   -1.5318,   13.8850,   -5.3961,    1.4468,
      -5.2436,    3.3812,  -16.1229,   -0.9245,   -5.2034,    3.5100,  -29.5571,    0.9676,
      -3.6669,   20.6540,    6.3824,  -48.3982,   53.0806,   15.4486,  -17.9082,   -3.5910,
      -2.8222,   13.5229,   10.8909,    5.5437,   -2.6728,  -23.6102,   -1.1977,    4.3359,
     -16.1509,   -6.6344,   40.1245,  -17.2988,   -3.5333,    0.2587,    2.7173,   15.1569,
       5.3630,   -8.3478,   17.8320,    3.8551,    1.5860,   14.5067,   -0.3338,    3.2508,
      -5.2935,   -1.3831,  -12.2567,    1.2955,   -1.0473,   30.5029,  -42.1156,   -1.6678,
])
# 404 points; root mean square error in coverage 0.73%
_REDUCED = np.array([
       0.0836,    5.5400,    0.3627,   -0.1415,   -1.2885,   12.7300,   -5.4918,   -1.1147,
      -6.0130,    2.2232,   -0.3690,    1.2239,   -5.5018,    4.4439,  -29.5200,    0.7033,
      -3.3446,   15.9729,    5.3417,  -44.4059,   50.7439,   13.8012,  -10.9205,   -5.5641,
      -0.2883,   18.8218,    8.5582,    7.6181,   -7.8966,  -17.5548,   -0.2858,    5.8287,
     -16.5480,   -6.6558,   16.7151,  -10.4235,   -3.2058,   -1.3789,    1.5274,   13.6295,
       5.6694,   -8.7024,   27.7188,    5.4657,   -7.1155,   21.9195,   -0.5687,    3.4983,
      -9.6594,   -2.4205,   -0.3488,  -14.0692,   -0.1665,   27.5777,  -35.6774,   -2.1897,
])
# fmt: on


def default_tau(n: Array) -> Array:
    return namespace(n).maximum(1.0, namespace(n).log(n))


def features(n: Array, p: Array, tau: Array, df: Array) -> tuple[Array, ...]:
    xp = namespace(n, p, tau, df)
    p = p + 0.0 * n  # PyTensor 2 would take the root of a plain number in float32
    spare = xp.maximum(df - p + 1, 1.0)  # the denominator's freedom in Hotelling's T²
    demand = xp.log1p(p / tau * n / (n + p))
    return (
        1.0,
        demand / (3 + demand),  # how much the moments ask of a light auxiliary
        1 / (1 + tau),
        p / (n + p),  # how often zero is outside the hull
        xp.sqrt(p / (spare + p)),  # the bias of the inverse covariance
        xp.sqrt(1 / p + 1 / spare) - xp.sqrt(1 / p),  # the spread that its noise adds
    )


def default_scale(n: Array, p: Array, tau: Array, df: Array, reduced: bool) -> Array:
    x = features(n, p, namespace(tau).where(tau > _NEARLY_ZERO, tau, _NEARLY_ZERO), df)
    coefficients = dict(zip(MONOMIALS, _REDUCED if reduced else _FULL, strict=True))
    # Horner's scheme, elementwise, so that a graph gets one small fused node.
    log_scale: Array = 0.0
    for i in range(len(x)):
        quadratic: Array = 0.0
        for j in range(i, len(x)):
            linear = sum(coefficients[i, j, k] * x[k] for k in range(j, len(x)))
            quadratic = quadratic + x[j] * linear
        log_scale = log_scale + x[i] * quadratic
    return namespace(log_scale).exp(log_scale)
