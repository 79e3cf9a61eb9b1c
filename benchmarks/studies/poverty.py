"""Poverty indicators from samples of real populations, beside the usual Box-Cox predictor."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

import pymc_retel as pr

from .runner import Runner
from .surveys import POPULATIONS, SLOPE, draw_sample, fit_quickly, population
from .tables import table

NAMES = "Mean", "Head count", "Poverty gap", "Median", "90% quantile", "Gini"
_POWERS = np.linspace(-0.45, 1.55, 11)
_RATIOS = np.linspace(0.01, 4, 160) ** 2  # of the areas' variance to the errors'
_DRAWS = 400
_MANY, _LARGE = 60, 150  # rows that are sampled, in the areas that have at least so many
_IN_A_CLUSTER, _CLUSTERS = 5, 4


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


def fitted(sample: pd.DataFrame, rng: np.random.Generator, design: Any = None) -> tuple:
    """Return the model for ranks, and its draws."""
    covariates = [x for x in sample.filter(regex="^x") if sample[x].std() > 0]
    model = pr.Model(f"ranks(y) ~ {' + '.join(covariates)} + (1 | area)", sample, design=design)
    return model, fit_quickly(model, rng)


def ours(model: pr.Model, idata: Any, census: pd.DataFrame, line: float) -> np.ndarray:
    """Return the (indicator, draw, area) draws."""
    found = model.indicators(idata, census, "area", line=line).isel(chain=0)
    quantiles = found["quantiles"].transpose("quantile", ...).values
    return np.array(
        [found["mean"], found["head_count"], found["poverty_gap"], *quantiles, found["gini"]]
    )


def measured(rows: pd.DataFrame, line: float) -> np.ndarray:
    """Return the (indicator, area) values of these rows themselves."""
    return by_area(rows["y"].to_numpy()[None], rows["area"].to_numpy(), line)[:, 0]


def scored(truth: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return each indicator's coverage and interval score."""
    low, high = np.quantile(draws, [0.025, 0.975], axis=1)
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return np.mean([miss <= 1e-9, high - low + 40 * miss], axis=-1)


def indicator_scores(rng: np.random.Generator, size: int, name: str) -> np.ndarray:
    """Score both methods on some samples. The line is 60% of the population's median."""
    census = population(name)
    areas, line = census["area"].to_numpy(), 0.6 * census["y"].median()
    truth = measured(census, line)
    results = []
    for _ in range(size):
        sample = draw_sample(census, rng)
        theirs = by_area(box_cox(sample, census, rng), areas, line)
        draws = ours(*fitted(sample, rng), census, line)
        results.append([scored(truth, x) for x in (draws, theirs)])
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


def with_many_rows(census: pd.DataFrame, rng: np.random.Generator) -> tuple:
    """Keep the large areas, and sample each. Return them, the sample and no design."""
    census = census[census.groupby("area")["y"].transform("size") >= _LARGE]
    return census, census.groupby("area").sample(_MANY, random_state=rng), None


def in_two_stages(census: pd.DataFrame, rng: np.random.Generator) -> tuple:
    """Form clusters of rows with similar responses, and sample a few whole ones in each area."""
    ranks = stats.norm.ppf(census.groupby("area")["y"].rank(pct=True).clip(0.01, 0.99))
    noisy = pd.Series(ranks + rng.normal(0, 1.5, len(census)), census.index)  # a correlation of 0.3
    census = census.assign(psu=(noisy.groupby(census["area"]).rank() - 1) // _IN_A_CLUSTER)
    units = census[["area", "psu"]].drop_duplicates()
    units["w"] = units.groupby("area")["psu"].transform("size") / _CLUSTERS
    sample = census.merge(units.groupby("area").sample(_CLUSTERS, random_state=rng))
    return census, sample, pr.design.Survey("w", "psu", "area")


def with_informative_weights(census: pd.DataFrame, rng: np.random.Generator) -> tuple:
    """Favour the rich or the poor sixfold."""
    return census, draw_sample(census, rng, SLOPE * rng.choice([-1, 1])), pr.design.Survey("w")


SAMPLES = {
    "60 rows an area": with_many_rows,
    "Two stages": in_two_stages,
    "Informative weights": with_informative_weights,
}


def design_scores(rng: np.random.Generator, size: int, kind: str, name: str) -> np.ndarray:
    """Return each indicator's coverage and squared error, and the unweighted sample's error."""
    results = []
    for _ in range(size):
        census, sample, design = SAMPLES[kind](population(name), rng)
        line = 0.6 * census["y"].median()
        truth, draws = measured(census, line), ours(*fitted(sample, rng, design), census, line)
        errors = [np.mean((x - truth) ** 2, 1) for x in (draws.mean(1), measured(sample, line))]
        results.append([scored(truth, draws)[0], *errors])
    return np.array(results)


def indicators_by_design(run: Runner, folder: Path) -> str:
    """Measure them with many rows, with clusters and with weights that follow the response."""
    large = [x for x in POPULATIONS if population(x)["area"].value_counts().iloc[4] >= _LARGE]
    cells = [(kind, x) for kind in SAMPLES for x in (large if "60" in kind else POPULATIONS)]
    found = run(design_scores, cells, 8, block=4)
    rows = []
    for kind in dict.fromkeys(kind for kind, _ in found):
        means = np.array([x.mean(axis=0) for cell, x in found.items() if cell[0] == kind])
        rows.append([f"{kind}: coverage", *(f"{100 * x:.1f}" for x in means[:, 0].mean(axis=0))])
        rows.append(
            ["In the worst population", *(f"{100 * x:.0f}" for x in means[:, 0].min(axis=0))]
        )
        if "60" in kind:
            ratios = np.sqrt(means[:, 1] / means[:, 2])
            rows.append(["RMSE over the direct one", *(f"{x:.2f}" for x in stats.gmean(ratios))])
            rows.append(["In the worst population", *(f"{x:.2f}" for x in ratios.max(axis=0))])
    return table(["Sample", *NAMES], rows)
