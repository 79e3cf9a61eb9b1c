"""Translate a PyTensor graph into steps, node by node."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from ..data.graphs import interpret, without_markers
from ..solver.problem import Problem
from .machine import LAST_BY_ENTRY, WITHOUT_DERIVATIVE, Code

# Write down steps. What depends on no input is a NumPy array, and the rest are slots.

Shape: TypeAlias = tuple[int, ...]

_COMPARED = 2**16  # entries of a constant; PyMC repeats a prior's graph, with copies of them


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
        return math.prod(self.shape)

    def reshape(self, shape: Shape) -> "Slot":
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
        self._numbers = itertools.count(1)
        self._known: dict[tuple, Slot] = {}

    def room(self, shape: Shape, has_derivative: bool = False) -> Slot:
        return Slot(next(self._numbers), tuple(shape), has_derivative)

    def add(
        self, code: Code, shape: Shape, *operands: Value, options: tuple[int, int] = (0, 0)
    ) -> Slot:
        """Record a step, unless the same one was recorded before. Return its result."""
        if 0 in shape:
            raise Unsupported("an empty array")
        key = code, tuple(shape) if math.prod(shape) > 1 else (), options, *map(_identity, operands)
        if code > LAST_BY_ENTRY:
            key += tuple(shape), *(x.shape for x in operands)
        if key not in self._known:
            carriers = operands[1:] if code == Code.SWITCH else operands
            passed_on = any(isinstance(x, Slot) and x.has_derivative for x in carriers)
            self._known[key] = self.room(shape, passed_on and code not in WITHOUT_DERIVATIVE)
            self.steps[self._known[key].number] = Step(code, self._known[key], operands, options)
        return self._known[key].reshape(shape)

    def origin_of(self, x: Value) -> tuple:
        """Return the code and the operands of the step that made a value, if one did."""
        step = self.steps.get(x.number) if isinstance(x, Slot) else None
        return (step.code, *step.operands) if step else ()

    def by_entry(self, code: Code, *given: Value | float) -> Slot:
        """Record a step that broadcasts its operands, as NumPy would."""
        operands = [as_floats(x) for x in given]
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        unchanged = _unchanged_operand(code, operands)
        if isinstance(unchanged, Slot) and unchanged.size == math.prod(shape):
            return unchanged.reshape(shape)
        operands = [x if x.size == 1 else self.spread(x, shape) for x in operands]
        return self.add(code, shape, *operands)

    def spread(self, x: Value, shape: Shape) -> Value:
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


def as_floats(x: Value | float) -> Value:
    return x if isinstance(x, Slot) else np.asarray(x, float)


def positions_in(x: Value) -> np.ndarray:
    """Return each entry's flat position, in the value's shape."""
    return np.arange(x.size).reshape(x.shape)


def _is_every_position(positions: np.ndarray, size: int) -> bool:
    return positions.size == size and np.array_equal(positions.ravel(), np.arange(size))


def _identity(x: Value) -> object:
    """Tell operands apart. A constant lives as long as its step, so its id is not used again."""
    if isinstance(x, Slot):
        return x.number, x.shape if x.size > 1 else ()
    return (x.shape if x.size > 1 else (), x.dtype, x.tobytes()) if x.size <= _COMPARED else id(x)


def _is_all(x: Value, number: float) -> bool:
    return isinstance(x, np.ndarray) and bool((x == number).all())


def _unchanged_operand(code: Code, operands: list[Value]) -> Value | None:
    """Return the operand that is the result, as x is of x + 0."""
    neutral = {Code.ADD: 0, Code.SUBTRACT: 0, Code.MULTIPLY: 1, Code.DIVIDE: 1}
    if code in neutral and _is_all(operands[1], neutral[code]):
        return operands[0]
    if code in (Code.ADD, Code.MULTIPLY) and _is_all(operands[0], neutral[code]):
        return operands[1]
    if code == Code.SWITCH and (_is_all(operands[0], 1) or _is_all(operands[0], 0)):
        return operands[1] if _is_all(operands[0], 1) else operands[2]
    return None


# The translator, with a rule for each Op.

_MOST_FACTORS = 8  # of a product, which takes a step for each
_LARGEST_WHITENER = 80  # rows; with more, LAPACK's speed repays compiling


class Translator:
    """The value of each variable that has been met: a constant or a slot."""

    def __init__(self, recorder: Recorder, inputs: Mapping[Variable, Value]) -> None:
        self.recorder = recorder
        self._values: dict[Variable, Any] = dict(inputs)

    def __call__(self, outputs: Sequence[Variable]) -> list[Value]:
        """Record what these variables need, and return them."""
        outputs = without_markers(outputs, list(self._values))
        for node in toposort(outputs, blockers=list(self._values)):
            inputs = [self._value_of(x) for x in node.inputs]
            if any(isinstance(x, Slot) for x in inputs):
                self._values[node.outputs[0]] = self._record(node, inputs)
            else:
                self._values |= zip(node.outputs, _perform(node, inputs), strict=True)
        return [self._value_of(x) for x in outputs]

    def _value_of(self, x: Variable) -> Any:
        if isinstance(x, Constant):
            value = x.data
        elif x in self._values:
            value = self._values[x]
        elif isinstance(x, SharedVariable) and hasattr(x.type, "dtype"):
            value = x.get_value(borrow=True)
        else:
            raise Unsupported(f"the input {x}")
        return np.asarray(value) if isinstance(value, np.generic) else value

    def _record(self, node: Apply, inputs: list[Any]) -> Value:
        if any(not isinstance(x, Slot | np.ndarray | slice | None) for x in inputs):
            raise Unsupported("an input that is no array")
        spline = self._record_spline(node)
        if spline:
            return spline
        name = type(getattr(node.op, "core_op", node.op)).__name__
        if name not in _RULES or (hasattr(node.op, "core_op") and name != "Dot"):
            raise Unsupported(name)
        return _RULES[name](self.recorder, node, *inputs)

    def _record_spline(self, node: Apply) -> Slot | None:
        """Recognise ``constant + (x - start) * ...`` in `Splines`, which one step does faster."""
        if _scalar_op(node) != "Add" or len(node.inputs) != 2:
            return None
        look_up, product = (x.owner for x in node.inputs)
        if not (look_up and look_up.inputs and hasattr(look_up.inputs[0].tag, "pieces")):
            return None
        if _scalar_op(product) != "Mul" or len(product.inputs) != 2:
            return None
        pieces = look_up.inputs[0].tag.pieces
        difference = product.inputs[0].owner
        x = self._value_of(difference.inputs[0]) if _scalar_op(difference) == "Sub" else None
        if not isinstance(x, Slot) or x.size != len(pieces):
            return None
        return self.recorder.add(Code.SPLINE, x.shape, x, pieces, self.recorder.room((2, x.size)))


def _scalar_op(node: Apply | None) -> str:
    return type(getattr(node and node.op, "scalar_op", None)).__name__


def _perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """Run one node on numbers."""
    if hasattr(node.op, "fgraph") or type(node.op).__name__ == "IfElse":  # these need a linker
        return interpret(node.inputs, node.outputs)(*inputs)
    pairs = zip(node.inputs, inputs, strict=True)
    inputs = [v[()] if type(x.type).__name__ == "ScalarType" else v for x, v in pairs]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.prepare_node(node, None, None, "py")
        with np.errstate(all="ignore"):
            node.op.perform(node, inputs, storage)
    except Exception as error:  # the compiled graph will report it in its own way
        raise Unsupported(str(node.op)) from error
    return [cell[0] for cell in storage]


def _first(recorder: Recorder, node: Apply, x: Value, *_: Value) -> Value:
    return x


def _shape(recorder: Recorder, node: Apply, x: Slot) -> np.ndarray:
    return _perform(node, [np.broadcast_to(0.0, x.shape)])[0]


def _rearrange(recorder: Recorder, node: Apply, *inputs: Any, data: slice = slice(1)) -> Value:
    """Record an Op that only moves the entries of its `data` inputs.

    The Op itself shows where they go, when it is run on their positions.
    """
    sources = inputs[data]
    ends = np.cumsum([x.size for x in sources])
    arguments = list(inputs)
    arguments[data] = [1.0 * end - x.size + positions_in(x) for x, end in zip(sources, ends)]  # noqa: B905
    if any(isinstance(x, Slot) for x in arguments):
        raise Unsupported("a position that varies")
    moved = np.asarray(_perform(node, arguments)[0])
    if moved.dtype != float:
        raise Unsupported(f"moving {moved.dtype}")
    moved = moved.astype(np.int64)
    if len(sources) == 1:
        return recorder.gather(sources[0], moved)

    parts = []
    for x, end in zip(sources, ends, strict=True):
        where = np.flatnonzero((end - x.size <= moved) & (moved < end))
        if where.size:
            picked = recorder.gather(x, moved.ravel()[where] - (end - x.size))
            parts.append(recorder.scatter(picked, where, moved.shape))
    return reduce(partial(recorder.by_entry, Code.ADD), parts)


def _join(recorder: Recorder, node: Apply, *inputs: Value) -> Value:
    first = 0 if hasattr(node.op, "axis") else 1  # in older PyTensors, the axis is an input
    return _rearrange(recorder, node, *inputs, data=slice(first, None))


def _make_vector(recorder: Recorder, node: Apply, *entries: Value) -> Value:
    parts = [recorder.scatter(x, np.array([k]), (len(entries),)) for k, x in enumerate(entries)]
    return reduce(partial(recorder.by_entry, Code.ADD), parts)


def _take(recorder: Recorder, node: Apply, x: Value, *indices: Any) -> Value:
    if isinstance(x, Slot):
        return _rearrange(recorder, node, x, *indices)
    if x.ndim != 1 or len(indices) != 1 or node.inputs[1].dtype == "bool":
        raise Unsupported("a position that varies")
    return recorder.add(Code.LOOK_UP, indices[0].shape, np.asarray(x, float), indices[0])


def _increment(recorder: Recorder, node: Apply, x: Value, y: Value, *indices: Any) -> Value:
    if node.op.set_instead_of_inc:
        return _rearrange(recorder, node, x, y, *indices, data=slice(2))
    varying = any(isinstance(index, Slot) for index in indices)
    if varying or getattr(node.op, "ignore_duplicates", False):
        raise Unsupported("this increment")
    if type(node.op).__name__ == "AdvancedIncSubtensor1":
        where = positions_in(x)[indices[0]]
    else:
        kind = Subtensor if type(node.op).__name__ == "IncSubtensor" else AdvancedSubtensor
        op = kind(node.op.idx_list) if hasattr(node.op, "idx_list") else kind()  # in PyTensor 2
        reading = op.make_node(node.inputs[0], *node.inputs[2:])
        where = np.asarray(_perform(reading, [positions_in(x), *indices])[0])
    if not where.size:
        return x
    added = recorder.scatter(recorder.spread(y, where.shape), where, x.shape)
    return recorder.by_entry(Code.ADD, x, added)


def _sum(recorder: Recorder, node: Apply, x: Slot) -> Value:
    axes = range(len(x.shape)) if node.op.axis is None else node.op.axis
    kept = [1 if k in axes else length for k, length in enumerate(x.shape)]
    shape = tuple(length for k, length in enumerate(x.shape) if k not in axes)
    positions = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), x.shape)
    return recorder.scatter(x, positions, shape)


def _product_of_few(recorder: Recorder, node: Apply, x: Slot) -> Value:
    """Record a product along some axes, as of a Gaussian process's length scales."""
    axes = range(len(x.shape)) if node.op.axis is None else node.op.axis
    moved = np.moveaxis(positions_in(x), axes, range(len(axes)))
    factors = moved.reshape(-1, *moved.shape[len(axes) :])
    if len(factors) > _MOST_FACTORS:
        raise Unsupported("a long product")
    parts = [recorder.gather(x, np.asarray(positions)) for positions in factors]
    return reduce(partial(recorder.by_entry, Code.MULTIPLY), parts)


