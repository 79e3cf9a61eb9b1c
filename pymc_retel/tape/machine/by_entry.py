"""The steps that work entry by entry, and their derivatives."""

import numpy as np

from ...solver.numba.lowlevel import elementary
from ...solver.numba.lowlevel.compiler import compiled, inlined
from ...solver.numba.lowlevel.lanes import (
    WIDTH,
    Lanes,
    absolute,
    fill,
    if_below,
    load,
    sqrt,
    store,
)
from ..codes import Code
from .arrays import adjoints, values

_TINY, _HUGE = 1e-307, 1e307  # beyond these, a logarithm is taken as infinite
_LARGEST_EXPONENT = 709.0
_LEAST = 5e-324  # only zero is smaller
_ADD, _SUBTRACT, _MULTIPLY = Code.ADD.value, Code.SUBTRACT.value, Code.MULTIPLY.value


@compiled
def forward(code: int, result: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    """Compute a step's result. The arguments are rows of the table of arrays."""
    # Most steps are of these kinds, and each gets a loop in which the choice is already made.
    if code == _ADD:
        _forward(_ADD, result, a, b, c)
    elif code == _SUBTRACT:
        _forward(_SUBTRACT, result, a, b, c)
    elif code == _MULTIPLY:
        _forward(_MULTIPLY, result, a, b, c)
    else:
        _forward(code, result, a, b, c)


@compiled
def backward(code: int, result: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    """Add the step's share to its operands' adjoints."""
    if code == _ADD:
        _backward(_ADD, result, a, b, c)
    elif code == _SUBTRACT:
        _backward(_SUBTRACT, result, a, b, c)
    elif code == _MULTIPLY:
        _backward(_MULTIPLY, result, a, b, c)
    else:
        _backward(code, result, a, b, c)


@inlined
def _forward(code: int, result: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    out, x, y, z = values(result), values(a), values(b), values(c)
    for i in range(0, len(out), WIDTH):
        if code == Code.SWITCH:
            store(out, i, if_below(absolute(_read(x, i)), _LEAST, _read(z, i), _read(y, i)))
        else:
            store(out, i, _value(code, _read(x, i), _read(y, i)))


@inlined
def _backward(code: int, result: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    out, x, y = values(result), values(a), values(b)
    adjoint = adjoints(result)
    first = adjoints(b if code == Code.SWITCH else a)
    second = adjoints(c if code == Code.SWITCH else b)
    for i in range(0, len(out), WIDTH):
        by_first, by_second = _slopes(code, _read(x, i), _read(y, i), load(out, i))
        _pass_on(first, i, load(adjoint, i), by_first)
        _pass_on(second, i, load(adjoint, i), by_second)


@inlined
def _read(x: np.ndarray, i: int) -> Lanes:
    return load(x, i if len(x) > 1 else 0)


@inlined
def _pass_on(target: np.ndarray, i: int, adjoint: Lanes, slope: Lanes) -> None:
    """Apply the chain rule. An entry that is not used adds nothing, even if its slope is NaN."""
    if len(target):
        share = if_below(absolute(adjoint), _LEAST, 0.0, adjoint * slope)
        store(target, i if len(target) > 1 else 0, _read(target, i) + share)


@inlined
def _value(code: int, x: Lanes, y: Lanes) -> Lanes:
    if code == Code.ADD:
        return x + y
    if code == Code.SUBTRACT:
        return x - y
    if code == Code.MULTIPLY:
        return x * y
    if code == Code.DIVIDE:
        return x / y
    if code == Code.MAXIMUM:
        return if_below(x, y, y, _unless_nan(y, x, y))
    if code == Code.ABSOLUTE:
        return absolute(x)
    if code == Code.SQRT:
        return sqrt(x)
    if code == Code.EXP:
        return if_below(_LARGEST_EXPONENT, x, np.inf, elementary.exp(x))
    if code == Code.LOG:
        return _within_domain(x, elementary.log_plus(x, fill(0.0)))
    if code == Code.LOG1P:
        return _within_domain(1.0 + x, elementary.log1p(x))
    if code == Code.SIGMOID:
        return _sigmoid(x)
    if code == Code.SOFTPLUS:
        return if_below(x, 0.0, 0.0, x) + elementary.log1p(elementary.exp(0.0 - absolute(x)))
    if code == Code.BELOW:
        return if_below(x, y, 1.0, 0.0)
    return if_below(y, x, 0.0, _unless_nan(x, _unless_nan(y, fill(1.0), fill(0.0)), fill(0.0)))


@inlined
def _slopes(code: int, x: Lanes, y: Lanes, result: Lanes) -> tuple[Lanes, Lanes]:
    one = fill(1.0)
    zero = fill(0.0)
    if code == Code.ADD:
        return one, one
    if code == Code.SUBTRACT:
        return one, zero - one
    if code == Code.MULTIPLY:
        return y, x
    if code == Code.DIVIDE:
        inverse = 1.0 / y
        return inverse, zero - result * inverse
    if code == Code.SWITCH:
        chosen = if_below(absolute(x), _LEAST, 0.0, 1.0)
        return chosen, 1.0 - chosen
    if code == Code.MAXIMUM:
        return if_below(x, y, 0.0, 1.0), if_below(x, y, 1.0, 0.0)
    if code == Code.ABSOLUTE:
        return if_below(x, 0.0, -1.0, if_below(0.0, x, 1.0, 0.0)), zero
    if code == Code.SQRT:
        return 0.5 / result, zero
    if code == Code.EXP:
        return result, zero
    if code == Code.LOG:
        return 1.0 / x, zero
    if code == Code.LOG1P:
        return 1.0 / (1.0 + x), zero
    if code == Code.SIGMOID:
        return result * (1.0 - result), zero
    return _sigmoid(x), zero  # of SOFTPLUS


@inlined
def _unless_nan(x: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return if_below(x, 1.0, then, if_below(0.0, x, then, otherwise))


@inlined
def _sigmoid(x: Lanes) -> Lanes:
    small = elementary.exp(0.0 - absolute(x))
    return if_below(x, 0.0, small, 1.0) / (1.0 + small)


@inlined
def _within_domain(x: Lanes, logarithm: Lanes) -> Lanes:
    """Correct the logarithm of an x that is out of range."""
    unless_small = if_below(_HUGE, x, np.inf, logarithm)
    return if_below(x, _TINY, if_below(x, 0.0, np.nan, -np.inf), unless_small)
