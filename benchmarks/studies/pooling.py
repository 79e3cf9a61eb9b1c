"""Intervals for areas' means: ours from a fit, and a parametric rival's by quadrature.

For the rival, each group's mean is integrated on a grid. The coefficients and the sd come from
importance sampling, with a t distribution that is fitted over a few rounds.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_retel as pr
from pymc_retel.observed.effects_prior import NORMAL, SkewT
from pymc_retel.observed.pooled import WorkingModel
from pymc_retel.ops.arrays import indicator_matrix

_GRID = np.sinh(np.linspace(-3.6, 3.6, 141))[:, None] / 2  # in rough posterior sds
_ROUNDS, _PROPOSED = 20, 400
_RESAMPLED = 100


def ours(model: pr.Model, areas: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Fit the model. Return the posterior mean and 95% interval at each row of `areas`."""
    with warnings.catch_warnings(action="ignore", category=pr.DiagnosticWarning):
        idata = model.fit(chains=2, cores=1, progressbar=False, random_seed=rng)
    draws = model.predict(idata, areas).values
    return np.vstack([draws.mean(axis=(0, 1)), np.quantile(draws, [0.025, 0.975], (0, 1))])


class Pooled(NamedTuple):
    """A likelihood that is `within(b)` plus a term in each group's mean m = x̄'b + u."""

    by_group: Callable[[np.ndarray], np.ndarray]  # at (K, G) means
    within: Callable[[np.ndarray], np.ndarray]  # at (S, k) scaled coefficients
    shape: SkewT  # of the effects
    working_model: WorkingModel  # which gives x̄, and places the grid


def parametric(model: pr.Model) -> Pooled:
    """Return a normal, binomial or Poisson likelihood, with normal effects."""
    analysis = model._analysis
    observed, groups, X = analysis.response, analysis.pooled[0].groups, analysis.fixed.covariates
    working_model = analysis.likelihood.working_model
    if observed.family.name != "gaussian":  # these have no covariates that vary within groups

        def rows(means: np.ndarray) -> np.ndarray:
            eta = means[:, groups.codes] + observed.offset
            return observed.family.quasi_likelihood(observed.y, eta)

        members = indicator_matrix(groups.codes, len(groups))
        return Pooled(lambda m: rows(m) @ members, _zero, NORMAL, working_model)

    y, deviations = groups.demean(observed.y), groups.demean(X.values)
    slopes, _, rank, _ = np.linalg.lstsq(deviations, y, rcond=1e-8)
    variance = np.sum((y - deviations @ slopes) ** 2) / (len(y) - len(groups) - rank)
    gram = deviations.T @ deviations / variance
    return Pooled(
        lambda m: -groups.sizes * (m - groups.means(observed.y)) ** 2 / (2 * variance),
        lambda b: -np.sum((b - slopes) @ gram * (b - slopes), axis=1) / 2,
        NORMAL,
        # The plain means. Ours are adjusted for the error of the slopes.
        working_model._replace(response=groups.means(observed.y), X=groups.means(X.values)),
    )