def _all(recorder: Recorder, node: Apply, x: Slot) -> Value:
    if node.inputs[0].dtype != "bool":
        raise Unsupported("`all` of numbers")
    count = _sum(recorder, node, x)
    return recorder.by_entry(Code.AT_MOST, x.size / count.size, count)


def _running_sum(recorder: Recorder, node: Apply, x: Slot) -> Value:
    axis = node.op.axis
    if node.op.mode != "add" or axis is None:
        raise Unsupported("this running total")
    shape = math.prod(x.shape[:axis]), x.shape[axis], math.prod(x.shape[axis:][1:])
    return recorder.add(Code.RUNNING_SUM, shape, x.reshape(shape)).reshape(x.shape)


def _product(recorder: Recorder, node: Apply, a: Value, b: Value) -> Value:
    """Record a product of matrices, of which only one may have a batch."""
    if min(len(a.shape), len(b.shape)) < 2 or min(math.prod(x.shape[:-2]) for x in (a, b)) > 1:
        raise Unsupported("this product")
    *batch, inner = a.shape
    columns = b.shape[-1]
    if b.size > inner * columns:  # ab is the transpose of b'a'
        b, a = (recorder.gather(x, positions_in(x).mT) for x in (b, a))
        product = _product(recorder, node, b, a)
        return recorder.gather(product, positions_in(product).mT)
    a = a.reshape((math.prod(batch), inner))
    b = b.reshape((inner, columns))
    if isinstance(a, np.ndarray) and columns == 1:
        result = _matrix_times_vector(recorder, a, b)
    elif isinstance(b, np.ndarray) and a.shape[0] == 1:
        result = _matrix_times_vector(recorder, b.T, a)
    else:
        result = recorder.add(Code.MATRIX_MATRIX, (a.shape[0], columns), as_floats(a), as_floats(b))
    return result.reshape((*batch, columns))


