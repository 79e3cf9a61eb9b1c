"""Residuals, and a check of what the model does assume: that their mean is zero everywhere."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from ..data.groupings import Groups
from .plots import as_text, shortened
from .prediction import Averages, Prediction, means
from .tables import is_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FIT = "fitted value"
_BINS = 10
_LEAST_IN_A_BIN = 10  # rows, with which a bin's standard error is roughly known
_DRAWS = 400  # they find a mean to a twentieth of its sd
_FALSE_ALARMS = 0.05  # the chance that a panel of a true model flags anything
_PANELS_IN_A_ROW = 3
_MOST_NAMED = 5  # flagged areas; more names would overlap
_MOST_TICKS = 12


def residuals(prediction: Prediction) -> pd.DataFrame:
    """Return each row's fitted value and residual, on the scale that the model is fitted on."""
    analysis = prediction.analysis
    rows, y = analysis.frame.rows, analysis.response.y
    prediction = replace(prediction, draws=prediction.draws.thinned(_DRAWS))
    inverse_link = analysis.response.family.link.inverse
    fitted = means(analysis, prediction.request(rows), inverse_link=inverse_link).mean(axis=0)
    level = analysis.response.quantile
    residual = y - fitted if level is None else level - (y < fitted)
    columns = {"observed": y, "fitted": fitted, "residual": residual}
    return pd.DataFrame(columns, rows.index[rows.kept])


def residual_means(prediction: Prediction) -> pd.DataFrame:
    """Average the residuals along each covariate and in each area, and flag what is not zero."""
    analysis = prediction.analysis
    found = residuals(prediction)
    table = analysis.frame.table[analysis.frame.rows.kept]
    # With instruments, the residuals owe nothing to those, but do to the endogenous terms.
    endogenous = analysis.fixed.endogenous_codes
    codes = [*analysis.covariate_codes, *analysis.fixed.instrument_codes]
    exogenous = [x for x in codes if x not in endogenous]
    columns = {} if endogenous else {FIT: found["fitted"]}
    columns |= {name: table[name] for name in analysis.frame.columns_of(exogenous)}
    residual = found["residual"].to_numpy()
    panels = {name: _along(prediction, x, residual) for name, x in columns.items()}
    for groups in {term.name: term.groups for term in analysis.pooled}.values():
        panels[f"each {groups.name}"] = _in_areas(prediction, groups, found)

    for panel in panels.values():
        limit = stats.t.isf(_FALSE_ALARMS / 2 / len(panel), panel.pop("df"))
        panel["flagged"] = abs(panel["mean"]) > limit * panel["se"]
    return pd.concat(panels, names=["along", None]).droplevel(1)


