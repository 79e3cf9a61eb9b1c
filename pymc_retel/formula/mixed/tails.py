"""Estimate ν, the degrees of freedom of the pooled effects' Student distribution.

It is estimated once, and not sampled: hundreds of effects that the data hardly inform would hold
it in place, and the chains would not mix.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import poch, softmax

# The prior for 1/ν is uniform, from normal tails to ν = 2.5. The variance would end at ν = 2.
_INVERSES = np.linspace(0.02, 0.38, 10)
_GRID = np.sinh(np.linspace(-3, 3, 41))[:, None]  # in posterior sds
_SD_RANGE = np.log([1 / 3, 4])  # around the pilot's
_SD_TOLERANCE = 2e-3  # in its logarithm; 5,000 groups know it to about 0.01


class Evidence(NamedTuple):
    """What the data say about one column's effects, with all the others at the pilot."""

    log_likelihood: Callable[[np.ndarray], np.ndarray]  # of each group, at (K, G) effects
    effects: np.ndarray  # (G,): the pilot's
    information: np.ndarray  # (G,)
    sd: float


def estimate_nu(columns: list[Evidence]) -> float:
    """Return the ν whose inverse is the posterior mean, with each column's sd at its best."""
    log_evidence = sum(_profile(evidence) for evidence in columns)
    return float(1 / (softmax(log_evidence) @ _INVERSES))


def _profile(evidence: Evidence) -> np.ndarray:
    """Integrate the effects out on a grid, and maximise over their sd, for each ν."""
    grid = evidence.effects + _GRID / np.sqrt(evidence.information + evidence.sd**-2)
    with np.errstate(over="ignore"):  # a mean under the log link
        heights = evidence.log_likelihood(grid)
    # Without regularization, a group can be outside the hull at every point. It then says nothing.
    masses = softmax(np.maximum(heights, -np.finfo(float).max / 2), axis=0) * np.gradient(
        grid, axis=0
    )
    squares = (grid / evidence.sd) ** 2

    def loss(log_ratio: float, nu: float) -> float:
        scale = np.exp(log_ratio) * np.sqrt(nu - 2)
        density = poch(nu / 2, 0.5) / scale * (1 + squares / scale**2) ** (-(nu + 1) / 2)
        return -np.log(np.sum(masses * density, axis=0) + np.finfo(float).tiny).sum()

    options = {"xatol": _SD_TOLERANCE}
    fits = [
        minimize_scalar(loss, bounds=_SD_RANGE, args=(1 / x,), options=options) for x in _INVERSES
    ]
    return -np.array([fit.fun for fit in fits])
