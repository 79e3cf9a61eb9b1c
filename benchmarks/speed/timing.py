"""Time contestants against each other on a noisy machine."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np


class Row(NamedTuple):
    """A line of the table."""

    work: str
    beside: str
    measured: str
    target: str
    met: bool | None


def at_most(work: str, beside: str, value: float, limit: float, unit: str = "×") -> Row:
    """Make a row for a figure that should be small."""
    return Row(work, beside, f"{value:.3g}{unit}", f"≤ {limit:g}{unit}", value <= limit)


def at_least(work: str, beside: str, value: float, limit: float) -> Row:
    """Make a row for a speed-up."""
    shown = f"{float(f'{value:.2g}'):,g}× faster"
    return Row(work, beside, shown, f"≥ {limit:,}×", value >= limit)


def race(*contestants: Callable[[], Any], rounds: int = 21) -> np.ndarray:
    """Return seconds per call: the contestants take turns, and each gets its median."""

    def run(function: Callable[[], Any], calls: int) -> float:
        start = time.perf_counter()
        for _ in range(calls):
            function()
        return (time.perf_counter() - start) / calls

    for function in contestants:
        function()
    calls = [max(1, int(0.02 / run(function, 2))) for function in contestants]
    times = [list(map(run, contestants, calls)) for _ in range(rounds)]
    return np.median(times, axis=0)


@contextmanager
def all_cores() -> Iterator[None]:
    """Let new processes use every core, although this one is pinned."""
    pinned = os.sched_getaffinity(0)
    os.sched_setaffinity(0, range(os.cpu_count() or 1))
    try:
        yield
    finally:
        os.sched_setaffinity(0, pinned)
