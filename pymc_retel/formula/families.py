"""Response families. Only the mean or the quantile that they describe has to be right."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..data import residuals
from ..data.checks import name_rows
from ..ops.arrays import Array


@dataclass(frozen=True)
class Family:
    """A residual with mean zero, and the link between the linear predictor and the response."""

    name: str
    link: str
    residual: Callable[[Array, Array], Array]
    equation: str  # the residual, for printing
    inverse: Callable[[np.ndarray], np.ndarray] = np.asarray
    forward: Callable[[float], float] = float
    low: float = -np.inf
    high: float = np.inf

    def check(self, y: np.ndarray, name: str, kept: np.ndarray) -> None:
        """Require a response in the family's range."""
        outside = np.zeros(len(kept), bool)
        outside[kept] = (y < self.low) | (y > self.high)
        if outside.any():
            allowed = (
                "lie between 0 and 1: divide counts by their trials"
                if self.high == 1
                else "not be negative"
            )
            raise ValueError(
                f"The response '{name}' is outside the {self.name} family's range in "
                f"{name_rows(outside)}. It must {allowed}. Otherwise choose another `family`."
            )
        if np.ptp(y) == 0:
            raise ValueError(
                f"The response '{name}' is {y[0]:g} in every row, so there is nothing to estimate."
            )


_FAMILIES = [
    Family("gaussian", "identity", residuals.linear, "y - η"),
    Family(
        "binomial", "logit", residuals.logit, "y - logistic(η)", special.expit, special.logit, 0, 1
    ),
    Family(
        "binomial",
        "probit",
        residuals.probit,
        "the probit score",
        special.ndtr,
        special.ndtri,
        0,
        1,
    ),
    Family("poisson", "log", residuals.poisson, "y - exp(η)", np.exp, np.log, 0),
    Family("gamma", "log", residuals.gamma, "y / exp(η) - 1", np.exp, np.log, 0),
]
_OTHER_NAMES = {
    "bernoulli": ("binomial", None),
    "logit": ("binomial", "logit"),
    "probit": ("binomial", "probit"),
}


def find_family(name: str, link: str | None) -> Family:
    """Look up a family; without a link, it gets its usual one."""
    name, implied = _OTHER_NAMES.get(name, (name, None))
    for family in _FAMILIES:
        if family.name == name and (link or implied) in (None, family.link):
            return family
    known = ", ".join(f"{x.name} ({x.link})" for x in _FAMILIES)
    raise ValueError(
        f"There is no `family` {name!r}{f' with the link {link!r}' if link else ''}. Choose from "
        f"{known}."
    )


def quantile_family(q: float, bandwidth: float) -> Family:
    """Return the family of a smoothed quantile regression."""
    residual = partial(residuals.quantile, q=q, bandwidth=bandwidth)
    return Family(
        f"{q:g} quantile", "identity", residual, f"{q:g} - logistic((η - y) / {bandwidth:.4g})"
    )


def default_bandwidth(errors: np.ndarray) -> float:
    """Return the errors' median absolute deviation over ∛n: the bias falls faster than noise."""
    deviations = abs(errors - np.median(errors))
    spread = np.median(deviations)
    return float(spread if spread > 1e-9 * deviations.mean() else deviations.mean()) / len(
        errors
    ) ** (1 / 3)
