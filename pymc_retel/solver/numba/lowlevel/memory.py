"""Many arrays from one allocation, which matters when a whole solve takes microseconds.

No view keeps its memory alive: the caller must.
"""

import math
import mmap
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import TypeVar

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
    lower_getattr_generic,
    models,
    overload,
    register_model,
)
from numba.np.arrayobj import populate_array

from .compiler import NO_COUNTING, Lowering, allocating
from .lanes import WIDTH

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


def _address_within(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, array: ir.Value, start: ir.Value
) -> ir.Value:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [start])


def view_at(
    context: BaseContext,
    builder: ir.IRBuilder,
    address: ir.Value,
    shape: Sequence[ir.Value],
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


@overload(carve, jit_options=NO_COUNTING | {"forceinline": True})
def _compile_carve(memory, start, shape):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    # Numba demands the same signature as the lambda, annotations included.
    return lambda memory, start, shape: _carve(memory, start, shape)


@intrinsic
def _carve(_: Context, memory: types.Type, start: types.Type, shape: types.Type) -> Lowering:
    result = types.Tuple([memory.copy(ndim=len(shape)), types.intp])

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        lengths = cgutils.unpack_tuple(builder, arguments[2])
        view = view_at(
            context, builder, _address_within(context, builder, memory, *arguments[:2]), lengths
        )
        end = builder.add(arguments[1], reduce(builder.mul, lengths))
        return context.make_tuple(builder, result, [view, end])

    return result(memory, types.intp, types.UniTuple(types.intp, len(shape))), generate


class _Record(types.Type):
    """Named arrays that lie one after another, held as an address and a few lengths.

    A tuple of the arrays themselves is hundreds of words, which every call would copy
    and every function would have to be compiled around.
    """

    def __init__(self, record: type) -> None:
        self.shapes = {name: hint.__metadata__ for name, hint in record.__annotations__.items()}
        self.lengths = types.UniTuple(types.intp, 1 + max(map(max, self.shapes.values())))
        super().__init__(record.__name__)


@register_model(_Record)
class _RecordModel(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: _Record) -> None:
        members = [("address", types.CPointer(types.float64)), ("lengths", kind.lengths)]
        super().__init__(manager, kind, members)


@infer_getattr
class _RecordFields(AttributeTemplate):
    key = _Record

    def generic_resolve(self, kind: _Record, name: str) -> ir.Value:
        return types.Array(types.float64, len(kind.shapes[name]), "C")


def _count(
    builder: ir.IRBuilder, shapes: Iterable[tuple[int, ...]], lengths: Sequence[ir.Value]
) -> ir.Value:
    sizes = [
        reduce(builder.mul, (lengths[axis] for axis in shape), cgutils.intp_t(copies))
        for shape, copies in Counter(shapes).items()
    ]
    return reduce(builder.add, sizes, cgutils.intp_t(0))


@lower_getattr_generic(_Record)
def _field(
    context: BaseContext, builder: ir.IRBuilder, kind: _Record, record: ir.Value, name: str
) -> ir.Value:
    lengths = cgutils.unpack_tuple(builder, builder.extract_value(record, 1))
    before = list(kind.shapes.values())[: list(kind.shapes).index(name)]
    address = builder.gep(builder.extract_value(record, 0), [_count(builder, before, lengths)])
    return view_at(context, builder, address, [lengths[axis] for axis in kind.shapes[name]])


def layout(record: type[Record]) -> tuple[Callable[..., int], Callable[..., Record]]:
    """Return `size(lengths)` and `view(memory, start, lengths)` for a class of arrays.

    Each of its fields is `Annotated` with the positions, in `lengths`, of its axes.
    """
    kind = _Record(record)

    @intrinsic
    def size(_: Context, lengths: types.Type) -> Lowering:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            arguments: Sequence[ir.Value],
        ) -> ir.Value:
            return _count(builder, kind.shapes.values(), cgutils.unpack_tuple(builder, *arguments))

        return types.intp(kind.lengths), generate

    @intrinsic
    def view(_: Context, memory: types.Type, start: types.Type, lengths: types.Type) -> Lowering:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            arguments: Sequence[ir.Value],
        ) -> ir.Value:
            address = _address_within(context, builder, memory, *arguments[:2])
            return cgutils.make_anonymous_struct(builder, [address, arguments[2]])

        return kind(memory, types.intp, kind.lengths), generate

    return size, view
