"""Response families. Only the mean or the quantile that they describe has to be right."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ..ops.arrays import Array, namespace

# The residuals of regression models, for arrays and tensors. A row of moments is z times one.

Bandwidth: TypeAlias = float | np.ndarray  # one for all the rows, or one for each

_ERFCX_OVERFLOWS = -25.0  # below this; its inverse is zero to 270 digits there


def logistic(x: Array) -> Array:
    return pt.sigmoid(x) if namespace(x) is pt else special.expit(x)


def linear_residual(y: Array, predictor: Array) -> Array:
    return y - predictor


def logit_residual(y: Array, predictor: Array) -> Array:
    return y - logistic(predictor)


def probit_residual(y: Array, predictor: Array) -> Array:
    """Return y φ(η) / Φ(η) - (1 - y) φ(η) / Φ(-η), by a function that cannot underflow."""
    erfcx = pt.erfcx if namespace(predictor) is pt else special.erfcx
    xp = namespace(predictor)
    if_one = xp.maximum(-predictor / np.sqrt(2), _ERFCX_OVERFLOWS)
    if_zero = xp.maximum(predictor / np.sqrt(2), _ERFCX_OVERFLOWS)
    return np.sqrt(2 / np.pi) * (y / erfcx(if_one) - (1 - y) / erfcx(if_zero))


def poisson_residual(y: Array, predictor: Array) -> Array:
    return y - namespace(predictor).exp(predictor)


def gamma_residual(y: Array, predictor: Array) -> Array:
    return y * namespace(predictor).exp(-predictor) - 1


def quantile_residual(y: Array, predictor: Array, q: float, bandwidth: Bandwidth) -> Array:
    """Return q - logistic((η - y) / bandwidth), a smooth q - 1[y < η]."""
    return q - logistic((predictor - y) / bandwidth)


# Links and families.

Elementwise = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Link:
    """The map between the mean μ and the linear predictor η."""

    name: str
    forward: Elementwise  # η(μ)
    inverse: Callable[[Array], Array]  # μ(η), for tensors too
    slope: Elementwise  # dμ/dη, at η


@dataclass(frozen=True)
class Family:
    """A link, a residual with mean zero, and the variance that the residual is best for."""

    name: str
    link: Link
    residual: Callable[[Array, Array], Array]  # of y and η
    equation: str  # the residual, for printing
    variance: Elementwise  # V(μ), up to a dispersion
    quasi_likelihood: Callable[[Array, Array], Array]  # of y and η; its slope is the residual
    low: float = -np.inf  # of the response
    high: float = np.inf


def _softplus(x: Array) -> Array:
    return pt.softplus(x) if namespace(x) is pt else np.logaddexp(0.0, x)


def _log_normal_cdf(x: Array) -> Array:
    if namespace(x) is np:
        return special.log_ndtr(x)
    tail = pt.log(pt.erfcx(abs(x) / np.sqrt(2)) / 2) - x**2 / 2  # log Φ(-|x|)
    return pt.switch(x < 0, tail, pt.log1p(-pt.exp(tail)))


def _normal_cdf(x: Array) -> Array:
    return special.ndtr(x) if namespace(x) is np else pt.exp(_log_normal_cdf(x))


IDENTITY = Link("identity", np.asarray, lambda x: x, np.ones_like)
LOG = Link("log", np.log, lambda x: namespace(x).exp(x), np.exp)
LOGIT = Link("logit", special.logit, logistic, lambda x: special.expit(x) * special.expit(-x))
PROBIT = Link(
    "probit", special.ndtri, _normal_cdf, lambda x: np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
)

_GAUSSIAN = Family(
    name="gaussian",
    link=IDENTITY,
    residual=linear_residual,
    equation="y - η",
    variance=np.ones_like,
    quasi_likelihood=lambda y, eta: -((y - eta) ** 2) / 2,
)
_BINOMIAL = Family(
    name="binomial",
    link=LOGIT,
    residual=logit_residual,
    equation="y - logistic(η)",
    variance=lambda mu: mu * (1 - mu),
    quasi_likelihood=lambda y, eta: y * eta - _softplus(eta),
    low=0,
    high=1,
)
_PROBIT = replace(
    _BINOMIAL,
    link=PROBIT,
    residual=probit_residual,
    equation="the probit score",
    quasi_likelihood=lambda y, eta: y * _log_normal_cdf(eta) + (1 - y) * _log_normal_cdf(-eta),
)
_POISSON = Family(
    name="poisson",
    link=LOG,
    residual=poisson_residual,
    equation="y - exp(η)",
    variance=np.asarray,
    quasi_likelihood=lambda y, eta: y * eta - namespace(eta).exp(eta),
    low=0,
)
_GAMMA = Family(
    name="gamma",
    link=LOG,
    residual=gamma_residual,
    equation="y / exp(η) - 1",
    variance=np.square,
    quasi_likelihood=lambda y, eta: -y * namespace(eta).exp(-eta) - eta,
    low=0,
)

FAMILIES = [_GAUSSIAN, _BINOMIAL, _PROBIT, _POISSON, _GAMMA]  # a name's usual link comes first
_OTHER_NAMES = {
    "bernoulli": ("binomial", None),
    "logit": ("binomial", "logit"),
    "probit": ("binomial", "probit"),
}


def find_family(name: str, link: str | None = None) -> Family:
    """Look up a family; without a link, it gets its usual one."""
    name, implied = _OTHER_NAMES.get(name, (name, None))
    for family in FAMILIES:
        if family.name == name and (link or implied) in (None, family.link.name):
            return family
    known = ", ".join(f"{x.name} ({x.link.name})" for x in FAMILIES)
    with_link = f" with the link {link!r}" if link else ""
    raise ValueError(f"There is no `family` {name!r}{with_link}. Choose from {known}.")


def quantile_family(q: float, bandwidth: Bandwidth) -> Family:
    """Return the family of a smoothed quantile regression, which takes no pooled effects."""
    least, most = np.min(bandwidth), np.max(bandwidth)
    ending = f"{least:.4g})" if least == most else f"h), with h from {least:.3g} to {most:.3g}"
    return replace(
        _GAUSSIAN,
        name=f"{q:g} quantile",
        residual=partial(quantile_residual, q=q, bandwidth=bandwidth),
        equation=f"{q:g} - logistic((η - y) / {ending}",
    )


def overdispersed_counts(k: float) -> Family:
    """Return the Poisson family with the variance μ + μ² / k, for pooled effects."""
    return replace(
        _POISSON,
        variance=lambda mu: mu + mu**2 / k,
        quasi_likelihood=lambda y, eta: y * eta - (y + k) * _softplus(eta - np.log(k)),
    )


def with_normal_errors(family: Family) -> Family:
    """Keep the link, and give the response a constant variance, as known standard errors do."""
    return replace(
        family,
        variance=np.ones_like,
        quasi_likelihood=lambda y, eta: -((y - family.link.inverse(eta)) ** 2) / 2,
    )
