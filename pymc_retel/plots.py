"""Plots of a likelihood and of the rows' weights."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from .likelihoods.empirical import EL
from .likelihoods.retel import RETEL
from .likelihoods.tilted import ETEL
from .posterior.storage import GROUP

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_log_ratio(
    moments: Callable[[float], Any],
    grid: Any,
    methods: Sequence[Any] | Mapping[str, Any] = (RETEL, ETEL, EL),
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot log ratios along a parameter, shading where zero is outside the hull.

    Parameters
    ----------
    moments : callable
        Maps a parameter value to an (n,) or (n, p) array.
    grid : array_like
        The parameter values.
    methods : sequence or mapping, default (RETEL, ETEL, EL)
        Likelihood classes. To set options, map labels to functions such as
        ``functools.partial(pr.RETEL.solve, tau=5)``.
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
    grid = np.asarray(grid, dtype=float)
    if grid.ndim != 1 or len(grid) < 2:
        raise ValueError("`grid` must list at least two parameter values, as np.linspace does.")
    grid = np.sort(grid)
    batch = np.stack([np.asarray(moments(theta), dtype=float) for theta in grid])
    batch = batch.reshape(*batch.shape[:2], -1)
    if not isinstance(methods, Mapping):
        methods = {method.__name__: method for method in methods}
    solvers: list[Any] = [getattr(method, "solve", method) for method in methods.values()]
    ax = _axes(ax)
    curves = np.array([f(batch).log_ratio.reshape(len(grid), -1).sum(axis=1) for f in solvers])
    for label, curve, style in zip(methods, curves, cycle(["-", "--", "-.", ":"])):
        ax.plot(grid, curve, style, label=label)
    if (outside := np.isneginf(ETEL.solve(batch).log_ratio)).any():
        shading: dict[str, Any] = {"color": "0.9", "transform": ax.get_xaxis_transform()}
        ax.fill_between(grid, 0, 1, outside.tolist(), label="outside the hull", **shading)
    if (finite := curves[np.isfinite(curves)]).size > 1:
        # ETEL plunges at the hull's edge, which would flatten all the other curves.
        depth = min(np.ptp(finite), 20.0) or 1.0
        ax.set_ylim(finite.max() - 1.05 * depth, finite.max() + 0.05 * depth)
    ax.set(xlabel="θ", ylabel="log ratio", xlim=(grid[0], grid[-1]))
    ax.legend()
    return ax


def plot_weights(idata: Any, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each row's posterior probability: its median and 90% interval.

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
    array([0.2, 0.8])
    """
    stored = idata[GROUP].data_vars if GROUP in idata else {}
    nodes = [key.removesuffix("_probabilities") for key in stored if key.endswith("_probabilities")]
    if not nodes:
        raise ValueError("`idata` has no row probabilities. Call `pr.diagnose(idata)` first.")
    if name is None and len(nodes) == 1:
        name = nodes[0]
    if name not in nodes:
        raise ValueError(f"Choose a node with `name`: one of {nodes}.")
    draws = stored[f"{name}_probabilities"]
    if draws.ndim != 3:
        raise ValueError(f"'{name}' is a batch. Select one member first, with `idata.sel(...)`.")
    low, median, high = draws.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).values
    ax, rows = _axes(ax), np.arange(len(median))
    ax.vlines(rows, low, high, alpha=0.5)
    ax.plot(rows, median, ".")
    if len(rows) <= 60:
        ax.set_xticks(rows, draws[draws.dims[-1]].values, rotation=90, fontsize="small")
    ax.set(xlabel="row", ylabel="probability", ylim=(0, None))
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot  # importing it chooses a backend

        ax = pyplot.subplots(layout="constrained")[1]
    return ax
