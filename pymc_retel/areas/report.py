"""The table of small-area estimates that an office publishes."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from ..data.checks import listing
from ..formula.prediction import Averages, Prediction, predict
from .indicators import NAMES, Census, Incomes, IndicatorOptions, labelled_measures

_BOOTSTRAPS = 400  # a standard error is then right to 4%


def report(
    prediction: Prediction,
    options: IndicatorOptions,
    indicator: str | float,
    level: float,
    largest_cv: float,
) -> pd.DataFrame:
    """Set each area's direct estimate beside the model's, with its interval, ranks and flag."""
    analysis = prediction.analysis
    if not prediction.by_columns:
        raise ValueError("A report needs areas. Name their column with `by`.")
    draws, line = _draws_of(prediction, options, indicator)
    index = draws.get_index(draws.dims[-1])
    values = draws.values.reshape(-1, len(index))
    table = direct_estimates(prediction, indicator, line).reindex(index)
    table["n"] = table["n"].fillna(0).astype(int)
    table.index.name = ":".join(prediction.by_columns)

    tails = (1 - level) / 2, (1 + level) / 2
    table["estimate"] = values.mean(axis=0)
    table["sd"] = values.std(axis=0)
    table["cv"] = table["sd"] / abs(table["estimate"])
    table["lower"], table["upper"] = np.quantile(values, tails, axis=0)
    for name, tail, ties in zip(["rank_lower", "rank_upper"], tails, ["min", "max"], strict=True):
        ranks = rankdata(values, ties, axis=1, nan_policy="omit")
        table[name] = pd.array(np.quantile(ranks, tail, axis=0, method="nearest"), "Int64")
    unreliable = ~(table["cv"] <= largest_cv) & (table["sd"] != 0)
    flags = np.where(unreliable, "unreliable", "")
    table["flag"] = np.where(
        table["n"] > 0, flags, np.where(unreliable, "unsampled, unreliable", "unsampled")
    )
    table.attrs = {"response": analysis.response.name, "indicator": indicator, "level": level}
    return table


def _draws_of(prediction: Prediction, options: IndicatorOptions, indicator: str | float) -> tuple:
    """Return the indicator's draws, and the poverty line."""
    is_quantile = not isinstance(indicator, str)
    if not (is_quantile or indicator in NAMES):
        raise ValueError(f"`indicator` must be a quantile's level, or one of {', '.join(NAMES)}.")
    if (indicator in ("head_count", "poverty_gap")) != (options.line is not None):
        raise ValueError(
            'Give `line` for the indicators "head_count" and "poverty_gap", and for no other. '
            'It is a number, or "60%" of the median.'
        )
    if prediction.analysis.response.standard_errors is not None and indicator == "mean":
        if options.household_size or options.known:
            raise ValueError("A model with `se` has no people, so leave out their columns.")
        return predict(prediction, options.benchmark), 0.0  # type: ignore[arg-type]
    options = replace(options, quantiles=[indicator] if is_quantile else [])  # type: ignore[list-item]
    if options.benchmark is not None:
        options = replace(options, benchmark={str(indicator): options.benchmark})  # type: ignore[dict-item]
    found = labelled_measures(Census(prediction, options))
    draws = found["quantiles"].isel(quantile=0) if is_quantile else found[indicator]
    return draws, found.attrs.get("line", 0.0)


def direct_estimates(prediction: Prediction, indicator: str | float, line: float) -> pd.DataFrame:
    """Return each sampled area's size, its estimate from its own rows, and that one's error."""
    analysis = prediction.analysis
    response = analysis.response
    missing = [x for x in prediction.by_columns if x not in analysis.frame.table]
    if missing:
        raise ValueError(
            f"The direct estimates need '{listing(missing)}' from the survey, but the model does "
            f"not use it. Add it to the formula, as in (1 | {missing[0]})."
        )
    areas = replace(prediction, new_data=None, weights=None).averages(analysis.frame.rows)
    groups = areas.groups
    y = analysis.own_scale().values
    per_row = {
        "mean": y,
        "head_count": 1.0 * (y < line),
        "poverty_gap": np.clip(1 - y / line, 0, 1) if line > 0 else np.nan * y,
    }
    if isinstance(indicator, str) and indicator in per_row:
        direct = areas.matrix @ per_row[indicator]
        errors = areas.direct_errors(per_row[indicator])
    else:
        rng = prediction.request(analysis.frame.rows).rng
        direct, variances = _bootstrap(areas, y, analysis.sampling_units, indicator, rng)
        errors = np.where(areas.unit_counts > 1, np.sqrt(variances), np.nan)
    sizes = np.bincount(groups.codes, response.row_trials * response.counted)
    if response.standard_errors_df is not None:
        sizes = np.bincount(groups.codes, response.standard_errors_df + 1)
    return pd.DataFrame({"n": sizes, "direct": direct, "direct_se": errors}, groups.labels)


def _bootstrap(
    areas: Averages,
    y: np.ndarray,
    units: np.ndarray,
    indicator: str | float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the estimates and variances of what is no mean, by reweighting the sampling units."""
    groups = areas.groups
    results = np.full((2, len(groups)), np.nan)
    for area in np.flatnonzero(groups.sizes):
        rows = np.flatnonzero((groups.codes == area) & (groups.weights > 0))
        _, own = np.unique(units[rows], return_inverse=True)
        factors = rng.exponential(size=(1 + _BOOTSTRAPS, own.max() + 1))
        factors[0] = 1.0
        incomes = Incomes(
            np.tile(y[rows], (len(factors), 1)), factors[:, own] * groups.weights[rows]
        )
        if isinstance(indicator, str):
            values = incomes.measures(np.zeros(len(factors)), [], {})[indicator]
        else:
            values = incomes.quantiles([indicator])[:, 0]
        with np.errstate(invalid="ignore"):  # a quintile share may be infinite
            results[:, area] = values[0], values[1:].var()
    return results
