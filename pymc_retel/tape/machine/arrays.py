"""View the memory that a row of a table points to."""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from ...solver.numba.lowlevel.compiler import Lowering
from ...solver.numba.lowlevel.memory import view_at
from ..codes import ADJOINTS, ALL_ADJOINTS, ARRAYS, SHAPE, SIZE, STEPS, VALUES


def _viewer(
    address: int, lengths: Sequence[int], dtype: types.Type = types.float64
) -> Callable[[np.ndarray], np.ndarray]:
    """Make a function that views a row's array, given the columns of its address and lengths.

    The view is empty if the address is 0.
    """

    @intrinsic
    def view(_: Context, row: types.Type) -> Lowering:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            arguments: Sequence[ir.Value],
        ) -> ir.Value:
            entries = context.make_array(row)(context, builder, arguments[0]).data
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


@intrinsic
def vector_at(_: Context, address: types.Type, size: types.Type, dtype: types.Type) -> Lowering:
    """View the memory at an address."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        pointer = builder.inttoptr(arguments[0], context.get_data_type(dtype.dtype).as_pointer())
        return view_at(context, builder, pointer, [arguments[1]], dtype.dtype)

    return types.Array(dtype.dtype, 1, "C")(types.intp, types.intp, dtype), generate
