"""Observations in time order."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from ...ops.arrays import Array, Grouping, namespace
from .base import Design, Units, same_groups

_BLOCK_PER_ROOT = 1.3  # the default block is this times √n, as Lazarus and others (2018) advise
_LEAST_BLOCKS = 3  # that the default leaves side by side, so that they have a variance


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
        through_last = xp.take(running, self.first + self.length - 1, axis=1)
        before_first = xp.take(running - ordered, self.first, axis=1)
        return (through_last - before_first) / self.length[:, None]


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries(Design):
    """Rows in time order, whose dependence fades with distance.

    The likelihood's rows are the means of all blocks of consecutive rows, weighted so
    that they count as n / `block` observations. With ``groups=``, each group is a series.

    Parameters
    ----------
    block : int, optional
        The number of rows in a block. It should span most of the moments'
        autocorrelation. The default is 1.3 √n.

    Examples
    --------
    >>> y = np.sin(np.arange(40.0))
    >>> pr.ETEL.solve(y, design=pr.design.TimeSeries(block=5)).probabilities.shape
    (36,)
    """

    block: int | None = None

    def _units(self, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None) -> Units:
        if frequencies is not None:
            raise ValueError("A time series has no repeated rows, so it takes no `weights`.")
        series = np.zeros(kept.sum(), int) if grouping.single else grouping.codes
        n = np.bincount(series)
        length = self._lengths(n)
        blocks = np.maximum(n - length + 1, 0)
        group = np.repeat(np.arange(len(n)), blocks)
        position = np.arange(len(group)) - (np.cumsum(blocks) - blocks)[group]
        return Blocks(
            noun="block",
            labels=pd.RangeIndex(len(group)),
            grouping=same_groups(grouping, group),
            members=Grouping.of(np.argsort(series, kind="stable"), len(series)),
            weights=(n[group] / (blocks * length)[group])[None],
            first=(np.cumsum(n) - n)[group] + position,
            length=length[group],
        )

    def _lengths(self, n: np.ndarray) -> np.ndarray:
        """Return the block length for each series of n rows."""
        if self.block is None:
            usual = np.round(_BLOCK_PER_ROOT * np.sqrt(n)).astype(int)
            return np.maximum(np.minimum(usual, n // _LEAST_BLOCKS), 1)
        if not (isinstance(self.block, Integral) and self.block > 0):
            raise ValueError(f"`block` must be a positive whole number, not {self.block!r}.")
        too_short = (n > 0) & (n < 2 * self.block)
        if self.block > 1 and too_short.any():
            raise ValueError(
                f"A block of {self.block} rows is too long for a series of {n[too_short][0]}, "
                "which must hold at least two. Shorten `block`, or leave it at its default."
            )
        return np.full(len(n), self.block)

    def __repr__(self) -> str:
        """Show the block length."""
        return f"TimeSeries(block={self.block})"
