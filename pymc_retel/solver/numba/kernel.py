"""The solver's compiled entry point, as Python calls it.

The arrays must have the types and ranks that `Problem` lists.
"""

from functools import cache
from pathlib import Path

import numba
import numpy as np
from numba import types
from numba.core.compiler import CompileResult

from ..problem import Details, Form, Problem
from .entry import solve_batch
from .lowlevel.cache import compile_entry, source_digest
from .lowlevel.symbols import call_by_symbol
from .packing import Output, view_details

_SOLVER = Path(__file__).parents[1]
_SOURCES = [*_SOLVER.glob("*.py"), *(_SOLVER / "numba").rglob("*.py")]
DIGEST = source_digest(*(path for path in _SOURCES if path.parent.name != "regression"))
NO_COTANGENT = np.empty((0, 0))


def _any_array(dtype: types.Type, ndim: int) -> types.Array:
    return types.Array(dtype, ndim, "A", readonly=True)


@cache
def load_kernel() -> CompileResult:
    """Compile `solve_batch` for one signature, which serves every caller."""
    fields = [_any_array(types.float64, 3)] + [
        _any_array(numba.from_dtype(default.dtype), default.ndim)
        for default in Problem._field_defaults.values()
    ]
    problem, cotangent = types.NamedTuple(fields, Problem), _any_array(types.float64, 2)
    return compile_entry(solve_batch, (problem, types.intp, types.intp, cotangent), DIGEST)


solve_by_symbol, define_symbol = call_by_symbol(load_kernel, f"pymc_retel_{DIGEST}")


def log_ratios(problem: Problem, form: Form) -> np.ndarray:
    """Return the log ratios alone."""
    return load_kernel().entry_point(problem, form, Output.VALUE, NO_COTANGENT)[0]


def ranks(problem: Problem) -> np.ndarray:
    """Count the columns that are not redundant; -inf stands for invalid rows."""
    return load_kernel().entry_point(problem, Form.TILTED, Output.RANK, NO_COTANGENT)[0]


def log_ratios_and_gradients(
    problem: tuple[np.ndarray, ...], form: Form, cotangent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the log ratios and the packed gradients of their sum, weighted by `cotangent`."""
    return load_kernel().entry_point(problem, form, Output.GRADIENTS, cotangent)


def log_ratios_and_details(problem: Problem, form: Form) -> tuple[np.ndarray, Details]:
    """Return the log ratios and all that the solver found on the way."""
    values, *rest = load_kernel().entry_point(problem, form, Output.DETAILS, NO_COTANGENT)
    return values, view_details(values, problem.rows.shape[2], *rest)
