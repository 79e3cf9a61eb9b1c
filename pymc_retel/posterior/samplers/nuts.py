"""nutpie's NUTS, on a tape."""

import time
from collections.abc import Callable

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from ...tape.tape import Runner, Tape
from ..statistics import CLOCKS
from ..storage import Trace, dataset
from .taped import Chains, Settings

_NUTPIES_NAMES = {"max_treedepth": "maxdepth"}


def run_nuts(logp: Tape, settings: Settings, radius: float) -> list[Chains]:
    """Run chains that start anywhere within `radius` of zero, in each coordinate."""
    size = logp.input.size
    model = from_pyfunc(
        size,
        lambda: Runner(logp).value_and_gradient,
        lambda *seeds_and_chain: _keeper(),
        expanded_dtypes=[np.dtype(float)] * 2,
        expanded_shapes=[(size,), (len(CLOCKS),)],
        expanded_names=["z", "clocks"],
        make_initial_point_fn=lambda x: np.random.default_rng(x).uniform(-radius, radius, size),
    )
    found = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=settings.cores,
        seed=settings.seed,
        save_warmup=settings.keeps_warmup,
        progress_bar=settings.shown,
        **{_NUTPIES_NAMES.get(name, name): value for name, value in settings.nuts.items()},
    )
    return [_read(found, prefix) for prefix in ["", "warmup_"][: 1 + settings.keeps_warmup]]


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
    """Keep what the started chains all have. nutpie pads them with NaN after an interruption."""
    draws = dataset(found, f"{prefix}posterior")
    made = np.isfinite(draws["z"].values).all(axis=2) if "z" in draws else np.zeros((0, 0), bool)
    started = made.any(axis=1)
    if not started.any():
        raise KeyboardInterrupt
    kept = {"chain": started, "draw": made[started].all(axis=0)}
    draws = draws.isel(kept)
    clocks = {x: (["chain", "draw"], draws["clocks"].values[..., k]) for k, x in enumerate(CLOCKS)}
    statistics = dataset(found, f"{prefix}sample_stats").isel(kept)
    return Chains(draws["z"].values, statistics.assign(clocks))
