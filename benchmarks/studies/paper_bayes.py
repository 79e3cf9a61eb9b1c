"""The paper's three Bayesian studies, with its settings: the auxiliary's variance is 1."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import rel_entr

import pymc_retel as pr

from . import posterior, published
from .runner import Runner
from .tables import average, percent, table


def _retel(**options: object) -> posterior.Solve:
    return partial(pr.RETEL.solve, auxiliary=pr.auxiliary.Normal(cov=1), **options)


UNIFORMITY_METHODS = {
    "full, τ = 1": _retel(tau=1),
    "reduced, τ = 1": _retel(tau=1, reduced=True),
    "full, τ = log n": _retel(),
    "reduced, τ = log n": _retel(reduced=True),
    "ETEL": pr.ETEL.solve,
    "AETEL": pr.AETEL.solve,
}
METHODS = {
    "full": _retel(),
    "reduced": _retel(reduced=True),
    "ETEL": pr.ETEL.solve,
    "AETEL": pr.AETEL.solve,
}
KL_METHODS = {name: METHODS[name] for name in ("full", "reduced", "ETEL")} | {"EL": pr.EL.solve}
PRIORS = [(location, s) for location in (0, 2) for s in (0.5, 1, 5)]


def _profile(name: str, solve: posterior.Solve, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid that suits the likelihood, and the likelihood on it."""
    spread = x.shape[1] ** -0.5
    if name == "AETEL":  # bounded below, so the grid must hold the prior too
        grid = posterior.grid_around(x, spread, 120 / spread, 401)
    elif name in ("ETEL", "EL") and x.shape[1] <= 20:
        grid = posterior.grid_in_hull(x, 201)
    else:
        grid = posterior.grid_around(x, 2 * spread, 5, 161)
    return grid, posterior.likelihood(solve, x, grid)


def posterior_ranks(rng: np.random.Generator, size: int, n: int, s: float) -> np.ndarray:
    """Draw θ from the prior, and return the posterior probability below it."""
    theta = rng.logistic(0, s, size)
    x, ranks = rng.normal(theta[:, None], 1, (size, n)), []
    for name, solve in UNIFORMITY_METHODS.items():
        grid, likelihood = _profile(name, solve, x)
        density = likelihood * stats.logistic.pdf(grid, 0, s)
        ranks.append(posterior.integrate(grid, density).below(theta))
    return np.transpose(ranks)


def uniformity(run: Runner, folder: Path) -> str:
    """Test that the posterior ranks are uniform, and draw their QQ plots."""
    results = run(posterior_ranks, list(published.UNIFORMITY), 10_000)
    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplots(2, 4, sharex=True, sharey=True).T.ravel()
    for ax, ((n, s), ranks) in zip(panels, results.items(), strict=False):
        uniform = (np.arange(len(ranks)) + 0.5) / len(ranks)
        ax.plot(uniform, np.sort(ranks, axis=0), lw=1, label=list(UNIFORMITY_METHODS))
        ax.plot([0, 1], [0, 1], "k:", lw=1)
        ax.set_title(f"n = {n}, s = {s}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.supxlabel("uniform quantile")
    figure.supylabel("posterior probability below the true θ")
    figure.savefig(folder / "uniformity.png", dpi=90)

    def row(cell: tuple[int, int]) -> list[object]:
        pvalues = [stats.kstest(ranks, "uniform").pvalue for ranks in results[cell].T]
        ours = ["<0.001" if pvalue < 0.001 else f"{pvalue:.3f}" for pvalue in pvalues]
        return [*cell, *map("{} ({})".format, ours, published.UNIFORMITY[cell].split())]

    return table(["n", "s", *UNIFORMITY_METHODS], map(row, results))


def interval_ends(rng: np.random.Generator, size: int, n: int) -> np.ndarray:
    """Return the intervals' ends by prior and method, with AETEL a second time, cut."""
    x = rng.standard_normal((size, n))
    ends = np.empty((size, len(PRIORS), len(METHODS) + 1, 2))
    for j, (name, solve) in enumerate(METHODS.items()):
        grid, likelihood = _profile(name, solve, x)
        for i, (location, s) in enumerate(PRIORS):
            found = posterior.integrate(grid, likelihood * stats.logistic.pdf(grid, location, s))
            ends[:, i, j] = found.interval().T
            if name == "AETEL":  # the authors' grid ends 5 beyond the sample and prior means
                low = found.below(np.minimum(x.mean(axis=1), location) - 5)[:, None]
                high = found.below(np.maximum(x.mean(axis=1), location) + 5)[:, None]
                ends[:, i, -1] = found._replace(cdf=(found.cdf - low) / (high - low)).interval().T
    return ends


def intervals(run: Runner, folder: Path) -> str:
    """Measure the coverage and the length of 95% credible intervals."""
    results = run(interval_ends, [(5,), (20,), (50,), (100,)], 10_000)
    coverages, lengths = [], []
    for (location, n, s), figures in published.INTERVALS.items():
        if (n,) in results:
            low, high = results[n,][:, PRIORS.index((location, s))].T
            theirs = figures.split()
            theirs[6:6] = None, None  # the published AETEL is the cut one
            coverages.append([location, n, s, *map(percent, (low < 0) & (high > 0), theirs[::2])])
            lengths.append([location, n, s, *map(average, high - low, [3] * 5, theirs[1::2])])
    header = ["l", "n", "s", *METHODS, "AETEL, cut"]
    return f"Coverage in %:\n\n{table(header, coverages)}\n\nLength:\n\n{table(header, lengths)}"


def divergences(rng: np.random.Generator, size: int, n: int) -> np.ndarray:
    """Return the divergence of μ's posterior from its prior in the Cauchy hierarchy."""
    samples = [rng.normal(center, 1, (size, n)) for center in (-3, 3)]
    mu = 4 * np.sinh(np.linspace(-3.4, 3.4, 241))
    prior, results = stats.norm.pdf(mu, 0, 10), []
    for name, solve in KL_METHODS.items():
        density = prior
        for x in samples:
            grid, likelihood = _profile(name, solve, x)
            cauchy = 1 / (1 + (grid[:, None, :] - mu[:, None]) ** 2)
            density = density * np.trapezoid(cauchy * likelihood[:, None], grid[:, None])
        density /= np.trapezoid(density, mu)[:, None]
        results.append(np.trapezoid(rel_entr(density, prior), mu))
    return np.transpose(results)


def information(run: Runner, folder: Path) -> str:
    """Measure the expected Kullback-Leibler divergence."""
    results = run(divergences, [(n,) for n in (2, 4, 6, 8, 10)], 1000, block=100)
    return table(["n", *KL_METHODS], ([*n, *map(average, kl.T)] for n, kl in results.items()))
