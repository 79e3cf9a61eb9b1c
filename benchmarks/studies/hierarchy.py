"""The coverage of the demo's pooled means, on data that imitate it."""

from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import softmax

import pymc_retel as pr
from pymc_retel import demo

from .runner import Runner
from .tables import average, percent, table

LOG_MEANS = np.linspace(np.log(1.5), np.log(24), 201)
# Close to the survey: the cells' spread on the log scale, and the workers' within a cell.
SPREAD, WITHIN = 0.2, 0.55
_DRAWS = 10_000


def by_group(model: pr.Model, means: np.ndarray) -> np.ndarray:
    """Return each group's log likelihood at (K, G) values of its mean."""
    likelihood = model._analysis.likelihood
    (column,) = likelihood.working_model.columns
    return likelihood.by_row(means[:, column.codes]) @ column.matrix


def pooled_draws(
    grid: np.ndarray,
    log_likelihood: np.ndarray,
    levels: np.ndarray,
    spreads: np.ndarray,
    priors: tuple,
) -> np.ndarray:
    """Draw normally distributed group means from their posterior on a grid.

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
    rng = np.random.default_rng(0)
    chosen = prior[rng.choice(len(weights), _DRAWS, p=weights)]
    below = (np.cumsum(chosen * own, axis=1) for own in likelihood.T)
    positions = [(x < rng.random((_DRAWS, 1)) * x[:, -1:]).sum(axis=1) for x in below]
    return grid[np.transpose(positions)] + (grid[1] - grid[0]) * rng.uniform(-0.5, 0.5, (_DRAWS, 1))


def cell_intervals(wage: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Return the demo's 95% intervals: those of separate cells, reweighted for the level."""
    levels = np.log(6) + np.linspace(-0.4, 0.4, 33)
    spreads = np.arange(0.01, 0.6, 0.02)
    priors = stats.norm(np.log(6), 1), stats.norm(0, 0.5)
    model = pr.Model(
        "wage ~ (1 | cell)", {"wage": wage, "cell": cell}, priors={"1|cell_nu": np.inf}
    )
    heights = by_group(model, np.outer(np.exp(LOG_MEANS), np.ones(cell.max() + 1)))
    means = np.exp(pooled_draws(LOG_MEANS, heights, levels, spreads, priors))
    together = model.log_likelihood(np.zeros((len(means), 1)), means)
    weights = softmax(together - by_group(model, means).sum(axis=1))
    return np.quantile(means, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")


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
