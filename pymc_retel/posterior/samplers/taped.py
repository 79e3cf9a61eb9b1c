"""Sample a model's tape, which saves the seconds that `pm.sample` spends compiling."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.util import get_random_generator
from threadpoolctl import threadpool_limits

from ...runtime.progress import is_shown
from ...tape.functions import record
from ...tape.tape import Runner, Tape
from .. import storage
from ..density import Density
from ..geometry.whitening import Whitening, whitened_graph
from ..storage import Trace

_TUNE = 400  # nutpie's own default
_MOST_CORES = 4  # by default, as in `pm.sample`

# The arguments of `pm.sample` that can be honoured here, and those that can at these values.
NUTS_OPTIONS = {"target_accept", "max_treedepth"}
_ANY_VALUE = {"tune", "chains", "cores", "random_seed", "quiet", "discard_tuned_samples"}
_SOME_VALUES = {
    "progressbar": (True, False),
    "nuts_sampler": ("nutpie",),
    "init": ("auto",),
    "blas_cores": ("auto",),
    "compute_convergence_checks": (True, False),
    "idata_kwargs": ({}, {"log_likelihood": True}, {"log_likelihood": False}),
    "return_inferencedata": (True,),
}


class Settings(NamedTuple):
    """`pm.sample`'s arguments, with its defaults filled in."""

    draws: int
    tune: int
    chains: int
    cores: int
    seed: int
    shown: bool
    keeps_warmup: bool
    nuts: dict[str, Any]

    @classmethod
    def of(cls, draws: int, arguments: Mapping[str, Any], tune: int = _TUNE) -> "Settings":
        """Read arguments of which none is unsupported."""
        given = {**arguments, **(arguments.get("nuts") or {})}
        given = {name: value for name, value in given.items() if value is not None}
        processors = os.cpu_count() or 1
        # PyMC takes half of the processors for real cores, and runs a chain on each.
        chains = max(2, given.get("cores", min(_MOST_CORES, processors // 2)))
        settings = cls(
            draws=draws,
            tune=given.get("tune", tune),
            chains=given.get("chains", chains),
            cores=given.get("cores", min(_MOST_CORES, processors)),
            seed=int(get_random_generator(given.get("random_seed")).integers(2**30)),
            shown=is_shown(arguments),
            keeps_warmup=not given.get("discard_tuned_samples", True),
            nuts={name: given[name] for name in NUTS_OPTIONS & given.keys()},
        )
        for name in "tune", "chains", "cores":
            if not getattr(settings, name) > 0:
                raise ValueError(f"`{name}` must be positive, not {getattr(settings, name)}.")
        if not 0 < settings.nuts.get("target_accept", 0.5) < 1:
            raise ValueError("`target_accept` must lie between 0 and 1.")
        return settings


class Chains(NamedTuple):
    """What a sampler returns for the draws, and again for the warm-up if that is kept."""

    z: np.ndarray  # (chains, draws, K)
    statistics: xr.Dataset


Sampler = Callable[[Tape, Settings], list[Chains]]


def unsupported_argument(draws: int, arguments: Mapping[str, Any]) -> str | None:
    """Name an argument that `Settings` cannot hold, if there is one."""
    for name in sorted(arguments.keys() - _ANY_VALUE - NUTS_OPTIONS - {"nuts"}):
        if arguments[name] is not None and arguments[name] not in _SOME_VALUES.get(name, ()):
            return name
    if not (arguments.get("nuts") or {}).keys() <= NUTS_OPTIONS - arguments.keys():
        return "nuts"
    if draws <= 0:
        return "draws"
    return "tune" if arguments.get("tune") == 0 else None


@dataclass(frozen=True)
class TapedModel:
    """The log density of the whitened z, and the model's variables as functions of z."""

    model: pm.Model
    logp: Tape
    names: Sequence[str]
    variables: Tape

    @classmethod
    def of(
        cls, density: Density, whitening: Whitening, names: Sequence[str]
    ) -> "TapedModel | None":
        """Record both, if tapes can hold them."""
        z = pt.vector(shape=whitening.center.shape, dtype="float64")
        logp, *variables = whitened_graph(density, whitening, names, z)
        of_logp = record({z: whitening.center.shape}, [logp])
        of_variables = of_logp and record({z: whitening.center.shape}, variables)
        if of_logp is None or of_variables is None:
            return None
        return cls(density.model, of_logp, names, of_variables)

    def sample(self, sampler: Sampler, settings: Settings) -> Trace:
        """Return what `pm.sample` would."""
        started = time.perf_counter()
        with threadpool_limits(1, "blas"):  # the chains have the cores
            stages = sampler(self.logp, settings)
        attrs = {"sampling_time": time.perf_counter() - started, "tuning_steps": settings.tune}
        idata = storage.new_trace()
        for prefix, (z, statistics) in zip(["", "warmup_"], stages, strict=False):
            storage.add_draws(idata, prefix, self.model, self._variables_at(z), statistics)
        storage.complete_attributes(idata, attrs)
        return idata

    def _variables_at(self, z: np.ndarray) -> dict[str, np.ndarray]:
        runner = Runner(self.variables)
        outputs = zip(self.names, self.variables.outputs, strict=True)
        arrays = {
            name: np.empty((*z.shape[:2], *x.shape), self.model[name].dtype) for name, x in outputs
        }
        for position in np.ndindex(z.shape[:2]):
            for array, value in zip(arrays.values(), runner(z[position]), strict=True):
                array[position] = value
        return arrays
