"""Measures of poverty and inequality, in several populations at once.

Simulated censuses and the survey's own rows are both measured here, so they share one definition.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Functions: TypeAlias = Mapping[str, Callable[[np.ndarray, np.ndarray], float]]

NAMES = "mean", "head_count", "poverty_gap", "gini", "quintile_share"
RATES = "head_count", "poverty_gap"  # those that need a poverty line
_ROUNDING = 1e-9
_FIFTH = 0.2
_CONDENSED, _TAIL = 1000, 50  # values that stand for a large area, beside a fiftieth at each end


@dataclass(frozen=True, eq=False)
class Incomes:
    """Sorted values. The Gini, the quintile share and the poverty gap count a loss as zero."""

    values: np.ndarray  # (populations, people)
    shares: np.ndarray  # the same, or with one row for all

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, in_runs: bool = False) -> "Incomes":
        """Sort values, with weights for each or for all. Sorted runs can be merged more quickly."""
        shares = np.atleast_2d(weights / weights.sum(axis=-1, keepdims=True))
        if np.ptp(shares) == 0:  # a plain sort is several times quicker
            return cls(np.sort(values), shares[:1])
        order = np.argsort(values, kind="stable" if in_runs else None)
        return cls(np.take_along_axis(values, order, 1), np.take_along_axis(shares, order, 1))

    @classmethod
    def joined(cls, parts: Sequence["Incomes"], sizes: Sequence[float]) -> "Incomes":
        """Put together parts of the same populations, which have so many people."""
        if len(parts) == 1:
            return parts[0]
        rows = max(len(x.shares) for x in parts)
        weights = [
            np.broadcast_to(size * x.shares, (rows, x.shares.shape[1]))
            for x, size in zip(parts, sizes, strict=True)
        ]
        return cls.of(np.hstack([x.values for x in parts]), np.hstack(weights), in_runs=True)

    def condensed(self) -> "Incomes":
        """Let the middle one of each few neighbours stand for them, except in the tails.

        That is only for speed. It moves no share of the people by more than a two-thousandth.
        """
        people = self.values.shape[1]
        step = people // _CONDENSED
        if step < 2 or len(self.shares) > 1:
            return self
        tail = people // _TAIL
        first = np.r_[:tail, tail : people - tail : step, people - tail : people]
        middles = (first + np.r_[first[1:], people] - 1) // 2
        return Incomes(self.values[:, middles], np.add.reduceat(self.shares, first, axis=1))

    def measures(
        self, lines: np.ndarray, levels: Sequence[float], functions: Functions
    ) -> dict[str, np.ndarray]:
        """Return every measure, given each population's poverty line."""
        lines = lines[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):  # the poorest may have nothing
            found = {
                "mean": self.mean(self.values),
                "head_count": self.mean(self.values < lines),
                "poverty_gap": 1 - self.mean(np.minimum(self._gains, lines)) / lines[:, 0],
                "gini": self._gini(),
                "quintile_share": self._between(1 - _FIFTH, 1) / self._between(0, _FIFTH),
                "quantiles": self.quantiles(levels),
            }
        found["poverty_gap"] = np.where(lines[:, 0] > 0, found["poverty_gap"].clip(0, 1), np.nan)
        pairs = list(zip(*np.broadcast_arrays(self.values, self.shares), strict=True))
        return found | {name: np.array([f(*x) for x in pairs]) for name, f in functions.items()}

    def quantiles(self, levels: ArrayLike) -> np.ndarray:
        """Return NumPy's weighted quantiles, at the same levels or at a row of them for each."""
        # Rounding in the running sum must not move a level that falls exactly on a step.
        wanted = np.atleast_2d(np.asarray(levels, float) * (1 - _ROUNDING))
        if len(self.shares) == 1:
            places = np.searchsorted(self._at_most[0], wanted)
        else:
            wanted = np.broadcast_to(wanted, (len(self.values), wanted.shape[1]))
            places = np.array(list(map(np.searchsorted, self._at_most, wanted)))
        return np.take_along_axis(self.values, places, axis=1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.vecdot(values, self.shares)

    @np.errstate(divide="ignore", invalid="ignore")
    def linearized(self, name: str, line: float, y: np.ndarray) -> np.ndarray:
        """Return values for one population's people y, whose mean varies as the measure does."""
        gains = np.maximum(y, 0.0)
        if name == "mean":
            return y
        if name == "head_count":
            return 1.0 * (y < line)
        if name == "poverty_gap":
            return -np.minimum(gains, line) / line
        if name == "gini":
            places = np.searchsorted(self.values[0], y, "right") - 1
            held = np.cumsum(self.shares[0] * self._gains[0])
            over_the_poorer = gains * self._at_most[0, places] - held[places]
            return (2 * over_the_poorer - (1 + self._gini()) * gains) / (held[-1] or 1.0)
        low, high = np.maximum(self.quantiles([_FIFTH, 1 - _FIFTH])[0], 0.0)
        poorest, richest = self._between(0, _FIFTH), self._between(1 - _FIFTH, 1)
        return (np.maximum(gains, high) - richest / poorest * np.minimum(gains, low)) / poorest

    @cached_property
    def _at_most(self) -> np.ndarray:
        return np.cumsum(self.shares, axis=1)

    @cached_property
    def _gains(self) -> np.ndarray:
        return np.maximum(self.values, 0.0)

    def _gini(self) -> np.ndarray:
        spread = np.vecdot(self._gains, self.shares * (2 * self._at_most - self.shares - 1))
        mean = self.mean(self._gains)
        return np.where(mean > 0, spread / mean, 0.0)

    def _between(self, low: float, high: float) -> np.ndarray:
        """Return what the people between two ranks have."""
        inside = self._at_most.clip(low, high) - (self._at_most - self.shares).clip(low, high)
        return np.vecdot(self._gains, inside)
