"""The ways to draw from a posterior. `sampling.make_plan` chooses among them."""

import inspect
import math
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.util import get_random_generator
from threadpoolctl import threadpool_limits

from .._runtime import announce, is_shown, working
from ..tape.tape import Runner, Tape, record
from . import storage
from .density import Density
from .storage import CLOCKS, Trace, dataset
from .whitening import WIDEST_START, Z_NAME, Whitening, whitened_graph, whitened_model

# Sample a model's tape, which saves the seconds that `pm.sample` spends compiling.

_TUNE = 400  # nutpie's own default
_MOST_CORES = 4  # by default, as in `pm.sample`

# The arguments of `pm.sample` that can be honoured here, and those that can at these values.
NUTS_OPTIONS = {"target_accept", "max_treedepth"}
_ANY_VALUE = {"tune", "chains", "cores", "random_seed", "quiet", "discard_tuned_samples"}
_LOG_LIKELIHOOD: list[dict] = [{}, {"log_likelihood": True}, {"log_likelihood": False}]
_LOG_PRIOR: list[dict] = [{}, {"log_prior": True}, {"log_prior": False}]
_SOME_VALUES = {
    "progressbar": (True, False),
    "nuts_sampler": ("nutpie",),
    "init": ("auto",),
    "blas_cores": ("auto",),
    "compute_convergence_checks": (True, False),
    "idata_kwargs": [a | b for a in _LOG_LIKELIHOOD for b in _LOG_PRIOR],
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
    whitening: Whitening
    logp: Tape
    names: Sequence[str]
    variables: Tape

    @classmethod
    def of(cls, density: Density, whitening: Whitening, names: Sequence[str]) -> Self | None:
        z = pt.vector(shape=whitening.center.shape, dtype="float64")
        logp, *variables = whitened_graph(density, whitening, names, z)
        of_logp = record({z: whitening.center.shape}, [logp])
        of_variables = of_logp and record({z: whitening.center.shape}, variables)
        if of_logp is None or of_variables is None:
            return None
        return cls(density.model, whitening, of_logp, names, of_variables)

    def sample(
        self, sampler: Callable[[Tape, Settings], list[Chains]], settings: Settings
    ) -> Trace:
        """Return what `pm.sample` would."""
        started = time.perf_counter()
        with threadpool_limits(1, "blas"):  # the chains have the cores
            stages = sampler(self.logp, settings)
        attrs = {"sampling_time": time.perf_counter() - started, "tuning_steps": settings.tune}
        idata = storage.new_trace()
        for prefix, (z, statistics) in zip(["", "warmup_"], stages, strict=False):
            statistics = _of_the_model(statistics, self.whitening, z)
            storage.add_draws(idata, prefix, self.model, self._variables_at(z), statistics)
        storage.complete_attributes(idata, attrs)
        return idata

    def _variables_at(self, z: np.ndarray) -> dict[str, np.ndarray]:
        runner = Runner(self.variables)
        arrays = {}
        for name, x in zip(self.names, self.variables.outputs, strict=True):
            arrays[name] = np.empty((*z.shape[:2], *x.shape), self.model[name].dtype)
        for position in np.ndindex(z.shape[:2]):
            for array, value in zip(arrays.values(), runner(z[position]), strict=True):
                array[position] = value
        return arrays


def _of_the_model(statistics: xr.Dataset, whitening: Whitening, z: np.ndarray) -> xr.Dataset:
    """Take the whitening's own term out of the recorded log density."""
    jacobians = whitening.log_jacobians(z)
    return statistics.assign({x: statistics[x] - jacobians for x in {"lp", "logp"} & {*statistics}})


def _most_draws(lengths: np.ndarray) -> dict[str, Any]:
    """After an interruption, select the chains that keep the most draws at one length."""
    length = max(lengths, key=lambda x: x * np.sum(lengths >= x), default=0)
    if not length:
        raise KeyboardInterrupt
    return {"chain": np.flatnonzero(lengths >= length), "draw": slice(length)}


def _made(found: Trace, prefix: str, name: str) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the draws and their statistics, less the NaN that nutpie adds when interrupted."""
    draws = dataset(found, f"{prefix}posterior")
    made = np.isfinite(draws[name].values).all(axis=2) if name in draws else np.zeros((0, 0))
    kept = _most_draws(made.sum(axis=1))
    return draws.isel(kept), dataset(found, f"{prefix}sample_stats").isel(kept)


# nutpie's NUTS, on a tape.

_NUTPIES_NAMES = {"max_treedepth": "maxdepth"}
_LOW_RANK: dict[str, Any] = {"low_rank_modified_mass_matrix": True}
if "adaptation" in inspect.signature(nutpie.sample).parameters:  # its name in later releases
    _LOW_RANK = {"adaptation": "low_rank"}


def nutpies_entry() -> Callable[..., Any] | None:
    """Return nutpie's way to take a plain function. It is not exported, and may have gone."""
    try:
        from nutpie.compiled_pyfunc import from_pyfunc
    except ImportError:
        return None
    return from_pyfunc


def run_nuts(logp: Tape, settings: Settings, radius: float, low_rank: bool = False) -> list[Chains]:
    """Run chains that start anywhere within `radius` of zero, in each coordinate."""
    size = logp.input.size
    from_function = nutpies_entry()
    assert from_function is not None
    model = from_function(
        size,
        lambda: Runner(logp).value_and_gradient,
        lambda *seeds_and_chain: _keeper(),
        expanded_dtypes=[np.dtype(float)] * 2,
        expanded_shapes=[(size,), (len(CLOCKS),)],
        expanded_names=["z", "clocks"],
        make_initial_point_fn=lambda x: np.random.default_rng(x).uniform(-radius, radius, size),
    )
    running = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=settings.cores,
        seed=settings.seed,
        save_warmup=settings.keeps_warmup,
        progress_bar=settings.shown,
        blocking=False,
        **(_LOW_RANK if low_rank else {}),
        **{_NUTPIES_NAMES.get(name, name): value for name, value in settings.nuts.items()},
    )
    found = _wait_for(running, settings)
    return [_read(found, prefix) for prefix in ["", "warmup_"][: 1 + settings.keeps_warmup]]


