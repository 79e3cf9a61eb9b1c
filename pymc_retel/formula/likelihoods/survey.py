"""A sampling design in a quasi-likelihood: each row's weight, and the overall level."""

from typing import NamedTuple

import numpy as np

from ...calibration.level import (
    Level,
    Shift,
    are_within_units,
    curve_of_total,
    excess_of_weighted_total,
)
from ...data.designs import Design, Replicates
from ...data.groups import NO_GROUPS
from ..groups import Groups, combined, indicators
from ..predictor import Predictor, finest_groups
from .pilot import Pilot


class AreaWeights(NamedTuple):
    """The sampling weights within the areas, which are the groups of the finest grouping."""

    areas: Groups
    trials: np.ndarray

    @classmethod
    def of(cls, predictor: Predictor) -> "AreaWeights":
        """Find the areas."""
        return cls(finest_groups(predictor.pooled), predictor.row_trials)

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
        totals = units.matrix @ indicators(areas.codes, len(areas), scaled)  # type: ignore[attr-defined]
        return max(np.sum(totals**2) / np.sum((areas.weights * scaled) ** 2), 1.0)

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.areas.codes, self.trials * values)

    def _ratio(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        """Divide the areas' values, and give each row its area's."""
        return (above / np.where(below > 0, below, np.inf))[self.areas.codes]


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


def level_of_rows(predictor: Predictor, pilot: Pilot, design: Design | None) -> Level:
    """Find the level, whose shift acts on each row's linear predictor."""
    link = predictor.family.link
    precisions = pilot.working.weights
    eta = pilot.fitted + predictor.offset
    slopes = link.slope(eta)
    leverage, own_share = np.zeros((2, len(eta)))
    for column, effects, sd in zip(predictor.columns, pilot.effects, pilot.sds, strict=True):
        if are_within_units(column.codes, design):
            eta = eta - column.values * effects[column.codes]
            continue
        information = precisions * column.values**2
        in_group = np.bincount(column.codes, information)[column.codes]
        leverage += (1 - leverage) * information / (in_group + sd**-2)
        own_share = in_group / (in_group + sd**-2)  # the finest grouping's is the last

    weights = predictor.population_weights
    relative_trials = predictor.row_trials * predictor.sampling_weights.sum() / weights.sum()
    residuals = relative_trials * (predictor.y - link.inverse(eta))
    curve = curve_of_total(residuals, leverage, predictor.sampling_weights, design)

    shares = weights / weights.sum()
    cells = combined([column.codes for column in predictor.columns])
    of_cells = np.bincount(cells, precisions)
    between = np.mean(predictor.Z**2, axis=0) @ pilot.sds**2
    direction = Shift.of(of_cells, np.bincount(cells, shares * slopes), between).direction[cells]
    shift = Shift.along(direction, precisions)
    areas = predictor.columns[-1].codes
    offset = excess_of_weighted_total(predictor.y, weights, areas, own_share, design)
    return Level(shares, shift, curve, offset)
