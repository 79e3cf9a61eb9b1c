"""How well the default scale and the bootstrap cover."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

import pymc_retel as pr

from . import posterior, published
from .paper_regions import draw_regression
from .runner import Runner
from .tables import average, percent, table

# p, n, τ (None for the default), and how many such groups pool their covariance.
OFF_GRID = [
    *[(p, n, None, 1) for p, n in [(1, 4), (2, 5), (2, 30), (3, 12), (5, 8), (5, 40), (7, 500)]],
    *[(p, n, None, 1) for p, n in [(15, 24), (15, 110), (25, 75), (40, 60), (50, 400), (80, 240)]],
    *[(4, 20, 1.0, 1), (4, 20, 20.0, 1), (12, 60, 1.0, 1), (12, 60, 15.0, 1)],
    *[(1, 3, None, 30), (2, 4, None, 5), (5, 3, None, 20), (10, 30, None, 4)],
]
SHIFT = 0.5  # the alternative moves the first slope by this much


def mean_intervals(rng: np.random.Generator, size: int, data: str, n: int) -> np.ndarray:
    """Return intervals for a mean of zero: by default, with scale 1, and Student's."""
    x = rng.standard_normal((size, n)) if data == "normal" else rng.exponential(1, (size, n)) - 1
    error = stats.sem(x, axis=1)
    grid, ends = posterior.grid_around(x, 2 * error, 12, 161), []
    for scale in None, 1:
        solve = partial(pr.RETEL.solve, auxiliary=pr.auxiliary.Normal(scale=scale))
        ends.append(posterior.integrate(grid, posterior.likelihood(solve, x, grid)).interval())
    return np.transpose([*ends, stats.t.interval(0.95, n - 1, x.mean(axis=1), error)], (2, 1, 0))


def default_intervals(run: Runner, folder: Path) -> str:
    """Measure 95% credible intervals for a mean, under a flat prior."""
    cells = [("normal", n) for n in (3, 5, 10, 20, 50)] + [("exponential", n) for n in (5, 10, 20)]
    rows = []
    for cell, ends in run(mean_intervals, cells, 20_000).items():
        low, high = ends.transpose(1, 2, 0)
        rows.append([*cell, *map(percent, (low < 0) & (high > 0)), *map(average, high - low)])
    names = ["default", "scale 1", "Student's t"]
    return table(["data", "n", *names, *(f"length, {name}" for name in names)], rows)


def default_pvalues(
    rng: np.random.Generator, size: int, p: int, n: int, tau: float | None, pooled: int
) -> np.ndarray:
    """Test the first group's true mean: full and reduced by default, and full with √p."""
    solve = partial(pr.RETEL.solve, tau=tau, groups=np.repeat(np.arange(pooled), n))
    g, paper = rng.standard_normal((size, pooled * n, p)), pr.auxiliary.Normal(scale=np.sqrt(p))
    solutions = solve(g), solve(g, reduced=True), solve(g, auxiliary=paper)
    return np.transpose([solution.pvalue[:, 0] for solution in solutions])


def default_regions(run: Runner, folder: Path) -> str:
    """Measure 95% regions for a normal mean, on the paper's grid and off it."""
    cells = [(*cell, None, 1) for cell in published.MEAN_REGIONS] + OFF_GRID
    rows = (
        [p, n, "default" if tau is None else f"{tau:g}", pooled, *map(percent, pvalues.T > 0.05)]
        for (p, n, tau, pooled), pvalues in run(default_pvalues, cells, 10_000, 250).items()
    )
    return table(["p", "n", "τ", "groups", "full", "reduced", "full, scale √p"], rows)


def bootstrap_pvalues(
    rng: np.random.Generator, size: int, p: int, n: int, noise: str
) -> np.ndarray:
    """Test the truth and the alternative, with the bootstrap's scale, the default and √p."""
    pvalues = []
    for _ in range(size):
        y, X, theta = draw_regression(rng, p, n)
        if noise == "exponential":
            y = X @ theta + rng.exponential(1, n) - 1
        moments = partial(pr.moments.linear, y, X)
        at_estimate = moments(np.linalg.lstsq(X, y)[0])
        chosen = pr.bootstrap_scale(at_estimate, replicates=200, random_seed=rng, progressbar=False)
        g = np.stack([moments(theta), moments(theta + SHIFT * np.eye(p)[1])])
        auxiliaries = (pr.auxiliary.Normal(scale=scale) for scale in (chosen, None, np.sqrt(p)))
        pvalues.append([pr.RETEL.solve(g, auxiliary=auxiliary).pvalue for auxiliary in auxiliaries])
    return np.array(pvalues)


def bootstrap_regions(run: Runner, folder: Path) -> str:
    """Measure the coverage and the power of 95% regions for a regression."""
    cells = [(*cell, "normal") for cell in published.REGRESSION_REGIONS]
    cells += [(10, 100, "exponential"), (20, 200, "exponential")]
    rows = (
        [*cell, *map(percent, pvalues[..., 0].T > 0.05), *map(percent, pvalues[..., 1].T <= 0.05)]
        for cell, pvalues in run(bootstrap_pvalues, cells, 600, block=10).items()
    )
    names = ["bootstrap", "default", "√p"]
    return table(["p", "n", "noise", *names, *(f"power, {name}" for name in names)], rows)