def area_intervals(
    model: pr.Model, pooled: Pooled, rng: np.random.Generator, targets: np.ndarray | None = None
) -> np.ndarray:
    """Return each area's posterior mean and 95% interval, under the model's default priors.

    `targets` has the (G, k) scaled covariates at which they are wanted; by default, the sample's.
    """
    analysis = model._analysis
    fixed, pilot, groups = analysis.fixed, analysis.likelihood.pilot, analysis.pooled[0].groups
    working_model = pooled.working_model
    (column,) = working_model.columns
    summer = indicator_matrix(column.codes, len(column.groups), working_model.weights).T
    precisions = summer.sum(axis=1)
    x_means = summer @ working_model.X / precisions[:, None]

    # The grid is fine around the pilot, and reaches well beyond the group's own estimate.
    center = x_means @ pilot.b + pilot.effects[0]
    own = summer @ working_model.response / precisions
    width = np.maximum((precisions + pilot.sds[0] ** -2) ** -0.5, abs(own - center) / 3)
    grid = center + np.maximum(width, precisions**-0.5 / 2) * _GRID
    heights = pooled.by_group(grid)
    masses = np.exp(heights - heights.max(axis=0)) * np.gradient(grid, axis=0)

    def joint(points: np.ndarray) -> np.ndarray:
        """Return the (S, K, G) masses times the effects' density."""
        sd = np.exp(points[:, -1, None, None])
        effects = grid - (points[:, :-1] @ x_means.T)[:, None]
        return masses * np.exp(pooled.shape.log_density(effects / sd)) / sd

    def log_posterior(points: np.ndarray) -> np.ndarray:
        b, log_sd = points[:, :-1], points[:, -1]
        prior = stats.norm.logpdf(b, fixed.prior_means, fixed.prior_sds).sum(axis=1)
        prior += log_sd - (np.exp(log_sd) / (2.5 * analysis.response.spread)) ** 2 / 2
        return prior + pooled.within(b) + np.log(joint(points).sum(axis=1) + 1e-300).sum(axis=1)

    weights = 1 / (1 / precisions + pilot.sds[0] ** 2)
    deviations = groups.demean(fixed.covariates.values)
    information = (
        x_means.T * weights @ x_means
        + deviations.T @ deviations * precisions.sum() / len(deviations)
    )
    shape = np.diag(np.r_[0 * pilot.b, 0.2])
    shape[:-1, :-1] = np.linalg.inv(information)
    points = _resample(log_posterior, np.r_[pilot.b, np.log(pilot.sds[0])], shape, rng)

    conditional = joint(points)
    conditional /= conditional.sum(axis=1, keepdims=True)
    shifts = 0.0 if targets is None else (points[:, :-1] @ (targets - x_means).T)[:, None]
    values = analysis.response.family.link.inverse(grid + shifts + 0 * conditional)
    by_area = zip(values.T, conditional.T, strict=True)
    return np.transpose([_summary(x, p / len(points), targets is None) for x, p in by_area])


def _resample(
    log_density: Callable[[np.ndarray], np.ndarray],
    center: np.ndarray,
    shape: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return evenly weighted draws."""
    units = np.sqrt(np.diag(shape))  # SciPy would call a matrix in mixed units singular
    center, shape = center / units, shape / np.outer(units, units)
    for attempt in range(_ROUNDS):
        proposal = stats.multivariate_t(center, shape, 6)
        points = proposal.rvs(_PROPOSED, random_state=rng)
        log_weights = log_density(units * points) - proposal.logpdf(points)
        weights = special.softmax(log_weights)
        if attempt > 0 and 1 / (weights @ weights) > _RESAMPLED:
            positions = (np.arange(_RESAMPLED) + rng.random()) / _RESAMPLED
            chosen = np.searchsorted(np.cumsum(weights), positions).clip(max=_PROPOSED - 1)
            return units * points[chosen]
        # Clipping keeps one lucky point from deciding the next proposal.
        clipped = special.softmax(np.minimum(log_weights, np.quantile(log_weights, 0.85)))
        center = clipped @ points
        shape = np.cov(points.T, aweights=clipped)
    raise RuntimeError("Importance sampling found no good proposal.")


def _summary(values: np.ndarray, probabilities: np.ndarray, one_grid: bool) -> np.ndarray:
    if one_grid:
        values, probabilities = values[:, 0], probabilities.sum(axis=1)
    order = np.argsort(values, axis=None)
    values, probabilities = values.ravel()[order], probabilities.ravel()[order]
    below = np.cumsum(probabilities) - probabilities / 2
    return np.r_[probabilities @ values, np.interp([0.025, 0.975], below, values)]


def _zero(b: np.ndarray) -> np.ndarray:
    return np.zeros(len(b))


def scores(truth: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """Return the coverage, the squared error, and the interval score: length plus 40 times a miss.

    No interval for a rate holds exactly 0, so a miss by 1% of the truths' sd still covers.
    """
    mean, low, high = estimates
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    covered = miss <= 0.01 * truth.std()
    return np.array([covered.mean(), np.mean((mean - truth) ** 2), np.mean(high - low + 40 * miss)])
