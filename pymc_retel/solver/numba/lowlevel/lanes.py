"""Eight floats that Numba treats as one number.

Loops over rows take eight at a time. LLVM maps the type to whatever vector
registers the processor has. Left to vectorise plain loops itself, it cannot do
``exp``, and it leaves short loops, which are most of ours, in scalar code. With one lane
in place of eight, solves of 50 to a million rows take 1.7 to 2.6 times as long.
"""

import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .compiler import Lowering

WIDTH = 8

Lanes: TypeAlias = float  # for annotations: the vector type exists only in compiled code

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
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
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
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


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _FLOATS.as_pointer())


@intrinsic
def load(_: Context, array: types.Type, start: types.Type) -> Lowering:
    """Read ``array[start : start + WIDTH]`` from a contiguous vector."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Context, array: types.Type, start: types.Type, value: types.Type) -> Lowering:
    """Write ``array[start : start + WIDTH]`` of a contiguous vector."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def transposed(_: Context, array: types.Type, stride: types.Type) -> Lowering:
    """Return the columns of a square whose rows start at 0, `stride`, and so on."""
    result = types.UniTuple(_lanes, WIDTH)

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        starts = (builder.mul(arguments[1], cgutils.intp_t(k)) for k in range(WIDTH))
        addresses = (_address(context, builder, signature, [arguments[0], x]) for x in starts)
        lines = [builder.load(address, align=8) for address in addresses]
        for bit in 1, 2, 4:  # swap each bit of an entry's row with the same bit of its column
            for k in (k for k in range(WIDTH) if not k & bit):
                low = [WIDTH + j - bit if j & bit else j for j in range(WIDTH)]
                masks = (ir.VectorType(_INDEX, WIDTH)([j + x for j in low]) for x in (0, bit))
                pair = lines[k], lines[k + bit]
                lines[k], lines[k + bit] = (builder.shuffle_vector(*pair, x) for x in masks)
        return context.make_tuple(builder, result, lines)

    return result(array, types.intp), generate


@intrinsic
def prefetch(_: Context, array: types.Type, start: types.Type) -> Lowering:
    """Begin to fetch what `load` would read. It may lie beyond the array."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        address = _address(context, builder, signature, arguments)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_near, is_data = _INDEX(0), _INDEX(3), _INDEX(1)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        builder.call(function, [pointer, for_reading, keep_near, is_data])

    return types.void(array, types.intp), generate


@intrinsic
def fill(_: Context, x: types.Type) -> Lowering:
    """Copy a scalar to every lane."""
    return _lanes(x), _emit(lambda builder, x: x)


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


def _fold(combine: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    def build(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        while (half := x.type.count // 2) > 0:
            low, high = list(range(half)), list(range(half, 2 * half))
            x = combine(builder, _shuffle(builder, x, low), _shuffle(builder, x, high))
        return builder.extract_element(x, _INDEX(0))

    return _emit(build)


@intrinsic
def total(_: Context, x: types.Type) -> Lowering:
    """Add up the lanes."""
    return types.float64(x), _fold(ir.IRBuilder.fadd)


@intrinsic
def largest(_: Context, x: types.Type) -> Lowering:
    """Find the greatest lane."""
    return types.float64(x), _fold(_greater)


def _llvm_function(name: str) -> Callable[..., ir.Value]:
    def build(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        full_name = f"llvm.{name}.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [x])

    return _emit(build)


@intrinsic
def absolute(_: Context, x: types.Type) -> Lowering:
    """Drop the signs."""
    return _lanes(x), _llvm_function("fabs")


@intrinsic
def sqrt(_: Context, x: types.Type) -> Lowering:
    """Take square roots."""
    return _lanes(x), _llvm_function("sqrt")


@intrinsic
def rounded(_: Context, x: types.Type) -> Lowering:
    """Round to the nearest whole numbers."""
    return _lanes(x), _llvm_function("rint")


@intrinsic
def power_of_two(_: Context, k: types.Type) -> Lowering:
    """Compute ``2**k`` for whole k from -1022 to 1023."""

    def build(builder: ir.IRBuilder, k: ir.Value) -> ir.Value:
        # Adding 2**52 leaves the biased exponent in the lowest bits.
        biased = builder.bitcast(builder.fadd(k, _FLOATS([2.0**52 + 1023] * WIDTH)), _BITS)
        return builder.bitcast(builder.shl(biased, _BITS([52] * WIDTH)), _FLOATS)

    return _lanes(k), _emit(build)


@intrinsic
def binary_exponent(_: Context, x: types.Type) -> Lowering:
    """Compute ``floor(log2(x))`` for positive x."""

    def build(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        biased = builder.lshr(builder.bitcast(x, _BITS), _BITS([52] * WIDTH))
        # As in `power_of_two`, but backward. AVX2 would convert integers one lane at a time.
        shifted = builder.or_(biased, builder.bitcast(_FLOATS([2.0**52] * WIDTH), _BITS))
        return builder.fsub(builder.bitcast(shifted, _FLOATS), _FLOATS([2.0**52 + 1023] * WIDTH))

    return _lanes(x), _emit(build)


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
