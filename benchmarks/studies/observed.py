"""`pr.robustify` beside the parametric model that it was given, where that is wrong and right."""

import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pymc as pm
from scipy.special import expit

import pymc_retel as pr

from .runner import Runner
from .tables import table

UNEVEN = np.repeat(np.arange(20), np.geomspace(4, 20, 20).round().astype(int))
ROW, COLUMN = np.divmod(np.arange(200), 10)
TIME = np.linspace(0, 10, 10)[COLUMN]
_DRAWS, _TUNE = 600, 300
_PREDICTED = 200  # draws of each new observation


def _errors(rng: np.random.Generator, sds: np.ndarray, is_right: bool) -> np.ndarray:
    """Draw normal errors with one variance, or skewed ones with these sds."""
    if is_right:
        return rng.normal(size=len(sds)) * np.sqrt(np.mean(sds**2))
    return sds * (rng.gamma(2, size=len(sds)) - 2) / np.sqrt(2)


def grouped(rng: np.random.Generator, is_right: bool) -> tuple[np.ndarray, np.ndarray]:
    """Draw a covariate and two sets of responses, of which the second is held out."""
    x = rng.normal(size=20)[UNEVEN] / 2 + rng.normal(size=len(UNEVEN))
    mean = 1 + x / 2 + rng.normal(0, 0.5, 20)[UNEVEN]
    return x, np.array([mean + _errors(rng, np.exp(0.4 * x), is_right) for _ in range(2)])


def grouped_model(x: Any, y: Any) -> None:
    """Add a normal mixed model."""
    effects = pm.HalfNormal("sd", 2) * pm.Normal("z", shape=20)
    mean = pm.Normal("level", 0, 10) + pm.Normal("slope", 0, 10) * x + effects[UNEVEN]
    pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y, shape=x.shape)


def crossed(rng: np.random.Generator, is_right: bool) -> tuple[np.ndarray, np.ndarray]:
    """Draw a table of 20 by 10, with one observation in each cell."""
    x = rng.normal(size=20)[ROW] / 2 + rng.normal(size=len(ROW))
    mean = 1 + x / 2 + rng.normal(0, 0.5, 20)[ROW] + rng.normal(0, 0.5, 10)[COLUMN]
    return x, np.array([mean + _errors(rng, np.exp(0.4 * x), is_right) for _ in range(2)])


def crossed_model(x: Any, y: Any) -> None:
    """Add a normal model with effects of the rows and of the columns."""
    rows = pm.HalfNormal("row_sd", 2) * pm.Normal("row_z", shape=20)
    columns = pm.HalfNormal("column_sd", 2) * pm.Normal("column_z", shape=10)
    mean = pm.Normal("level", 0, 10) + pm.Normal("slope", 0, 10) * x + rows[ROW] + columns[COLUMN]
    pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y, shape=x.shape)


def nonlinear(rng: np.random.Generator, is_right: bool) -> tuple[np.ndarray, np.ndarray]:
    """Draw 20 logistic curves of different heights, whose errors peak where they are steepest."""
    x = TIME + rng.uniform(-0.5, 0.5, len(TIME))
    mean = rng.normal(10, 1, 20)[ROW] * expit((x - 5) / 1.2)
    sds = 0.3 + 1.2 * np.exp(-((x - 5) ** 2) / 8)
    return x, np.array([mean + _errors(rng, sds, is_right) for _ in range(2)])


def nonlinear_model(x: Any, y: Any) -> None:
    """Add a normal model of those curves."""
    heights = pm.Normal("heights", pm.Normal("height", 0, 100), pm.HalfNormal("sd", 5), shape=20)
    middle, width = pm.Normal("middle", 5, 5), pm.LogNormal("width", 0, 1)
    mean = heights[ROW] * pm.math.sigmoid((x - middle) / width)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y, shape=x.shape)


def counts(rng: np.random.Generator, is_right: bool) -> tuple[np.ndarray, np.ndarray]:
    """Draw Poisson counts, or negative binomial ones whose excess variance follows x."""
    x = rng.normal(size=20)[UNEVEN] / 2 + rng.normal(size=len(UNEVEN))
    mean = np.exp(1 + x / 2 + rng.normal(0, 0.5, 20)[UNEVEN])
    excess = 0.6 * expit(x)
    rates = mean if is_right else mean * rng.gamma(1 / excess, excess, (2, len(x)))
    return x, rng.poisson(rates, (2, len(x)))


def counts_model(x: Any, y: Any) -> None:
    """Add a Poisson mixed model."""
    effects = pm.HalfNormal("sd", 2) * pm.Normal("z", shape=20)
    eta = pm.Normal("level", 0, 10) + pm.Normal("slope", 0, 10) * x + effects[UNEVEN]
    pm.Poisson("y", pm.math.exp(eta), observed=y, shape=x.shape)


