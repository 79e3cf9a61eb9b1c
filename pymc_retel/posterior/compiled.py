"""Hand a model to `pm.sample`, which compiles it."""

import inspect
from collections.abc import Mapping
from typing import Any

import pymc as pm
from pymc.step_methods.hmc.base_hmc import BaseHMC

from ..runtime.progress import announce, is_shown
from . import storage
from .storage import Trace
from .taped import NUTS_OPTIONS

# PyMC 6 prefers nutpie, which would ignore these arguments of `pm.sample`.
_IGNORED_BY_NUTPIE = {
    "compute_convergence_checks",
    "idata_kwargs",
    "jitter_max_retries",
    "keep_warning_stat",
    "mp_ctx",
}


def compile_and_sample(model: pm.Model, draws: int, arguments: Mapping[str, Any]) -> Trace:
    """Sample, and give the statistics the same names whichever sampler ran."""
    if is_shown(arguments):
        announce("Compiling the model, which can take half a minute.")
    if arguments.get("nuts_sampler") is None and _needs_pymcs_nuts(arguments):
        arguments = {**arguments, "nuts_sampler": "pymc"}
    idata = pm.sample(draws, model=model, **arguments)
    storage.complete_statistics(idata)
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
