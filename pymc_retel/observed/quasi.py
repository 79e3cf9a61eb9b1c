"""Pooled effects under a link, varying slopes, crossed groupings and known errors.

Here a cell has too few rows, or too many conditions, for a distribution to be learnt. Each row's
condition E[y - μ] = 0 is weighed by an estimated variance instead: a quasi-likelihood. Where the
variance is known and leaves nothing else open, that is the rows' exact likelihood.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import gammaln

from ..calibration.groups import effective_df, shrink_variances
from ..calibration.level import Level, RoughEffects, RoughFit, find_level
from ..data.designs import Design
from ..data.groupings import GroupedValues, Groups, combined
from ..data.inputs import NO_GROUPS
from ..data.surveys import Replicates
from ..likelihoods.components import Method
from ..ops.arrays import Array, indicator_matrix, ratio_or_zero
from .families import Family, overdispersed_counts, with_normal_errors
from .pooled import (
    REWEIGHTINGS,
    Cells,
    MixedFit,
    PooledLikelihood,
    Within,
    WorkingModel,
    fit_of_effects,
    fit_pilot,
    variance_trend,
)
from .response import Mean, Response

# Estimate how much each row varies around its mean, from a pilot's Pearson residuals.

_FITTED_EXACTLY = 1e-6  # the degrees of freedom of a row that is alone in its cell
_LEAST_LINEAR_SHARE = 1e-3  # of an amount's variance; with less, the family is the gamma
# With more skewness, a cell's variance reflects the error of its own mean.
_MOST_SKEWNESS_FOR_OWN_DISPERSIONS = 0.5
_ENOUGH_WITHIN = 0.5  # the share of the degrees of freedom from which those in cells suffice


def estimate_variances(response: Response, mean: Mean) -> tuple[Family, np.ndarray, np.ndarray]:
    """Let the dispersion follow the mean or the trials, the varying covariates, and the cell.

    Return a family, weights such that row i has the variance ``family.variance(μᵢ) / weights[i]``,
    and the same weights without each cell's own dispersion.
    """
    trials = response.row_trials
    weights = trials * AreaWeights(mean.areas, trials).relative
    pilot = fit_pilot(response, mean, weights, known_dispersion=False)
    cells = Cells(mean.effects, pilot.working.weights)
    root_weights = np.sqrt(pilot.working.weights)
    # Pearson's residuals from each cell's fit, and each one's degrees of freedom.
    within_df = np.where(1 - cells.leverage > _FITTED_EXACTLY, 1 - cells.leverage, 0.0)
    within_df *= cells.counted * pilot.df / max(cells.df, pilot.df)
    within = root_weights * cells.residuals(pilot.residuals) * (within_df > 0)
    # Within cells, the residuals owe nothing to the pilot's guess at the effects' variances. The
    # pilot's own residuals take their place by degrees, as fewer rows share a cell.
    share = min(cells.df / (_ENOUGH_WITHIN * pilot.df), 1.0)
    squares = share * within**2 + (1 - share) * (root_weights * pilot.residuals) ** 2
    df = share * within_df + (1 - share) * pilot.df * cells.counted / cells.counted.sum()

    family, constant, dispersions = _overdispersion(response, pilot, squares, df)
    # The precision of a group's own slope depends on how the variance runs along its covariate.
    centered = mean.effect_values - mean.effect_values.mean(axis=0)
    trend = variance_trend(np.hstack([centered, centered**2]), squares / dispersions, df)
    shared = trials / (constant * trend)
    own = _cell_dispersions(within / np.sqrt(dispersions * trend), within_df, cells.codes)
    return family, shared / own, shared


def _overdispersion(
    response: Response, pilot: MixedFit, squares: np.ndarray, df: np.ndarray
) -> tuple[Family, np.ndarray | float, np.ndarray]:
    """Return the family, the dispersion beyond its variance, and the dispersion in all.

    Counts get the variance aμ + bμ², as a negative binomial has. Proportions of m trials get the
    dispersion 1 + ρ(m - 1), as a beta-binomial has.
    """
    family = response.family
    average = squares.sum() / df.sum()
    if response.trials is not None:
        _, rho = linear_dispersion(squares, df, response.trials - 1, least=1.0, most=1.0)
        dispersions = 1 + rho * np.maximum(response.trials - 1, 0)
        return family, dispersions, dispersions
    if family.name != "poisson":
        return family, average, np.full(len(squares), average)
    least = min(average, 1.0) if response.are_counts else _LEAST_LINEAR_SHARE * average
    a, b = linear_dispersion(squares, df, pilot.working.means, least, np.inf)
    return overdispersed_counts(a / b) if b else family, a, a + b * pilot.working.means


def linear_dispersion(
    squares: np.ndarray, df: np.ndarray, size: np.ndarray, least: float, most: float
) -> tuple[float, float]:
    """Fit the dispersion a + b × size, with b ≥ 0 and a from `least` to `most`."""
    used = df > 0
    observed = squares[used] / df[used]
    design = np.column_stack([np.full(used.sum(), float(most > least)), size[used]])
    fitted = np.ones(used.sum())
    for _ in range(REWEIGHTINGS):
        weights = np.sqrt(df[used]) / fitted  # a square's sd follows its mean
        coefficients, _ = nnls(weights[:, None] * design, weights * (observed - least))
        fitted = least + np.maximum(design @ coefficients, 0.0)
    return least + coefficients[0], coefficients[1]


def _cell_dispersions(residuals: np.ndarray, df: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return each row's cell's shrunk dispersion, or ones if the residuals are skewed."""
    if not residuals.any():
        return np.ones(len(codes))
    skewness = np.mean(residuals[df > 0] ** 3) / np.mean(residuals[df > 0] ** 2) ** 1.5
    if not abs(skewness) < _MOST_SKEWNESS_FOR_OWN_DISPERSIONS:
        return np.ones(len(codes))
    of_cells = np.bincount(codes, df)
    alone = of_cells[codes] == 0
    rows = GroupedValues(residuals, 1.0 * ((df > 0) | alone), codes)
    pooled = residuals @ residuals / df.sum()
    ratios = ratio_or_zero(rows.sum(residuals**2), of_cells) / pooled
    effective = effective_df(of_cells, rows.sizes, rows.kurtoses)
    return shrink_variances(ratios[:, None], effective).variances[codes, 0]