def _matrix_times_vector(recorder: Recorder, matrix: np.ndarray, vector: Value) -> Slot:
    """Use the matrix as it lies in memory, since it may be the largest thing there."""
    if matrix.flags.f_contiguous:
        return recorder.add(Code.VECTOR_MATRIX, (len(matrix),), as_floats(matrix.T), vector)
    return recorder.add(Code.MATRIX_VECTOR, (len(matrix),), as_floats(matrix), vector)


def _whitener(recorder: Recorder, node: Apply, x: Slot) -> Slot:
    if x.shape[0] > _LARGEST_WHITENER:
        raise Unsupported("a large factorisation")
    return recorder.add(Code.WHITENER, x.shape, x, recorder.room(x.shape), recorder.room(x.shape))


def _check(recorder: Recorder, node: Apply, value: Value, *conditions: Value) -> Value:
    """Record an assertion. One about a distribution's parameters gives -inf, as in PyMC."""
    for condition in conditions:
        if isinstance(condition, np.ndarray) and condition.all():
            continue
        if not getattr(node.op, "can_be_replaced_by_ninf", False):
            raise Unsupported("an assertion")
        value = recorder.by_entry(Code.SWITCH, condition, value, -np.inf)
    return value


def _regression(recorder: Recorder, node: Apply, residual: Slot, *constants: np.ndarray) -> Slot:
    operands: list[Value] = [residual, *constants, recorder.room(residual.shape)]
    return recorder.add(Code.REGRESSION, (), *operands, options=(node.op.form, node.op.charged))


