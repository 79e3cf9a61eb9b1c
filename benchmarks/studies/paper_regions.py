"""The paper's two studies of confidence regions, with its settings: the scale is √p."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.linalg import toeplitz

import pymc_retel as pr

from . import published
from .runner import Runner
from .tables import percent, table

SHARED = ["full", "reduced", "AETEL", "AEL"]


def _shared_pvalues(g: np.ndarray) -> list[np.ndarray]:
    retel = partial(pr.RETEL.solve, auxiliary=pr.auxiliary.Normal(scale=np.sqrt(g.shape[-1])))
    solvers = retel, partial(retel, reduced=True), pr.AETEL.solve, pr.AEL.solve
    return [solve(g).pvalue for solve in solvers]


def mean_pvalues(rng: np.random.Generator, size: int, p: int, n: int) -> np.ndarray:
    """Test the true mean of a standard normal."""
    g = rng.standard_normal((size, n, p))
    return np.transpose([*_shared_pvalues(g), pr.BAEL.solve(g).pvalue])


def draw_regression(rng: np.random.Generator, p: int, n: int) -> tuple[np.ndarray, ...]:
    """Return y, an intercept with AR(1) covariates, and coefficients on the unit sphere."""
    root = np.linalg.cholesky(toeplitz(0.5 ** np.arange(p - 1)))
    X, theta = np.c_[np.ones(n), rng.standard_normal((n, p - 1)) @ root.T], rng.standard_normal(p)
    theta /= np.linalg.norm(theta)
    return X @ theta + rng.standard_normal(n), X, theta


def regression_pvalues(rng: np.random.Generator, size: int, p: int, n: int) -> np.ndarray:
    """Test the true coefficients of a regression."""
    pvalues = []
    for _ in range(size):
        y, X, theta = draw_regression(rng, p, n)
        moments, estimate = partial(pr.moments.linear, y, X), np.linalg.lstsq(X, y)[0]
        extended = np.array([pr.eel(moments, theta, estimate, order=k) for k in (1, 2)])
        pvalues.append([*_shared_pvalues(moments(theta)), *stats.chi2.sf(-2 * extended, p)])
    return np.array(pvalues)


def mean_regions(run: Runner, folder: Path) -> str:
    """Measure the coverage of 95% regions for a mean."""
    results = run(mean_pvalues, list(published.MEAN_REGIONS), 1000, block=100)
    rows = (
        [*cell, *map(percent, pvalues.T > 0.05, published.MEAN_REGIONS[cell].split())]
        for cell, pvalues in results.items()
    )
    return table(["p", "n", *SHARED, "BAEL"], rows)


def regression_regions(run: Runner, folder: Path) -> str:
    """Measure the coverage of 95% regions for a regression's coefficients."""
    rows = []
    for cell, pvalues in run(
        regression_pvalues, list(published.REGRESSION_REGIONS), 1000, 50
    ).items():
        *theirs, eel = published.REGRESSION_REGIONS[cell].split()
        rows.append([*cell, *map(percent, pvalues.T > 0.05, [*theirs, None, None]), eel])
    return table(["p", "n", *SHARED, "EEL, order 1", "EEL, order 2", "published EEL"], rows)