# The exact likelihoods and the quasi-likelihood.

_SPARE_ROWS = 10  # beyond its terms, for the regression within cells to measure its own variance
_NEARLY_LINEAR = 0.3  # a standard error of η, over which a link hardly bends


class ExactLikelihood(PooledLikelihood):
    """Rows that are normal, Bernoulli, binomial or Poisson, because nothing else is left open."""

    def __init__(self, response: Response, mean: Mean, method: Method) -> None:
        self.method = method
        self._weights = response.row_trials
        if response.standard_errors is not None:
            self._weights = response.standard_errors**-2
            response = replace(response, family=with_normal_errors(response.family))
        self._response = response
        self.pilot = fit_pilot(response, mean, self._weights, known_dispersion=True)
        working = self.pilot.working
        self.working_model = WorkingModel(working.response, working.weights, mean.X, mean.effects)

    def describe(self) -> str:
        response = self._response
        if response.standard_errors is not None:
            return "normal, with the given standard errors"
        if response.is_binary:
            return "Bernoulli, which is exact for a response of 0 and 1"
        return f"{response.family.name}, since each group's effect is its one row's dispersion"

    def by_row(self, eta: Array) -> Array:
        """Return each row's log density, less its constant, at (..., n) predictors."""
        response = self._response
        return self._weights * response.family.quasi_likelihood(response.y, eta + response.offset)

    def log_densities(self, eta: np.ndarray) -> np.ndarray:
        """Return them with their constants, at (..., n) predictors that include the offset."""
        response = self._response
        y, trials = response.y, response.row_trials
        if response.standard_errors is not None:
            constants = np.log(self._weights / (2 * np.pi)) / 2
        elif response.family.name == "poisson":
            constants = -gammaln(y + 1)
        else:
            successes, failures = trials * y, trials * (1 - y)
            constants = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
        return constants + self._weights * response.family.quasi_likelihood(y, eta)

    def _fit_at(self, eta: Array) -> Array:
        return self.by_row(eta).sum(axis=-1)


