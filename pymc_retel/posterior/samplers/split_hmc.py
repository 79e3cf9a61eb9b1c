"""Split Hamiltonian Monte Carlo: a gradient or two a draw, if the posterior is nearly normal.

For a standard normal, Hamilton's equations rotate the position into the momentum, so a whole
trajectory costs nothing. What the posterior has beyond that normal gives the momentum half a kick
before the turn and half after (Shahbaba, Lan, Johnson and Neal, 2014). Metropolis's test then
makes the chain exact, whatever the posterior is.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr

from ...runtime.progress import working
from ...tape.tape import Runner, Tape
from ..geometry.whitening import WIDEST_START
from ..statistics import CLOCKS
from .taped import Chains, Settings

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
    if not draws:  # it was interrupted before there was anything to return
        raise KeyboardInterrupt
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
    """Run each chain in a thread. Return what the started ones all have, and if it was stopped."""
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
    started = [own for own in draws if own]
    return [own[: min(map(len, started))] for own in started], interrupted


def _stacked(draws: list[list[Transition]], tuning: bool) -> Chains:
    z = np.array([[z for z, _ in chain] for chain in draws])
    same = {"depth": 1, "maxdepth_reached": False, "tuning": tuning}
    arrays = {name: np.full(z.shape[:2], value) for name, value in same.items()}
    for name in draws[0][0][1]:
        arrays[name] = np.array([[found[name] for _, found in chain] for chain in draws])
    statistics = xr.Dataset(
        {name: (["chain", "draw"], values) for name, values in arrays.items()},
        {"chain": np.arange(z.shape[0]), "draw": np.arange(z.shape[1])},
    )
    return Chains(z, statistics)
