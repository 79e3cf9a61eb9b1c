"""Write to ArviZ's objects, which are an InferenceData under PyMC 5 and a DataTree under 6."""

import warnings
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from typing import Any, TypeAlias

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.traversal import ancestors

from ..data.inputs import storable
from .nodes import Node

Trace: TypeAlias = Any  # the two classes share no base
Coords: TypeAlias = dict[str, np.ndarray]
GROUP = "tilting"

_SAMPLED_BY = "sampled_by"
_FORMAT, _FORMAT_VERSION = "pymc_retel_format", 3


def mark_as_ours(idata: Trace) -> None:
    """Note that `sample` made these draws, and in which format."""
    idata.posterior.attrs.update({_SAMPLED_BY: "pymc_retel", _FORMAT: _FORMAT_VERSION})


def format_version(idata: Trace) -> int | None:
    """Return the format in which `sample` wrote these draws, or None if it did not."""
    attrs = getattr(getattr(idata, "posterior", None), "attrs", {})
    return int(attrs.get(_FORMAT, 2)) if _SAMPLED_BY in attrs else None  # 2 gave no number


def store(
    idata: Trace,
    model: pm.Model,
    node: Node,
    results: dict[str, np.ndarray],
    even: np.ndarray | None,
    sample_coords: Coords,
    log_likelihood: bool,
) -> None:
    """Add a node's results, whose first axis runs over chains and draws."""
    name = node.name
    shape = results["status"].shape[1:]
    named = model.named_vars_to_dims.get(node.potential.name, ())
    is_whole_potential = results["potential"].shape[1:] == shape
    dims = _dims(name, named if is_whole_potential else (), len(shape))
    coords = {dim: storable(x) for dim, x in model.coords.items() if x is not None and dim in named}
    if node.labels is not None and dims[-1] in coords:
        coords[dims[-1]] = _group_coords(node, dims[-1], coords[dims[-1]])

    labelled = partial(_labelled, coords=coords, sample_coords=sample_coords)
    by_group = "auxiliary_probability", "effective_rows", "status"
    arrays = {f"{name}_{key}": labelled(results[key], dims) for key in by_group}
    arrays[f"{name}_multiplier"] = labelled(results["multiplier"], [*dims, f"{name}_moment"])
    if "probabilities" in results:
        probabilities = results["probabilities"]
        row_dim = _row_dim(model, node, probabilities.shape[-1], dims)
        batch_dims = dims[: probabilities.ndim - 2]
        array = labelled(probabilities, [*batch_dims, row_dim])
        arrays[f"{name}_probabilities"] = _with_row_labels(array, model, node, even)
    update(idata, GROUP, arrays, stale=[f"{name}_probabilities"])

    if log_likelihood:
        value = results["potential"]
        store_log_likelihood(idata, model, node.potential.name, value, sample_coords, coords)


def store_log_likelihood(
    idata: Trace,
    model: pm.Model,
    name: str,
    values: np.ndarray,
    sample_coords: Coords,
    coords: Coords | None = None,
) -> None:
    """Add a Potential's values, whose first axis runs over chains and draws."""
    dims = _dims(name, model.named_vars_to_dims.get(name, ()), values.ndim - 1)
    if not dims:  # ArviZ needs an axis of observations
        values = values[:, None]
        dims = [f"{name}_group"]
    update(idata, "log_likelihood", {name: _labelled(values, dims, coords or {}, sample_coords)})


def _labelled(
    values: np.ndarray, dims: list[str], coords: Coords, sample_coords: Coords
) -> xr.DataArray:
    values = values.reshape(*map(len, sample_coords.values()), *values.shape[1:])
    sizes = zip(dims, values.shape[2:], strict=True)
    own = {dim: coords.get(dim, np.arange(size)) for dim, size in sizes}
    return xr.DataArray(values, sample_coords | own, [*sample_coords, *dims])