def _log_ratio(recorder: Recorder, node: Apply, *fields: Any) -> Slot:
    problem = Problem(*fields)
    if any(isinstance(x, Slot) for x in (problem.weights, problem.codes, problem.groups)):
        raise Unsupported("weights or groups that vary")
    room = recorder.room((sum(x.size for x in problem.differentiable()),))
    shape = problem.rows.shape[0], len(problem.groups)
    return recorder.add(Code.LOG_RATIO, shape, *fields, room, options=(node.op.form, 0))


# PyTensor's operations on single entries, as steps.

_DIRECT = {
    "Sub": Code.SUBTRACT,
    "TrueDiv": Code.DIVIDE,
    "Switch": Code.SWITCH,
    "Abs": Code.ABSOLUTE,
    "Sqrt": Code.SQRT,
    "Exp": Code.EXP,
    "Sigmoid": Code.SIGMOID,
    "Softplus": Code.SOFTPLUS,
    "LT": Code.BELOW,
    "LE": Code.AT_MOST,
}
_REPEATED = {"Mul": Code.MULTIPLY, "Maximum": Code.MAXIMUM}
_LOGICAL = {"AND": Code.MULTIPLY, "OR": Code.MAXIMUM}  # true is 1, and false is 0
_LARGEST_WHOLE_POWER = 8  # that is done by multiplying


def _elemwise(recorder: Recorder, node: Apply, *operands: Value) -> Value:
    name = _scalar_op(node)
    dtype = node.outputs[0].dtype
    if name == "Cast" and (dtype == "float64" or np.can_cast(node.inputs[0].dtype, dtype)):
        return operands[0]
    step = recorder.by_entry
    if name in _DIRECT:
        return step(_DIRECT[name], *operands)
    if name == "Add" and dtype != "bool":
        return reduce(partial(_add, recorder), operands)
    if name in _REPEATED and dtype != "bool":
        return reduce(partial(step, _REPEATED[name]), operands)
    if name in _LOGICAL and dtype == "bool":
        return reduce(partial(step, _LOGICAL[name]), operands)
    composed = _composed(recorder)
    if name not in composed:
        raise Unsupported(name)
    return composed[name](*operands)


