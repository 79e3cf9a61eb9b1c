"""Many arrays from one allocation, which matters when a whole solve takes microseconds."""

import mmap
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from .jit import allocating

_PAGE = mmap.PAGESIZE
_HUGE_PAGES = getattr(mmap, "MADV_HUGEPAGE", 0)  # Linux only
_madvise = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))


@allocating
def floats(size: int) -> np.ndarray:
    """Allocate like NumPy, which unlike Numba asks for huge pages for a large array."""
    memory = np.empty(size)
    if _HUGE_PAGES and size > 2**19:
        _madvise(np.intp(memory.ctypes.data) // _PAGE * _PAGE, 8 * size, _HUGE_PAGES)
    return memory


@intrinsic
def carve(_: Any, memory: Any, start: Any, shape: Any) -> Any:
    """View `memory` from `start` in this shape, and return the view and where it ends.

    The view does not keep the memory alive: the caller must.
    """
    kind = memory.copy(ndim=len(shape))
    result = types.Tuple([kind, types.intp])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths, strides = cgutils.unpack_tuple(builder, arguments[2]), [cgutils.intp_t(8)]
        for length in reversed(lengths):
            strides.insert(0, builder.mul(length, strides[0]))
        data = context.make_array(memory)(context, builder, arguments[0]).data
        view = context.make_array(kind)(context, builder)
        populate_array(view, builder.gep(data, [arguments[1]]), lengths, strides[1:], 8, None)
        end = builder.add(arguments[1], builder.sdiv(strides[0], strides[-1]))
        return context.make_tuple(builder, result, [view._getvalue(), end])

    return result(memory, types.intp, types.UniTuple(types.intp, len(shape))), generate
