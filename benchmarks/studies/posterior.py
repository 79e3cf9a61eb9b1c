"""Posteriors for a mean by quadrature, for many data sets at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

import pymc_retel as pr

Solve = Callable[[np.ndarray], pr.Solution]


class Posterior(NamedTuple):
    """A distribution function on a grid, for each data set."""

    grid: np.ndarray
    cdf: np.ndarray

    def below(self, values: np.ndarray) -> np.ndarray:
        """Return the probability below each data set's value."""
        return np.array(list(map(np.interp, values, self.grid, self.cdf)))

    def interval(self) -> np.ndarray:
        """Return the lower and the upper ends of the central 95% intervals."""
        ends = [np.interp([0.025, 0.975], cdf, grid) for grid, cdf in zip(*self, strict=True)]
        return np.transpose(ends)


def grid_around(x: np.ndarray, spread: np.ndarray | float, reach: float, size: int) -> np.ndarray:
    """Make grids that are fine within `spread` of each mean and end `reach` spreads away."""
    steps = np.sinh(np.linspace(-1, 1, size) * np.arcsinh(reach))
    return x.mean(axis=1, keepdims=True) + np.reshape(spread, (-1, 1)) * steps


def grid_in_hull(x: np.ndarray, size: int) -> np.ndarray:
    """Make grids that span each data set, for likelihoods that vanish beyond it."""
    return np.linspace(x.min(axis=1), x.max(axis=1), size, axis=1)


def likelihood(solve: Solve, x: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Evaluate the likelihood ratio of each data set's mean on its grid."""
    return np.exp(solve((x[:, None, :] - grid[:, :, None])[..., None]).log_ratio)


def integrate(grid: np.ndarray, density: np.ndarray) -> Posterior:
    """Normalise densities that are known up to a factor."""
    cdf = cumulative_trapezoid(density, grid, initial=0)
    return Posterior(grid, cdf / cdf[:, -1:])
