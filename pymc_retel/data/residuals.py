"""The residuals of regression models, for arrays and tensors. A row of moments is z times one."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ..ops.arrays import Array, namespace


def logistic(x: Array) -> Array:
    """Return 1 / (1 + exp(-x))."""
    return pt.sigmoid(x) if namespace(x) is pt else special.expit(x)


def linear(y: Array, predictor: Array) -> Array:
    """Return y - η."""
    return y - predictor


def logit(y: Array, predictor: Array) -> Array:
    """Return y - logistic(η)."""
    return y - logistic(predictor)


def probit(y: Array, predictor: Array) -> Array:
    """Return y φ(η) / Φ(η) - (1 - y) φ(η) / Φ(-η), by a function that cannot underflow."""
    erfcx = pt.erfcx if namespace(predictor) is pt else special.erfcx
    # Beyond 25 the scaled function overflows, and its inverse is zero to 270 digits.
    up, down = (
        namespace(predictor).maximum(x / np.sqrt(2), -25.0) for x in (-predictor, predictor)
    )
    return np.sqrt(2 / np.pi) * (y / erfcx(up) - (1 - y) / erfcx(down))


def poisson(y: Array, predictor: Array) -> Array:
    """Return y - exp(η)."""
    return y - namespace(predictor).exp(predictor)


def gamma(y: Array, predictor: Array) -> Array:
    """Return y / exp(η) - 1."""
    return y * namespace(predictor).exp(-predictor) - 1


def quantile(y: Array, predictor: Array, q: float, bandwidth: float) -> Array:
    """Return q - logistic((η - y) / bandwidth), a smooth q - 1[y < η]."""
    return q - logistic((predictor - y) / bandwidth)
