"""nutpie's NUTS, on a tape."""

import ctypes
import threading
import time
from dataclasses import fields
from functools import partial
from types import SimpleNamespace

import numpy as np
import nutpie
from nutpie.compile_pymc import CompiledPyMCModel

from ..tape.tape import CFunction, Tape
from .statistics import CLOCKS
from .storage import Trace, dataset
from .taped import Chains, Settings

_KEEP = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_uint64] * 2, *[ctypes.c_void_p] * 3)
_NUTPIES_NAMES = {"max_treedepth": "maxdepth"}


def run_nuts(logp: Tape, settings: Settings) -> list[Chains]:
    """Run chains that start anywhere in [-1, 1], as they do in `pm.sample`."""
    found = nutpie.sample(
        _as_nutpie_model(logp, settings.chains),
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


def _as_nutpie_model(logp: Tape, chains: int) -> CompiledPyMCModel:
    """Hand nutpie the machine's address, in the class that it uses for its own compiled models.

    With its public `from_pyfunc`, the chains queue for Python, and a small fit takes twice as long.
    """
    size = logp.input.size
    function = CFunction(logp, threads=chains + 1)  # the one that starts the chains may call too
    keep = _KEEP(partial(_keep_with_clocks, {}))
    shapes = {"z": (size,), "clocks": (len(CLOCKS),)}
    known = {
        "compiled_logp_func": function,
        "user_data": function.last_argument,
        "compiled_expand_func": SimpleNamespace(
            address=ctypes.cast(keep, ctypes.c_void_p).value, function=keep
        ),
        "initial_point_func": lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
        "n_expanded": size + len(CLOCKS),
        "shape_info": (list(shapes), None, list(shapes.values())),
        "_n_dim": size,
        "_shapes": shapes,
        "_coords": {},
    }
    return CompiledPyMCModel(**{x.name: known.get(x.name) for x in fields(CompiledPyMCModel)})


def _keep_with_clocks(
    latest: dict[int, tuple[float, float]], size: int, length: int, z: int, out: int, _: int
) -> int:
    """Copy a draw, followed by when it began and how long it took. `latest` is for each thread."""
    now = time.perf_counter(), time.thread_time()
    before = latest.get(threading.get_ident(), now)
    latest[threading.get_ident()] = now
    draw = (ctypes.c_double * length).from_address(out)
    ctypes.memmove(draw, z, size * ctypes.sizeof(ctypes.c_double))
    draw[size:] = [before[0], now[0] - before[0], now[1] - before[1]]
    return 0
