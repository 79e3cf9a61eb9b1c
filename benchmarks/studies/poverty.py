"""Poverty indicators from samples of real populations, beside the usual Box-Cox predictor."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats

import pymc_retel as pr

from .runner import Runner
from .surveys import POPULATIONS, draw_sample, fit_quickly, population
from .tables import table

NAMES = "Mean", "Head count", "Poverty gap", "Median", "90% quantile", "Gini"
_POWERS = np.linspace(-0.45, 1.55, 11)
_RATIOS = np.linspace(0.01, 4, 160) ** 2  # of the areas' variance to the errors'
_DRAWS = 400


def by_area(values: np.ndarray, areas: np.ndarray, line: float) -> np.ndarray:
    """Return the (indicator, draw, area) values for (draw, person) responses."""
    found = []
    for area in np.unique(areas):
        y = np.sort(values[:, areas == area])
        gains = np.maximum(y, 0)
        rank = (np.arange(y.shape[1]) + 0.5) / y.shape[1]
        gini = np.mean(gains * (2 * rank - 1), axis=1) / (gains.mean(axis=1) + 1e-12)
        poverty = (y < line).mean(axis=1), np.clip(1 - y / line, 0, 1).mean(axis=1)
        found.append([y.mean(axis=1), *poverty, *np.quantile(y, [0.5, 0.9], axis=1), gini])
    return np.stack(found, axis=-1)


def _normal_model(z: np.ndarray, X: np.ndarray, area: np.ndarray, ratio: float) -> tuple:
    """Return the restricted log likelihood, the coefficients, their precision and the squares."""
    n = np.bincount(area)
    both = np.column_stack([X, z])
    means = pd.DataFrame(both).groupby(area).transform("mean").to_numpy()
    white = both - (1 - (1 + n * ratio) ** -0.5)[area, None] * means
    beta, (squares,), *_ = np.linalg.lstsq(white[:, :-1], white[:, -1])
    precision = white[:, :-1].T @ white[:, :-1]
    penalty = np.log1p(n * ratio).sum() + np.linalg.slogdet(precision)[1]
    return -(penalty + (len(z) - len(beta)) * np.log(squares)) / 2, beta, precision, squares


def box_cox(sample: pd.DataFrame, census: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Simulate the census from a normal mixed model, on the power scale that fits it best."""
    covariates = census.filter(like="x")
    covariates = covariates.loc[:, sample[covariates.columns].std() > 0]
    everyone = np.column_stack([np.ones(len(census)), stats.zscore(covariates)])
    areas = pd.factorize(census["area"], sort=True)[0]
    X, area = everyone[sample.index], areas[sample.index]
    shift = 0 if sample["y"].min() > 0 else 1 - sample["y"].min()
    unit = stats.gmean(sample["y"] + shift)
    y = (sample["y"].to_numpy() + shift) / unit

    def loss(power: float) -> float:
        def given_ratio(x: float) -> float:
            return -_normal_model(y**power / power, X, area, x**2)[0]

        return optimize.minimize_scalar(given_ratio, bounds=(0.01, 4), options={"xatol": 0.02}).fun

    power = min(_POWERS, key=loss)
    z, n = y**power / power, np.bincount(area)
    fits = [_normal_model(z, X, area, x) for x in _RATIOS]
    heights = np.exp([x[0] for x in fits] - np.max([x[0] for x in fits]))
    simulated = []
    for k in rng.choice(len(fits), _DRAWS, p=heights / heights.sum()):
        _, beta, precision, squares = fits[k]
        variance = squares / rng.chisquare(len(z) - len(beta))
        beta = rng.multivariate_normal(beta, variance * np.linalg.inv(precision))
        spread = _RATIOS[k] / (1 + n * _RATIOS[k])
        effects = rng.normal(spread * np.bincount(area, z - X @ beta), np.sqrt(variance * spread))
        simulated.append(rng.normal(everyone @ beta + effects[areas], np.sqrt(variance)))
    floor = 1e-3 if power < 0 else 0.0
    return unit * np.maximum(power * np.array(simulated), floor) ** (1 / power) - shift


def ours(
    sample: pd.DataFrame, census: pd.DataFrame, line: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the (indicator, draw, area) draws of the model for ranks."""
    covariates = [x for x in census.filter(like="x") if sample[x].std() > 0]
    model = pr.Model(f"ranks(y) ~ {' + '.join(covariates)} + (1 | area)", sample)
    found = model.indicators(fit_quickly(model, rng), census, "area", line=line).isel(chain=0)
    quantiles = found["quantiles"].transpose("quantile", ...).values
    return np.array(
        [found["mean"], found["head_count"], found["poverty_gap"], *quantiles, found["gini"]]
    )


def scored(truth: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return each indicator's coverage and interval score."""
    low, high = np.quantile(draws, [0.025, 0.975], axis=1)
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return np.mean([miss <= 1e-9, high - low + 40 * miss], axis=-1)


def indicator_scores(rng: np.random.Generator, size: int, name: str) -> np.ndarray:
    """Score both methods on some samples. The line is 60% of the population's median."""
    census = population(name)
    areas, line = census["area"].to_numpy(), 0.6 * census["y"].median()
    truth = by_area(census["y"].to_numpy()[None], areas, line)[:, 0]
    results = []
    for _ in range(size):
        sample = draw_sample(census, rng)
        theirs = by_area(box_cox(sample, census, rng), areas, line)
        results.append([scored(truth, x) for x in (ours(sample, census, line, rng), theirs)])
    return np.array(results)


def summary(found: dict[tuple, np.ndarray]) -> str:
    """Tabulate each population's coverage, and the averages."""
    means = np.array([x.mean(axis=0) for x in found.values()])
    coverage, ratios = 100 * means[:, :, 0], means[:, 0, 1] / means[:, 1, 1]
    rows = [
        [name, *(f"{x:.0f}" for x in own)]
        for (name,), own in zip(found, coverage[:, 0], strict=True)
    ]
    rows.append(["Average", *(f"{x:.1f}" for x in coverage[:, 0].mean(axis=0))])
    rows.append(["Box-Cox's average", *(f"{x:.1f}" for x in coverage[:, 1].mean(axis=0))])
    rows.append(["Interval score over Box-Cox's", *(f"{x:.2f}" for x in stats.gmean(ratios))])
    rows.append(["The same, in the worst population", *(f"{x:.2f}" for x in ratios.max(axis=0))])
    return table(["Population", *NAMES], rows)


def indicators(run: Runner, folder: Path) -> str:
    """Measure the indicators' coverage and interval scores."""
    return summary(run(indicator_scores, [(name,) for name in POPULATIONS], 20, block=5))
