"""Observations in time order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from ...ops.arrays import Array, Grouping, namespace
from .. import checks
from .base import Design, Units, same_groups
from .sums import Sums
from ...ops.arrays import ratio_or_zero

_BLOCK_PER_ROOT = 1.3  # the default block is this times √n, as Lazarus and others (2018) advise
_USUAL_RHO = 0.7  # the autocorrelation for which that advice was made
_LEAST_RHO = 0.1  # dependence at longer lags may hide behind a smaller one
_LARGEST_RHO = 0.97  # beyond it the series is hardly stationary, and no block is long enough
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

    def as_sums(self) -> Sums:
        """Make each block of the one before it, a row that enters and a row that leaves."""
        n = len(self.labels)
        length = self.length[0]
        shape = n, n + length - 1
        entering = sparse.eye_array(*shape, k=length - 1)
        leaving = sparse.eye_array(*shape, k=-1)
        first_block = sparse.coo_array(
            (np.ones(length - 1), (np.zeros(length - 1, int), np.arange(length - 1))), shape
        )
        changes = (first_block + entering - leaving) / length
        return Sums(changes, of_rows=sparse.eye_array(n, k=-1))

    def describe(self) -> str:
        """Say how many observations the blocks are worth."""
        assert self.weights is not None
        return f"blocks of {self.length.max()} rows, worth {self.weights.sum():,.1f} observations"


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries(Design):
    """Rows in time order, whose dependence fades with distance.

    The likelihood's rows are the means of all blocks of consecutive rows, weighted so
    that they count as n / `block` observations. With ``groups=``, each group is a series.

    Parameters
    ----------
    block : int, optional
        The number of rows in a block. It should span most of the moments'
        autocorrelation. In a calibrated `Model`, the default follows that autocorrelation.
        Elsewhere it is 1.3 √n.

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

    def check_index(self, index: pd.Index | None) -> None:
        """Warn of dates, or a named index of numbers, that are out of order."""
        if index is None:
            return
        dates = (
            isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.inferred_type == "date"
        )
        times = dates or (index.name is not None and pd.api.types.is_numeric_dtype(index))
        if times and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
            checks.warn(
                "The rows' index is out of order, but a TimeSeries takes neighbouring rows to be "
                "neighbours in time. Sort them, as with `.sort_index()`. For a panel, use Clusters."
            )

    def tuned(self, moments: Callable[[], np.ndarray]) -> Self:
        """Choose the block from the largest autocorrelation among the moments, unless it is given.

        The bias of a variance from blocks of M is about ω / M, where ω = 2ρ / (1 - ρ²) for an
        autoregression, and its noise grows as M / n. So the best M is proportional to √(ω n).
        """
        if self.block is not None:
            return self
        rows = moments()
        n, p = rows.shape
        rows = rows - rows.mean(axis=0)
        squares = np.sum(rows**2, axis=0)
        rho = np.max(ratio_or_zero(np.sum(rows[1:] * rows[:-1], axis=0), squares))
        rho = np.clip(rho + (1 + 3 * rho) / n, _LEAST_RHO, _LARGEST_RHO)  # Kendall's bias
        relative_bias = rho / (1 - rho**2) / (_USUAL_RHO / (1 - _USUAL_RHO**2))
        block = round(_BLOCK_PER_ROOT * np.sqrt(relative_bias * n))
        longest = n // (p + _LEAST_BLOCKS)  # there must be more observations than moments
        return replace(self, block=max(min(block, longest), 1))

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