def _with_row_labels(
    array: xr.DataArray, model: pm.Model, node: Node, even: np.ndarray | None
) -> xr.DataArray:
    """Label the last axis by the design's units, or the model's coords, or the data's index."""
    dim = array.dims[-1]
    units = node.record.units
    labels = units.labels if units else model.coords.get(dim)
    index = node.record.index
    coords = {f"{node.name}_even": (dim, even)}
    if labels is not None:
        coords[dim] = (dim, storable(labels))
    elif index is not None and len(index) == array.shape[-1]:
        coords[f"{node.name}_label"] = (dim, storable(index))
    return array.assign_coords(coords).assign_attrs(unit=units.noun if units else "row")


def add_observed_log_likelihood(idata: Trace, model: pm.Model) -> None:
    """Add the observed variables' terms, which PyMC cannot add to a group that exists."""
    present = dataset(idata, "log_likelihood").data_vars
    missing = [x.name for x in model.observed_RVs if x.name not in present]
    if missing:
        computed = pm.compute_log_likelihood(
            idata, var_names=missing, extend_inferencedata=False, model=model, progressbar=False
        )
        update(idata, "log_likelihood", {name: computed[name] for name in missing})


def add_log_prior(idata: Trace, model: pm.Model) -> None:
    computed = pm.stats.compute_log_prior(
        idata, extend_inferencedata=False, model=model, progressbar=False
    )
    update(idata, "log_prior", {x.name: computed[x.name] for x in model.free_RVs})


def add_data(idata: Trace, model: pm.Model, given: pm.Model) -> None:
    """Add the groups in which `pm.sample` keeps the data of the model that was `given`."""
    groups = {"observed_data": find_observations(given), "constant_data": find_constants(given)}
    for group, found in groups.items():
        arrays = {}
        for name, values in found.items():
            dims = _dims(name, model.named_vars_to_dims.get(name, ()), np.ndim(values))
            arrays[name] = xr.DataArray(values, _own_coords(model, dims), dims)
        if arrays or isinstance(idata, xr.DataTree):  # PyMC 6 keeps empty groups
            update(idata, group, arrays)


def new_trace() -> Trace:
    return az.InferenceData() if pm.__version__.startswith("5.") else xr.DataTree()


def add_draws(
    idata: Trace,
    prefix: str,
    model: pm.Model,
    variables: Mapping[str, np.ndarray],
    statistics: xr.Dataset,
) -> None:
    """Add the posterior, or with a prefix the warm-up, and the sampler's statistics."""
    coords = {dim: statistics[dim].values for dim in ("chain", "draw")}
    arrays = {}
    for name, values in variables.items():
        dims = _dims(name, model.named_vars_to_dims.get(name, ()), values.ndim - 2)
        coords |= {dim: np.arange(size) for dim, size in zip(dims, values.shape[2:], strict=True)}
        coords |= _own_coords(model, dims)
        arrays[name] = ["chain", "draw", *dims], values
    _set(idata, f"{prefix}posterior", xr.Dataset(arrays, coords, dict(statistics.attrs)))
    _set(idata, f"{prefix}sample_stats", completed(statistics))


def complete_statistics(idata: Trace) -> None:
    """Add the statistics that only the other NUTS records."""
    for group in "sample_stats", "warmup_sample_stats":
        if group in idata:
            _set(idata, group, completed(dataset(idata, group)))


def complete_attributes(idata: Trace, measured: Mapping[str, float]) -> None:
    """Give the draws and their statistics the attributes that PyMC's own NUTS does."""
    usual = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_retel",
        "inference_library_version": version("pymc-retel"),
        "arviz_version": az.__version__,
        **measured,
    }
    for group in "posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats":
        if group in idata:
            attrs = idata[group].attrs
            attrs.update(usual | dict(idata["posterior"].attrs) | dict(attrs))


def drop(idata: Trace, names: Sequence[str]) -> None:
    for group in "posterior", "warmup_posterior":
        if names and group in idata:
            update(idata, group, {}, names)


def _dims(name: str, named: Sequence[str | None], ndim: int) -> list[str]:
    given = dict(enumerate(named))
    return [given.get(k) or f"{name}_dim_{k}" for k in range(ndim)]


