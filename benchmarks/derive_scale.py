"""Derive the coefficients of RETEL's default scale: ``python -m benchmarks.derive_scale``.

For normal data the statistic's distribution depends only on n, p, τ and the
covariance's degrees of freedom. At points spread over those four, this finds the scale
that covers 95% of the time, and how fast coverage changes with it. The formula is then
fitted to minimise the squared error in coverage.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri
from scipy.stats import qmc, wishart

import pymc_retel as pr
from pymc_retel.calibration.defaults import MONOMIALS, features

from .studies import posterior
from .studies.runner import Runner

SEED = 1  # the studies that check the rule use another
REPLICATES = 3000


def design() -> list[tuple[int, int, float, int, bool]]:
    """List n, p, τ, degrees of freedom, and whether to calibrate credible intervals."""
    cells = [(n, 1, max(1.0, float(np.log(n))), n - 1, True) for n in (2, 3, 4, 6, 8, 12, 30)]
    for a, b, c, d in qmc.Sobol(4, seed=SEED).random(256).tolist():
        p = round(0.6 * 110**a)
        if d < 0.65:  # the rows' own covariance
            n = p + 1 + int((0.15 * p + 0.7) * (min(40 * p + 60, 400) / (0.15 * p + 0.7)) ** b)
            freedom = n - 1
        else:  # one pooled with other groups
            n = int(min(20 * p + 20, 400) ** b)
            freedom = max(n - 1, int(1.3 * p + 1)) + int((n + p) * np.exp(15 * (d - 0.72)))
        # Two points in three lie near the default τ; the rest reach from 0.15 to 20 times it.
        factor = np.exp(0.6 * (3 * c - 1)) if c < 2 / 3 else 0.15 * 133 ** (3 * c - 2)
        cells.append((n, p, float(max(1.0, np.log(n)) * factor), freedom, False))
    # Most users keep the default τ, so it gets more points, over a wider range.
    for a, b, c in qmc.Sobol(3, seed=SEED + 1).random(128).tolist():
        p = round(0.8 * 125**a)
        if c < 0.75:
            n = p + int((max(1.5 * p, min(3000 / p**0.7, 150 * p)) + 1) ** b)
            freedom = n - 1
        else:
            n = int(min(10 * p + 30, 200) ** b)
            freedom = max(n - 1, int(1.3 * p + 1)) + int((n + p) * np.exp(20 * (c - 0.8)))
        cells.append((n, p, max(1.0, float(np.log(n))), freedom, False))
    # A prior on τ can take it anywhere.
    sizes = (4, 1), (40, 1), (8, 3), (100, 5), (40, 20)
    cells += [(n, p, tau, n - 1, False) for n, p in sizes for tau in (0.003, 0.03, 1000.0)]
    return list(dict.fromkeys(cells))


def calibrate(
    rng: np.random.Generator, size: int, n: int, p: int, tau: float, freedom: int, credible: bool
) -> np.ndarray:
    """Return log scale, and coverage's slope in it, for the full and the reduced form."""
    x = rng.standard_normal((size, n, p))
    centered = x - x.mean(axis=1, keepdims=True)
    cov = centered.mT @ centered
    if (more := freedom - n + 1) >= p:
        cov += wishart(more, np.eye(p)).rvs(size, random_state=rng).reshape(size, p, p)
    else:
        others = rng.standard_normal((size, more, p))
        cov += others.mT @ others
    cov /= freedom

    def tail_areas(log_scale: float, reduced: bool) -> np.ndarray:
        auxiliary = pr.auxiliary.Normal(
            cov=cov[:, None] if credible else cov, scale=np.exp(log_scale)
        )
        solve = partial(pr.RETEL.solve, tau=tau, auxiliary=auxiliary, reduced=reduced)
        if not credible:
            return solve(x).pvalue
        grid = posterior.grid_around(
            x[..., 0], np.sqrt(cov * max(1, np.exp(log_scale) / 3) / n), 12, 101
        )
        below = posterior.integrate(grid, posterior.likelihood(solve, x[..., 0], grid)).below(
            np.zeros(size)
        )
        return 2 * np.minimum(below, 1 - below)

    full = _root_and_slope(partial(tail_areas, reduced=False), 0.7 + 0.3 * np.log(p))
    return np.array([[full, _root_and_slope(partial(tail_areas, reduced=True), full[0])]])


def _root_and_slope(tail_areas: Callable[[float], np.ndarray], guess: float) -> tuple[float, float]:
    @cache
    def excess(log_scale: float) -> float:
        return ndtri(max(np.quantile(tail_areas(log_scale), 0.05), 1e-300)) - ndtri(0.05)

    step = 0.2 if excess(guess) < 0 else -0.2
    while excess(guess + step) * step < 0:
        guess, step = guess + step, 1.5 * step
        if guess < -2:  # with this many rows, any small scale will do
            return 0.0, 0.0
    root = brentq(excess, guess, guess + step, xtol=0.02)
    slope = (excess(guess + step) - excess(guess)) / step
    # A normal's density at its 5% point turns the probit's slope into coverage's.
    return root - excess(root) / slope, 0.103 * slope


def fit(results: dict[tuple, np.ndarray], form: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, and the error in coverage that they leave at each point."""
    n, p, tau, freedom, credible = np.array(list(results), float).T
    log_scale, slope = np.array([result[0, form] for result in results.values()]).T
    # Where coverage hardly responds, a least weight still keeps the scale reasonable.
    weight = np.maximum(slope, 0.02) * np.where(credible, 2, 1)
    weight *= np.where(np.isclose(tau, np.maximum(1, np.log(n)), rtol=0.5), 1, 0.6)
    weight *= np.where(freedom == p, 0.2, 1)  # the least data that gives a covariance
    variables = np.array(np.broadcast_arrays(*features(n, p, tau, freedom)))
    terms = variables[np.array(MONOMIALS)].prod(axis=1).T
    ridge = 1e-4 * np.eye(terms.shape[1])
    target = np.append(weight * log_scale, np.zeros(len(ridge)))
    coefficients = np.linalg.lstsq(np.vstack([weight[:, None] * terms, ridge]), target)[0].round(4)
    return coefficients, slope * (terms @ coefficients - log_scale)


def report(results: dict[tuple, np.ndarray]) -> None:
    """Print the coefficients as they stand in the package's source."""
    for form, name in enumerate(["_FULL", "_REDUCED"]):
        coefficients, errors = fit(results, form)
        print(f"# {len(errors)} points; root mean square error in coverage {errors.std():.2%}")
        lines = (", ".join(f"{x:9.4f}" for x in line) for line in coefficients.reshape(7, 8))
        print(f"{name} = np.array([", *(f"    {line}," for line in lines), "])", sep="\n")


if __name__ == "__main__":
    report(Runner(SEED)(calibrate, design(), REPLICATES, block=REPLICATES))
