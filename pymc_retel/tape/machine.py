"""The compiled code that runs a tape.

An *adjoint* is the derivative of the tape's last result by an array. Every array is padded to
whole lanes. One of size 1 repeats its value in all lanes, and its adjoint is their sum.
"""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from ..solver.compiler import Lowering, allocating, compile_entry, compiled, inlined, source_digest
from ..solver.kernel import Output, solve_by_symbol
from ..solver.problem import Gradients, Problem
from ..solver.regression import REGRESSION_DIGEST, solve_regression_by_symbol
from ..solver.simd import (
    WIDTH,
    Lanes,
    absolute,
    exp,
    fill,
    if_below,
    load,
    log1p,
    log_plus,
    sqrt,
    store,
    total,
    view_at,
)
from ..solver.workspace import add_multiple, cholesky, solve_lower

# The kinds of step, and the layout of the two tables that the machine reads.


class Code(IntEnum):
    """What a step does to its operands a, b and c."""

    # Entry by entry. An operand has the result's size, or size 1.
    ADD = 0
    SUBTRACT = 1
    MULTIPLY = 2
    DIVIDE = 3
    SWITCH = 4  # b if a else c
    MAXIMUM = 5
    ABSOLUTE = 6
    SQRT = 7
    EXP = 8
    LOG = 9
    LOG1P = 10
    SIGMOID = 11
    SOFTPLUS = 12
    BELOW = 13  # a < b
    AT_MOST = 14  # a <= b

    # Whole arrays.
    ERFCX = 20
    SUM = 21
    GATHER = 22  # a[b], for constant positions b
    SCATTER = 23  # add each entry of a at the constant position b
    LOOK_UP = 24  # a[b], for a constant table a
    SPLINE = 25  # each entry's own spline in the constant b, with room in c for pieces and slopes
    RUNNING_SUM = 26  # along the middle one of a's three axes
    WHITENER = 27  # the upper triangular U with U'aU = I, with room in b and c
    MATRIX_VECTOR = 28  # a @ b, for a constant matrix a
    VECTOR_MATRIX = 29  # b @ a, for the same
    MATRIX_MATRIX = 30

    # Solves. The last operands are room for the derivatives.
    REGRESSION = 31
    LOG_RATIO = 32


LAST_BY_ENTRY = Code.AT_MOST.value
WITHOUT_DERIVATIVE = Code.BELOW, Code.AT_MOST, Code.LOOK_UP

# The columns of the table of arrays. The first two are addresses, and the second may be 0.
VALUES, ADJOINTS, SIZE, SHAPE = range(4)
MOST_AXES = 4
Row: TypeAlias = np.ndarray  # of that table, which stands for one array

# The columns of the table of steps. The result and the operands are rows of the other table.
CODE, FORM, CHARGED, RESULT, OPERANDS = range(5)
MOST_OPERANDS = 12

# The columns of a workspace's row. It has three addresses, each followed by its lengths.
STEPS, ARRAYS, ALL_ADJOINTS = 0, 3, 6


# Run all the steps of a tape.

_DIGEST = REGRESSION_DIGEST + source_digest(Path(__file__))


def run(workspace: int, with_gradient: bool) -> float:
    """Return the last step's result. The first array is the input, and its adjoint the gradient.

    The workspace is given by its address, which Python passes more quickly than an array.
    """
    steps = steps_of(workspace)
    arrays = arrays_of(workspace)
    last = arrays[steps[-1, RESULT]]
    _repeat_if_single(arrays[0])
    for j in range(len(steps)):
        _forward(steps[j], arrays)
    if not with_gradient:
        return values(last)[0]

    clear(all_adjoints_of(workspace))
    if last[ADJOINTS]:
        adjoints(last)[0] = 1.0
    for j in range(len(steps) - 1, -1, -1):
        if arrays[steps[j, RESULT], ADJOINTS]:
            _backward(steps[j], arrays)
            clear(adjoints(arrays[steps[j, RESULT]]))  # another array may use this memory next
    _gather_if_single(arrays[0])
    return values(last)[0]


@allocating
def _forward(step: np.ndarray, arrays: np.ndarray) -> None:
    code = step[CODE]
    result = arrays[step[RESULT]]
    a = arrays[step[OPERANDS]]
    b = arrays[step[OPERANDS + 1]]
    c = arrays[step[OPERANDS + 2]]
    if code <= LAST_BY_ENTRY:
        by_entry_forward(code, result, a, b, c)
        return
    if code == Code.REGRESSION:
        values(result)[0] = regression_forward(step, arrays)
    elif code == Code.LOG_RATIO:
        log_ratio_forward(step, arrays, result)
    elif code == Code.SPLINE:
        spline_forward(values(result), values(a), three_axes(b), matrix(c))
    elif code == Code.WHITENER:
        whitener_forward(result, a, b)
    elif code >= Code.MATRIX_VECTOR:
        multiply(code, result, a, b)
    else:
        whole_forward(code, result, a, b)
    _repeat_if_single(result)


