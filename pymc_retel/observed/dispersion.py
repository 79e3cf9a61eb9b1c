"""Estimate how much each row varies around its mean, from a pilot's Pearson residuals."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..calibration.grouped_rows import GroupedValues
from ..calibration.shrinkage import effective_df, shrink_variances
from ..data.designs.base import Design
from ..ops.arrays import ratio_or_zero
from .cells import Cells
from .families import Family, overdispersed_counts
from .pilot import MixedFit, fit_pilot
from .response import Mean, Response
from .scaling import scale
from .survey import AreaWeights
from ..ops.arrays import ratio_or_zero

_REWEIGHTINGS = 10  # of reweighted least squares, which settles in about five
_FITTED_EXACTLY = 1e-6  # the degrees of freedom of a row that is alone in its cell
_LEAST_LINEAR_SHARE = 1e-3  # of an amount's variance; with less, the family is the gamma
_LARGEST_STEP = 1.0  # in a log variance, so that one wild residual cannot throw the fit
_CLEAR_TREND = 2.0  # times the Wald statistic's degrees of freedom, as in Akaike's criterion
# With more skewness, a cell's variance reflects the error of its own mean.
_MOST_SKEWNESS_FOR_OWN_DISPERSIONS = 0.5
_ENOUGH_WITHIN = 0.5  # the share of the degrees of freedom from which those in cells suffice


class Variances(NamedTuple):
    """Row i has the variance ``family.variance(μᵢ) / weights[i]``."""

    family: Family
    weights: np.ndarray
    shared_weights: np.ndarray  # the same, without each cell's own dispersion


def estimate_variances(response: Response, mean: Mean) -> Variances:
    """Let the dispersion follow the mean or the trials, the varying covariates, and the cell."""
    trials = response.row_trials
    weights = trials * AreaWeights.of(response, mean).relative
    pilot = fit_pilot(response, mean, weights, known_dispersion=False)
    cells = Cells(mean, pilot.working.weights)
    root_weights = np.sqrt(pilot.working.weights)
    within, within_df = _within_cells(pilot, cells)
    # Within cells, the residuals owe nothing to the pilot's guess at the effects' variances. The
    # pilot's own residuals take their place by degrees, as fewer rows share a cell.
    share = min(cells.df / (_ENOUGH_WITHIN * pilot.df), 1.0)
    squares = share * within**2 + (1 - share) * (root_weights * pilot.residuals) ** 2
    df = share * within_df + (1 - share) * pilot.df * cells.counted / cells.counted.sum()

    family, constant, dispersions = _overdispersion(response, pilot, squares, df)
    trend = _trend(mean.effect_values, squares / dispersions, df)
    shared = trials / (constant * trend)
    own = _cell_dispersions(within / np.sqrt(dispersions * trend), within_df, cells.codes)
    return Variances(family, shared / own, shared)


def under_design(variances: Variances, response: Response, mean: Mean, design: Design) -> Variances:
    """Count each area for its effective sample size."""
    family, weights, shared = variances
    areas = AreaWeights.of(response, mean)
    pilot = fit_pilot(response, mean, weights * areas.relative, known_dispersion=True)
    precisions = ratio_or_zero(pilot.working.weights, areas.relative)
    factors = areas.effective(design, np.sqrt(precisions) * pilot.residuals)
    return Variances(family, weights * factors, shared * factors)


def _within_cells(pilot: MixedFit, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Return Pearson's residuals from each cell's fit, and each one's degrees of freedom."""
    df = np.where(1 - cells.leverage > _FITTED_EXACTLY, 1 - cells.leverage, 0.0) * cells.counted
    df *= pilot.df / max(cells.df, pilot.df)
    return np.sqrt(pilot.working.weights) * cells.residuals(pilot.residuals) * (df > 0), df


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
    for _ in range(_REWEIGHTINGS):
        weights = np.sqrt(df[used]) / fitted  # a square's sd follows its mean
        coefficients, _ = nnls(weights[:, None] * design, weights * (observed - least))
        fitted = least + np.maximum(design @ coefficients, 0.0)
    return least + coefficients[0], coefficients[1]


def _trend(values: np.ndarray, squares: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Fit a log variance that is quadratic in each varying covariate, if the data show one.

    The precision of a group's own slope depends on how the variance runs along its covariate.
    """
    centered = values - values.mean(axis=0)
    features = np.column_stack([np.ones(len(values)), centered, centered**2])
    X = scale(features, ["Intercept", *map(str, range(2 * values.shape[1]))]).values[:, 1:]
    slopes, wald = log_variance_slopes(X, squares, df)
    if wald <= _CLEAR_TREND * len(slopes):
        return np.ones(len(squares))
    trend = np.exp(X @ slopes)
    return trend * np.sum(squares / trend) / df.sum()


def log_variance_slopes(
    X: np.ndarray, squares: np.ndarray, df: np.ndarray
) -> tuple[np.ndarray, float]:
    """Regress squared errors near 1 on centred columns. Return the slopes, and Wald's statistic.

    This is a gamma regression with a log link and an intercept, by Fisher's scoring.
    """
    design = np.column_stack([np.ones(len(X)), X])
    solver = np.linalg.pinv(design.T * df @ design) @ design.T
    coefficients = np.zeros(design.shape[1])
    for _ in range(_REWEIGHTINGS):
        errors = squares * np.exp(-design @ coefficients) - df
        step = solver @ errors
        coefficients += step / max(1.0, abs(design @ step).max() / _LARGEST_STEP)
    slopes = coefficients[1:]
    cov = np.mean(errors**2) * solver[1:] @ solver[1:].T
    return slopes, slopes @ np.linalg.lstsq(cov, slopes)[0]


def _cell_dispersions(residuals: np.ndarray, df: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return each row's cell's shrunk dispersion, or ones if the residuals are skewed."""
    if not residuals.any():
        return np.ones(len(codes))
    skewness = np.mean(residuals[df > 0] ** 3) / np.mean(residuals[df > 0] ** 2) ** 1.5
    if not abs(skewness) < _MOST_SKEWNESS_FOR_OWN_DISPERSIONS:
        return np.ones(len(codes))
    alone = np.bincount(codes, df)[codes] == 0
    rows = GroupedValues(residuals, 1.0 * ((df > 0) | alone), codes)
    of_cells = np.bincount(codes, df)
    pooled = residuals @ residuals / df.sum()
    ratios = ratio_or_zero(rows.sum(residuals**2), of_cells) / pooled
    effective = effective_df(of_cells, rows.sizes, rows.kurtoses)
    return shrink_variances(ratios[:, None], effective).variances[codes, 0]
