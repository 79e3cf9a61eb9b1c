"""The steps that call a solver. Each keeps the derivatives that came with the value."""

import numpy as np

from ...solver.numba import kernel
from ...solver.numba.lowlevel.compiler import allocating, compiled
from ...solver.numba.packing import Output
from ...solver.numba.regression import kernel as regression_kernel
from ...solver.problem import Gradients, Problem
from ..codes import CHARGED, FORM, OPERANDS, RESULT, SIZE
from .arrays import adjoints, four_axes, integers, matrix, three_axes, values
from .whole import add_multiple, copy

_solve, _solve_regression = kernel.solve_by_symbol, regression_kernel.solve_regression_by_symbol
_GRADIENTS = Output.GRADIENTS.value
_DIFFERENTIABLE = tuple(Problem._fields.index(name) for name in Gradients._fields)
_ROOM = len(Problem._fields)  # the operand that takes a problem's derivatives
_REGRESSION_ROOM = 11  # it follows the residuals and the constants


@allocating
def regression(step: np.ndarray, arrays: np.ndarray) -> None:
    """Solve a regression. The operands are the Op's inputs."""
    of = step[OPERANDS:]
    given = (
        matrix(arrays[of[1]]),
        values(arrays[of[2]]),
        values(arrays[of[3]]),
        values(arrays[of[4]]),
        matrix(arrays[of[5]]),
        integers(arrays[of[6]]),
        matrix(arrays[of[7]]),
        integers(arrays[of[8]]),
        integers(arrays[of[9]]),
        values(arrays[of[10]]),
    )
    results = _solve_regression((values(arrays[of[0]]), given, step[FORM], step[CHARGED] != 0))
    values(arrays[step[RESULT]])[0] = results[0]
    copy(results[1], values(arrays[of[_REGRESSION_ROOM]]))


@compiled
def regression_backward(step: np.ndarray, arrays: np.ndarray) -> None:
    """Add its share to the residuals' adjoints."""
    of = step[OPERANDS:]
    kept = values(arrays[of[_REGRESSION_ROOM]])
    add_multiple(adjoints(arrays[of[0]]), adjoints(arrays[step[RESULT]])[0], kept)


@allocating
def log_ratio(step: np.ndarray, arrays: np.ndarray) -> None:
    """Solve a problem, and keep the derivatives of the log ratios' sum."""
    result = arrays[step[RESULT]]
    out = values(result)
    for i in range(len(out)):
        out[i] = 1.0
    found = _solve_and_keep(step, arrays, matrix(result))
    copy(found.reshape(found.size), out)


@allocating
def log_ratio_backward(step: np.ndarray, arrays: np.ndarray, cotangent: np.ndarray) -> None:
    """Add its shares. That takes another solve if the log ratios do not count equally."""
    multiple = cotangent[0, 0]
    for each in adjoints(arrays[step[RESULT]]):
        if each != cotangent[0, 0]:
            _solve_and_keep(step, arrays, cotangent)
            multiple = 1.0
            break
    kept = values(arrays[step[OPERANDS + _ROOM]])
    for k in _DIFFERENTIABLE:
        field = arrays[step[OPERANDS + k]]
        add_multiple(adjoints(field), multiple, kept)
        kept = kept[field[SIZE] :]


@allocating
def _solve_and_keep(step: np.ndarray, arrays: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    of = step[OPERANDS:]
    problem = (
        three_axes(arrays[of[0]]),
        matrix(arrays[of[1]]),
        four_axes(arrays[of[2]]),
        three_axes(arrays[of[3]]),
        matrix(arrays[of[4]]),
        matrix(arrays[of[5]]),
        three_axes(arrays[of[6]]),
        four_axes(arrays[of[7]]),
        integers(arrays[of[8]]),
        integers(arrays[of[9]]),
    )
    found, by_rows, packed = _solve((problem, step[FORM], _GRADIENTS, cotangent))
    kept = values(arrays[of[_ROOM]])
    copy(by_rows.reshape(by_rows.size), kept)
    copy(packed, kept[by_rows.size :])
    return found
