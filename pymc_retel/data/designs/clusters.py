"""Clustered observations."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...ops.arrays import Grouping
from ..groups import factorize
from .base import Design, Units, cross, same_groups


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

    _PER_ROW: ClassVar = ("labels",)

    labels: ArrayLike | str

    def required_labels(self) -> list[str]:
        """List the clusters' column, if it is named."""
        return self.column_names()

    def _units(self, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None) -> Units:
        clusters, names = factorize("labels", self.labels, len(kept), needed=kept)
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
