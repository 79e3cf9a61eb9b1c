"""Sampling designs: what makes observations dependent, or unequally weighted."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from numbers import Integral
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from ..ops.arrays import Grouping
from . import checks
from .groups import NO_GROUPS, factorize
from .inputs import as_array
from .units import Blocks, StratifiedUnits, Units


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Base class. Its fields, other than a block length, have one entry per observation."""

    _kept: np.ndarray | None = field(default=None, kw_only=True)  # the rows that have moments

    def _columns(self) -> dict[str, ArrayLike]:
        given = {x.name: getattr(self, x.name) for x in fields(self)}
        return {k: v for k, v in given.items() if v is not None and k not in ("_kept", "block")}

    def _on(self, column: Callable[[str], ArrayLike], kept: np.ndarray) -> Self:
        """Look up column names in a table, of which only the `kept` rows will be used."""
        named = {k: column(v) for k, v in self._columns().items() if isinstance(v, str)}
        return replace(self, _kept=kept, **named)

    def _units(self, n: int, grouping: Grouping, weights: np.ndarray | None) -> Units:
        """Check the design against n rows with these groups and frequencies."""
        for name, column in self._columns().items():
            if isinstance(column, str | Variable):
                raise TypeError(
                    f"The design's `{name}` must be an array with one entry per row, not pm.Data "
                    "or a column's name. Only pr.Model can look names up."
                )
        return self._make_units(
            np.ones(n, bool) if self._kept is None else self._kept, grouping, weights
        )

    def _make_units(
        self, kept: np.ndarray, grouping: Grouping, weights: np.ndarray | None
    ) -> Units:
        raise NotImplementedError

    def __repr__(self) -> str:
        """Name the design without printing its columns."""
        return f"{type(self).__name__}({', '.join(self._columns())})"


