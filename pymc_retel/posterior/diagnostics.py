"""What the solver found at each posterior draw, stored beside the draws."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from rich.progress import Progress

from ..ops.arrays import Grouping
from ..ops.base import FIELDS
from ..solver.problem import Problem
from .nodes import Evaluator, Node, Point, find_nodes
from .report import DiagnosticWarning, Report, examine

GROUP = "tilting"
_CHUNK = 100


def diagnose(
    idata: Any,
    model: pm.Model | None = None,
    *,
    probabilities: bool = True,
    progressbar: bool = True,
) -> Report:
    """Add the solver's results to `idata`, and report what looks wrong.

    For a node named ``fit``, the group ``tilting`` gains, per draw, ``fit_multiplier``,
    ``fit_probabilities``, ``fit_auxiliary_probability``, ``fit_effective_rows`` and
    ``fit_status``. The group ``log_likelihood`` gains ``fit``, with one log ratio per
    independent group. Those are not predictive densities: do not rank models by elpd.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling. It is changed in place.
    model : Model, optional
        The default is the enclosing model. It must hold the data that was sampled.
    probabilities : bool, default True
        Whether to store the rows' probabilities, which take draws × rows floats.
    progressbar : bool, default True

    Returns
    -------
    Report

    Warns
    -----
    DiagnosticWarning
        Once for each of the report's findings.

    Examples
    --------
    >>> y = np.array([1.2, 0.4, 3.1, 2.2, 0.9, 1.7])
    >>> with pm.Model():
    ...     fit = pr.RETEL("fit", y - pm.Normal("theta", 0, 10))
    ...     idata = pm.sample(200, chains=1, random_seed=1, progressbar=False)
    ...     report = pr.diagnose(idata, progressbar=False)
    >>> idata["tilting"]["fit_probabilities"].shape, report.findings
    ((1, 200, 6), ())
    """
    model = pm.modelcontext(model)
    nodes = find_nodes(model)
    points, sample_coords = _read_draws(idata, model)
    reports = []
    with Progress(disable=not progressbar, transient=True) as progress:
        for node in nodes:
            evaluate = Evaluator(model, node)
            task = progress.add_task(f"Diagnosing {node.name}", total=len(points))
            results: dict[str, np.ndarray] = {}
            for first in range(0, len(points), _CHUNK):
                for k, point in enumerate(points[first : first + _CHUNK], first):
                    for name, value in _solve_at(evaluate, point, probabilities).items():
                        if k == 0:
                            results[name] = np.empty((len(points), *value.shape), value.dtype)
                        results[name][k] = value
                progress.update(task, completed=k + 1)
            reports.append(examine(evaluate, points, results))
            _store(idata, model, node, results, sample_coords)
    findings = tuple(finding for report in reports for finding in report.findings)
    for finding in findings:
        warnings.warn(finding.message, DiagnosticWarning, stacklevel=2)
    return Report(pd.concat([report.table for report in reports]), findings)


def _read_draws(idata: Any, model: pm.Model) -> tuple[list[Point], dict[str, np.ndarray]]:
    posterior = getattr(idata, "posterior", {})
    if missing := [x.name for x in model.free_RVs if x.name not in posterior]:
        raise ValueError(
            f"`idata` has no posterior draws of {missing}. Pass the result of sampling this "
            "model, with all its free variables kept."
        )
    draws = [
        posterior[x.name].transpose("chain", "draw", ...).values.astype(x.dtype, order="C")
        for x in model.free_RVs
    ]
    points = [[x[(*index, ...)] for x in draws] for index in np.ndindex(draws[0].shape[:2])]
    return points, {dim: posterior[dim].values for dim in ("chain", "draw")}


def _solve_at(evaluate: Evaluator, point: Point, per_row: bool) -> dict[str, np.ndarray]:
    value, inputs = evaluate(point)
    problem, (unscaled, details) = Problem(*inputs[:FIELDS]), evaluate.node.apply.op.solve(*inputs)
    grouping, held = Grouping(problem.codes, problem.groups), details.probabilities
    weights = problem.weights if problem.weights.size else np.ones_like(held)
    with np.errstate(all="ignore"):  # dropped rows and empty groups divide 0 by 0
        squares = grouping.sum(np.where(weights > 0, held**2 / weights, 0.0))
        effective = np.where(squares == 0, 0.0, grouping.sum(held) ** 2 / squares)
        gain = held - weights / grouping.spread(grouping.sum(weights))
    largest_gain = np.zeros_like(effective)
    codes = problem.codes if len(problem.codes) else np.zeros(held.shape[1], int)
    np.fmax.at(largest_gain.T, codes, gain.T)

    # A Potential that the user reshaped or summed tells nothing about the axes.
    shape = value.shape if value.size == effective.size else effective.shape
    batch = shape if grouping.single else shape[:-1]
    results = {
        "log_ratio": np.asarray(value),
        "multiplier": details.multiplier.reshape(*shape, -1),
        "auxiliary_probability": details.auxiliary_probability.reshape(shape),
        "effective_rows": effective.reshape(shape),
        "status": details.status.astype(np.int8).reshape(shape),
        "statistic": -2 * unscaled.reshape(shape),
        "largest_gain": largest_gain.reshape(shape),
    }
    return results | ({"probabilities": held.reshape(*batch, -1)} if per_row else {})


def _store(
    idata: Any, model: pm.Model, node: Node, results: dict[str, np.ndarray], sample_coords: Any
) -> None:
    name, ndim = node.name, results["status"].ndim - 1
    named = model.named_vars_to_dims.get(name, ()) if node.potential.ndim == ndim else ()
    dims = [(named[k] if k < len(named) else None) or f"{name}_dim_{k}" for k in range(ndim)]

    def labelled(values: np.ndarray, dims: list[str]) -> xr.DataArray:
        values = values.reshape(*map(len, sample_coords.values()), *values.shape[1:])
        coords = {
            dim: np.arange(size) if model.coords.get(dim) is None else list(model.coords[dim])
            for dim, size in zip(dims, values.shape[2:], strict=True)
        }
        return xr.DataArray(values, sample_coords | coords, [*sample_coords, *dims])

    arrays = {
        f"{name}_{key}": labelled(results[key], dims)
        for key in ("auxiliary_probability", "effective_rows", "status")
    }
    arrays[f"{name}_multiplier"] = labelled(results["multiplier"], [*dims, f"{name}_moment"])
    if (held := results.get("probabilities")) is not None:
        batch = dims[: held.ndim - 2]
        row_dim = _row_dim(model, node, held.shape[-1], dims)
        arrays[f"{name}_probabilities"] = labelled(held, [*batch, row_dim])
    _update(idata, GROUP, arrays, stale=f"{name}_probabilities")

    log_ratio = results["log_ratio"]
    if log_ratio.ndim == 1:  # ArviZ needs an axis of observations
        log_ratio, dims = log_ratio[:, None], [f"{name}_group"]
    _update(idata, "log_likelihood", {name: labelled(log_ratio, dims[: log_ratio.ndim - 1])}, name)


def _row_dim(model: pm.Model, node: Node, n: int, taken: list[str]) -> str:
    """Name the rows' axis after the data behind the moments, if that leaves no doubt."""
    candidates = {
        dim
        for x in ancestors([node.problem.rows])
        for dim in model.named_vars_to_dims.get(x.name, ())
        if dim and dim not in taken and model.dim_lengths[dim].eval(mode="FAST_COMPILE") == n
    }
    return candidates.pop() if len(candidates) == 1 else f"{node.name}_row"


def _update(idata: Any, group: str, arrays: dict[str, xr.DataArray], stale: str) -> None:
    """Add to a group of an InferenceData or a DataTree, keeping what others put there."""
    old = idata[group] if group in idata else xr.Dataset()
    old = old.to_dataset() if isinstance(old, xr.DataTree) else old
    kept = {name: x for name, x in old.data_vars.items() if name != stale}
    dataset = xr.Dataset(kept | arrays, attrs=old.attrs)
    if isinstance(idata, xr.DataTree):
        idata[group] = dataset
        return
    if group in idata:
        delattr(idata, group)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
        idata.add_groups({group: dataset})
