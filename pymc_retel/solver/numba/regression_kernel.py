"""The regression solver's compiled entry point, and the layout that it wants."""

from functools import cache

import numpy as np
from numba import types
from numba.core.compiler import CompileResult

from . import kernel
from .lowlevel.cache import compile_entry
from .lowlevel.lanes import WIDTH
from .lowlevel.symbols import call_by_symbol
from .regression import solve_regression


@cache
def load_kernel() -> CompileResult:
    """Compile `solve_regression`, which calls the general solver through its symbol."""
    kernel.define_symbol()
    vector, matrix = (types.Array(types.float64, ndim, "C", readonly=True) for ndim in (1, 2))
    signature = matrix, vector, vector, types.float64, matrix, types.intp, types.boolean
    return compile_entry(solve_regression, signature, kernel.DIGEST)


solve_by_symbol, define_symbol = call_by_symbol(
    load_kernel, f"pymc_retel_regression_{kernel.DIGEST}"
)


def to_blocks(instruments: np.ndarray, whitener: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whiten (n, p) instruments into the solver's blocks, and return their squared lengths too."""
    (n, _), p, chunk = instruments.shape, whitener.shape[1], 4096 * WIDTH
    blocks = np.zeros((2 * -(-n // (2 * WIDTH)), p, WIDTH))
    for first in range(0, n, chunk):
        white = instruments[first : first + chunk] @ whitener
        white = np.pad(white, ((0, -len(white) % WIDTH), (0, 0))).reshape(-1, WIDTH, p)
        blocks[first // WIDTH :][: len(white)] = white.mT
    return blocks.reshape(len(blocks), -1), np.einsum("bkw,bkw->bw", blocks, blocks).ravel()
