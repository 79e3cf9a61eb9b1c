"""Hamiltonian Monte Carlo at one gradient for each draw, for a posterior that is nearly normal.

For a standard normal, Hamilton's equations rotate the position into the momentum, so a whole
trajectory costs nothing. What the posterior has beyond that normal gives the momentum half a kick
before the turn and half after (Shahbaba, Lan, Johnson and Neal, 2014). Metropolis's test then
makes the chain exact, whatever the posterior is.
"""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from ..runtime.progress import working
from ..tape.tape import Runner, Tape
from .density import Density
from .statistics import CLOCKS
from .taped import NUTS_OPTIONS, Chains, Settings
from .whitening import WIDEST_START

WARM_UP = 25  # nothing is tuned; these draws forget the start, and measure the acceptance

# A quarter turn gives independent draws. A little more makes them alternate sides, as NUTS's do.
_TURN = 0.62 * np.pi
_KICK = _TURN / 2
_LARGE = 5000  # entries of the moments; with fewer, NUTS takes a fraction of a second
_LARGEST_DEPARTURE = 0.1  # as `Whitening.departure` measures it; about 90% are then accepted
_NUTS_ONLY = "nuts_sampler", "nuts", *NUTS_OPTIONS
# A chain that does worse than either of these may be sticking in a tail, so NUTS takes over.
_LEAST_ACCEPTANCE = 0.75
_MOST_REJECTIONS = 20  # in a row
_DIVERGENT = 1000  # an error in the energy, as in PyMC

Transition = tuple[np.ndarray, dict[str, float]]  # z and its statistics


def suits(density: Density, departure: float, arguments: Mapping[str, Any]) -> bool:
    """Tell whether it would pay, and the user has asked for nothing that only NUTS has."""
    large = sum(node.record.size for node in density.nodes) >= _LARGE
    wants_nuts = any(arguments.get(name) is not None for name in _NUTS_ONLY)
    return large and departure < _LARGEST_DEPARTURE and not wants_nuts


def run_rotations(logp: Tape, settings: Settings) -> list[Chains] | None:
    """Run the chains, or give up if they accept too little. z must be near a standard normal."""
    chains = [
        _Chain(logp, rng) for rng in np.random.default_rng(settings.seed).spawn(settings.chains)
    ]
    stages: list[Chains] = []
    for title, count in ("Warming up", settings.tune), ("Sampling", settings.draws):
        with working(title, settings.shown, total=count * len(chains)) as advance:
            draws = _run_all(chains, count, settings.cores, advance)
        interrupted = len(draws) < len(chains) or len(draws[0]) < count
        if interrupted and not (draws and stages):
            raise KeyboardInterrupt  # it came before there was anything to return
        stages.insert(0, _stacked(draws, tuning=not stages))
        if not interrupted and _sticks(stages[0].statistics):
            return None
    return stages[: 1 + settings.keeps_warmup]


def _sticks(statistics: xr.Dataset) -> bool:
    if statistics["mean_tree_accept"].values.mean() < _LEAST_ACCEPTANCE:
        return True
    for moved in statistics["index_in_trajectory"].values:
        rejections = np.diff(np.flatnonzero(np.r_[1, moved, 1])) - 1
        if rejections.max() > _MOST_REJECTIONS:
            return True
    return False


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

        kicked = momentum + _KICK * self._force
        proposal = np.cos(_TURN) * self._z + np.sin(_TURN) * kicked
        logp, force = self._at(proposal)
        last_momentum = np.cos(_TURN) * kicked - np.sin(_TURN) * self._z + _KICK * force
        error = np.nan_to_num(last_momentum @ last_momentum / 2 - logp - energy, nan=np.inf)

        acceptance = np.exp(min(-error, 0.0))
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
            "diverging": error > _DIVERGENT,
            **dict(zip(CLOCKS, (clocks[0], *elapsed), strict=True)),
        }

    def _at(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = self._runner.value_and_gradient(z)
        return logp, gradient + z


def _run_all(
    chains: list[_Chain], count: int, cores: int, advance: Callable[[], None]
) -> list[list[Transition]]:
    """Run each chain in a thread. After an interruption, keep what the started ones all have."""
    draws: list[list[Transition]] = [[] for _ in chains]
    stop = threading.Event()

    def run(chain: _Chain, own: list[Transition]) -> None:
        while len(own) < count and not stop.is_set():
            own.append(chain.draw())
            advance()

    with ThreadPoolExecutor(cores) as pool, suppress(KeyboardInterrupt):
        try:
            list(pool.map(run, chains, draws))
        finally:
            stop.set()
    started = [own for own in draws if own]
    return [own[: min(map(len, started))] for own in started]


def _stacked(draws: list[list[Transition]], tuning: bool) -> Chains:
    z = np.array([[z for z, _ in chain] for chain in draws])
    same = {
        "n_steps": 1,
        "depth": 1,
        "maxdepth_reached": False,
        "tuning": tuning,
        "step_size": _TURN,
        "step_size_bar": _TURN,
    }
    arrays = {name: np.full(z.shape[:2], value) for name, value in same.items()}
    for name in draws[0][0][1]:
        arrays[name] = np.array([[found[name] for _, found in chain] for chain in draws])
    statistics = xr.Dataset(
        {name: (["chain", "draw"], values) for name, values in arrays.items()},
        {"chain": np.arange(z.shape[0]), "draw": np.arange(z.shape[1])},
        {"created_at": datetime.now(UTC).isoformat(), "inference_library": "pymc_retel"},
    )
    return Chains(z, statistics)
