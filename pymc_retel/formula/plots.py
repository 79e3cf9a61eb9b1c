"""Plots of a fitted model: its areas, and its mean along a covariate."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse, stats

from ..data.groupings import Groups
from .analysis import Analysis
from .effects import Scenarios
from .prediction import Averages, Prediction, unestimable_rows, without_unestimable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED_AREAS = 60  # more labels than that overlap
_LONGEST_LABEL = 28  # characters
_APART = 0.17  # how far to each side of its place an area's two estimates stand
_MARGIN = 0.08  # of the estimates' range; the direct intervals of tiny areas may run out of view
_GRID = 40
_AVERAGED_ROWS = 2000  # more would take long, and hardly move the curve


def plot_areas(
    prediction: Prediction, group: str | None, level: float, ax: "Axes | None"
) -> "Axes":
    """Plot each area's pooled mean beside its direct one."""
    analysis = prediction.analysis
    response = analysis.response
    groups = replace(_grouping(analysis, group), weights=response.population_weights)
    areas = Averages(analysis, groups, sampled=True)
    pooled = prediction.means(prediction.request(analysis.frame.rows), areas.matrix)
    low, median, high = np.quantile(pooled, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    direct = groups.means(analysis.predicted_response)
    margins = _direct_margins(areas, level)

    sizes = np.bincount(groups.codes, response.trials)
    known_errors = response.standard_errors is not None
    order = np.argsort(-margins if known_errors else sizes, kind="stable")
    if len(order) > _NAMED_AREAS:  # without names, only a sorted line can be read
        order = np.argsort(median)
    order = order[groups.sizes[order] > 0]
    places = np.arange(len(order))
    named = len(order) <= _NAMED_AREAS

    ax = axes_or_new(ax, figsize=(9, 5.5))
    crosses: dict[str, Any] = {"fmt": "x", "label": "direct"}
    if named:
        style: dict[str, Any] = {"markersize": 4, "elinewidth": 1}
        ax.errorbar(places - _APART, direct[order], margins[order], color="0.6", **crosses, **style)
    else:  # the direct intervals would hide everything else
        style = {"markersize": 1.5, "elinewidth": 0.4}
        ax.errorbar(places, direct[order], color="0.4", markersize=2.5, mew=0.5, **crosses)
    arms = np.array([median - low, high - median])[:, order]
    ax.errorbar(places + _APART, median[order], arms, fmt="o", color="C0", label="pooled", **style)

    shown = np.r_[direct[order], low[order], high[order]]
    ax.set_ylim(shown.min() - _MARGIN * np.ptp(shown), shown.max() + _MARGIN * np.ptp(shown))
    ticks = places if named else np.linspace(0, len(order) - 1, 10).astype(int)
    counts = ["" if known_errors else f" ({sizes[g]:g})" for g in order]
    names = shortened([str(groups.labels[order[k]]) for k in ticks])
    labels = [name + counts[k] for name, k in zip(names, ticks, strict=True)]
    ax.set_xticks(ticks, labels, rotation=90, fontsize="small")
    if not named:
        ordering = f"by pooled mean, with {len(ticks)} of {len(order)} named"
    elif known_errors:
        ordering = "from the least to the most precise"
    else:
        ordering = "by sample size (in brackets)"
    ax.set_xlabel(as_text(f"{groups.name}, {ordering}"))
    ax.set_ylabel(as_text(f"Mean of {response.name}, with {100 * level:g}% intervals"))
    ax.legend()
    return ax


def as_text(label: object) -> str:
    """Keep Matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")


def shortened(labels: list[str]) -> list[str]:
    """Cut long labels, and first what they all begin with, so that they leave room for the plot."""
    if max(map(len, labels)) <= _LONGEST_LABEL:
        return list(map(as_text, labels))
    words = [x.split(" ") for x in labels]
    shared = 0
    while all(len(x) > shared + 1 and x[shared] == words[0][shared] for x in words):
        shared += 1
    if shared:
        labels = ["…" + " ".join(x[shared:]) for x in words]
    half = _LONGEST_LABEL // 2
    cut = [x if len(x) <= _LONGEST_LABEL else f"{x[:half]}…{x[1 - half :]}" for x in labels]
    return list(map(as_text, cut))


def _grouping(analysis: Analysis, name: str | None) -> Groups:
    groupings = {term.name: term.groups for term in analysis.pooled}
    if not groupings:
        raise ValueError("The model has no areas to plot. Add pooled effects, as in (1 | area).")
    if name is None:
        return max(groupings.values(), key=len)
    if name not in groupings:
        raise ValueError(f"The model does not pool by '{name}', but by {', '.join(groupings)}.")
    return groupings[name]


def _direct_margins(areas: Averages, level: float) -> np.ndarray:
    """Return half of each area's own interval. An error that needs no spread counts as known."""
    count = areas.unit_counts
    is_estimated = (count > 1) & (areas.analysis.response.standard_errors is None)
    quantiles = stats.t.ppf((1 + level) / 2, np.where(is_estimated, count - 1, np.inf))
    return quantiles * areas.direct_errors(areas.analysis.predicted_response)


def plot_mean(scenarios: Scenarios, level: float, ax: "Axes | None") -> "Axes":
    """Plot the mean over the rows, as one column moves through its range."""
    prediction = scenarios.prediction
    analysis = prediction.analysis
    weights = analysis.response.population_weights
    chosen = np.random.default_rng(0).permutation(len(weights)) < _AVERAGED_ROWS
    scenarios = replace(scenarios, rows=scenarios.rows.only(chosen))
    averager = sparse.csr_array(weights[None, chosen] / weights[chosen].sum())

    levels = scenarios.levels()
    fitted = scenarios.fitted_values
    grid = np.linspace(fitted.min(), fitted.max(), _GRID) if levels is None else levels
    requests = [scenarios.request(x, same_groups=levels is None) for x in grid]
    curves = np.hstack([prediction.means(x, averager) for x in requests])
    unknown = np.hstack([averager @ unestimable_rows(analysis, x) > 0 for x in requests])
    curves = without_unestimable(analysis, curves, unknown)
    low, median, high = np.quantile(curves, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)

    ax = axes_or_new(ax)
    interval = f"{100 * level:g}% interval"
    if levels is None:
        ax.plot(grid, median, label="posterior median")
        ax.fill_between(grid, low, high, alpha=0.25, linewidth=0, label=interval)
    else:
        arms = np.array([median - low, high - median])
        names = list(map(as_text, levels))
        ax.errorbar(names, median, arms, fmt="o", label=f"median and {interval}")
        ax.margins(x=0.2)
    ax.set(xlabel=as_text(scenarios.column), ylabel=as_text(f"Predicted {analysis.response.name}"))
    ax.legend()
    return ax


def axes_or_new(ax: "Axes | None", figsize: tuple[float, float] | None = None) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot  # importing it chooses a backend

    return pyplot.subplots(figsize=figsize, layout="constrained")[1]
