"""The fast route's compiled entry point."""

from functools import cache
from pathlib import Path

from numba import types
from numba.core.compiler import CompileResult

from .. import kernel
from ..lowlevel.cache import compile_entry, source_digest
from ..lowlevel.symbols import call_by_symbol
from .entry import solve_regression
from .layout import Constants

DIGEST = kernel.DIGEST + source_digest(*Path(__file__).parent.glob("*.py"))


@cache
def load_kernel() -> CompileResult:
    """Compile `solve_regression`, which calls the general solver through its symbol."""
    kernel.define_symbol()
    vector = types.Array(types.float64, 1, "C", readonly=True)
    matrix = vector.copy(ndim=2)
    integers = vector.copy(dtype=types.int64)
    fields = matrix, vector, vector, vector, matrix, integers, matrix, integers, integers, vector
    signature = vector, types.NamedTuple(fields, Constants), types.intp, types.boolean
    return compile_entry(solve_regression, signature, DIGEST)


solve_regression_by_symbol, define_regression_symbol = call_by_symbol(load_kernel, f"pymc_retel_regression_{DIGEST}")