def _wait_for(running: Any, settings: Settings) -> Trace:
    """Return nutpie's draws. An interruption shortens them, or is passed on if it is too late."""
    try:
        return running.wait()
    except KeyboardInterrupt:
        with suppress(ValueError):  # raised if nutpie was already converting its results
            found = running.abort()
            if _read(found, "").z.shape[:2] != (settings.chains, settings.draws):
                return found
        raise
    finally:
        running.cancel()  # whatever else ends the wait must stop the chains too


def _keeper() -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    """Return one chain's function that keeps a draw, with when it began and how long it took."""
    latest = None

    def keep(z: np.ndarray) -> dict[str, np.ndarray]:
        nonlocal latest
        now = time.perf_counter(), time.thread_time()
        before = latest or now
        latest = now
        return {"z": z, "clocks": np.array([before[0], now[0] - before[0], now[1] - before[1]])}

    return keep


def _read(found: Trace, prefix: str) -> Chains:
    draws, statistics = _made(found, prefix, "z")
    clocks = {x: (["chain", "draw"], draws["clocks"].values[..., k]) for k, x in enumerate(CLOCKS)}
    return Chains(draws["z"].values, statistics.assign(clocks))


# Split Hamiltonian Monte Carlo: a gradient or two a draw, if the posterior is nearly normal.
#
# For a standard normal, Hamilton's equations rotate the position into the momentum, so a whole
# trajectory costs nothing. What the posterior has beyond that normal gives the momentum half a kick
# before the turn and half after (Shahbaba, Lan, Johnson and Neal, 2014). Metropolis's test then
# makes the chain exact, whatever the posterior is.

WARM_UP = 25  # nothing is tuned; these draws only forget the start

# A quarter turn gives independent draws. A little more makes them alternate sides, as NUTS's do.
_TURN = 0.62 * np.pi
_PARAMETERS_PER_STEP = 50  # their errors add up, so with more the turn is made in several steps
_TRIAL_DRAWS = 50  # of each of two chains, which are then thrown away
# A chain that does worse than either of these may be sticking in a tail.
_LEAST_ACCEPTANCE = 0.8
_MOST_REJECTIONS = 10  # in a row
_DIVERGENT = 1000  # an error in the energy, as in PyMC

Transition = tuple[np.ndarray, dict[str, float]]  # z and its statistics


def passes_trial(logp: Tape, settings: Settings) -> bool:
    """Tell whether a short run, with a seed of its own, accepts enough and never sticks."""
    trial = settings._replace(draws=_TRIAL_DRAWS, tune=1, chains=2, seed=settings.seed + 1)
    statistics = run_split_hmc(logp, trial)[0].statistics
    if statistics["mean_tree_accept"].shape != (2, _TRIAL_DRAWS):
        raise KeyboardInterrupt
    if statistics["mean_tree_accept"].values.mean() < _LEAST_ACCEPTANCE:
        return False
    moves = [np.flatnonzero(np.r_[1, x, 1]) for x in statistics["index_in_trajectory"].values]
    return max(np.diff(x).max() - 1 for x in moves) <= _MOST_REJECTIONS


