"""A weighted, clustered and stratified sample."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...ops.arrays import Array, Grouping
from .. import checks
from ..groups import factorize
from ..inputs import as_array
from .base import Design, Units, cross, same_groups


@dataclass(frozen=True, kw_only=True)
class StratifiedUnits(Units):
    """Primary sampling units, which vary only around their stratum's mean."""

    strata: Grouping  # of the units, within groups
    stratum_sizes: np.ndarray  # (n,): n_h
    count: int  # of units in the whole survey

    def deviations(self, totals: Array) -> Array:
        """Return √(n_h / (n_h - 1)) (u - ū_h)."""
        size = self.stratum_sizes[:, None]
        within = totals - self.strata.spread(self.strata.sum(totals)) / size
        return np.sqrt(size / (size - 1)) * within

    def recenter(self, totals: Array) -> Array:
        """Return ū plus the deviations."""
        mean = self.grouping.spread(self.grouping.sum(totals)) / self.count
        return mean + self.deviations(totals)


class _Layout(NamedTuple):
    """The whole survey's units, whether or not they have moments."""

    unit_of_row: np.ndarray
    stratum_of_unit: np.ndarray
    stratum_sizes: np.ndarray  # in units
    labels: pd.Index | None  # of the units, if they are clusters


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

    _PER_ROW: ClassVar = ("weights", "clusters", "strata")

    weights: ArrayLike | str
    clusters: ArrayLike | str | None = None
    strata: ArrayLike | str | None = None

    def sampling_weights(self, n: int) -> np.ndarray:
        """Check the weights, and return those of the n observations."""
        return checked_weights("weights", self.weights, self._kept_of(n))

    def _units(self, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None) -> Units:
        layout = self._layout(len(kept))
        count = len(layout.stratum_of_unit)
        groups = len(grouping.groups)
        members, group, unit = cross(grouping, layout.unit_of_row[kept])
        # A cell is the part of a stratum that lies in one group.
        cells, cell_group, cell_stratum = cross(
            same_groups(grouping, group), layout.stratum_of_unit[unit]
        )
        cell_sizes = layout.stratum_sizes[cell_stratum]

        # A group keeps the units that hold none of its rows. Their totals are all zero, so one
        # row stands for those of each cell, and one for the strata that the group misses.
        empty_in_cell = cell_sizes - np.bincount(cells.codes)
        empty_elsewhere = count - np.bincount(cell_group, cell_sizes, groups)
        partial_cells = np.flatnonzero(empty_in_cell)
        partial_groups = np.flatnonzero(empty_elsewhere)
        unit_frequencies = np.r_[
            np.ones(len(unit)), empty_in_cell[partial_cells], empty_elsewhere[partial_groups]
        ]
        no_cell = np.full(len(partial_groups), len(cell_sizes))
        cell = np.r_[cells.codes, partial_cells, no_cell]
        all_occupied = len(cell) == len(unit)

        weights = self.sampling_weights(kept.sum())
        named = grouping.single and all_occupied and layout.labels is not None
        return StratifiedUnits(
            noun="sampling unit",
            labels=layout.labels if named else pd.RangeIndex(len(cell)),
            grouping=same_groups(grouping, np.r_[group, cell_group[partial_cells], partial_groups]),
            members=Grouping.of(members.codes, len(cell)),
            weights=None if all_occupied else unit_frequencies[None],
            weights_of_rows=weights if frequencies is None else weights * frequencies,
            lost_freedom=groups * float(np.count_nonzero(layout.stratum_sizes) - 1),
            occupied=np.bincount(group, minlength=groups)[None].astype(float),
            strata=Grouping.of(cell, len(cell_sizes) + 1),
            stratum_sizes=np.append(cell_sizes, count)[cell],
            count=count,
        )

    def _layout(self, n: int) -> _Layout:
        strata = np.zeros(n) if self.strata is None else self.strata
        clusters = np.arange(n) if self.clusters is None else self.clusters
        by_stratum, stratum_names = factorize("strata", strata, n)
        by_cluster, cluster_names = factorize("clusters", clusters, n)
        units, stratum, cluster = cross(by_stratum, by_cluster.codes)
        sizes = np.bincount(stratum, minlength=len(stratum_names))
        if self.strata is None and len(stratum) == 1:
            raise ValueError(
                "Too few clusters: the survey has one sampling unit. Check `clusters`."
            )
        if (sizes == 1).any():
            raise ValueError(
                f"Stratum {stratum_names[sizes == 1][0]} has one sampling unit, so its variance "
                "cannot be estimated. Merge it with a similar stratum."
            )
        if self.clusters is None:
            return _Layout(units.codes, stratum, sizes, None)
        labels = cluster_names[cluster].astype(str)
        if self.strata is not None:
            labels = stratum_names[stratum].astype(str) + ": " + labels
        return _Layout(units.codes, stratum, sizes, labels)


def checked_weights(name: str, column: ArrayLike | str, kept: np.ndarray) -> np.ndarray:
    """Return the sampling weights of the `kept` rows, which must be finite and not negative."""
    weights = as_array(name, column)
    if weights.shape != kept.shape:
        raise ValueError(
            f"`{name}` has shape {weights.shape}, but there are {len(kept)} rows. "
            "Give one weight per row."
        )
    faults = {"missing or infinite": ~np.isfinite(weights), "negative": weights < 0}
    for fault, flagged in faults.items():
        if (flagged & kept).any():
            raise ValueError(
                f"`{name}` is {fault} in {checks.name_rows(flagged & kept)}. "
                "Correct them, or use 0 to leave a row out."
            )
    checks.frequencies(name, weights[kept])
    return weights[kept]
