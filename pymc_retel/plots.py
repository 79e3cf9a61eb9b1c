"""Plots of a likelihood and of the rows' weights."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ._runtime import shows_progress
from .data.designs import Design
from .data.inputs import Values, as_array, common_rows, rows_first
from .formula.plots import axes_or_new
from .likelihoods.auxiliary import Normal
from .likelihoods.base import Likelihood
from .likelihoods.relatives import EL, ETEL
from .likelihoods.retel import RETEL
from .posterior.storage import GROUP, Trace
from .solver.problem import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Solver: TypeAlias = type[Likelihood] | Callable[..., Solution]

_DEPTH = 20.0  # ETEL plunges at the hull's edge, which would flatten all the other curves
_LABELLED = 5  # outlying rows, at most
_LABEL_STYLE: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": "small"}


@shows_progress("Evaluating the likelihood")
def plot_log_ratio(
    moments: Callable[[float], Values],
    grid: ArrayLike,
    methods: Sequence[Solver] | Mapping[str, Solver] = (RETEL, ETEL, EL),
    *,
    design: Design | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot log ratios along a parameter, shading where zero is outside the hull.

    The legend says so when a curve lies wholly below the view.

    Parameters
    ----------
    moments : callable
        Maps a parameter value to an (n,) or (n, p) array.
    grid : array_like
        The parameter values.
    methods : sequence or mapping, default (RETEL, ETEL, EL)
        Likelihood classes. To set options, map labels to functions such as
        ``functools.partial(pr.RETEL.solve, tau=5)``.
    design : optional
        As for `RETEL`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> y = np.array([1.2, 0.4, 3.1, 2.2, 0.9])
    >>> ax = pr.plot_log_ratio(lambda theta: y - theta, np.linspace(0, 4), ax=Figure().subplots())
    >>> [line.get_label() for line in ax.lines]
    ['RETEL', 'ETEL', 'EL']
    """
    grid = as_array("grid", grid)
    if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all():
        raise ValueError("`grid` must list at least two parameter values, as np.linspace does.")
    grid = np.sort(grid)
    if not isinstance(methods, Mapping):
        methods = {method.__name__: method for method in methods}
    solvers: list[Callable[..., Solution]] = [
        getattr(method, "solve", method) for method in methods.values()
    ]
    given = {} if design is None else {"design": design}
    # The hull is that of the rows which the first method sees.
    options = getattr(solvers[0], "keywords", {}) | given
    layout: dict[str, Any] = {
        key: options[key] for key in ("weights", "groups", "design") if key in options
    }
    rows = layout.get("weights"), layout.get("groups")
    common_rows(moments=moments(grid[0]), weights=rows[0], groups=rows[1])
    batch = np.stack([as_array("moments", rows_first(moments(theta), *rows)) for theta in grid])
    batch = batch.reshape(*batch.shape[:2], -1)
    # This raises on bad input, unlike a batch.
    RETEL.solve(batch[0], auxiliary=Normal(cov=1.0), **layout)

    def total(solution: Solution) -> np.ndarray:
        return np.reshape(solution.log_ratio, (len(batch), -1)).sum(axis=1)

    ax, curves = axes_or_new(ax), np.array([total(solve(batch, **given)) for solve in solvers])
    finite = curves[np.isfinite(curves)] if np.isfinite(curves).any() else np.zeros(1)
    depth = min(np.ptp(finite), _DEPTH) or 1.0
    bottom, top = finite.max() - 1.05 * depth, finite.max() + 0.05 * depth
    for label, curve, style in zip(methods, curves, cycle(["-", "--", "-.", ":"])):
        highest = np.nanmax(np.append(curve, -np.inf))
        note = "−∞ throughout" if highest == -np.inf else f"at most {highest:.3g}"
        legend = label if highest > bottom else f"{label} (out of view: {note})"
        ax.plot(grid, curve, style, label=legend)
    if (outside := np.isneginf(total(ETEL.solve(batch, **layout)))).any():
        across = ax.get_xaxis_transform()
        ax.fill_between(
            grid, 0, 1, outside.tolist(), label="outside the hull", color="0.9", transform=across
        )
    ax.set(xlabel="θ", ylabel="log ratio", ylim=(bottom, top), xlim=(grid[0], grid[-1]))
    ax.legend()
    return ax


def plot_weights(idata: Trace, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each row's tilted weight, relative to an even one: its median and 90% interval.

    A row at 2 counts double, and a row at 0.5 counts half. The rows that stray farthest from
    1 are labelled. Under a design, the plot shows clusters, sampling units or blocks.

    Parameters
    ----------
    idata : InferenceData or DataTree
        After `diagnose`.
    name : str, optional
        The node, if there are several.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xarray as xr
    >>> from matplotlib.figure import Figure
    >>> stored = xr.Dataset({"fit_probabilities": (("chain", "draw", "row"), [[[0.2, 0.8]]])})
    >>> pr.plot_weights({"tilting": stored}, ax=Figure().subplots()).lines[0].get_ydata()
    array([0.4, 1.6])
    """
    stored = idata[GROUP].data_vars if GROUP in idata else {}
    nodes = [key.removesuffix("_probabilities") for key in stored if key.endswith("_probabilities")]
    if not nodes:
        raise ValueError("`idata` has no row probabilities. Call `pr.diagnose(idata)` first.")
    if name is None and len(nodes) == 1:
        name = nodes[0]
    if name is None or name not in nodes:
        raise ValueError(f"Choose a node with `name`: one of {nodes}.")
    draws = stored[f"{name}_probabilities"]
    if draws.ndim != 3:
        raise ValueError(f"'{name}' is a batch. Select one member first, with `idata.sel(...)`.")
    even, unit = _even(stored, name), draws.attrs.get("unit", "row")
    labels = draws.coords.get(f"{name}_label", draws[draws.dims[-1]]).values
    rows = np.arange(len(labels)) if even is None else np.flatnonzero(even > 0)
    relative = draws.values[..., rows] / (1.0 if even is None else even[rows])
    low, median, high = np.nanquantile(relative, [0.05, 0.5, 0.95], axis=(0, 1))
    ax = axes_or_new(ax)
    ax.vlines(rows, low, high, alpha=0.5)
    ax.plot(rows, median, ".")
    if even is not None:
        ax.axhline(1, color="0.5", linewidth=0.8, zorder=0)
        reach = np.maximum(high - 1, 1 - low)
        for k in np.argsort(-reach)[:_LABELLED]:
            if reach[k] > 3 * np.median(reach):
                ax.annotate(str(labels[rows[k]]), (rows[k], high[k]), (0, 2), **_LABEL_STYLE)
    if len(labels) <= 60:
        ax.set_xticks(rows, labels[rows], rotation=90, fontsize="small")
    ax.margins(y=0.08)
    ax.set(xlabel=unit, ylabel="probability" if even is None else "weight, relative to even")
    return ax


def _even(stored: Mapping[str, xr.DataArray], name: str) -> np.ndarray | None:
    """Return the rows' probabilities without tilting, unless an older file leaves them unknown."""
    draws, status = stored[f"{name}_probabilities"], stored.get(f"{name}_status")
    if f"{name}_even" in draws.coords:
        return draws[f"{name}_even"].values
    if status is not None and status.ndim > 2:  # it does not say which rows form a group
        return None
    used = np.nanmax(draws.values, axis=(0, 1)) > 0
    return used * np.nanmean(draws.values[..., used])