class QuasiLikelihood(PooledLikelihood):
    """The rows' quasi-likelihood with RETEL for their level, and where it can be, RETEL `within`.

    `weights` are given if row i is known to have the family's variance over ``weights[i]``.
    """

    def __init__(
        self, response: Response, mean: Mean, method: Method, weights: np.ndarray | None = None
    ) -> None:
        self.method = method
        self._are_estimated = weights is None
        if weights is None:
            family, weights, shared = estimate_variances(response, mean)
            response = replace(response, family=family)
        else:
            shared = weights
        if method.design:
            factors = _area_factors(response, mean, weights, method.design)
            weights, shared = weights * factors, shared * factors
        self._response = response
        self._weights = weights
        self.pilot = pilot = fit_pilot(response, mean, weights, known_dispersion=True)
        self.level = self._find_level(mean)

        # What `within` accounts for is held at its estimate here, so as not to count it twice.
        self.within = self._regress_within(mean, shared) if self._are_estimated else None
        X = mean.X - self.within.accounted @ self.within.combinations if self.within else mean.X
        self._held = self.within.accounted @ self.within.estimate if self.within else 0.0
        self.working_model = WorkingModel(
            pilot.working.response - self._held, pilot.working.weights, X, mean.effects
        )

    def describe(self) -> str:
        variances = "estimated variances" if self._are_estimated else "the family's own variance"
        if self._response.standard_errors is not None:
            variances = "smoothed standard errors"
        within = f"{self.method.describe()}, within cells; " if self.within else ""
        return f"quasi-likelihood, with {variances}; {within}RETEL for the overall level"

    def by_row(self, eta: Array) -> Array:
        """Return each row's quasi-likelihood, as if it stood alone, at (..., n) predictors."""
        response = self._response
        eta = eta + (response.offset + self._held)
        return self._weights * response.family.quasi_likelihood(response.y, eta)

    def _fit_at(self, eta: Array) -> Array:
        response = self._response
        shift = self.level.shift.part_of(eta + (self._held - self.pilot.fitted))
        means = response.family.link.inverse(eta + (response.offset + self._held))
        of_level = self.level.log_ratio(response.y - means)
        return self.by_row(eta - shift).sum(axis=-1) + of_level.sum(axis=-1)

    def _find_level(self, mean: Mean) -> Level:
        response, pilot = self._response, self.pilot
        link = response.family.link
        eta = pilot.fitted + response.offset
        columns = zip(mean.effects, pilot.effects, pilot.sds, strict=True)
        return find_level(
            response.y,
            RoughFit(eta, link.inverse, link.slope(eta), pilot.working.weights),
            [RoughEffects(x.codes, x.values, effects, sd) for x, effects, sd in columns],
            response.sampling_weights,
            self.method.design,
            trials=response.row_trials,
        )

    def _regress_within(self, mean: Mean, shared_weights: np.ndarray) -> Within | None:
        """Regress the working response within cells, if that can be trusted to be robust."""
        working = self.pilot.working
        weights = ratio_or_zero(working.weights * shared_weights, self._weights)
        cells = fit_of_effects(mean.effects, weights)
        # A design applies the sampling weights itself.
        unweighted = ratio_or_zero(weights, self._response.sampling_weights)
        within = Within.of(cells, mean.X, working.response, self.method, unweighted)
        if within is None or cells.df < len(within.combinations) + _SPARE_ROWS:
            return None
        if self._response.family.link.name == "identity":
            return within
        X = within.regression.covariates
        of_predictors = np.sum(X @ np.linalg.inv(X.T * weights @ X) * X, axis=1)
        return within if of_predictors.max() < _NEARLY_LINEAR**2 else None


# A sampling design in a quasi-likelihood: each row's weight.


def _area_factors(
    response: Response, mean: Mean, weights: np.ndarray, design: Design
) -> np.ndarray:
    """Return factors for the `weights`, which count each area for its effective sample size."""
    areas = AreaWeights(mean.areas, response.row_trials)
    pilot = fit_pilot(response, mean, weights * areas.relative, known_dispersion=True)
    precisions = ratio_or_zero(pilot.working.weights, areas.relative)
    return areas.effective(design, np.sqrt(precisions) * pilot.residuals)


class AreaWeights(NamedTuple):
    """The sampling weights within the areas, which are the groups of the finest grouping."""

    areas: Groups
    trials: np.ndarray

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


# Direct estimates whose standard errors are themselves estimates, and so need smoothing.

# In skewed data, a few rows give a low variance just when they give a low mean, and the error is
# then too small where it matters most. So a variance counts as it would under a kurtosis of 9.
_DF_PER_EFFECTIVE = 4.0


def smoothed_precisions(response: Response) -> np.ndarray:
    """Return weights w such that an estimate's variance is V(μ) / w.

    An estimate with d degrees of freedom is taken as a mean of d + 1 units. The units' dispersions
    are shrunk toward each other.
    """
    df = response.standard_errors_df
    assert df is not None
    assert response.standard_errors is not None
    expected = response.family.variance(response.y)
    squares = (df + 1) * response.standard_errors**2
    shown = (expected > 0) & (squares > 0)  # a rate of 0 has no spread to show
    if not shown.any():
        raise ValueError("Every `se` is zero, so there is no sampling error to smooth. Check them.")
    dispersions = np.where(shown, squares / np.where(shown, expected, 1.0), 0.0)
    pooled = np.average(dispersions, weights=df * shown)
    effective = df * shown / _DF_PER_EFFECTIVE
    shrunk = shrink_variances(dispersions[:, None] / pooled, effective).variances[:, 0]
    return (df + 1) / (pooled * shrunk / np.average(shrunk, weights=df * shown))
