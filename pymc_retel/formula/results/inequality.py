"""Measures of poverty and inequality, in several populations at once."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

Functions: TypeAlias = Mapping[str, Callable[[np.ndarray, np.ndarray], float]]

NAMES = "mean", "head_count", "poverty_gap", "gini", "quintile_share"
_ROUNDING = 1e-9


class Incomes:
    """(populations, people) values, with (people,) or (populations, people) weights.

    The Gini coefficient, the quintile share and the poverty gap count a loss as zero.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        shares = np.atleast_2d(weights / weights.sum(axis=-1, keepdims=True))
        if np.ptp(shares) == 0:  # a plain sort is several times quicker
            self.values, self.shares = np.sort(values), shares[:1]
        else:
            order = np.argsort(values)
            self.values = np.take_along_axis(values, order, axis=1)
            self.shares = np.take_along_axis(shares, order, axis=1)

    def measures(
        self, lines: np.ndarray, levels: Sequence[float], functions: Functions
    ) -> dict[str, np.ndarray]:
        """Return every measure, given each population's poverty line."""
        lines = lines[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):  # the poorest may have nothing
            found = {
                "mean": self._mean(self.values),
                "head_count": self._mean(self.values < lines),
                "poverty_gap": 1 - self._mean(np.minimum(self._gains, lines)) / lines[:, 0],
                "gini": self._gini(),
                "quintile_share": self._total_between(0.8, 1) / self._total_between(0, 0.2),
                "quantiles": self.quantiles(levels),
            }
        found["poverty_gap"] = np.where(lines[:, 0] > 0, found["poverty_gap"].clip(0, 1), np.nan)
        pairs = list(zip(*np.broadcast_arrays(self.values, self.shares), strict=True))
        return found | {name: np.array([f(*x) for x in pairs]) for name, f in functions.items()}

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Return NumPy's weighted quantiles: the least value with that share at or below it."""
        # Rounding in the running sum must not move a level that falls exactly on a step.
        wanted = np.asarray(levels, float) * (1 - _ROUNDING)
        places = np.array([np.searchsorted(at_most, wanted) for at_most in self._at_most])
        return np.take_along_axis(self.values, places, axis=1)

    @cached_property
    def _at_most(self) -> np.ndarray:
        return np.cumsum(self.shares, axis=1)

    @cached_property
    def _gains(self) -> np.ndarray:
        return np.maximum(self.values, 0.0)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.vecdot(values, self.shares)

    def _gini(self) -> np.ndarray:
        spread = np.vecdot(self._gains, self.shares * (2 * self._at_most - self.shares - 1))
        mean = self._mean(self._gains)
        return np.where(mean > 0, spread / mean, 0.0)

    def _total_between(self, low: float, high: float) -> np.ndarray:
        """Return what the people between two ranks have."""
        inside = self._at_most.clip(low, high) - (self._at_most - self.shares).clip(low, high)
        return np.vecdot(self._gains, inside)
