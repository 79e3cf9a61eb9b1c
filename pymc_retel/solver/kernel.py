"""The solver's one compiled entry point, and its cache on disk."""

import gc
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable

from .batch import DETAILS, GRADIENTS, VALUE
from .entry import solve_batch
from .jit import OPTIONS, source_digest
from .problem import Details, Form, Problem

DIGEST = source_digest(*Path(__file__).parent.glob("*.py"))
NO_COTANGENT = np.empty((0, 0))


def _any_array(dtype: Any, ndim: int) -> Any:
    return types.Array(dtype, ndim, "A", readonly=True)


# One signature serves every caller, so the solver is compiled once per installation.
_FIELDS = [_any_array(types.float64, 3)] + [
    _any_array(numba.from_dtype(default.dtype), default.ndim)
    for default in Problem._field_defaults.values()
]
SIGNATURE = (
    types.NamedTuple(_FIELDS, Problem),
    types.intp,
    types.intp,
    _any_array(types.float64, 2),
)


@cache
def load_kernel() -> Any:
    """Compile `solve_batch`, or read it from Numba's cache."""
    # Numba names cache files after the function, and watches only that function's own
    # file. With the digest in the name, an edit to any other file counts too.
    solve_batch.__qualname__ = f"solve_batch_{DIGEST}"
    try:
        dispatcher = numba.njit(cache=True, no_cfunc_wrapper=True, **OPTIONS)(solve_batch)
    except RuntimeError:  # there is no writable folder for the cache
        dispatcher = numba.njit(no_cfunc_wrapper=True, **OPTIONS)(solve_batch)
    collecting = gc.isenabled()
    gc.disable()  # the compiler's many small objects would trigger a tenth more work
    try:
        dispatcher.compile(SIGNATURE)
    finally:
        if collecting:
            gc.enable()
    return dispatcher.overloads[SIGNATURE]


def log_ratios(problem: Problem, form: Form) -> np.ndarray:
    """Return the log ratios alone.

    Here and below, the arrays must have the types and ranks that `Problem` lists.
    """
    return load_kernel().entry_point(problem, form, VALUE, NO_COTANGENT)[0]


def log_ratios_and_gradients(
    problem: tuple[np.ndarray, ...], form: Form, cotangent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the log ratios and the gradients of their sum, weighted by `cotangent`.

    That by the rows comes first. The other `Gradients` follow in order, in one vector.
    """
    return load_kernel().entry_point(problem, form, GRADIENTS, cotangent)


def log_ratios_and_details(problem: Problem, form: Form) -> tuple[np.ndarray, Details]:
    """Return the log ratios and all that the solver found on the way."""
    values, per_row, packed = load_kernel().entry_point(problem, form, DETAILS, NO_COTANGENT)
    return values, unpack_details(values.shape, problem.rows.shape[2], per_row, packed)


@register_jitable
def unpack_details(
    shape: tuple[int, ...], p: int, per_row: np.ndarray, packed: np.ndarray
) -> Details:
    """Name the parts of what the kernel returns for DETAILS."""
    batch, groups = shape
    vectors = packed[: 2 * batch * groups * p].reshape((2, batch, groups, p))
    s = packed[vectors.size :].reshape((5, batch, groups))
    return Details(vectors[0], vectors[1], per_row[:, :, 0], s[0], s[1], s[2], s[3], s[4])
