"""Compile time and memory, which need a new process for each figure."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import pymc_retel as pr

from . import income, kernels
from .timing import Row, at_most, race


def in_new_process(function: Callable[..., Any], *arguments: Any, cache: str | None = None) -> Any:
    """Call a function in a new interpreter, with its own caches if a folder is given."""
    folders = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    with (
        mock.patch.dict(os.environ, folders if cache else {}),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *arguments).result()


def _time_model(likelihood: Callable[..., None]) -> float:
    start = time.perf_counter()
    income.compile_gradient(income.build(likelihood), None)(np.full(54, 0.1))
    return time.perf_counter() - start


def _time_groups(count: int) -> float:
    labels = kernels.grouped_labels(count)
    start = time.perf_counter()
    function = kernels.compile_value_and_gradient(pr.RETEL, (len(labels), 1), groups=labels)
    function(np.sin(np.arange(len(labels)))[:, None])
    return time.perf_counter() - start


def compilation() -> Iterator[Row]:
    """Time building, compiling and first calling a model, on PyMC's default backend."""
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        pairs = (income.retel, ours), (income.normal, theirs)
        cold, *warm = np.array(
            [
                [in_new_process(_time_model, f, cache=folder) for f, folder in pairs]
                for _ in range(4)
            ]
        )
        counts = 10, 1000, 10000, 1001, 10001  # each a new graph; the first only warms up
        times = [in_new_process(_time_groups, count, cache=ours) for count in counts]
        few, many = min(times[1::2]), min(times[2::2])
    for name, (seconds, baseline), limit in (
        ("empty", cold, 20),
        ("warm", np.median(warm, axis=0), 1),
    ):
        beside = f"the Normal model ({baseline:.1f} s)"
        yield at_most(f"Compile time added, {name} caches", beside, seconds - baseline, limit, " s")
    work = "Compile time, 10,000 groups"
    yield Row(
        work, f"1,000 groups ({few:.1f} s)", f"{many / few:.2f}×", "the same", many / few < 1.25
    )


def kilobytes(field: str) -> int:
    """Read one of this process's memory figures, on Linux."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field))


def _peak_memory(n: int) -> float:
    function = kernels.compile_value_and_gradient(pr.RETEL, (None, 5))
    g = np.random.default_rng(0).standard_normal((n, 5))
    function(g[:100])
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = kilobytes("VmRSS")
    function(g)
    return 1024 * (kilobytes("VmHWM") - before) / g.nbytes


def growth() -> Iterator[Row]:
    """Measure peak memory, on Linux, and time per row."""
    for power, name in (6, "10⁶"), (7, "10⁷"):
        peak = in_new_process(_peak_memory, 10**power)
        yield at_most(f"RETEL, peak extra memory, ({name}, 5)", "the moment matrix", peak, 4)
    function = kernels.compile_value_and_gradient(pr.RETEL, (None, 5))
    g = np.random.default_rng(0).standard_normal((10**7, 5))
    large, small = race(lambda: function(g), lambda: function(g[: 10**6]), rounds=7)
    yield at_most("RETEL, value and gradient, (10⁷, 5)", "(10⁶, 5)", large / small, 12)
