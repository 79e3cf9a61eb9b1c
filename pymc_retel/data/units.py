"""How a design turns observations into the independent units that a likelihood tilts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..ops.arrays import Array, Grouping, namespace


@dataclass(frozen=True, kw_only=True)
class Units:
    """A linear map from (B, N, p) rows to (B, n, p) units. This one sums clusters."""

    noun: str  # what a unit is called
    labels: pd.Index
    grouping: Grouping  # of the units
    weights: np.ndarray | None = None  # (1, n): the units' frequencies
    members: Grouping  # the unit of each row
    multiplier: np.ndarray | None = None  # (N,): applied to the rows first
    lost_freedom: float = 0.0  # beyond the one degree that each group's mean takes
    occupied: np.ndarray | None = None  # (1, G): each group's units that hold any of its rows

    def totals(self, rows: Array) -> Array:
        """Combine the rows of each unit."""
        return self.members.sum(
            rows if self.multiplier is None else rows * self.multiplier[:, None]
        )

    def recenter(self, totals: Array) -> Array:
        """Give the totals the spread that the design implies, keeping their sum."""
        return totals


@dataclass(frozen=True, kw_only=True)
class StratifiedUnits(Units):
    """Primary sampling units, which vary only around their stratum's mean."""

    strata: Grouping  # of the units, within groups
    stratum_size: np.ndarray  # (n,): n_h
    count: int  # of units in the whole survey

    def recenter(self, totals: Array) -> Array:
        """Return ū + √(n_h / (n_h - 1)) (u - ū_h)."""
        size = self.stratum_size[:, None]
        mean = self.grouping.spread(self.grouping.sum(totals)) / self.count
        within = totals - self.strata.spread(self.strata.sum(totals)) / size
        return mean + np.sqrt(size / (size - 1)) * within


@dataclass(frozen=True, kw_only=True)
class Blocks(Units):
    """Means of consecutive rows. Here `members` only lists the rows, series by series."""

    first: np.ndarray  # (n,): where each block starts in that list
    length: np.ndarray  # (n,)

    def totals(self, rows: Array) -> Array:
        """Average each block, as a difference of running sums."""
        xp = namespace(rows)
        ordered = self.members.spread(rows)
        running = xp.cumsum(ordered, axis=1)
        last = xp.take(running, self.first + self.length - 1, axis=1)
        return (last - xp.take(running - ordered, self.first, axis=1)) / self.length[:, None]