def run_split_hmc(logp: Tape, settings: Settings) -> list[Chains]:
    """Run the chains. z must be near a standard normal."""
    generators = np.random.default_rng(settings.seed).spawn(settings.chains)
    chains = [_Chain(logp, rng) for rng in generators]
    with working("Warming up", settings.shown, total=settings.tune * len(chains)) as advance:
        warm_up, interrupted = _run_all(chains, settings.tune, settings.cores, advance)
    if interrupted:
        raise KeyboardInterrupt
    with working("Sampling", settings.shown, total=settings.draws * len(chains)) as advance:
        draws, _ = _run_all(chains, settings.draws, settings.cores, advance)
    stages = [_stacked(draws, tuning=False), _stacked(warm_up, tuning=True)]
    return stages[: 1 + settings.keeps_warmup]


class _Chain:
    """A position, with its log density and the gradient of that less a standard normal's."""

    def __init__(self, logp: Tape, rng: np.random.Generator) -> None:
        self._runner = Runner(logp)
        self._rng = rng
        self._z = rng.uniform(-WIDEST_START, WIDEST_START, logp.input.size)
        self._logp, self._force = self._at(self._z)

    @np.errstate(all="ignore")
    def draw(self) -> Transition:
        """Make one transition. Its statistics have nutpie's names."""
        clocks = time.perf_counter(), time.thread_time()
        momentum = self._rng.normal(size=len(self._z))
        energy = momentum @ momentum / 2 - self._logp

        steps = math.ceil(len(self._z) / _PARAMETERS_PER_STEP)
        angle = _TURN / steps
        proposal, last_momentum, force = self._z, momentum, self._force
        for _ in range(steps):
            kicked = last_momentum + angle / 2 * force
            turned = np.cos(angle) * kicked - np.sin(angle) * proposal
            proposal = np.cos(angle) * proposal + np.sin(angle) * kicked
            logp, force = self._at(proposal)
            last_momentum = turned + angle / 2 * force
        error = np.nan_to_num(last_momentum @ last_momentum / 2 - logp - energy, nan=np.inf)

        acceptance = np.exp(np.minimum(-error, 0.0))
        accepted = self._rng.uniform() < acceptance
        if accepted:
            self._z, self._logp, self._force = proposal, logp, force
        elapsed = time.perf_counter() - clocks[0], time.thread_time() - clocks[1]
        return self._z, {
            "logp": self._logp,
            "energy": energy + error if accepted else energy,
            "energy_error": error if accepted else 0.0,
            "max_energy_error": error,
            "mean_tree_accept": acceptance,
            "mean_tree_accept_sym": 2 / (1 + np.exp(abs(error))),
            "index_in_trajectory": int(accepted),
            "n_steps": steps,
            "step_size": angle,
            "step_size_bar": angle,
            "diverging": error > _DIVERGENT,
            **dict(zip(CLOCKS, (clocks[0], *elapsed), strict=True)),
        }

    def _at(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = self._runner.value_and_gradient(z)
        return logp, gradient + z


def _run_all(
    chains: list[_Chain], count: int, cores: int, advance: Callable[[], None]
) -> tuple[list[list[Transition]], bool]:
    """Run each chain in a thread. Return chains of one length, and if it was stopped."""
    draws: list[list[Transition]] = [[] for _ in chains]
    stop = threading.Event()

    def run(chain: _Chain, own: list[Transition]) -> None:
        while len(own) < count and not stop.is_set():
            own.append(chain.draw())
            advance()

    interrupted = False
    with ThreadPoolExecutor(cores) as pool:
        try:
            list(pool.map(run, chains, draws))
        except KeyboardInterrupt:
            interrupted = True
        finally:
            stop.set()
    kept = _most_draws(np.array(list(map(len, draws))))
    return [draws[chain][kept["draw"]] for chain in kept["chain"]], interrupted


def _stacked(draws: list[list[Transition]], tuning: bool) -> Chains:
    z = np.array([[z for z, _ in chain] for chain in draws])
    same = {"depth": 1, "maxdepth_reached": False, "tuning": tuning}
    arrays = {name: np.full(z.shape[:2], value) for name, value in same.items()}
    for name in draws[0][0][1]:
        arrays[name] = np.array([[found[name] for _, found in chain] for chain in draws])
    statistics = {name: (["chain", "draw"], values) for name, values in arrays.items()}
    coords = {"chain": np.arange(z.shape[0]), "draw": np.arange(z.shape[1])}
    return Chains(z, xr.Dataset(statistics, coords))


# Hand a model to `pm.sample`, which compiles it.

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
        if Z_NAME in dataset(idata, f"{prefix}posterior"):
            found, statistics = _made(idata, prefix, Z_NAME)
            variables = {x: found[x].values.astype(density.model[x].dtype) for x in names}
            statistics = _of_the_model(statistics, whitening, found[Z_NAME].values)
            statistics = statistics.assign_attrs(found.attrs)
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
