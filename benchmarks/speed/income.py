"""The income model: 51 states, two moments and 54 parameters."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_replace
from pytensor.tensor import optimize
from scipy.optimize import minimize

import pymc_retel as pr

from .timing import Row, at_least, at_most, race


def load() -> tuple[np.ndarray, np.ndarray]:
    """Return the standardised response and covariates."""
    data = pr.datasets.income().eval("adjusted = mi_1979 * pci_1989 / pci_1979")
    data = data[["mi_1989", "mi_1979", "adjusted"]]
    values = ((data - data.mean()) / data.std()).to_numpy()
    return values[:, 0].copy(), values[:, 1:].copy()


def build(likelihood: Callable[[np.ndarray, Any], Any]) -> pm.Model:
    """Put a likelihood of y and θ under the model's prior, written to be cheap."""
    y, X = load()
    root = np.linalg.cholesky(0.1 * np.linalg.inv(X.T @ X))
    with pm.Model() as model:
        sigma = pt.exp(pm.Flat("log_variance") / 2)
        beta = np.linalg.lstsq(X, y)[0] + sigma * (root @ pm.Normal("z", shape=2))
        likelihood(y, pm.Normal("theta", X @ beta, sigma))
    return model


def normal(y: np.ndarray, theta: Any) -> None:
    """Add the baseline likelihood."""
    pm.Normal("y", theta, 1, observed=y)


def retel(y: np.ndarray, theta: Any) -> None:
    """Add RETEL with the paper's settings."""
    pr.RETEL("fit", pr.moments.mean_variance(y, theta, 1), auxiliary=pr.auxiliary.Normal(scale=1))


def stacked(y: np.ndarray, theta: Any) -> None:
    """Add the same, with the moments written by hand."""
    moments = pt.stack([y - theta, (y - theta) ** 2 - 1], axis=1)
    pr.RETEL("fit", moments, auxiliary=pr.auxiliary.Normal(scale=1))


def generic_optimizer(y: np.ndarray, theta: Any) -> None:
    """Add the same likelihood, with λ from PyTensor's own optimiser."""
    g, lam, n, tau = (
        pr.moments.mean_variance(y, theta, 1),
        pt.vector(shape=(2,)),
        len(y),
        np.log(51),
    )
    mean = g.mean(axis=0)

    def parts(lam: Any) -> tuple[Any, Any]:
        cumulant = lam @ mean + pt.sum(((g - mean) @ lam) ** 2) / (2 * (n - 1))
        return cumulant, pt.log((pt.exp(g @ lam).sum() + tau * pt.exp(cumulant)) / (n + tau))

    found, _ = optimize.minimize(parts(lam)[1], lam, optimizer_kwargs={"tol": 1e-7})
    found = graph_replace(found, {lam: pt.zeros(2)})
    cumulant, log_c = parts(found)
    pm.Potential("fit", n * mean @ found + cumulant - (n + 1) * log_c)


def compile_gradient(model: pm.Model, mode: str | None) -> Callable[[np.ndarray], Any]:
    """Compile the function that PyMC's NUTS calls at each leapfrog step."""
    function = model.logp_dlogp_function(ravel_inputs=True, mode=mode)
    function.set_extra_values({})
    return function._pytensor_function


def _typical_points() -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.c_[0.1 * rng.normal(size=(20, 3)), load()[0] + rng.normal(size=(20, 51))]


def gradients() -> Iterator[Row]:
    """Time logp and its gradient at points like the posterior's."""
    points = _typical_points()

    def sweep(function: Callable[[np.ndarray], Any]) -> list[Any]:
        return [function(point) for point in points]

    for backend, mode in (("C", "CVM"), ("Numba", "NUMBA")):
        by_hand, ours, baseline = (
            partial(sweep, compile_gradient(build(f), mode)) for f in (stacked, retel, normal)
        )
        *times, unit = race(ours, by_hand, baseline) / len(points)
        for name, seconds in zip(("", ", with `pt.stack`"), times, strict=True):
            work = f"Income model{name}, logp and gradient, {backend}"
            yield at_most(work, f"a Normal likelihood ({1e6 * unit:.1f} µs)", seconds / unit, 1.5)

    with warnings.catch_warnings(action="ignore"):  # it needs Numba's object mode
        rival = partial(sweep, compile_gradient(build(generic_optimizer), "NUMBA"))
    for found, right in zip(rival(), ours(), strict=True):
        np.testing.assert_allclose(np.append(*found), np.append(*right), atol=1e-3)
    times = race(ours, rival, rounds=7)
    yield at_least(
        "The same, Numba", "`pytensor.tensor.optimize.minimize`", times[1] / times[0], 100
    )