@allocating
def _backward(step: np.ndarray, arrays: np.ndarray) -> None:
    code = step[CODE]
    result = arrays[step[RESULT]]
    a = arrays[step[OPERANDS]]
    b = arrays[step[OPERANDS + 1]]
    c = arrays[step[OPERANDS + 2]]
    if code <= LAST_BY_ENTRY:
        by_entry_backward(code, result, a, b, c)
        return
    _gather_if_single(result)
    if code == Code.REGRESSION:
        kept = values(arrays[step[OPERANDS + _REGRESSION_ROOM]])
        add_multiple(adjoints(a), adjoints(result)[0], kept)
    elif code == Code.LOG_RATIO:
        log_ratio_backward(step, arrays, result)
    elif code == Code.SPLINE:
        spline_backward(adjoints(result), adjoints(a), matrix(c))
    elif code == Code.WHITENER:
        whitener_backward(result, a, b, matrix(c))
    elif code >= Code.MATRIX_VECTOR:
        multiply_backward(code, result, a, b)
    else:
        whole_backward(code, result, a, b)


@inlined
def _repeat_if_single(array: Row) -> None:
    if array[SIZE] == 1:
        store(values(array), 0, fill(values(array)[0]))


@inlined
def _gather_if_single(array: Row) -> None:
    if array[SIZE] == 1:
        adjoints(array)[0] = total(load(adjoints(array), 0))


@cache
def load_machine() -> CompileResult:
    """Compile `run`, which calls the solvers through their symbols."""
    return compile_entry(run, types.float64(types.int64, types.boolean), _DIGEST)


# View the memory that a row of a table points to.


def _viewer(
    address: int, lengths: Sequence[int], dtype: types.Type = types.float64
) -> Callable[[Row | int], np.ndarray]:
    """Make a function that views a row's array, given the columns of its address and lengths.

    It takes the row, or the row's own address. The view is empty if the array's address is 0.
    """

    @intrinsic
    def view(_: Context, row: types.Type) -> Lowering:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            arguments: Sequence[ir.Value],
        ) -> ir.Value:
            if isinstance(row, types.Array):
                entries = context.make_array(row)(context, builder, arguments[0]).data
            else:
                entries = builder.inttoptr(arguments[0], cgutils.intp_t.as_pointer())
            start, *shape = (
                builder.load(builder.gep(entries, [cgutils.intp_t(k)])) for k in (address, *lengths)
            )
            shape[0] = builder.select(cgutils.is_null(builder, start), cgutils.intp_t(0), shape[0])
            pointer = builder.inttoptr(start, context.get_data_type(dtype).as_pointer())
            return view_at(context, builder, pointer, shape, dtype)

        return types.Array(dtype, len(lengths), "C")(row), generate

    return view


values = _viewer(VALUES, [SIZE])
adjoints = _viewer(ADJOINTS, [SIZE])
integers = _viewer(VALUES, [SIZE], types.int64)
matrix = _viewer(VALUES, range(SHAPE, SHAPE + 2))
adjoint_matrix = _viewer(ADJOINTS, range(SHAPE, SHAPE + 2))
three_axes = _viewer(VALUES, range(SHAPE, SHAPE + 3))
adjoint_three_axes = _viewer(ADJOINTS, range(SHAPE, SHAPE + 3))
four_axes = _viewer(VALUES, range(SHAPE, SHAPE + 4))

steps_of = _viewer(STEPS, [STEPS + 1, STEPS + 2], types.int64)
arrays_of = _viewer(ARRAYS, [ARRAYS + 1, ARRAYS + 2], types.int64)
all_adjoints_of = _viewer(ALL_ADJOINTS, [ALL_ADJOINTS + 1])


# The steps that work entry by entry, and their derivatives.

_TINY, _HUGE = 1e-307, 1e307  # beyond these, a logarithm is taken as infinite
_LARGEST_EXPONENT = 709.0
_LEAST = 5e-324  # only zero is smaller
_ADD, _SUBTRACT, _MULTIPLY = Code.ADD.value, Code.SUBTRACT.value, Code.MULTIPLY.value


@compiled
def by_entry_forward(code: int, result: Row, a: Row, b: Row, c: Row) -> None:
    # Most steps are of these kinds, and each gets a loop in which the choice is already made.
    if code == _ADD:
        _lanes_forward(_ADD, result, a, b, c)
    elif code == _SUBTRACT:
        _lanes_forward(_SUBTRACT, result, a, b, c)
    elif code == _MULTIPLY:
        _lanes_forward(_MULTIPLY, result, a, b, c)
    else:
        _lanes_forward(code, result, a, b, c)


