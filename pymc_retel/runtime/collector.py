"""Keep Python's garbage collector from scanning all that was imported."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_PYTHONS_OWN = 10_000  # Python 3.12 starts with a few hundred frozen objects


@contextmanager
def new_garbage_only() -> Iterator[None]:
    """Collect only among new objects. One full scan beside PyMC takes a third of a small fit."""
    if gc.get_freeze_count() > _PYTHONS_OWN:  # an enclosing call, or the user, has seen to it
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
