"""Graphs as functions of one vector, which holds their inputs end to end."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from pytensor.graph import Variable
from pytensor.tensor import TensorType

from ..data.graphs import interpret, is_continuous
from .recorder import Recorder, Shape, Unsupported, Value
from .tape import Runner, Tape
from .translation import Translator

_LARGEST = 2e7  # floats in one run; a compiled graph needs less memory, and soon repays its cost
_LARGEST_KEPT = 1e6  # more memory than this is given back between calls

_in_use = ContextVar("tapes", default=True)


@contextmanager
def using_tapes(on: bool) -> Iterator[None]:
    """Switch tapes on or off. Without them, graphs are interpreted or compiled."""
    token = _in_use.set(on)
    try:
        yield
    finally:
        _in_use.reset(token)


def tapes_are_on() -> bool:
    """Read that switch."""
    return _in_use.get()


def record(inputs: dict[Variable, Shape], outputs: Sequence[Variable]) -> Tape | None:
    """Return the tape of a graph whose inputs have these shapes, if the machine can run it."""
    sizes = [int(np.prod(shape)) for shape in inputs.values()]
    plain_floats = all(is_continuous(x) and isinstance(x.type, TensorType) for x in inputs)
    if 0 in sizes or not (tapes_are_on() and sizes and outputs and plain_floats):
        return None
    recorder = Recorder(sum(sizes))
    values: dict[Variable, Value] = {}
    for (x, shape), end, size in zip(inputs.items(), np.cumsum(sizes), sizes, strict=True):
        values[x] = recorder.gather(recorder.input, np.arange(end - size, end).reshape(shape))
    try:
        tape = Tape(recorder, Translator(recorder, values)(outputs))
    except Unsupported:
        return None
    return tape if tape.size <= _LARGEST else None


def function_of_vector(
    inputs: dict[Variable, Shape], outputs: Sequence[Variable]
) -> Callable[[np.ndarray], list[np.ndarray]]:
    """Return a function that gives the outputs: by a tape if it can, and else by `interpret`."""
    tape = record(inputs, outputs)
    if tape:
        kept = Runner(tape) if tape.size < _LARGEST_KEPT else None
        dtypes = [np.dtype(x.type.dtype) for x in outputs]
        return lambda x: list(map(np.ndarray.astype, (kept or Runner(tape))(x), dtypes))

    evaluate = interpret(list(inputs), outputs)
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in inputs.values()])
    return lambda x: evaluate(*map(np.reshape, np.split(x, ends[:-1]), inputs.values()))