@compiled
def by_entry_backward(code: int, result: Row, a: Row, b: Row, c: Row) -> None:
    """Add the step's share to its operands' adjoints."""
    if code == _ADD:
        _lanes_backward(_ADD, result, a, b, c)
    elif code == _SUBTRACT:
        _lanes_backward(_SUBTRACT, result, a, b, c)
    elif code == _MULTIPLY:
        _lanes_backward(_MULTIPLY, result, a, b, c)
    else:
        _lanes_backward(code, result, a, b, c)


@inlined
def _lanes_forward(code: int, result: Row, a: Row, b: Row, c: Row) -> None:
    out, x, y, z = values(result), values(a), values(b), values(c)
    for i in range(0, len(out), WIDTH):
        if code == Code.SWITCH:
            store(out, i, if_below(absolute(_read(x, i)), _LEAST, _read(z, i), _read(y, i)))
        else:
            store(out, i, _value(code, _read(x, i), _read(y, i)))


@inlined
def _lanes_backward(code: int, result: Row, a: Row, b: Row, c: Row) -> None:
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
        return if_below(_LARGEST_EXPONENT, x, np.inf, exp(x))
    if code == Code.LOG:
        return _within_domain(x, log_plus(x, fill(0.0)))
    if code == Code.LOG1P:
        return _within_domain(1.0 + x, log1p(x))
    if code == Code.SIGMOID:
        return _sigmoid(x)
    if code == Code.SOFTPLUS:
        return if_below(x, 0.0, 0.0, x) + log1p(exp(0.0 - absolute(x)))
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
    small = exp(0.0 - absolute(x))
    return if_below(x, 0.0, small, 1.0) / (1.0 + small)


@inlined
def _within_domain(x: Lanes, logarithm: Lanes) -> Lanes:
    """Correct the logarithm of an x that is out of range."""
    unless_small = if_below(_HUGE, x, np.inf, logarithm)
    return if_below(x, _TINY, if_below(x, 0.0, np.nan, -np.inf), unless_small)


# The steps that work on whole arrays, and their derivatives.

_SERIES_FROM = 25.0  # exp(x²) overflows soon after, and erfcx's series is exact by then
_SERIES_TERMS = 8


@compiled
def whole_forward(code: int, result: Row, a: Row, b: Row) -> None:
    out = values(result)
    x = values(a)
    if code == Code.SUM:
        out[0] = add_up(x)
    elif code == Code.GATHER:
        positions = integers(b)
        for i in range(len(out)):
            out[i] = x[np.uintp(positions[i])]
    elif code == Code.SCATTER:
        clear(out)
        _scatter(x, integers(b), out)
    elif code == Code.LOOK_UP:
        wanted = values(b)
        for i in range(len(out)):
            out[i] = x[np.intp(wanted[i])] if -len(x) <= wanted[i] < len(x) else np.nan
    elif code == Code.RUNNING_SUM:
        _running_sum(three_axes(a), three_axes(result))
    else:
        for i in range(len(out)):
            out[i] = _erfcx(x[i])


@compiled
def whole_backward(code: int, result: Row, a: Row, b: Row) -> None:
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
def multiply(code: int, result: Row, a: Row, b: Row) -> None:
    if code == Code.MATRIX_VECTOR:
        np.dot(matrix(a), values(b), values(result))
    elif code == Code.VECTOR_MATRIX:
        np.dot(values(b), matrix(a), values(result))
    else:
        np.dot(matrix(a), matrix(b), matrix(result))


@allocating
def multiply_backward(code: int, result: Row, a: Row, b: Row) -> None:
    """Add a product's share to its operands' adjoints."""
    if b[ADJOINTS]:
        share = np.empty(len(adjoints(b)))
        if code == Code.MATRIX_VECTOR:
            np.dot(adjoints(result), matrix(a), share)
        elif code == Code.VECTOR_MATRIX:
            np.dot(matrix(a), adjoints(result), share)
        else:
            np.dot(matrix(a).T, adjoint_matrix(result), share.reshape(matrix(b).shape))
        add_multiple(adjoints(b), 1.0, share)
    if a[ADJOINTS]:
        share = np.empty(len(adjoints(a)))
        np.dot(adjoint_matrix(result), matrix(b).T, share.reshape(matrix(a).shape))
        add_multiple(adjoints(a), 1.0, share)


@compiled
def whitener_forward(result: Row, a: Row, room: Row) -> None:
    """Factor a as LL', and solve for each column of L⁻¹, which is a row of U."""
    out = matrix(result)
    clear(values(result))
    copy(values(a), values(room))
    is_definite = cholesky(matrix(room), out[0])
    for j in range(len(out)):
        out[j, j] = 1.0 if is_definite else np.nan
        solve_lower(matrix(room), out[j])