@dataclass(frozen=True, eq=False, repr=False)
class Clusters(Design):
    """Observations that are independent between clusters, but not within them.

    Each cluster's moments are added up, and the likelihood treats those sums as its rows.
    This is not ``groups=``, which gives each group a moment condition of its own.

    Parameters
    ----------
    labels : array_like or str
        Each row's cluster. `Model` also takes a column's name.

    Examples
    --------
    >>> design = pr.design.Clusters(["a", "a", "b", "c", "c"])
    >>> pr.EL.solve([-2.0, 1.0, 0.0, 1.0, 2.0], design=design).probabilities.round(3)
    array([0.5  , 0.333, 0.167])
    """

    labels: ArrayLike | str

    def _make_units(
        self, kept: np.ndarray, grouping: Grouping, weights: np.ndarray | None
    ) -> Units:
        clusters, labels = _codes("labels", self.labels, kept)
        members, group, cluster = _cross(grouping, clusters[kept])
        used = None if weights is None else 1.0 * (members.sum(weights[None]) > 0)
        return Units(
            noun="cluster",
            labels=labels[cluster] if grouping.single else pd.RangeIndex(len(cluster)),
            grouping=_regroup(grouping, group),
            weights=used,
            members=members,
            multiplier=weights,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Survey(Design):
    """A weighted, clustered and stratified sample, with its units drawn with replacement.

    The likelihood's rows are the weighted totals of the primary sampling units, centred
    within strata. For a subpopulation, keep every row, and pass its indicator as the
    likelihood's ``weights=``. For many subpopulations at once, use ``groups=``.

    Parameters
    ----------
    weights : array_like or str
        Sampling weights, on any scale. `Model` also takes a column's name, here and below.
    clusters : array_like or str, optional
        Each row's primary sampling unit. Labels may repeat across strata. By default each
        row is its own unit.
    strata : array_like or str, optional
        Each row's stratum.

    Examples
    --------
    >>> y, design = np.array([1.0, 2.0, 4.0, 8.0]), pr.design.Survey([400, 300, 200, 100])
    >>> print(pr.estimate(lambda mean: y - mean, 0.0, design=design).params.round(6))
    2.6
    """

    weights: ArrayLike | str
    clusters: ArrayLike | str | None = None
    strata: ArrayLike | str | None = None

    def _make_units(
        self, kept: np.ndarray, grouping: Grouping, weights: np.ndarray | None
    ) -> Units:
        everyone = np.ones_like(kept)
        stratum, names = _codes(
            "strata", everyone if self.strata is None else self.strata, everyone
        )
        within = np.arange(len(kept)) if self.clusters is None else self.clusters
        cluster, cluster_names = _codes("clusters", within, everyone)
        unit, stratum_of, cluster_of = _cross(Grouping.of(stratum, len(names)), cluster)
        size = np.bincount(stratum_of, minlength=len(names))
        if (size == 1).any():
            raise ValueError(
                f"Stratum {names[size == 1][0]} has one sampling unit, so its variance cannot be "
                "estimated. Merge it with a similar stratum."
                if self.strata is not None
                else "Too few clusters: the survey has one sampling unit. Check `clusters`."
            )
        members, group, held = _cross(grouping, unit.codes[kept])
        cells, cell_group, cell_stratum = _cross(_regroup(grouping, group), stratum_of[held])

        # A group keeps the units that hold none of its rows. Their totals are all zero, so
        # one stands for those of each stratum, and one for the strata that the group misses.
        count, groups = len(stratum_of), len(grouping.groups)
        empty = size[cell_stratum] - np.bincount(cells.codes)
        missed = count - np.bincount(cell_group, size[cell_stratum], groups)
        partly, absent = np.flatnonzero(empty), np.flatnonzero(missed)
        frequencies = np.r_[np.ones(len(held)), empty[partly], missed[absent]]
        cell = np.r_[cells.codes, partly, np.full(len(absent), len(empty))]
        labels = pd.RangeIndex(len(cell))
        if grouping.single and len(cell) == len(held) and self.clusters is not None:
            labels = cluster_names[cluster_of].astype(str)
            labels = (
                labels if self.strata is None else names[stratum_of].astype(str) + ": " + labels
            )
        return StratifiedUnits(
            noun="sampling unit",
            labels=labels,
            grouping=_regroup(grouping, np.r_[group, cell_group[partly], absent]),
            weights=frequencies[None] if len(cell) > len(held) else None,
            members=Grouping.of(members.codes, len(cell)),
            multiplier=self._checked_weights(kept) * (1.0 if weights is None else weights),
            lost_freedom=groups * float(np.count_nonzero(size) - 1),
            occupied=np.bincount(group, minlength=groups)[None].astype(float),
            strata=Grouping.of(cell, len(empty) + 1),
            stratum_size=np.r_[size[cell_stratum], 2.0][cell],
            count=count,
        )

    def _checked_weights(self, kept: np.ndarray) -> np.ndarray:
        weights = as_array("weights", self.weights)
        if weights.shape != kept.shape:
            raise ValueError(
                f"The survey's `weights` has shape {weights.shape}, but there are {len(kept)} "
                "rows. Give one weight per row."
            )
        for fault, flagged in (
            ("missing or infinite", ~np.isfinite(weights)),
            ("negative", weights < 0),
        ):
            if (flagged & kept).any():
                raise ValueError(
                    f"The survey's `weights` is {fault} in {checks.name_rows(flagged & kept)}. "
                    "Correct them, or use 0 to leave a row out."
                )
        checks.frequencies("weights", weights[kept])
        return weights[kept]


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

    def _make_units(
        self, kept: np.ndarray, grouping: Grouping, weights: np.ndarray | None
    ) -> Units:
        if weights is not None:
            raise ValueError("A time series has no repeated rows, so it takes no `weights`.")
        if self.block is not None and not (isinstance(self.block, Integral) and self.block > 0):
            raise ValueError(f"`block` must be a positive whole number, not {self.block!r}.")
        series = np.zeros(kept.sum(), int) if grouping.single else grouping.codes
        n = np.bincount(series)
        default = np.maximum(np.minimum(np.round(1.3 * np.sqrt(n)), n // 3), 1).astype(int)
        length = default if self.block is None else np.full(len(n), self.block)
        if (long := (n > 0) & (length > 1) & (2 * length > n)).any():
            raise ValueError(
                f"A block of {length[long][0]} rows is too long for a series of {n[long][0]}, "
                "which must hold at least two. Shorten `block`, or leave it at its default."
            )
        blocks = np.maximum(n - length + 1, 0)
        group = np.repeat(np.arange(len(n)), blocks)
        position = np.arange(len(group)) - (np.cumsum(blocks) - blocks)[group]
        return Blocks(
            noun="block",
            labels=pd.RangeIndex(len(group)),
            grouping=_regroup(grouping, group),
            weights=(n[group] / (blocks * length)[group])[None],
            members=Grouping.of(np.argsort(series, kind="stable"), len(series)),
            first=(np.cumsum(n) - n)[group] + position,
            length=length[group],
        )

    def __repr__(self) -> str:
        """Show the block length."""
        return f"TimeSeries(block={self.block})"


def _codes(name: str, labels: ArrayLike | str, kept: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    grouping, names = factorize(name, labels, len(kept), needed=kept)
    return grouping.codes, names


def _cross(outer: Grouping, inner: np.ndarray) -> tuple[Grouping, np.ndarray, np.ndarray]:
    """Give a code to each pair of codes that occurs, and return each pair's two codes too."""
    width = inner.max() + 1
    pairs, codes = np.unique(
        inner + (0 if outer.single else width * outer.codes), return_inverse=True
    )
    return Grouping.of(codes, len(pairs)), pairs // width, pairs % width


def _regroup(grouping: Grouping, codes: np.ndarray) -> Grouping:
    return NO_GROUPS if grouping.single else Grouping.of(codes, len(grouping.groups))
