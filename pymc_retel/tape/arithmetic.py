"""PyTensor's operations on single entries, as steps."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from .codes import Code
from .recorder import Recorder, Slot, Unsupported, Value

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


def record_arithmetic(recorder: Recorder, name: str, dtype: str, *operands: Value) -> Value:
    """Record the scalar Op of this class name, whose result has this dtype."""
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
        case Code.SUBTRACT, np.ndarray() as one, Slot() as p if (
            one == 1
        ).all() and p.size == x.size:
            return _log1p(recorder, step(Code.MULTIPLY, -1.0, p.reshape(x.shape)))
    return step(Code.LOG, x)


def _log1p(recorder: Recorder, x: Value) -> Value:
    step = recorder.by_entry
    match recorder.origin_of(x):
        case Code.EXP, exponent:
            return step(Code.SOFTPLUS, exponent.reshape(x.shape))
        case Code.MULTIPLY, np.ndarray() as sign, p if (sign == -1).all() and p.size == x.size:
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
