"""The coverage of the demo's model on skewed data."""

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


def cell_intervals(wage: np.ndarray, cell: np.ndarray, scale: float | None = None) -> np.ndarray:
    """Return the demo's 95% intervals by quadrature.

    The pooled variance does not depend on the means, so given the level and the spread
    the cells are independent.
    """
    moments = (wage - np.exp(LOG_MEANS)[:, None])[..., None]
    solution = pr.RETEL.solve(moments, groups=cell, auxiliary=pr.auxiliary.Normal(scale=scale))
    likelihood = np.exp(solution.log_ratio)
    level, spread = np.log(6) + np.linspace(-0.4, 0.4, 33), np.arange(0.01, 0.6, 0.02)
    level, spread = (x.ravel() for x in np.meshgrid(level, spread))
    prior = softmax(-0.5 * ((LOG_MEANS - level[:, None]) / spread[:, None]) ** 2, axis=1)
    marginal = prior @ likelihood
    hyperprior = stats.norm.logpdf(level, np.log(6), 1) + stats.norm.logpdf(spread, 0, 0.5)
    weights = softmax(hyperprior + np.log(marginal).sum(axis=1))
    density = (prior.T @ (weights[:, None] / marginal) * likelihood).T
    return np.exp(
        posterior.integrate(np.broadcast_to(LOG_MEANS, density.shape), density).interval()
    )


def hierarchy_intervals(rng: np.random.Generator, size: int, *sizes: int) -> np.ndarray:
    """Simulate lognormal wages, and return the intervals' ends less the true means."""
    cell, results = np.repeat(np.arange(len(sizes)), sizes), []
    for _ in range(size):
        mean = 6 * np.exp(SPREAD * rng.standard_normal(len(sizes)))
        wage = mean[cell] * rng.lognormal(-(WITHIN**2) / 2, WITHIN, len(cell))
        parts = np.split(wage, np.cumsum(sizes)[:-1])
        direct = np.transpose([stats.ttest_1samp(x, 0).confidence_interval() for x in parts])
        results.append([cell_intervals(wage, cell), cell_intervals(wage, cell, 1), direct] - mean)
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
        rows.append([f"{least} to {most}", *map(percent, covered), *map(average, length, [2] * 3)])
    names = ["default", "scale 1", "unpooled t"]
    return table(["workers", *names, *(f"length, {name}" for name in names)], rows)