@allocating
def whitener_backward(result: Row, a: Row, room: Row, more_room: np.ndarray) -> None:
    """Add -U Φ(Ū'U) U', where Φ keeps the lower triangle and half the diagonal. a is symmetric."""
    whitener = matrix(result)
    product = matrix(room)
    np.dot(adjoint_matrix(result).T, whitener, product)
    for j in range(len(product)):
        product[j, j] /= 2
        for k in range(j + 1, len(product)):
            product[j, k] = 0.0
    np.dot(whitener, product, more_room)
    np.dot(more_room, whitener.T, product)
    add_multiple(adjoints(a), -1.0, values(room))


@compiled
def clear(padded: np.ndarray) -> None:
    for i in range(0, len(padded), WIDTH):
        store(padded, i, fill(0.0))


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


@compiled
def spline_forward(out: np.ndarray, x: np.ndarray, pieces: np.ndarray, room: np.ndarray) -> None:
    """Walk from each entry's last piece, since a sampler's next point is seldom far from it."""
    for i in range(len(out)):
        k = np.intp(room[0, i])
        while k > 0 and not pieces[i, k, 0] < x[i]:
            k -= 1
        while k + 1 < pieces.shape[1] and pieces[i, k + 1, 0] < x[i]:
            k += 1
        step = x[i] - pieces[i, k, 0]
        linear, quadratic, cubic = pieces[i, k, 2], pieces[i, k, 3], pieces[i, k, 4]
        out[i] = pieces[i, k, 1] + step * (linear + step * (quadratic + step * cubic))
        room[0, i] = k
        room[1, i] = linear + step * (2 * quadratic + 3 * step * cubic)


@compiled
def spline_backward(adjoint: np.ndarray, target: np.ndarray, room: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += adjoint[i] * room[1, i] if adjoint[i] else 0.0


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


# The steps that call a solver. Each keeps the derivatives that came with the value.

_GRADIENTS = Output.GRADIENTS.value
_DIFFERENTIABLE = tuple(Problem._fields.index(name) for name in Gradients._fields)
_ROOM = len(Problem._fields)  # the operand that takes a problem's derivatives
_REGRESSION_ROOM = 11  # it follows the residuals and the constants


@allocating
def regression_forward(step: np.ndarray, arrays: np.ndarray) -> float:
    """Solve a regression. The operands are the Op's inputs."""
    of = step[OPERANDS:]
    given = (
        matrix(arrays[of[1]]),
        values(arrays[of[2]]),
        values(arrays[of[3]]),
        values(arrays[of[4]]),
        matrix(arrays[of[5]]),
        integers(arrays[of[6]]),
        matrix(arrays[of[7]]),
        integers(arrays[of[8]]),
        integers(arrays[of[9]]),
        values(arrays[of[10]]),
    )
    residual = values(arrays[of[0]])
    results = solve_regression_by_symbol((residual, given, step[FORM], step[CHARGED] != 0))
    copy(results[1], values(arrays[of[_REGRESSION_ROOM]]))
    return results[0]


@allocating
def log_ratio_forward(step: np.ndarray, arrays: np.ndarray, result: Row) -> None:
    """Solve a problem, and keep the derivatives of the log ratios' sum."""
    out = values(result)
    for i in range(len(out)):
        out[i] = 1.0
    found = _solve_and_keep(step, arrays, matrix(result))
    copy(found.reshape(found.size), out)


@allocating
def log_ratio_backward(step: np.ndarray, arrays: np.ndarray, result: Row) -> None:
    """Add its shares. That takes another solve if the log ratios do not count equally."""
    cotangent = adjoint_matrix(result)
    multiple = cotangent[0, 0]
    for each in adjoints(result):
        if each != cotangent[0, 0]:
            _solve_and_keep(step, arrays, cotangent)
            multiple = 1.0
            break
    kept = values(arrays[step[OPERANDS + _ROOM]])
    for k in _DIFFERENTIABLE:
        field = arrays[step[OPERANDS + k]]
        add_multiple(adjoints(field), multiple, kept)
        kept = kept[field[SIZE] :]


@allocating
def _solve_and_keep(step: np.ndarray, arrays: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    of = step[OPERANDS:]
    problem = (
        three_axes(arrays[of[0]]),
        matrix(arrays[of[1]]),
        four_axes(arrays[of[2]]),
        three_axes(arrays[of[3]]),
        matrix(arrays[of[4]]),
        matrix(arrays[of[5]]),
        three_axes(arrays[of[6]]),
        four_axes(arrays[of[7]]),
        integers(arrays[of[8]]),
        integers(arrays[of[9]]),
    )
    found, by_rows, packed = solve_by_symbol((problem, step[FORM], _GRADIENTS, cotangent))
    kept = values(arrays[of[_ROOM]])
    copy(by_rows.reshape(by_rows.size), kept)
    copy(packed, kept[by_rows.size :])
    return found