def _own_coords(model: pm.Model, dims: Sequence[str | None]) -> Coords:
    """Keep the user's own labels, such as dates, as `pm.sample` does."""
    given = {dim: list(x) for dim, x in model.coords.items() if x is not None and dim in dims}
    return {dim: pd.Index(x, tupleize_cols=False).to_numpy() for dim, x in given.items()}


def _group_coords(node: Node, dim: str, coords: np.ndarray) -> np.ndarray:
    """Label the groups as they are today, which `pm.set_data` may have changed."""
    now = storable(node.labels).tolist()
    built = storable(node.record.labels).tolist()
    if set(coords) in (set(now), set(built)):
        return storable(now)
    if now == built or len(now) == len(coords) != len(built):  # the user's own names for them
        return coords
    raise ValueError(
        f"The `groups` of '{node.name}' have changed, so the coords of '{dim}' may no longer name "
        f"them. Call `model.set_dim('{dim}', {len(now)}, labels)` with the groups' own labels."
    )


def _row_dim(model: pm.Model, node: Node, n: int, taken: list[str]) -> str:
    """Name the rows' axis after the data behind the moments, if that leaves no doubt."""
    if node.record.units:
        return f"{node.name}_{node.record.units.noun.split()[-1]}"
    candidates = {
        dim
        for x in ancestors([node.arguments.moments])
        for dim in model.named_vars_to_dims.get(x.name, ())
        if dim and dim not in taken and model.dim_lengths[dim].eval(mode="FAST_COMPILE") == n
    }
    return candidates.pop() if len(candidates) == 1 else f"{node.name}_row"


def update(
    idata: Trace, group: str, arrays: Mapping[str, xr.DataArray], stale: Sequence[str] = ()
) -> None:
    """Add to a group, keeping what others put there unless it covers other draws."""
    old = dataset(idata, group)
    draws = {x.sizes.get("draw") for x in arrays.values()} or {old.sizes.get("draw")}
    kept = {
        name: x
        for name, x in old.data_vars.items()
        if name not in (*stale, *arrays) and x.sizes.get("draw") in {*draws, None}
    }
    _set(idata, group, xr.Dataset(kept | dict(arrays), attrs=old.attrs))


def dataset(idata: Trace, group: str) -> xr.Dataset:
    """Return a group, which is empty if it is missing."""
    found = idata[group] if group in idata else xr.Dataset()
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def _set(idata: Trace, group: str, contents: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata[group] = contents
    elif group in idata:
        setattr(idata, group, contents)
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
            idata.add_groups({group: contents})


# Give NUTS's statistics both PyMC's and nutpie's names, so that a program can read either.

# PyMC's name, nutpie's, and their dtypes.
_SYNONYMS: list[dict[str, type]] = [
    {"acceptance_rate": float, "mean_tree_accept": float},
    {"lp": float, "logp": float},
    {"reached_max_treedepth": bool, "maxdepth_reached": bool},
    {"tree_depth": np.int64, "depth": np.uint64},
]
CLOCKS = "perf_counter_start", "perf_counter_diff", "process_time_diff"
_OTHERS = "largest_eigval", "smallest_eigval", "max_energy_error", *CLOCKS


def completed(found: xr.Dataset) -> xr.Dataset:
    """Add what the other NUTS would have recorded as well. What was not measured is NaN."""
    if "diverging" not in found or found["diverging"].ndim != 2:
        return found
    added = {"divergences": found["diverging"].values.cumsum(axis=1)}
    added |= dict.fromkeys(_OTHERS, np.full(found["diverging"].shape, np.nan))
    for synonyms in _SYNONYMS:
        for known in synonyms.keys() & found.keys():
            added |= {name: found[known].values.astype(dtype) for name, dtype in synonyms.items()}
    added = {name: x for name, x in added.items() if name not in found and x.ndim == 2}
    if "divergence_message" in found:  # it has None for no message, which files cannot hold
        messages = found["divergence_message"].values
        added["divergence_message"] = np.where(pd.isna(messages), "", messages)
    return found.assign({name: (["chain", "draw"], values) for name, values in added.items()})