class Design(NamedTuple):
    """How to draw data, the parametric model, and the common parameters' true values."""

    draw: Callable[[np.random.Generator, bool], tuple[np.ndarray, np.ndarray]]
    add_model: Callable[[Any, Any], None]
    truth: dict[str, float]

    def model(self, x: np.ndarray, y: np.ndarray) -> pm.Model:
        """Build the parametric model."""
        with pm.Model() as model:
            self.add_model(pm.Data("x", x), pm.Data("response", y))
        return model


DESIGNS = {
    "Grouped": Design(grouped, grouped_model, {"level": 1, "slope": 0.5}),
    "Crossed": Design(crossed, crossed_model, {"level": 1, "slope": 0.5}),
    "Nonlinear": Design(nonlinear, nonlinear_model, {"height": 10, "middle": 5, "width": 1.2}),
    "Counts": Design(counts, counts_model, {"level": 1, "slope": 0.5}),
}


@cache
def _compiled(name: str) -> Any:
    """Compile the parametric model once, for any data of its design."""
    x, (y, _) = DESIGNS[name].draw(np.random.default_rng(0), True)
    return nutpie.compile_pymc_model(DESIGNS[name].model(x, y), freeze_model=False)


def _robust_fit(name: str, x: np.ndarray, y: np.ndarray, seed: int) -> tuple[pm.Model, Any]:
    with warnings.catch_warnings(action="ignore"):
        model = pr.robustify(DESIGNS[name].model(x, y))
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        return model, pr.sample(
            _DRAWS, tune=_TUNE, chains=1, model=model, random_seed=seed, **quiet
        )


def common_intervals(rng: np.random.Generator, size: int, name: str, is_right: bool) -> np.ndarray:
    """Return (size, 2, k, 2) ends of 95% intervals: ours, and then the parametric model's."""
    design, results = DESIGNS[name], []
    for seed in rng.integers(2**31, size=size).tolist():
        x, (y, _) = design.draw(rng, is_right)
        parametric = nutpie.sample(
            _compiled(name).with_data(x=x, response=y),
            draws=4 * _DRAWS,
            chains=1,
            seed=seed,
            progress_bar=False,
        )
        fits = _robust_fit(name, x, y, seed)[1], parametric
        results.append(
            [[np.quantile(fit.posterior[v], [0.025, 0.975]) for v in design.truth] for fit in fits]
        )
    return np.array(results)


def held_out(rng: np.random.Generator, size: int, name: str) -> np.ndarray:
    """Return the share of each data set's held-out observations inside their 90% intervals."""
    results = []
    for seed in rng.integers(2**31, size=size).tolist():
        x, (y, new) = DESIGNS[name].draw(rng, False)
        model, fit = _robust_fit(name, x, y, seed)
        draws = pm.sample_posterior_predictive(
            fit.posterior.isel(draw=slice(None, None, _DRAWS // _PREDICTED)),
            model,
            random_seed=seed,
            progressbar=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
        ).posterior_predictive["y"][0]
        # Ties are broken at random, or no interval of a count could hold exactly 90%.
        below, equal = np.sum(draws.values < new, axis=0), np.sum(draws.values == new, axis=0)
        ranks = (below + rng.random(len(new)) * (equal + 1)) / (len(draws) + 1)
        results.append(np.mean(abs(ranks - 0.5) < 0.45))
    return np.array(results)


def robust_models(run: Runner, folder: Path) -> str:
    """Measure coverage where the parametric model is wrong, and length where it is right."""
    names = ["Grouped"] if run.quick else list(DESIGNS)
    wrong = run(common_intervals, [(name, False) for name in names], 25 if run.quick else 400, 20)
    right = run(common_intervals, [(name, True) for name in names], 40, 20)
    new = run(held_out, [(name,) for name in names], 20, 10)
    rows = []
    for name in names:
        for j, (variable, truth) in enumerate(DESIGNS[name].truth.items()):
            low, high = wrong[name, False][:, :, j].T
            coverage = 100 * np.mean((low < truth) & (truth < high), axis=1)
            ours, theirs = np.diff(right[name, True][:, :, j]).mean(axis=(0, 2))
            predicted = "" if j else f"{100 * new[name,].mean():.1f}"
            figures = *(f"{x:.1f}" for x in coverage), f"{ours / theirs:.2f}", predicted
            rows.append([f"{name}, {variable}", *figures])
    header = ["Coverage", "Parametric coverage", "Length where it is right", "New observations"]
    return table(["Design and parameter", *header], rows)
