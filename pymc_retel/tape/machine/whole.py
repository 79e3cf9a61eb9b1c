"""The steps that work on whole arrays, and their derivatives."""

import math

import numpy as np

from ...solver.numba.lowlevel.compiler import allocating, compiled, inlined
from ...solver.numba.lowlevel.lanes import WIDTH, fill, load, store, total
from ..codes import ADJOINTS, SHAPE, Code
from .arrays import (
    adjoint_matrix,
    adjoint_three_axes,
    adjoints,
    integers,
    matrix,
    three_axes,
    values,
)

_SERIES_FROM = 25.0  # exp(x²) overflows soon after, and erfcx's series is exact by then
_SERIES_TERMS = 8


@compiled
def forward(code: int, result: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Compute a step's result. The arguments are rows of the table of arrays."""
    out = values(result)
    x = values(a)
    if code == Code.SUM:
        out[0] = add_up(x)
    elif code == Code.GATHER:
        positions = integers(b)
        for i in range(len(out)):
            out[i] = x[np.uintp(positions[i])]
    elif code == Code.SCATTER:
        for i in range(0, len(out), WIDTH):
            store(out, i, fill(0.0))
        _scatter(x, integers(b), out)
    elif code == Code.LOOK_UP:
        wanted = values(b)
        for i in range(len(out)):
            out[i] = x[np.uintp(np.intp(wanted[i]))] if 0 <= wanted[i] < len(x) else np.nan
    elif code == Code.COUNT_BELOW:
        for i in range(len(out)):
            out[i] = _count_below(matrix(b)[i], x[i])
    elif code == Code.RUNNING_SUM:
        _running_sum(three_axes(a), three_axes(result))
    else:
        for i in range(len(out)):
            out[i] = _erfcx(x[i])


@compiled
def backward(code: int, result: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Add the step's share to the adjoints of a."""
    adjoint = adjoints(result)
    target = adjoints(a)
    if code == Code.SUM:
        whole = len(target) // WIDTH * WIDTH
        for i in range(0, whole, WIDTH):
            store(target, i, load(target, i) + adjoint[0])
        for i in range(whole, len(target)):
            target[i] += adjoint[0]
    elif code == Code.GATHER:
        _scatter(adjoint, integers(b), target)
    elif code == Code.SCATTER:
        positions = integers(b)
        for i in range(len(target)):
            target[i] += adjoint[np.uintp(positions[i])]
    elif code == Code.RUNNING_SUM:
        later = adjoint_three_axes(result)[:, ::-1]
        _running_sum(later, later)
        add_multiple(target, 1.0, adjoint)
    else:
        for i in range(len(target)):
            slope = 2 * values(a)[i] * values(result)[i] - 2 / math.sqrt(math.pi)
            target[i] += adjoint[i] * slope if adjoint[i] else 0.0


@allocating
def multiply(code: int, result: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Compute one of the three products, by BLAS."""
    if code == Code.MATRIX_VECTOR:
        np.dot(matrix(a), values(b), values(result))
    elif code == Code.VECTOR_MATRIX:
        np.dot(values(b), matrix(a), values(result))
    else:
        np.dot(matrix(a), matrix(b), matrix(result))


@allocating
def multiply_backward(code: int, result: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Add a product's share to its operands' adjoints."""
    if b[ADJOINTS]:
        share = np.empty(len(adjoints(b)))
        if code == Code.MATRIX_VECTOR:
            np.dot(adjoints(result), matrix(a), share)
        elif code == Code.VECTOR_MATRIX:
            np.dot(matrix(a), adjoints(result), share)
        else:
            shaped = share.reshape((b[SHAPE], b[SHAPE + 1]))
            np.dot(matrix(a).T, adjoint_matrix(result), shaped)
        add_multiple(adjoints(b), 1.0, share)
    if a[ADJOINTS]:
        share = np.empty(len(adjoints(a)))
        shaped = share.reshape((a[SHAPE], a[SHAPE + 1]))
        np.dot(adjoint_matrix(result), matrix(b).T, shaped)
        add_multiple(adjoints(a), 1.0, share)


@compiled
def add_multiple(target: np.ndarray, multiple: float, source: np.ndarray) -> None:
    """Add to every entry of the target. The source need not be padded."""
    whole = len(target) // WIDTH * WIDTH
    for i in range(0, whole, WIDTH):
        store(target, i, load(target, i) + multiple * load(source, i))
    for i in range(whole, len(target)):
        target[i] += multiple * source[i]


@compiled
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy every entry of the source to the start of the target."""
    whole = len(source) // WIDTH * WIDTH
    for i in range(0, whole, WIDTH):
        store(target, i, load(source, i))
    for i in range(whole, len(source)):
        target[i] = source[i]


@compiled
def add_up(x: np.ndarray) -> float:
    """Return the sum."""
    whole = len(x) // WIDTH * WIDTH
    lanes = fill(0.0)
    for i in range(0, whole, WIDTH):
        lanes += load(x, i)
    result = total(lanes)
    for i in range(whole, len(x)):
        result += x[i]
    return result


@inlined
def _scatter(source: np.ndarray, positions: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[np.uintp(positions[i])] += source[i]


@inlined
def _count_below(ordered: np.ndarray, x: float) -> int:
    """Search by halves, in a way that needs no branch."""
    first = 0
    length = len(ordered)
    while length > 1:
        half = length >> 1
        first += half * (ordered[np.uintp(first + half - 1)] < x)
        length -= half
    return first + (ordered[np.uintp(first)] < x)


@compiled
def _running_sum(x: np.ndarray, out: np.ndarray) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            for k in range(x.shape[2]):
                out[i, j, k] = x[i, j, k] + (out[i, j - 1, k] if j else 0.0)


@inlined
def _erfcx(x: float) -> float:
    if x < _SERIES_FROM:
        return math.exp(x * x) * math.erfc(x)
    series = 1.0
    for k in range(_SERIES_TERMS, 0, -1):
        series = 1 - (2 * k - 1) / (2 * x * x) * series
    return series / (x * math.sqrt(math.pi))