def _composed(recorder: Recorder) -> dict[str, Callable[..., Value]]:
    step = recorder.by_entry
    add = partial(step, Code.ADD)
    subtract = partial(step, Code.SUBTRACT)
    multiply = partial(step, Code.MULTIPLY)
    negative = partial(multiply, -1.0)
    exp = partial(step, Code.EXP)

    def equal(x: Value, y: Value) -> Slot:
        return multiply(step(Code.AT_MOST, x, y), step(Code.AT_MOST, y, x))

    return {
        "Identity": lambda x: x,
        "Second": lambda x, y: recorder.spread(y, np.broadcast_shapes(x.shape, y.shape)),
        "Neg": negative,
        "Sqr": lambda x: multiply(x, x),
        "Reciprocal": partial(step, Code.DIVIDE, 1.0),
        "Log": partial(_log, recorder),
        "Log1p": partial(_log1p, recorder),
        "Pow": partial(_power, recorder),
        "Minimum": lambda x, y: negative(step(Code.MAXIMUM, negative(x), negative(y))),
        "GT": lambda x, y: step(Code.BELOW, y, x),
        "GE": lambda x, y: step(Code.AT_MOST, y, x),
        "Sign": lambda x: subtract(step(Code.BELOW, 0.0, x), step(Code.BELOW, x, 0.0)),
        "EQ": equal,
        "NEQ": lambda x, y: subtract(1.0, equal(x, y)),
        "Sinh": lambda x: multiply(0.5, subtract(exp(x), exp(negative(x)))),
        "Cosh": lambda x: multiply(0.5, add(exp(x), exp(negative(x)))),
        "Erfcx": lambda x: recorder.add(Code.ERFCX, x.shape, x),
    }


def _add(recorder: Recorder, x: Value, y: Value) -> Value:
    """Add. A constant joins a residual's own, which saves a fifth of a large run's memory."""
    match recorder.origin_of(x), y:
        case (Code.SUBTRACT, np.ndarray() as response, mean), np.ndarray():
            if response.shape == mean.shape == x.shape == y.shape:
                return recorder.by_entry(Code.SUBTRACT, response + y, mean)
    return recorder.by_entry(Code.ADD, x, y)


def _log(recorder: Recorder, x: Value) -> Value:
    """Take a logarithm. Like the compiler, skip the steps that would round to 0 or 1 on the way."""
    step = recorder.by_entry
    match recorder.origin_of(x):
        case Code.EXP, exponent:
            return exponent.reshape(x.shape)
        case Code.SIGMOID, log_odds:
            opposite = step(Code.MULTIPLY, -1.0, log_odds.reshape(x.shape))
            return step(Code.MULTIPLY, -1.0, step(Code.SOFTPLUS, opposite))
        case Code.SUBTRACT, one, Slot() as p if _is_all(one, 1) and p.size == x.size:
            return _log1p(recorder, step(Code.MULTIPLY, -1.0, p.reshape(x.shape)))
    return step(Code.LOG, x)


def _log1p(recorder: Recorder, x: Value) -> Value:
    step = recorder.by_entry
    match recorder.origin_of(x):
        case Code.EXP, exponent:
            return step(Code.SOFTPLUS, exponent.reshape(x.shape))
        case Code.MULTIPLY, sign, p if _is_all(sign, -1) and p.size == x.size:
            match recorder.origin_of(p):
                case Code.SIGMOID, log_odds:
                    return step(Code.MULTIPLY, -1.0, step(Code.SOFTPLUS, log_odds.reshape(x.shape)))
    return step(Code.LOG1P, x)


def _power(recorder: Recorder, base: Value, exponent: Value) -> Value:
    step = recorder.by_entry
    if isinstance(exponent, Slot) or exponent.size != 1:
        raise Unsupported("an exponent that varies")
    base = base.reshape(np.broadcast_shapes(base.shape, exponent.shape))
    power = float(exponent.item())
    if not power.is_integer():
        return step(Code.EXP, step(Code.MULTIPLY, power, step(Code.LOG, base)))
    if not 0 < abs(power) <= _LARGEST_WHOLE_POWER:
        raise Unsupported("this whole power")
    product = reduce(partial(step, Code.MULTIPLY), [base] * int(abs(power)))
    return product if power > 0 else step(Code.DIVIDE, 1.0, product)


# The rules, by the Op's class name, since the classes themselves move between PyTensor's versions.
_RULES: dict[str, Callable[..., Value]] = {
    "Elemwise": _elemwise,
    **dict.fromkeys(["ViewOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar"], _first),
    **dict.fromkeys(["Shape", "Shape_i"], _shape),
    **dict.fromkeys(["DimShuffle", "Reshape", "Subtensor", "Alloc", "ExtractDiag"], _rearrange),
    **dict.fromkeys(["AdvancedSubtensor", "AdvancedSubtensor1"], _take),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], _increment),
    "Join": _join,
    "MakeVector": _make_vector,
    "Sum": _sum,
    "Prod": _product_of_few,
    "All": _all,
    "CumOp": _running_sum,
    "Dot": _product,
    "Whitener": _whitener,
    **dict.fromkeys(["CheckParameterValue", "CheckAndRaise", "Assert"], _check),
    "RegressionLogRatio": _regression,
    "LogRatio": _log_ratio,
}
