"""The pooled effects' prior, and the form in which they are sampled.

Areas' means are often skewed, and a symmetric prior then pulls the large ones in too far. So the
prior is Jones and Faddy's (2003) skew t, which has a ν for each tail, with mean 0 and variance 1.
Its shape is estimated once, and not sampled: hundreds of effects that the data hardly inform would
keep the chains from mixing.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.optimize import minimize
from scipy.special import betaincinv, betaln, ndtri, poch, softmax

from ..data.graphs import label, mark_stable
from ..ops.arrays import Array
from .pooled import Evidence

# The prior for each 1/ν is uniform, from normal tails to ν = 2.5. The variance would end at 2.
_INVERSES = np.linspace(0.01, 0.39, 6)
_GRID = np.sinh(np.linspace(-3, 3, 31))[:, None]  # in posterior sds
_MOST_GROUPS = 600  # more would take long, and say little more about two numbers
_BOUNDS = [(-2, 2), (np.log(1 / 3), np.log(5))]  # on the mean and the log sd, in the pilot's sds
_TOLERANCE = 0.05  # on the slope of the log likelihood


@dataclass(frozen=True)
class SkewT:
    """The degrees of freedom of the two tails. Both infinite is the normal distribution."""

    lower: float
    upper: float

    @property
    def is_normal(self) -> bool:
        return self.lower == np.inf

    def log_density(self, e: np.ndarray) -> np.ndarray:
        if self.is_normal:
            return -(e**2 + np.log(2 * np.pi)) / 2
        a, b = self._halves
        t = self._mean + self._sd * e
        ratio = t / np.sqrt(a + b + t**2)
        constant = np.log(self._sd / np.sqrt(a + b)) - (a + b - 1) * np.log(2) - betaln(a, b)
        with np.errstate(divide="ignore"):
            return constant + (a + 0.5) * np.log1p(ratio) + (b + 0.5) * np.log1p(-ratio)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        if self.is_normal:
            return rng.normal(size=size)
        return self._from_beta(rng.beta(*self._halves, size))

    def at_level(self, level: float) -> float:
        """Return a quantile, or for NaN the mean."""
        if np.isnan(level):
            return 0.0
        return ndtri(level) if self.is_normal else self._from_beta(betaincinv(*self._halves, level))

    def _from_beta(self, beta: Any) -> Any:
        a, b = self._halves
        t = np.sqrt(a + b) * (beta - 0.5) / np.sqrt(beta * (1 - beta))
        return (t - self._mean) / self._sd

    def add(
        self, name: str, mean: TensorVariable, sd: TensorVariable, dim: str | None
    ) -> TensorVariable:
        """Add a variable of this shape to the enclosing model."""
        if self.is_normal:
            return pm.Normal(name, mean, sd, dims=dim)
        scale = sd / self._sd
        a, b = map(np.asarray, self._halves)  # PyTensor may read plain numbers as float32
        return pm.SkewStudentT(name, a, b, mu=mean - scale * self._mean, sigma=scale, dims=dim)

    def __str__(self) -> str:
        if self.is_normal:
            return "inf, for normal effects"
        if self.lower == self.upper:
            return f"{self.lower:.3g}"
        return f"{self.lower:.3g} below and {self.upper:.3g} above, as estimated"

    @property
    def _halves(self) -> tuple[float, float]:
        return self.lower / 2, self.upper / 2

    @cached_property
    def _mean(self) -> float:
        a, b = self._halves
        return (a - b) * np.sqrt(a + b) / 2 * poch(a, -0.5) * poch(b, -0.5)

    @cached_property
    def _sd(self) -> float:
        a, b = self._halves
        square = (a + b) / 4 * ((a - b) ** 2 + a + b - 2) / ((a - 1) * (b - 1))
        return np.sqrt(square - self._mean**2)


NORMAL = SkewT(np.inf, np.inf)


def estimate_shape(evidence: Evidence) -> SkewT:
    """Return the shape whose inverse degrees of freedom are their posterior means."""
    grid = evidence.effects + _GRID / np.sqrt(evidence.information + evidence.sd**-2)
    with np.errstate(over="ignore"):  # a mean under the log link
        heights = evidence.log_likelihood(grid)
    # Without regularization, a group can be outside the hull at every point. It then says nothing.
    masses = softmax(np.maximum(heights, -np.finfo(float).max / 2), axis=0)
    masses *= np.gradient(grid, axis=0)

    # Evenly through the sorted effects, so that the groups' labels do not matter.
    stride = 1 + len(evidence.effects) // _MOST_GROUPS
    chosen = np.argsort(evidence.effects)[stride // 2 :: stride]
    grid, masses = grid[:, chosen] / evidence.sd, masses[:, chosen]
    inverses = np.array(list(product(_INVERSES, repeat=2)))
    profile = [_profile(SkewT(*1 / x), grid, masses) for x in inverses]
    return SkewT(*1 / (softmax(profile) @ inverses))


def _profile(shape: SkewT, grid: np.ndarray, masses: np.ndarray) -> float:
    """Integrate the effects out on their grids, and maximise over their mean and sd."""

    def loss(parameters: np.ndarray) -> float:
        mean, log_sd = parameters
        density = np.exp(shape.log_density((grid - mean) * np.exp(-log_sd)) - log_sd)
        return -np.log(np.sum(masses * density, axis=0) + np.finfo(float).tiny).sum()

    return -minimize(loss, np.zeros(2), bounds=_BOUNDS, options={"gtol": _TOLERANCE}).fun


class ConditionalEffects(NamedTuple):
    """Effects' prior given the variables before them, and what the data roughly add to it."""

    prior_mean: Array
    prior_sd: Array
    score: Array  # at zero
    information: Array

    def add(self, name: str, shape: SkewT = NORMAL, dim: str | None = None) -> TensorVariable:
        """Write each effect as center + width × offset, and add the offsets to the model.

        That changes no prior, and NUTS meets no funnel, whether a group's data say much or little.
        """
        mean, sd, score, information = self
        narrowing = pt.sqrt(1 + sd**2 * information)
        width = sd / narrowing
        pull = width * (score - information * mean)  # from the prior's mean, in widths
        offset = mark_stable(shape.add(name, -pull, narrowing, dim))
        if dim:  # each entry then stands for one group's effect
            label(offset, f"{name.removesuffix('_offset')}[{{}}]")
        return mean + width * (pull + offset)
