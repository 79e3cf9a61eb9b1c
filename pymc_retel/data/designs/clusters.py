"""Clustered observations."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ...ops.arrays import Array, Grouping, namespace
from ..groups import factorize, is_nested
from .base import Design, Units, cross, same_groups
from .sums import Sums


@dataclass(frozen=True, kw_only=True)
class TwoWay(Units):
    """The sums of both sets of clusters, one after the other."""

    ways: tuple[Units, Units]

    def totals(self, rows: Array) -> Array:
        """Add up the observations both ways."""
        return namespace(rows).concatenate([way.totals(rows) for way in self.ways], axis=1)

    def recenter(self, totals: Array) -> Array:
        """Centre each set of sums, and share the total out evenly."""
        sizes = np.array([len(way.labels) for way in self.ways])
        sets = Grouping.of(np.repeat([0, 1], sizes), 2)
        deviations = totals - sets.spread(sets.sum(totals) / sizes[:, None])
        return deviations + totals.mean(axis=1, keepdims=True) / self.repeats

    def as_sums(self) -> Sums:
        """Give each sum its share of the total, which either set of sums has."""
        sizes = np.array([len(way.labels) for way in self.ways])
        totals = sparse.vstack([way._matrix() for way in self.ways])
        shares = 1 / sizes.sum() - 1 / np.repeat(sizes, sizes)
        total = self.ways[0]._matrix().sum(axis=0)[None]
        return Sums(totals, inner=total, of_inner=shares[:, None])

    def describe(self) -> str:
        """Count both sets."""
        return f"{len(self.ways[0].labels):,} by {len(self.ways[1].labels):,} clusters"

    @property
    def of_observations(self) -> np.ndarray:
        """The cells of the two clusterings."""
        return cross(self.ways[0].members, self.ways[1].members.codes).pairs.codes


@dataclass(frozen=True, eq=False, repr=False)
class Clusters(Design):
    """Observations that are independent between clusters, but not within them.

    Each cluster's moments are added up, and the likelihood treats those sums as its rows.
    This is not ``groups=``, which gives each group a moment condition of its own.

    Parameters
    ----------
    labels : array_like or str
        Each row's cluster. `Model` also takes a column's name.
    second : array_like or str, optional
        A second clustering, such as years beside firms. The two sets of sums are both rows, so
        the variance is the sum of the two one-way variances, which is on the safe side.

    Examples
    --------
    >>> design = pr.design.Clusters(["a", "a", "b", "c", "c"])
    >>> pr.EL.solve([-2.0, 1.0, 0.0, 1.0, 2.0], design=design).probabilities.round(3)
    array([0.5  , 0.333, 0.167])
    """

    _PER_ROW: ClassVar = ("labels", "second")

    labels: ArrayLike | str
    second: ArrayLike | str | None = None

    def required_labels(self) -> list[str]:
        """List the clusters' column, if it is named."""
        return self.column_names()

    def _units(self, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None) -> Units:
        first = self._one_way("labels", kept, grouping, frequencies)
        if self.second is None:
            return first
        if not grouping.single:
            raise ValueError("Two-way clusters cannot be combined with `groups`. Give one way.")
        second = self._one_way("second", kept, grouping, frequencies)
        sizes = len(first.labels), len(second.labels)
        if min(sizes) < 2:
            raise ValueError("Each way of clustering needs at least two clusters. Give one way.")
        return TwoWay(
            noun="cluster",
            labels=pd.RangeIndex(sum(sizes)),
            grouping=grouping,
            members=first.members,
            weights_of_rows=frequencies,
            df=min(sizes) - 1,
            repeats=2,
            ways=(first, second),
        )

    def _one_way(
        self, name: str, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None
    ) -> Units:
        clusters, names = factorize(name, getattr(self, name), len(kept), needed=kept)
        members, group, cluster = cross(grouping, clusters.codes[kept])
        used = None if frequencies is None else 1.0 * (members.sum(frequencies[None]) > 0)
        return Units(
            noun="cluster",
            labels=names[cluster] if grouping.single else pd.RangeIndex(len(cluster)),
            grouping=same_groups(grouping, group),
            members=members,
            weights=used,
            weights_of_rows=frequencies,
        )




def require_independent_groups(design: Design | None, groups: np.ndarray, name: str) -> None:
    """Refuse clusters that reach across the groups with these codes."""
    if isinstance(design, Clusters) and not is_nested(design._unit_codes(len(groups)), groups):
        raise ValueError(
            f"The design's clusters reach across the groups of '{name}', so their means are not "
            "independent. Pool the clusters too, as with + (1 | cluster) in place of the design."
        )


