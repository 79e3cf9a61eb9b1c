"""Hand a model to `pm.sample`, which compiles it."""

import inspect
import time
from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
from pymc.step_methods.hmc.base_hmc import BaseHMC

from ...runtime.progress import announce, is_shown
from .. import storage
from ..density import Density
from ..geometry.whitening import WHITENED, Whitening, whitened_model
from ..storage import Trace
from .taped import NUTS_OPTIONS

# PyMC 6 prefers nutpie, which would ignore these arguments of `pm.sample`.
_IGNORED_BY_NUTPIE = {
    "compute_convergence_checks",
    "idata_kwargs",
    "jitter_max_retries",
    "keep_warning_stat",
    "mp_ctx",
}


def sample_own_variables(model: pm.Model, draws: int, arguments: Mapping[str, Any]) -> Trace:
    """Sample the model as it is. nutpie would lose some dtypes and names, so it is no default."""
    idata = _compile_and_sample(model, draws, arguments, needs_pymcs_nuts=True)
    if hasattr(idata, "posterior"):
        storage.complete_statistics(idata)
    return idata


def sample_whitened(
    density: Density,
    whitening: Whitening,
    names: Sequence[str],
    draws: int,
    arguments: Mapping[str, Any],
) -> Trace:
    """Sample z, and give the user's variables their own dimensions and dtypes afterward."""
    inner = whitened_model(density, whitening, names)
    idata = _compile_and_sample(inner, draws, arguments, _needs_pymcs_nuts(arguments))
    for prefix in "", "warmup_":
        found = storage.dataset(idata, f"{prefix}posterior")
        if WHITENED in found:
            variables = {x: found[x].values.astype(density.model[x].dtype) for x in names}
            statistics = storage.dataset(idata, f"{prefix}sample_stats").assign_attrs(found.attrs)
            storage.add_draws(idata, prefix, density.model, variables, statistics)
    return idata


def _compile_and_sample(
    model: pm.Model, draws: int, arguments: Mapping[str, Any], needs_pymcs_nuts: bool
) -> Trace:
    if is_shown(arguments):
        announce("Compiling the model, which can take half a minute.")
    if arguments.get("nuts_sampler") is None and needs_pymcs_nuts:
        arguments = {**arguments, "nuts_sampler": "pymc"}
    started = time.perf_counter()
    idata = pm.sample(draws, model=model, **arguments)
    if hasattr(idata, "posterior"):
        measured = {"sampling_time": time.perf_counter() - started}
        storage.complete_attributes(idata, measured | {"tuning_steps": arguments.get("tune") or 0})
    return idata


def _needs_pymcs_nuts(arguments: Mapping[str, Any]) -> bool:
    """Tell whether nutpie would ignore or refuse an argument that PyMC's own NUTS takes."""
    options = {*inspect.signature(BaseHMC).parameters, *inspect.signature(pm.NUTS).parameters}
    beside_nuts = options - inspect.signature(pm.sample).parameters.keys() - {"target_accept"}
    return (
        any(arguments.get(name) for name in _IGNORED_BY_NUTPIE)
        or bool(arguments.keys() & beside_nuts)
        or bool((arguments.get("nuts") or {}).keys() & (options - NUTS_OPTIONS))
    )
