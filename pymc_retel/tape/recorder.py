"""Write down steps. What depends on no input is a NumPy array, and the rest are slots."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .codes import WITHOUT_DERIVATIVE, Code

Shape: TypeAlias = tuple[int, ...]


class Unsupported(Exception):
    """The graph has something for which the machine has no step."""


@dataclass(frozen=True)
class Slot:
    """An array that the machine computes. Slots with one number are reshapes of each other."""

    number: int
    shape: Shape
    has_derivative: bool

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def reshape(self, shape: Shape) -> "Slot":
        """Return the same entries in another shape."""
        return replace(self, shape=tuple(shape))


Value: TypeAlias = Slot | np.ndarray


class Step(NamedTuple):
    """One line of the tape."""

    code: Code
    result: Slot
    operands: tuple[Value, ...]
    options: tuple[int, int]  # a solve's form, and whether it is charged


class Recorder:
    """The steps so far, on an input of the given size."""

    def __init__(self, size: int) -> None:
        self.input = Slot(0, (size,), has_derivative=True)
        self.steps: dict[int, Step] = {}  # by the number of the result
        self._slots = 1
        self._known: dict[tuple, Slot] = {}

    def room(self, shape: Shape, has_derivative: bool = False) -> Slot:
        """Make a new slot."""
        self._slots += 1
        return Slot(self._slots - 1, tuple(shape), has_derivative)

    def add(
        self, code: Code, shape: Shape, *operands: Value, options: tuple[int, int] = (0, 0)
    ) -> Slot:
        """Record a step, unless the same one was recorded before. Return its result."""
        if 0 in shape:
            raise Unsupported("an empty array")
        key = code, tuple(shape), options, *map(_identity, operands)
        if key not in self._known:
            carriers = operands[1:] if code == Code.SWITCH else operands
            passed_on = any(isinstance(x, Slot) and x.has_derivative for x in carriers)
            self._known[key] = self.room(shape, passed_on and code not in WITHOUT_DERIVATIVE)
            self.steps[self._known[key].number] = Step(code, self._known[key], operands, options)
        return self._known[key]

    def origin_of(self, x: Value) -> tuple:
        """Return the code and the operands of the step that made a value, if one did."""
        step = self.steps.get(x.number) if isinstance(x, Slot) else None
        return (step.code, *step.operands) if step else ()

    def by_entry(self, code: Code, *given: Value | float) -> Slot:
        """Record a step that broadcasts its operands, as NumPy would."""
        operands = [x if isinstance(x, Slot) else np.asarray(x, float) for x in given]
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        unchanged = _unchanged_operand(code, operands)
        if isinstance(unchanged, Slot) and unchanged.size == math.prod(shape):
            return unchanged.reshape(shape)
        return self.add(
            code, shape, *(x if x.size == 1 else self.spread(x, shape) for x in operands)
        )

    def spread(self, x: Value, shape: Shape) -> Value:
        """Broadcast to a shape."""
        if x.size == math.prod(shape):
            return x.reshape(shape)
        if isinstance(x, np.ndarray):
            return np.broadcast_to(x, shape)
        return self.gather(x, np.broadcast_to(positions_in(x), shape))

    def gather(self, x: Value, positions: np.ndarray) -> Value:
        """Pick entries by their flat positions."""
        if isinstance(x, np.ndarray):
            return x.ravel()[positions]
        if _is_every_position(positions, x.size):
            return x.reshape(positions.shape)
        return self.add(Code.GATHER, positions.shape, x, positions.astype(np.int64))

    def scatter(self, x: Value, positions: np.ndarray, shape: Shape) -> Value:
        """Add each entry of x to zeros of this shape, at its flat position."""
        if isinstance(x, np.ndarray):
            return np.bincount(positions.ravel(), x.ravel(), math.prod(shape)).reshape(shape)
        if _is_every_position(positions, math.prod(shape)):
            return x.reshape(shape)
        if math.prod(shape) == 1:
            return self.add(Code.SUM, shape, x)
        return self.add(Code.SCATTER, shape, x, positions.astype(np.int64))


def positions_in(x: Value) -> np.ndarray:
    """Return each entry's flat position, in the value's shape."""
    return np.arange(x.size).reshape(x.shape)


def _is_every_position(positions: np.ndarray, size: int) -> bool:
    return positions.size == size and np.array_equal(positions.ravel(), np.arange(size))


def _identity(x: Value) -> object:
    """Tell operands apart. A constant lives as long as its step, so its id is not used again."""
    if isinstance(x, Slot):
        return x
    return x.tobytes() if x.size == 1 else id(x)


def _unchanged_operand(code: Code, operands: list[Value]) -> Value | None:
    """Return the operand that is the result, as x is of x + 0."""

    def is_all(k: int, number: float) -> bool:
        x = operands[k]
        return isinstance(x, np.ndarray) and bool((x == number).all())

    neutral = {Code.ADD: 0, Code.SUBTRACT: 0, Code.MULTIPLY: 1, Code.DIVIDE: 1}
    if code in neutral and is_all(1, neutral[code]):
        return operands[0]
    if code in (Code.ADD, Code.MULTIPLY) and is_all(0, neutral[code]):
        return operands[1]
    if code == Code.SWITCH and (is_all(0, 1) or is_all(0, 0)):
        return operands[1] if is_all(0, 1) else operands[2]
    return None
