"""What long calls do besides their work: show progress, and look after memory."""

import gc
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar, cast

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TimeElapsedColumn

# Show what is being done, once it has taken long enough for a user to wonder.

_PATIENCE = 2.0  # seconds before anything is shown, so that quick calls do not flicker

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The enclosing step's display, to which inner steps add their lines. False if it shows nothing.
_enclosing: ContextVar[Progress | bool | None] = ContextVar("progress", default=None)


@contextmanager
def working(
    text: str, shown: bool = True, total: int | None = None
) -> Iterator[Callable[..., None]]:
    """Show a line while a step runs. The step may call the result for each part of its `total`."""
    with ExitStack() as stack:
        display = _enclosing.get()
        if display is None:
            console = _console() if shown else None
            display = stack.enter_context(_display(text, console)) if console else False
            token = _enclosing.set(display)
            stack.callback(_enclosing.reset, token)
        if isinstance(display, Progress):
            task = display.add_task(text, total=total)
            stack.callback(display.remove_task, task)
            yield lambda parts=1: display.advance(task, parts)
        else:
            yield lambda parts=1: None


def shows_progress(text: str) -> Callable[[_Function], _Function]:
    """Run a whole function as one step. The wrapper is ours, so that warnings point past it."""

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def step(*args: Any, **kwargs: Any) -> Any:
            with working(text):
                return function(*args, **kwargs)

        return cast(_Function, step)

    return decorate


def is_shown(arguments: Mapping[str, Any]) -> bool:
    """Tell whether these arguments of `pm.sample` allow progress to be shown."""
    return bool(arguments.get("progressbar", True)) and not arguments.get("quiet")


def announce(text: str) -> None:
    """Name a step that cannot have a line of its own, because it draws others and may fork."""
    console = _console()
    if console:
        console.print(text)


@contextmanager
def _display(text: str, console: Console) -> Iterator[Progress]:
    description = "{task.description}"
    columns = SpinnerColumn(), description, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    display = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    can_redraw = not console.is_jupyter or find_spec("ipywidgets")
    timer = threading.Timer(_PATIENCE, display.start if can_redraw else lambda: console.print(text))
    timer.start()
    try:
        yield display
    finally:
        timer.cancel()
        timer.join()
        if display.live.is_started:
            display.stop()


def _console() -> Console | None:
    """Return the terminal or the notebook. A log file gets nothing."""
    console = Console(stderr=True)
    return console if console.is_terminal or console.is_jupyter else None


# Keep Python's garbage collector from scanning all that was imported.

_PYTHONS_OWN = 10_000  # Python 3.12 starts with a few hundred frozen objects
_BETWEEN_SCANS = 3.0  # seconds; a scan then takes a twentieth of a loop's time at most
_last_scan: list[float] = []


@contextmanager
def new_garbage_only() -> Iterator[None]:
    """Collect only among new objects. One full scan beside PyMC adds a quarter to a small fit."""
    if gc.get_freeze_count() > _PYTHONS_OWN:  # an enclosing call, or the user, has seen to it
        yield
        return
    # Freezing resets the collector's counts, so in a loop it would never free the earlier fits.
    if not _last_scan or time.monotonic() > _last_scan[0] + _BETWEEN_SCANS:
        if _last_scan:
            gc.collect()
        _last_scan[:] = [time.monotonic()]
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


# How much memory this process may use.

_ASSUMED = 2**35  # bytes, where the system does not say
_CONTAINERS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory_limit() -> int:
    """Return the machine's memory in bytes, or a container's limit if that is lower."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINERS:
        with suppress(OSError, ValueError):  # there is none, or it says "max"
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED)
