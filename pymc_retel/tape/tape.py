"""Give recorded steps their memory, and run them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import numpy as np
from pytensor.graph import Variable
from pytensor.tensor import TensorType

from ..data.graphs import interpret, is_continuous
from ..solver.simd import WIDTH, aligned_zeros
from .machine import LAST_BY_ENTRY, MOST_AXES, MOST_OPERANDS, OPERANDS, SHAPE, Code, load_machine
from .translation import Recorder, Shape, Slot, Step, Translator, Unsupported, Value, as_floats

_BYTES = 8  # of a float
_NO_OPERAND = 1  # the array that a step reads in place of an operand that it lacks
_LINEAR = {Code.ADD, Code.SUBTRACT, Code.SUM, Code.GATHER, Code.SCATTER}
_LINEAR |= {Code.MATRIX_VECTOR, Code.VECTOR_MATRIX}


class Tape:
    """The steps that some outputs need, with their constants. All its runners share it."""

    def __init__(self, recorder: Recorder, outputs: Sequence[Value]) -> None:
        self.input = recorder.input
        self.outputs = list(outputs)
        # The machine answers with the last step's result, so the first output is copied there.
        first = self.outputs[0]
        entry = recorder.gather(first, np.zeros(1, int)) if first.size else np.zeros(1)
        copied = recorder.add(Code.ADD, (1,), as_floats(entry), np.zeros(1))
        steps = _needed(list(recorder.steps.values()), [*self.outputs, copied])
        steps.sort(key=lambda step: step.result == copied)

        self.arrays: list[Value] = [self.input, _padded(np.zeros(1))]
        self.steps = np.array([self._row(step) for step in steps], np.int64)
        slots = {x.number: x for x in self.arrays if isinstance(x, Slot)}
        self.size = sum(x.size for x in slots.values())  # of all that a run computes
        kept = [self.input, *self.outputs, copied]
        read_again = [x for step in steps if not _is_linear(step) for x in _slots_in(step)]
        self.values = _offsets(steps, kept + read_again, lambda x: True)
        self.adjoints = _offsets(steps[::-1], kept, lambda x: x.has_derivative)

    def _row(self, step: Step) -> list[int]:
        """Enter a step's arrays in the list, and return its row of the table."""
        first = len(self.arrays)
        for x in step.result, *step.operands:
            if isinstance(x, np.ndarray):
                x = _padded(x) if step.code <= LAST_BY_ENTRY else np.asarray(x, order="C")
            self.arrays.append(x)
        row = [step.code, *step.options, *range(first, len(self.arrays))]
        return row + [_NO_OPERAND] * (OPERANDS + MOST_OPERANDS - len(row))


class Runner:
    """A tape as a Python function, with the memory for one thread."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape  # it owns the constants, which the table only points to
        self._values = aligned_zeros(tape.values[None])
        self._adjoints = aligned_zeros(tape.adjoints[None])
        self._arrays = np.zeros((len(tape.arrays), SHAPE + MOST_AXES), np.int64)
        for row, x in zip(self._arrays, tape.arrays, strict=True):
            row[:SHAPE] = *self._addresses(x), x.size
            if len(x.shape) <= MOST_AXES:
                row[SHAPE:][: len(x.shape)] = x.shape
        parts = tape.steps, self._arrays, self._adjoints
        self._workspace = np.array([k for x in parts for k in (x.ctypes.data, *x.shape)], np.int64)

        self._run = partial(load_machine().entry_point, self._workspace.ctypes.data)
        self._x = self._view(tape.input)
        self._gradient = self._adjoints[tape.adjoints[tape.input.number] :][: tape.input.size]
        self._outputs = [self._view(x) for x in tape.outputs]

    def __call__(self, x: np.ndarray) -> list[np.ndarray]:
        """Return the outputs at x. The next call overwrites them."""
        self._x[:] = x
        self._run(False)  # without the gradient
        return self._outputs

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the first output, which must be a number, and its gradient."""
        self._x[:] = x
        return self._run(True), self._gradient.copy()

    def _view(self, x: Value) -> np.ndarray:
        if isinstance(x, np.ndarray):
            return x
        return self._values[self._tape.values[x.number] :][: x.size].reshape(x.shape)

    def _addresses(self, x: Value) -> tuple[int, int]:
        if isinstance(x, np.ndarray):
            return x.ctypes.data, 0
        address = self._values.ctypes.data + _BYTES * self._tape.values[x.number]
        if not x.has_derivative:
            return address, 0
        return address, self._adjoints.ctypes.data + _BYTES * self._tape.adjoints[x.number]


def _needed(steps: Sequence[Step], outputs: Sequence[Value]) -> list[Step]:
    """Drop the steps on which no output depends."""
    wanted = {x.number for x in outputs if isinstance(x, Slot)}
    kept = []
    for step in reversed(steps):
        if step.result.number in wanted:
            kept.append(step)
            wanted |= {x.number for x in step.operands if isinstance(x, Slot)}
    return kept[::-1]


def _slots_in(step: Step) -> list[Slot]:
    return [x for x in (step.result, *step.operands) if isinstance(x, Slot)]


def _is_linear(step: Step) -> bool:
    """Tell whether the step's derivative needs neither its operands' values nor its result."""
    if step.code == Code.MULTIPLY:
        return not all(isinstance(x, Slot) for x in step.operands)
    return step.code in _LINEAR


def _offsets(
    steps: Sequence[Step], kept: Sequence[Value], is_wanted: Callable[[Slot], bool]
) -> dict[int | None, int]:
    """Return where each padded slot starts, and under None where they end.

    A slot that is not `kept` passes its memory on after its last step. Thousands of pooled
    effects then stay in the processor's cache.
    """
    last_step = {x.number: j for j, step in enumerate(steps) for x in _slots_in(step)}
    own = [x for x in kept if isinstance(x, Slot)]
    lasting = {x.number for x in own}
    offsets: dict[int | None, int] = {None: 0}
    vacant: dict[int, list[int]] = defaultdict(list)  # by the size
    for j, slots in enumerate([own, *map(_slots_in, steps)], start=-1):
        sizes = {x.number: x.size for x in slots if is_wanted(x)}
        for number, size in sizes.items():
            if number not in offsets and vacant[size]:
                offsets[number] = vacant[size].pop()
            elif number not in offsets:
                offsets[number] = offsets[None]
                offsets[None] += size + -size % WIDTH
        for number, size in sizes.items():
            if number not in lasting and last_step[number] == j:
                vacant[size].append(offsets[number])
    return offsets


def _padded(constant: np.ndarray) -> np.ndarray:
    """Fill up a constant's last lanes with its first entry."""
    if constant.size % WIDTH == 0:
        return np.ascontiguousarray(constant, float)
    memory = np.full(constant.size + -constant.size % WIDTH, constant.flat[0], float)
    view = memory[: constant.size].reshape(constant.shape)
    view[...] = constant
    return view


# Graphs as functions of one vector, which holds their inputs end to end.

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