def _scipy_log_ratio(residual: np.ndarray) -> float:
    g, n = np.c_[residual, residual**2 - 1], len(residual)
    mean, cov, tau = g.mean(axis=0), np.cov(g.T), np.log(n)

    def objective(lam: np.ndarray) -> tuple[float, np.ndarray]:
        rows, auxiliary = np.exp(g @ lam), tau * np.exp(lam @ (mean + cov @ lam / 2))
        c = rows.sum() + auxiliary
        return np.log(c / (n + tau)), (rows @ g + auxiliary * (mean + cov @ lam)) / c

    fit = minimize(objective, np.zeros(2), jac=True, method="L-BFGS-B")
    return n * mean @ fit.x + fit.x @ (mean + cov @ fit.x / 2) - (n + 1) * fit.fun


def _metropolis(iterations: int) -> np.ndarray:
    """Sample with a random walk for θ, tuned to accept a quarter, and Gibbs for the rest."""
    (y, X), rng = load(), np.random.default_rng(0)
    center, precision = np.linalg.lstsq(X, y)[0], X.T @ X
    root = np.linalg.cholesky(np.linalg.inv(precision) / 11)
    theta, beta, variance = y + rng.normal(size=51), center, 1.0
    log_ratio, draws = _scipy_log_ratio(y - theta), np.empty((iterations, 54))
    for draw in draws:
        proposal = theta + 0.28 * rng.normal(size=51)
        new = _scipy_log_ratio(y - proposal)
        prior = (
            (np.sum((theta - X @ beta) ** 2) - np.sum((proposal - X @ beta) ** 2)) / variance / 2
        )
        if np.log(rng.random()) < new - log_ratio + prior:
            theta, log_ratio = proposal, new
        beta = root @ (root.T @ X.T @ (theta + 10 * y) + np.sqrt(variance) * rng.normal(size=2))
        squares = np.sum((theta - X @ beta) ** 2) + 10 * (beta - center) @ precision @ (
            beta - center
        )
        variance = squares / rng.chisquare(53)
        draw[:] = np.log(variance), *beta, *theta
    return draws


def sampling() -> Iterator[Row]:
    """Compare effective draws per second, with tuning counted and compilation not."""
    import nutpie

    def smallest_ess(posterior: xr.Dataset) -> float:
        return min(float(x.min()) for x in az.ess(posterior).data_vars.values())

    compiled, ours, theirs = nutpie.compile_pymc_model(build(retel)), [], []
    for seed in range(2):
        start = time.perf_counter()
        trace = nutpie.sample(
            compiled, draws=10_000, chains=1, cores=1, seed=seed, progress_bar=False
        )
        seconds = time.perf_counter() - start
        posterior = xr.Dataset(
            {name: trace.posterior[name] for name in ("log_variance", "z", "theta")}
        )
        ours.append(smallest_ess(posterior) / seconds)
        if seed == 0:
            start = time.perf_counter()
            draws = _metropolis(100_000)
            seconds = time.perf_counter() - start
            chain = xr.Dataset({"all": (("chain", "draw", "parameter"), draws[None])})
            theirs.append(smallest_ess(chain) / seconds)
    np.testing.assert_allclose(draws[:, 0].mean(), posterior["log_variance"].mean(), atol=0.05)
    yield at_least(
        f"Income model, smallest bulk ESS per second, nutpie ({np.mean(ours):,.0f})",
        "random-walk Metropolis with L-BFGS, in NumPy and SciPy",
        np.mean(ours) / np.mean(theirs),
        1000,
    )
