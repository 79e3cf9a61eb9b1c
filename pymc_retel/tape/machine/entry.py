"""Run all the steps of a tape."""

from functools import cache
from pathlib import Path

import numpy as np
from numba import types
from numba.core.compiler import CompileResult

from ...solver.numba.lowlevel.cache import compile_entry, source_digest
from ...solver.numba.lowlevel.compiler import allocating, inlined
from ...solver.numba.lowlevel.lanes import WIDTH, fill, load, store, total
from ...solver.numba.regression import kernel as regression_kernel
from ..codes import (
    ADJOINTS,
    CODE,
    LAST_BY_ENTRY,
    OPERANDS,
    RESULT,
    SIZE,
    WORKSPACE_COLUMNS,
    Code,
)
from . import by_entry, solves, whole
from .arrays import (
    adjoint_matrix,
    adjoints,
    all_adjoints_of,
    arrays_of,
    steps_of,
    values,
    vector_at,
)

_FOLDER = Path(__file__).parent
_DIGEST = regression_kernel.DIGEST + source_digest(
    *_FOLDER.glob("*.py"), _FOLDER.parent / "codes.py"
)


def run(size: int, x: int, gradient: int, table: int) -> float:
    """Return the last step's result at x, and write its gradient unless that address is 0.

    All arguments but the first are addresses, which Python passes more quickly than arrays.
    """
    workspace = vector_at(table, WORKSPACE_COLUMNS, np.int64)
    value = _run_forward(workspace, vector_at(x, size, np.float64))
    if gradient:
        _run_backward(workspace, vector_at(gradient, size, np.float64))
    return value


@allocating
def _run_forward(workspace: np.ndarray, x: np.ndarray) -> float:
    steps = steps_of(workspace)
    arrays = arrays_of(workspace)
    whole.copy(x, values(arrays[0]))
    _repeat_if_single(arrays[0])
    for j in range(len(steps)):
        _forward(steps[j], arrays)
    return values(arrays[steps[-1, RESULT]])[0]


@allocating
def _run_backward(workspace: np.ndarray, gradient: np.ndarray) -> None:
    steps = steps_of(workspace)
    arrays = arrays_of(workspace)
    all_adjoints = all_adjoints_of(workspace)
    for i in range(0, len(all_adjoints), WIDTH):
        store(all_adjoints, i, fill(0.0))
    last = arrays[steps[-1, RESULT]]
    if last[ADJOINTS]:
        adjoints(last)[0] = 1.0
    for j in range(len(steps) - 1, -1, -1):
        if arrays[steps[j, RESULT], ADJOINTS]:
            _backward(steps[j], arrays)
    _gather_if_single(arrays[0])
    whole.copy(adjoints(arrays[0]), gradient)


@allocating
def _forward(step: np.ndarray, arrays: np.ndarray) -> None:
    code = step[CODE]
    result = arrays[step[RESULT]]
    a = arrays[step[OPERANDS]]
    b = arrays[step[OPERANDS + 1]]
    if code <= LAST_BY_ENTRY:
        by_entry.forward(code, result, a, b, arrays[step[OPERANDS + 2]])
        return
    if code == Code.REGRESSION:
        solves.regression(step, arrays)
    elif code == Code.LOG_RATIO:
        solves.log_ratio(step, arrays)
    elif code >= Code.MATRIX_VECTOR:
        whole.multiply(code, result, a, b)
    else:
        whole.forward(code, result, a, b)
    _repeat_if_single(result)


@allocating
def _backward(step: np.ndarray, arrays: np.ndarray) -> None:
    code = step[CODE]
    result = arrays[step[RESULT]]
    a = arrays[step[OPERANDS]]
    b = arrays[step[OPERANDS + 1]]
    if code <= LAST_BY_ENTRY:
        by_entry.backward(code, result, a, b, arrays[step[OPERANDS + 2]])
        return
    _gather_if_single(result)
    if code == Code.REGRESSION:
        solves.regression_backward(step, arrays)
    elif code == Code.LOG_RATIO:
        solves.log_ratio_backward(step, arrays, adjoint_matrix(result))
    elif code >= Code.MATRIX_VECTOR:
        whole.multiply_backward(code, result, a, b)
    else:
        whole.backward(code, result, a, b)


@inlined
def _repeat_if_single(array: np.ndarray) -> None:
    if array[SIZE] == 1:
        store(values(array), 0, fill(values(array)[0]))


@inlined
def _gather_if_single(array: np.ndarray) -> None:
    if array[SIZE] == 1:
        adjoints(array)[0] = total(load(adjoints(array), 0))


@cache
def load_machine() -> CompileResult:
    """Compile `run`, which calls the solvers through their symbols."""
    regression_kernel.define_regression_symbol()
    return compile_entry(run, (types.int64,) * 4, _DIGEST)
