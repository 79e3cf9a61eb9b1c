"""The residuals of regression models, for arrays and tensors. A row of moments is z times one."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ..ops.arrays import Array, namespace

_ERFCX_OVERFLOWS = -25.0  # below this; its inverse is zero to 270 digits there


def logistic(x: Array) -> Array:
    """Return 1 / (1 + exp(-x))."""
    return pt.sigmoid(x) if namespace(x) is pt else special.expit(x)


def linear_residual(y: Array, predictor: Array) -> Array:
    """Return y - η."""
    return y - predictor


def logit_residual(y: Array, predictor: Array) -> Array:
    """Return y - logistic(η)."""
    return y - logistic(predictor)


def probit_residual(y: Array, predictor: Array) -> Array:
    """Return y φ(η) / Φ(η) - (1 - y) φ(η) / Φ(-η), by a function that cannot underflow."""
    erfcx = pt.erfcx if namespace(predictor) is pt else special.erfcx
    xp = namespace(predictor)
    if_one = xp.maximum(-predictor / np.sqrt(2), _ERFCX_OVERFLOWS)
    if_zero = xp.maximum(predictor / np.sqrt(2), _ERFCX_OVERFLOWS)
    return np.sqrt(2 / np.pi) * (y / erfcx(if_one) - (1 - y) / erfcx(if_zero))


def poisson_residual(y: Array, predictor: Array) -> Array:
    """Return y - exp(η)."""
    return y - namespace(predictor).exp(predictor)


def gamma_residual(y: Array, predictor: Array) -> Array:
    """Return y / exp(η) - 1."""
    return y * namespace(predictor).exp(-predictor) - 1


def quantile_residual(y: Array, predictor: Array, q: float, bandwidth: float) -> Array:
    """Return q - logistic((η - y) / bandwidth), a smooth q - 1[y < η]."""
    return q - logistic((predictor - y) / bandwidth)
