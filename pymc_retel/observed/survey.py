"""A sampling design in a quasi-likelihood: each row's weight."""

from typing import NamedTuple

import numpy as np

from ..data.designs import Design, Replicates
from ..data.groupings import Groups, combined
from ..data.groups import NO_GROUPS
from ..ops.arrays import indicator_matrix
from .response import Mean, Response
from ..ops.arrays import ratio_or_zero


class AreaWeights(NamedTuple):
    """The sampling weights within the areas, which are the groups of the finest grouping."""

    areas: Groups
    trials: np.ndarray

    @classmethod
    def of(cls, response: Response, mean: Mean) -> "AreaWeights":
        """Find the areas."""
        return cls(mean.areas, response.row_trials)

    @property
    def relative(self) -> np.ndarray:
        """The weights, scaled to average 1 in each area."""
        weights = self.areas.weights
        return weights * self._ratio(self._sum(weights > 0), self._sum(weights))

    def effective(self, design: Design, pearson: np.ndarray) -> np.ndarray:
        """Scale them to each area's effective sample size, given a pilot's Pearson residuals."""
        weights = self.areas.weights
        kish = weights * self._ratio(self._sum(weights), self._sum(weights**2))
        # Weights that are large where the errors are cost more than Kish's formula says.
        kish /= np.average(pearson**2, weights=kish**2) / np.average(pearson**2, weights=kish)
        errors = self.areas.demean(pearson)
        if isinstance(design, Replicates):
            return kish / self._effect_of_replicates(design, errors)
        return kish / self._effect_of_clusters(design, errors)

    def _effect_of_clusters(self, design: Design, errors: np.ndarray) -> np.ndarray | float:
        """Return 1 + ρ(m - 1), for an area whose clusters hold m rows."""
        areas = self.areas
        units = design.units(len(errors), NO_GROUPS, None).of_observations
        clusters = combined([areas.codes, units])
        _, first = np.unique(clusters, return_index=True)
        rho = _correlation_in_clusters(errors, clusters, areas.codes, areas.weights > 0)
        weights = areas.weights * np.sqrt(self.trials)
        of_clusters = np.bincount(areas.codes[first], np.bincount(clusters, weights) ** 2)
        sizes = self._ratio(of_clusters, np.bincount(areas.codes, weights**2))
        return 1 + rho * np.maximum(sizes - 1, 0)

    def _effect_of_replicates(self, design: Design, errors: np.ndarray) -> float:
        """Return the areas' variances by the replicates, over those of independent rows."""
        areas = self.areas
        units = design.units(len(errors), NO_GROUPS, None)
        scaled = errors * self._ratio(np.ones(len(areas)), np.bincount(areas.codes, areas.weights))
        totals = units.matrix @ indicator_matrix(areas.codes, len(areas), scaled)  # type: ignore[attr-defined]
        return max(np.sum(totals**2) / np.sum((areas.weights * scaled) ** 2), 1.0)

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.areas.codes, self.trials * values)

    def _ratio(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        """Divide the areas' values, and give each row its area's."""
        return ratio_or_zero(above, below)[self.areas.codes]


def _correlation_in_clusters(
    errors: np.ndarray, clusters: np.ndarray, areas: np.ndarray, counted: np.ndarray
) -> float:
    """Estimate it by a nested analysis of variance. Areas with one cluster say nothing of it."""
    errors, clusters, areas = errors[counted], combined([clusters[counted]]), areas[counted]
    areas = combined([areas])
    in_cluster, in_area = np.bincount(clusters), np.bincount(areas)
    between_df, within_df = len(in_cluster) - len(in_area), len(errors) - len(in_cluster)
    if not (between_df and within_df):
        return 0.0
    cluster_means = (np.bincount(clusters, errors) / in_cluster)[clusters]
    area_means = (np.bincount(areas, errors) / in_area)[areas]
    within = np.sum((errors - cluster_means) ** 2) / within_df
    between = np.sum((cluster_means - area_means) ** 2) / between_df
    typical_size = (len(errors) - np.sum(in_cluster[clusters] / in_area[areas])) / between_df
    of_clusters = max(between - within, 0.0) / typical_size
    return of_clusters / (of_clusters + within) if of_clusters else 0.0