def _along(prediction: Prediction, column: pd.Series, residual: np.ndarray) -> pd.DataFrame:
    """Average the residuals in each level of a column, or in bins of equal size."""
    column = column.reset_index(drop=True)
    bins = int(np.clip(len(column) // _LEAST_IN_A_BIN, 2, _BINS))
    is_ordered = is_number(column) or pd.api.types.is_datetime64_any_dtype(column)
    if is_ordered and column.nunique() > _BINS:
        ranks = column.rank(pct=True, na_option="bottom").to_numpy(float)
        codes = pd.factorize(np.ceil(ranks * bins), sort=True)[0]
        labels = pd.Index(column.groupby(codes).median())
    else:
        codes, labels = pd.factorize(column, sort=True, use_na_sentinel=False)
    return _means(prediction, codes, labels, residual)


def _means(
    prediction: Prediction, codes: np.ndarray, labels: pd.Index, residual: np.ndarray
) -> pd.DataFrame:
    """Return the groups' sizes and weighted means, with the design's standard errors."""
    response = prediction.analysis.response
    weights = response.population_weights
    if response.standard_errors is not None and response.standard_errors_df is None:
        weights = response.standard_errors**-2.0
    levels = pd.MultiIndex.from_arrays([np.arange(codes.max() + 1)])
    averages = Averages(prediction.analysis, Groups("", [], levels, codes, weights), sampled=True)
    n = np.bincount(codes, response.counted)
    # The residuals are taken around zero, so that a bin whose rows all agree has an error too.
    variances = averages.variances(averages.matrix.multiply(residual).tocsr())
    around_mean = averages.variances(averages.pulls(residual)) * n / np.maximum(n - 1, 1)
    if response.family.name == "gaussian" and prediction.analysis.response.quantile is None:
        variances = np.where(n >= _LEAST_IN_A_BIN, around_mean, variances)
    columns = {
        "group": pd.Series(list(labels), dtype=object),
        "n": n.astype(int),
        "mean": averages.matrix @ residual,
        "se": np.sqrt(variances),
    }
    return pd.DataFrame(columns | {"df": np.maximum(n - 1, 1)})


def _in_areas(prediction: Prediction, groups: Groups, own: pd.DataFrame) -> pd.DataFrame:
    """Set each area against the fit without pooled effects, which would hide an odd one."""
    response = prediction.analysis.response
    typical = residuals(replace(prediction, groups="typical"))["residual"].to_numpy()
    panel = _means(prediction, groups.codes, groups.labels, typical)
    if response.standard_errors is not None:
        noise = np.bincount(groups.codes, (groups.shares * response.standard_errors) ** 2)
    else:
        shape = response.family.variance(own["fitted"].to_numpy()) / response.row_trials
        dispersion = np.average(own["residual"] ** 2 / shape, weights=response.sampling_weights)
        noise = dispersion * np.bincount(groups.codes, groups.shares**2 * shape)

    # The spread between areas is set by the median one, on which an odd area has no hold.
    panel["mean"] -= panel["mean"].median()
    excess = (panel["mean"] / stats.norm.ppf(0.75)) ** 2 - noise
    panel["se"] = np.sqrt(noise + max(excess.median(), 0.0))
    panel["df"] = max(len(panel) / 2, 1)  # a median has about half a mean's efficiency
    return panel


def plot_residuals(prediction: Prediction) -> "Figure":
    """Draw a panel for each set of the residuals' means."""
    from matplotlib import pyplot  # importing it chooses a backend

    analysis = prediction.analysis
    table = residual_means(prediction)
    names = list(table.index.unique("along"))
    count = len(names) + bool(analysis.pooled)
    columns = min(count, _PANELS_IN_A_ROW)
    lines = -(-count // columns)
    figure = pyplot.figure(figsize=(3.8 * columns, 3 * lines), layout="constrained")
    for k, name in enumerate(names):
        _plot_panel(figure.add_subplot(lines, columns, k + 1), name, table.loc[[name]])
    if analysis.pooled:
        _plot_direct(figure.add_subplot(lines, columns, count), prediction)
    scale = as_text(analysis.response.name)
    if analysis.ranked:
        scale = f"normal scores of {scale}"
    figure.suptitle(f"Mean residuals of {scale}, ± 2 standard errors; red is clearly not zero")
    return figure


def _plot_panel(ax: "Axes", name: str, panel: pd.DataFrame) -> None:
    are_areas = name.startswith("each ")
    labels = pd.Index(panel["group"].tolist())
    has_positions = labels.dtype.kind in "fiM" and not are_areas
    x = labels.to_numpy() if has_positions else np.arange(len(panel))
    ax.axhline(0, color="0.6", linewidth=1)
    style = {"markersize": 2, "elinewidth": 0.4} if len(panel) > 2 * _BINS else {"markersize": 4}
    for flagged, color in (False, "C0"), (True, "C3"):
        own = (panel["flagged"] == flagged).to_numpy()
        ax.errorbar(x[own], panel["mean"][own], 2 * panel["se"][own], fmt="o", color=color, **style)
    names = shortened(list(map(str, labels)))
    if not has_positions and len(panel) <= _MOST_TICKS:
        ax.set_xticks(x, names, rotation=30, ha="right", fontsize="small")
    elif not has_positions:
        ax.set_xticks([])
        oddness = (abs(panel["mean"]) / panel["se"] * panel["flagged"]).fillna(0).to_numpy()
        for k in np.argsort(-oddness)[: min(panel["flagged"].sum(), _MOST_NAMED)]:
            ax.annotate(f" {names[k]}", (x[k], panel["mean"].iloc[k]), fontsize="small")
    ax.set_xlabel(as_text(f"{name}, without pooled effects" if are_areas else name))


def _plot_direct(ax: "Axes", prediction: Prediction) -> None:
    analysis = prediction.analysis
    groups = replace(analysis.mean.areas, weights=analysis.response.population_weights)
    found = residuals(prediction)
    sampled = groups.sizes > 0
    pooled, direct = (groups.means(found[x].to_numpy())[sampled] for x in ("fitted", "observed"))
    ax.plot(pooled, direct, "o", markersize=3)
    ax.axline((pooled.mean(), pooled.mean()), slope=1, color="0.6", linewidth=1)
    ax.set(xlabel=f"the model's mean of each {groups.name}", ylabel="direct estimate")
