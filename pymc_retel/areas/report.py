"""The table of small-area estimates that an office publishes."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from ..data import checks
from ..data.inputs import near_match
from ..data.surveys import checked_weights
from ..formula.prediction import Averages, Prediction, predict
from .indicators import Census, IndicatorOptions, labelled_measures
from .measures import NAMES, RATES, Incomes

_Z = 1.96  # Woodruff's interval is a 95% one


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
    sampled = replace(prediction, new_data=None, weights=None).averages(analysis.frame.rows)
    draws, line, areas = _draws_of(prediction, options, indicator)
    values = draws.values.reshape(-1, len(areas))
    places = sampled.groups.positions_of(areas)
    pair = near_match(areas.labels[places < 0], sampled.groups.labels)
    if pair:
        checks.warn(
            f"The census has {pair[0]!r} where the survey has {pair[1]!r}. Spell them alike."
        )
    table = direct_estimates(sampled, options.household_size, indicator, line).reindex(places)
    table.index = draws.get_index(draws.dims[-1])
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
    if_sampled = np.where(unreliable, "unreliable", "")
    if_unsampled = np.where(unreliable, "unsampled, unreliable", "unsampled")
    table["flag"] = np.where(table["n"] > 0, if_sampled, if_unsampled)
    table.attrs = {"response": analysis.response.name, "indicator": indicator, "level": level}
    if options.line is not None:
        table.attrs["line"] = line
    return table


def _draws_of(prediction: Prediction, options: IndicatorOptions, indicator: str | float) -> tuple:
    """Return the indicator's draws, the poverty line and the census's areas."""
    is_quantile = not isinstance(indicator, str)
    if not (is_quantile or indicator in NAMES):
        raise ValueError(f"`indicator` must be a quantile's level, or one of {', '.join(NAMES)}.")
    if (indicator in RATES) != (options.line is not None):
        raise ValueError(
            'Give `line` for the indicators "head_count" and "poverty_gap", and for no other. '
            'It is a number, or "60%" of the median.'
        )
    if prediction.analysis.response.standard_errors is not None and indicator == "mean":
        if options.household_size or options.known:
            raise ValueError("A model with `se` has no people, so leave out their columns.")
        areas = prediction.averages(prediction.rows()).groups
        return predict(prediction, options.benchmark), 0.0, areas  # type: ignore[arg-type]
    options = replace(options, quantiles=[indicator] if is_quantile else [])  # type: ignore[list-item]
    if options.benchmark is not None:
        options = replace(options, benchmark={str(indicator): options.benchmark})  # type: ignore[dict-item]
    census = Census(prediction, options)
    found = labelled_measures(census)
    draws = found["quantiles"].isel(quantile=0) if is_quantile else found[indicator]
    return draws, found.attrs.get("line", 0.0), census.areas.groups


def direct_estimates(
    areas: Averages, household_size: str | None, indicator: str | float, line: float
) -> pd.DataFrame:
    """Return each sampled area's size, its estimate from its own rows, and the design's error."""
    analysis, response = areas.analysis, areas.analysis.response
    sizes = np.bincount(areas.groups.codes, response.row_trials * response.counted)
    if response.standard_errors_df is not None:
        sizes = np.bincount(areas.groups.codes, response.standard_errors_df + 1)
    table = pd.DataFrame({"n": sizes, "direct": np.nan, "direct_se": np.nan})
    if household_size is not None:
        if not analysis.has_column(household_size):
            checks.warn(
                f"The survey has no column '{household_size}', so there are no direct estimates "
                "for people. Make the model from data that has it."
            )
            return table
        column = analysis.columns([household_size])[household_size]
        people = checked_weights("household_size", column, analysis.frame.rows.kept)
        areas = replace(areas, groups=replace(areas.groups, weights=areas.groups.weights * people))

    y = analysis.own_scale().values
    linearized = np.zeros(len(y))
    incomes = {}
    for area, rows in areas.groups.members.items():
        incomes[area] = own = Incomes.of(y[None, rows], areas.groups.weights[rows])
        if isinstance(indicator, str):
            table.loc[area, "direct"] = own.measures(np.array([line]), [], {})[indicator].item()
            linearized[rows] = own.linearized(indicator, line, y[rows])
        else:
            table.loc[area, "direct"] = quantile = own.quantiles([indicator]).item()
            linearized[rows] = y[rows] <= quantile
    errors = areas.direct_errors(np.nan_to_num(linearized, posinf=0, neginf=0))
    if not isinstance(indicator, str):
        for area, own in incomes.items():
            errors[area] = _woodruff(own, indicator, errors[area])
    return table.assign(direct_se=np.where(np.isfinite(table["direct"]), errors, np.nan))


def _woodruff(incomes: Incomes, level: float, error: float) -> float:
    """Turn the error of the share below a quantile into its own, by Woodruff's (1952) interval."""
    if not error > 0:  # no row lies above it, so the sample cannot say how far off it is
        return error if np.ptp(incomes.values) == 0 else np.nan
    ends = np.clip([level - _Z * error, level + _Z * error], 0, 1)
    return float(error * np.ptp(incomes.quantiles(ends)) / np.ptp(ends))
