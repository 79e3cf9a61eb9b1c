"""Vector instructions, and memory that suits them. This is speed, not statistics."""

import math
import mmap
import operator
from collections import Counter
from collections.abc import Callable, Iterable
from functools import reduce
from typing import TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)
from numba.np.arrayobj import populate_array

from .compiler import Lowering, Values, allocating, inlined

# Eight floats that Numba treats as one number.
#
# Loops over rows take eight at a time. LLVM maps the type to whatever vector
# registers the processor has. Left to vectorise plain loops itself, it cannot do
# ``exp``, and it leaves short loops, which are most of ours, in scalar code. With one lane
# in place of eight, solves of 50 to a million rows take 1.7 to 2.6 times as long.

WIDTH = 8

Lanes: TypeAlias = float  # for annotations: the vector type exists only in compiled code

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_POINTER = _FLOATS.as_pointer()
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("pymc_retel.Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    mask = ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    return builder.shuffle_vector(vector, vector, mask)


def _emit(build: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """Make a code generator of `build`, with scalar arguments copied to every lane."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        vectors = []
        for value, kind in zip(arguments, signature.args, strict=True):
            if kind != _lanes:
                scalar = context.cast(builder, value, kind, types.float64)
                first = builder.insert_element(_FLOATS(None), scalar, _INDEX(0))
                value = _shuffle(builder, first, [0] * WIDTH)
            vectors.append(value)
        return build(builder, *vectors)

    return generate


def _emit_at(build: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """Make a code generator of `build`, with an address for the arguments `array` and `start`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
    ) -> ir.Value:
        array, start, *others = arguments
        entries = context.make_array(signature.args[0])(context, builder, array).data
        return build(context, builder, builder.gep(entries, [start]), *others)

    return generate


def _read(_: BaseContext, builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    return builder.load(builder.bitcast(address, _POINTER), align=8)


@intrinsic
def load(_: Context, array: types.Type, start: types.Type) -> Lowering:
    """Read ``array[start : start + WIDTH]`` from a contiguous vector."""
    return _lanes(array, types.intp), _emit_at(_read)


@intrinsic
def store(_: Context, array: types.Type, start: types.Type, value: types.Type) -> Lowering:
    """Write ``array[start : start + WIDTH]`` of a contiguous vector."""

    def build(_: BaseContext, builder: ir.IRBuilder, address: ir.Value, value: ir.Value) -> None:
        builder.store(value, builder.bitcast(address, _POINTER), align=8)

    return types.void(array, types.intp, _lanes), _emit_at(build)


@intrinsic
def transposed(_: Context, array: types.Type, start: types.Type, stride: types.Type) -> Lowering:
    """Return the columns of a square whose rows begin at `start`, and are `stride` apart."""
    result = types.UniTuple(_lanes, WIDTH)

    def build(
        context: BaseContext, builder: ir.IRBuilder, address: ir.Value, stride: ir.Value
    ) -> ir.Value:
        offsets = (builder.mul(stride, cgutils.intp_t(k)) for k in range(WIDTH))
        lines = [_read(context, builder, builder.gep(address, [x])) for x in offsets]
        for bit in 1, 2, 4:  # swap each bit of an entry's row with the same bit of its column
            for k in (k for k in range(WIDTH) if not k & bit):
                low = [WIDTH + j - bit if j & bit else j for j in range(WIDTH)]
                masks = (ir.VectorType(_INDEX, WIDTH)([j + x for j in low]) for x in (0, bit))
                pair = lines[k], lines[k + bit]
                lines[k], lines[k + bit] = (builder.shuffle_vector(*pair, x) for x in masks)
        return context.make_tuple(builder, result, lines)

    return result(array, types.intp, types.intp), _emit_at(build)


@intrinsic
def prefetch(_: Context, array: types.Type, start: types.Type) -> Lowering:
    """Begin to fetch what `load` would read. It may lie beyond the array."""

    def build(_: BaseContext, builder: ir.IRBuilder, address: ir.Value) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_near, is_data = _INDEX(0), _INDEX(3), _INDEX(1)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        builder.call(function, [pointer, for_reading, keep_near, is_data])

    return types.void(array, types.intp), _emit_at(build)


def _unary(build: Callable[..., ir.Value], result: types.Type = _lanes) -> Callable[..., float]:
    """Make a function of one number, or of one set of lanes, for compiled code."""

    @intrinsic
    def function(_: Context, x: types.Type) -> Lowering:
        return result(x), _emit(build)

    return function


fill = _unary(lambda builder, x: x)


@intrinsic
def if_below(
    _: Context, x: types.Type, limit: types.Type, then: types.Type, otherwise: types.Type
) -> Lowering:
    """Choose ``then if x < limit else otherwise`` in each lane."""

    def build(
        builder: ir.IRBuilder, x: ir.Value, limit: ir.Value, then: ir.Value, otherwise: ir.Value
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", x, limit), then, otherwise)

    return _lanes(x, limit, then, otherwise), _emit(build)


def _greater(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


@intrinsic
def maximum(_: Context, a: types.Type, b: types.Type) -> Lowering:
    """Take the greater in each lane, or `a` if either is NaN."""
    return _lanes(a, b), _emit(_greater)


def _fold(combine: Callable[..., ir.Value]) -> Callable[[Lanes], float]:
    def build(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        while (half := x.type.count // 2) > 0:
            low, high = list(range(half)), list(range(half, 2 * half))
            x = combine(builder, _shuffle(builder, x, low), _shuffle(builder, x, high))
        return builder.extract_element(x, _INDEX(0))

    return _unary(build, types.float64)


total = _fold(ir.IRBuilder.fadd)
largest = _fold(_greater)


def _llvm_function(name: str) -> Callable[[Lanes], Lanes]:
    def build(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        full_name = f"llvm.{name}.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [x])

    return _unary(build)


absolute = _llvm_function("fabs")
sqrt = _llvm_function("sqrt")
rounded = _llvm_function("rint")


@_unary
def power_of_two(builder: ir.IRBuilder, k: ir.Value) -> ir.Value:
    """Compute ``2**k`` for whole k from -1022 to 1023."""
    # Adding 2**52 leaves the biased exponent in the lowest bits.
    biased = builder.bitcast(builder.fadd(k, _FLOATS([2.0**52 + 1023] * WIDTH)), _BITS)
    return builder.bitcast(builder.shl(biased, _BITS([52] * WIDTH)), _FLOATS)


@_unary
def binary_exponent(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Compute ``floor(log2(x))`` for positive x."""
    biased = builder.lshr(builder.bitcast(x, _BITS), _BITS([52] * WIDTH))
    # As in `power_of_two`, but backward. AVX2 would convert integers one lane at a time.
    shifted = builder.or_(biased, builder.bitcast(_FLOATS([2.0**52] * WIDTH), _BITS))
    return builder.fsub(builder.bitcast(shifted, _FLOATS), _FLOATS([2.0**52 + 1023] * WIDTH))


def _define_arithmetic(instruction: str, *operators: Callable[..., ir.Value]) -> None:
    def build(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        return getattr(builder, instruction)(a, b, flags=["contract"])

    def typer(_: Context) -> Callable[..., ir.Value]:
        return lambda a, b: _lanes if _lanes in (a, b) else None

    for symbol in operators:
        type_callable(symbol)(typer)
        lower_builtin(symbol, _LanesType, _LanesType)(_emit(build))
        lower_builtin(symbol, _LanesType, types.Float)(_emit(build))
        lower_builtin(symbol, types.Float, _LanesType)(_emit(build))


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul)
_define_arithmetic("fdiv", operator.truediv)


@inlined
def add_to(array: np.ndarray, start: int, term: Lanes) -> None:
    store(array, start, load(array, start) + term)


# Exponentials and logarithms of eight floats at once, good to two ulps.
#
# LLVM's own go a lane at a time, and make a solve of 51 rows 15 to 45% slower.

# log 2 in two parts; the first has few enough bits to be multiplied exactly.
_LOG2_HIGH = 0.693145751953125
_LOG2_LOW = 1.4286068203094173e-06

_E = tuple(1.0 / math.factorial(k) for k in range(14))
_ATANH = tuple(2.0 / k for k in range(21, 1, -2))


@inlined
def small_expm1(x: Lanes) -> Lanes:
    """Compute exp(x) - 1 for |x| < 0.35 by its series, in independent pieces."""
    x2 = x * x
    x4 = x2 * x2
    low = (_E[2] + _E[3] * x) + x2 * (_E[4] + _E[5] * x)
    middle = (_E[6] + _E[7] * x) + x2 * (_E[8] + _E[9] * x)
    high = (_E[10] + _E[11] * x) + x2 * (_E[12] + _E[13] * x)
    return x + x2 * (low + x4 * (middle + x4 * high))


@inlined
def exp(x: Lanes) -> Lanes:
    """Compute exp(x) for x <= 709. Subnormal results become zero."""
    k = rounded(x * (1.0 / math.log(2.0)))
    power = power_of_two(k)
    result = power + power * small_expm1(x - k * _LOG2_HIGH - k * _LOG2_LOW)
    return if_below(x, -708.0, 0.0, result)


@inlined
def log1p(x: Lanes) -> Lanes:
    """Compute log(1 + x) for -1 < x < 1e307."""
    y = 1.0 + x
    return log_plus(y, (x - (y - 1.0)) / y)


@inlined
def log_plus(y: Lanes, small: Lanes) -> Lanes:
    """Compute log(y) + small for 1e-307 < y < 1e307, without rounding in between."""
    k = binary_exponent(y * math.sqrt(2.0))
    near_one = y * power_of_two(0.0 - k)
    r = (near_one - 1.0) / (near_one + 1.0)
    r2 = r * r
    series = 0.0 * r
    for coefficient in _ATANH:
        series = (series + coefficient) * r2
    return k * _LOG2_HIGH + (2.0 * r + (r * series + k * _LOG2_LOW + small))


# Many arrays from one allocation, which matters when a whole solve takes microseconds.
#
# No view keeps its memory alive: the caller must.

Record = TypeVar("Record")

_PAGE = mmap.PAGESIZE
_HUGE_PAGES = getattr(mmap, "MADV_HUGEPAGE", 0)  # Linux only
_madvise = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))


@allocating
def floats(size: int) -> np.ndarray:
    """Allocate like NumPy, which unlike Numba asks for huge pages for a large array.

    Without them, a million rows take 2.4 times as long.
    """
    memory = np.empty(size)
    if _HUGE_PAGES and size > 2**19:
        _madvise(np.intp(memory.ctypes.data) // _PAGE * _PAGE, 8 * size, _HUGE_PAGES)
    return memory


def aligned_zeros(size: int) -> np.ndarray:
    """Allocate in Python, so that lanes fill cache lines."""
    memory = np.zeros(size + WIDTH)
    return memory[-memory.ctypes.data // memory.itemsize % WIDTH :][:size]


def view_at(
    context: BaseContext,
    builder: ir.IRBuilder,
    address: ir.Value,
    shape: Values,
    dtype: types.Type = types.float64,
) -> ir.Value:
    """Emit a contiguous array of eight-byte entries, which does not own its memory."""
    strides = [cgutils.intp_t(8)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(length, strides[0]))
    view = context.make_array(types.Array(dtype, len(shape), "C"))(context, builder)
    return populate_array(view, address, shape, strides, 8, None)._getvalue()


def carve(memory: np.ndarray, start: int, shape: tuple[int, ...]) -> tuple[np.ndarray, int]:
    """View `memory` from `start` in this shape, and return the view and where it ends."""
    end = start + math.prod(shape)
    return memory.ravel()[start:end].reshape(shape), end


@type_callable(carve)
def _type_carve(_: Context) -> Callable[..., types.Type]:
    return lambda memory, start, shape: types.Tuple([memory.copy(ndim=len(shape)), types.intp])


@lower_builtin(carve, types.Array, types.Integer, types.BaseTuple)
def _emit_carve(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values
) -> ir.Value:
    memory, start, shape = arguments
    entries = context.make_array(signature.args[0])(context, builder, memory).data
    lengths = cgutils.unpack_tuple(builder, shape)
    view = view_at(context, builder, builder.gep(entries, [start]), lengths)
    end = builder.add(start, reduce(builder.mul, lengths))
    return context.make_tuple(builder, signature.return_type, [view, end])


class _Arrays(types.Type):
    """Named arrays that lie one after another, held as an address and a few lengths.

    A tuple of the arrays themselves is hundreds of words, which every call would copy
    and every function would have to be compiled around.
    """

    def __init__(self, record: type) -> None:
        self.shapes = {name: hint.__metadata__ for name, hint in record.__annotations__.items()}
        self.lengths = types.UniTuple(types.intp, 1 + max(map(max, self.shapes.values())))
        super().__init__(record.__name__)


@register_model(_Arrays)
class _ArraysModel(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: _Arrays) -> None:
        members = [("address", types.CPointer(types.float64)), ("lengths", kind.lengths)]
        super().__init__(manager, kind, members)


@infer_getattr
class _ArraysFields(AttributeTemplate):
    key = _Arrays

    def generic_resolve(self, kind: _Arrays, name: str) -> ir.Value:
        return types.Array(types.float64, len(kind.shapes[name]), "C")


def _count(builder: ir.IRBuilder, shapes: Iterable[tuple[int, ...]], lengths: Values) -> ir.Value:
    sizes = [
        reduce(builder.mul, (lengths[axis] for axis in shape), cgutils.intp_t(copies))
        for shape, copies in Counter(shapes).items()
    ]
    return reduce(builder.add, sizes, cgutils.intp_t(0))


@lower_getattr_generic(_Arrays)
def _field(
    context: BaseContext, builder: ir.IRBuilder, kind: _Arrays, record: ir.Value, name: str
) -> ir.Value:
    lengths = cgutils.unpack_tuple(builder, builder.extract_value(record, 1))
    before = list(kind.shapes.values())[: list(kind.shapes).index(name)]
    address = builder.gep(builder.extract_value(record, 0), [_count(builder, before, lengths)])
    return view_at(context, builder, address, [lengths[axis] for axis in kind.shapes[name]])


def layout(record: type[Record]) -> tuple[Callable[..., int], Callable[..., Record]]:
    """Return `size(lengths)` and `view(memory, start, lengths)` for a class of arrays.

    Each of its fields is `Annotated` with the positions, in `lengths`, of its axes.
    """
    kind = _Arrays(record)

    @intrinsic
    def size(_: Context, lengths: types.Type) -> Lowering:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Values
        ) -> ir.Value:
            return _count(builder, kind.shapes.values(), cgutils.unpack_tuple(builder, *arguments))

        return types.intp(kind.lengths), generate

    @intrinsic
    def view(_: Context, memory: types.Type, start: types.Type, lengths: types.Type) -> Lowering:
        def build(_: BaseContext, builder: ir.IRBuilder, *members: ir.Value) -> ir.Value:
            return cgutils.make_anonymous_struct(builder, members)  # the address and the lengths

        return kind(memory, types.intp, kind.lengths), _emit_at(build)

    return size, view
