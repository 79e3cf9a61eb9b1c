"""The coverage of pooled group means on skewed data."""

from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import softmax

import pymc_retel as pr
from pymc_retel import demo

from . import posterior
from .runner import Runner
from .tables import average, percent, table

LOG_MEANS = np.linspace(np.log(1.5), np.log(24), 201)
# Close to the survey: the cells' spread on the log scale, and the workers' within a cell.
SPREAD, WITHIN = 0.2, 0.55
ERRORS = {"exponential": stats.expon(), "lognormal": stats.lognorm(1)}


def pooled_intervals(
    grid: np.ndarray,
    log_likelihood: np.ndarray,
    levels: np.ndarray,
    spreads: np.ndarray,
    priors: tuple,
) -> np.ndarray:
    """Return 95% intervals for normally distributed group means, by quadrature.

    The likelihood has a column for each group. Given the means' level and spread, which
    have the two `priors`, the groups are independent.
    """
    likelihood = softmax(log_likelihood, axis=0)
    level, spread = (x.ravel() for x in np.meshgrid(levels, spreads))
    prior = softmax(-0.5 * ((grid - level[:, None]) / spread[:, None]) ** 2, axis=1)
    marginal = (prior @ likelihood).clip(1e-300)
    weights = softmax(
        priors[0].logpdf(level) + priors[1].logpdf(spread) + np.log(marginal).sum(axis=1)
    )
    density = (prior.T @ (weights[:, None] / marginal) * likelihood).T
    return posterior.integrate(np.broadcast_to(grid, density.shape), density).interval()


def calibrated(y: np.ndarray, group: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return each group's calibrated log likelihood at each of the means."""
    return pr.Model("y ~ (1 | group)", {"y": y, "group": group})._pooled.by_group(means[:, None])


def cell_intervals(wage: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Return the demo's 95% intervals."""
    levels, spreads = np.log(6) + np.linspace(-0.4, 0.4, 33), np.arange(0.01, 0.6, 0.02)
    priors, heights = (
        (stats.norm(np.log(6), 1), stats.norm(0, 0.5)),
        calibrated(wage, cell, np.exp(LOG_MEANS)),
    )
    return np.exp(pooled_intervals(LOG_MEANS, heights, levels, spreads, priors))


def hierarchy_intervals(rng: np.random.Generator, size: int, *sizes: int) -> np.ndarray:
    """Simulate lognormal wages, and return the intervals' ends less the true means."""
    cell, results = np.repeat(np.arange(len(sizes)), sizes), []
    for _ in range(size):
        mean = 6 * np.exp(SPREAD * rng.standard_normal(len(sizes)))
        wage = mean[cell] * rng.lognormal(-(WITHIN**2) / 2, WITHIN, len(cell))
        parts = np.split(wage, np.cumsum(sizes)[:-1])
        direct = np.transpose([stats.ttest_1samp(x, 0).confidence_interval() for x in parts])
        results.append([cell_intervals(wage, cell), direct] - mean)
    return np.array(results)


def hierarchy(run: Runner, folder: Path) -> str:
    """Measure the intervals for the cells' means, by the cells' size."""
    sizes = np.sort(demo.load_workers()["cell"].value_counts().to_numpy())
    (ends,) = run(hierarchy_intervals, [tuple(sizes.tolist())], 1000, block=20).values()
    low, high = ends.transpose(2, 1, 0, 3)
    rows = []
    for least, most in (3, 6), (9, 20), (22, 57), (3, 57):
        chosen = (sizes >= least) & (sizes <= most)
        covered, length = (
            x[..., chosen].mean(axis=-1) for x in ((low < 0) & (high > 0), high - low)
        )
        rows.append([f"{least} to {most}", *map(percent, covered), *map(average, length, [2] * 2)])
    names = ["pooled", "unpooled t"]
    return table(["workers", *names, *(f"length, {name}" for name in names)], rows)


def area_intervals(rng: np.random.Generator, size: int, errors: str) -> np.ndarray:
    """Simulate 30 groups of 2 to 40 rows, and return the intervals' ends less the true means."""
    sizes, grid, results = np.geomspace(2, 40, 30).round().astype(int), np.linspace(-4, 4, 321), []
    group, law = np.repeat(np.arange(30), sizes), ERRORS[errors]
    for _ in range(size):
        mean = rng.normal(0, 0.5, 30)
        y = mean[group] + (law.rvs(len(group), random_state=rng) - law.mean()) / law.std()
        averages = np.bincount(group, y) / sizes
        variance = np.sum((y - averages[group]) ** 2) / (len(y) - 30)
        normal = -sizes * (grid[:, None] - averages) ** 2 / variance / 2
        priors = stats.norm(y.mean(), 2.5 * y.std()), stats.norm(0, 2.5 * y.std())  # Model's own
        rest = np.linspace(-0.8, 0.8, 33), np.arange(0.025, 1.3, 0.05), priors
        results.append(
            [pooled_intervals(grid, x, *rest) for x in (calibrated(y, group, grid), normal)] - mean
        )
    return np.array(results)


def areas(run: Runner, folder: Path) -> str:
    """Compare ``y ~ (1 | group)`` with a normal mixed model under the same priors."""
    rows = []
    for (errors,), ends in run(area_intervals, [(x,) for x in ERRORS], 500, block=20).items():
        low, high = ends.transpose(2, 1, 0, 3)
        covered, length = (x.mean(axis=-1) for x in ((low < 0) & (high > 0), high - low))
        rows.append([errors, *map(percent, covered), *map(average, length, [2] * 2)])
    return table(["errors", "ours", "normal", "length, ours", "length, normal"], rows)
