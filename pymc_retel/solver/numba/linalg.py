"""Dense linear algebra on tables that have one line per moment.

A table's lines are read up to `end`, a multiple of the lane width. Triangular
factors are lower triangular.
"""

import math

import numpy as np

from ..tolerances import SOUND_PIVOT
from .lowlevel.compiler import compiled, inlined
from .lowlevel.lanes import WIDTH, Lanes, fill, load, store, total

_BLOCK = 64 * WIDTH  # this much of every line stays in cache while it is reused


@inlined
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Multiply two short vectors."""
    result = 0.0
    for k in range(len(a)):
        result += a[k] * b[k]
    return result


@inlined
def long_dot(a: np.ndarray, b: np.ndarray, end: int) -> float:
    """Multiply two lines of a table."""
    result = fill(0.0)
    for i in range(0, end, WIDTH):
        result += load(a, i) * load(b, i)
    return total(result)


@inlined
def project(table: np.ndarray, coefficients: np.ndarray, start: int) -> Lanes:
    """Return ``coefficients @ table[:, start : start + WIDTH]``."""
    result = fill(0.0)
    for k in range(len(coefficients)):
        result += coefficients[k] * load(table[k], start)
    return result


@inlined
def combine(table: np.ndarray, coefficients: np.ndarray, end: int, out: np.ndarray) -> None:
    """Set ``out = coefficients @ table``."""
    for i in range(0, end, WIDTH):
        store(out, i, project(table, coefficients, i))


@compiled
def gram(table: np.ndarray, weights: np.ndarray, end: int, out: np.ndarray) -> None:
    """Set the lower triangle of ``out = (table * weights) @ table.T``.

    Three lines meet three others at a time, so that nine sums stay in registers.
    `out` is padded to a multiple of three, and the padding receives repeats.
    """
    last = len(table) - 1
    for start in range(0, end, _BLOCK):
        for j in range(0, last + 1, 3):
            a0, a1, a2 = table[j], table[min(j + 1, last)], table[min(j + 2, last)]
            for k in range(0, j + 1, 3):
                b0, b1, b2 = table[k], table[min(k + 1, last)], table[min(k + 2, last)]
                s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = fill(0.0)
                for i in range(start, min(start + _BLOCK, end), WIDTH):
                    w = load(weights, i)
                    x0, x1, x2 = w * load(a0, i), w * load(a1, i), w * load(a2, i)
                    y0, y1, y2 = load(b0, i), load(b1, i), load(b2, i)
                    s00, s01, s02 = s00 + x0 * y0, s01 + x0 * y1, s02 + x0 * y2
                    s10, s11, s12 = s10 + x1 * y0, s11 + x1 * y1, s12 + x1 * y2
                    s20, s21, s22 = s20 + x2 * y0, s21 + x2 * y1, s22 + x2 * y2
                _add_three(out[j], k, start == 0, total(s00), total(s01), total(s02))
                _add_three(out[j + 1], k, start == 0, total(s10), total(s11), total(s12))
                _add_three(out[j + 2], k, start == 0, total(s20), total(s21), total(s22))


@inlined
def _add_three(line: np.ndarray, k: int, first: bool, a: float, b: float, c: float) -> None:
    if not first:
        a, b, c = a + line[k], b + line[k + 1], c + line[k + 2]
    line[k], line[k + 1], line[k + 2] = a, b, c


@inlined
def cholesky(matrix: np.ndarray, squares: np.ndarray) -> bool:
    """Factor in place, and tell whether every pivot is sound beside `squares`."""
    for j in range(len(matrix)):
        pivot = matrix[j, j] - dot(matrix[j, :j], matrix[j])
        if not pivot > SOUND_PIVOT * squares[j]:
            return False
        matrix[j, j] = math.sqrt(pivot)
        inverse = 1.0 / matrix[j, j]
        for k in range(j + 1, len(matrix)):
            matrix[k, j] = (matrix[k, j] - dot(matrix[j, :j], matrix[k])) * inverse
    return True


@compiled
def gram_schmidt(table: np.ndarray, end: int, factor: np.ndarray) -> None:
    """Factor ``table @ table.T`` without forming it, destroying `table`.

    This loses half as many digits as Cholesky does, however uneven the entries.
    """
    for j in range(len(factor)):
        length = math.sqrt(long_dot(table[j], table[j], end))
        factor[j, j] = length
        for k in range(j + 1, len(factor)):
            factor[k, j] = 0.0
            if length > 0.0:
                factor[k, j] = long_dot(table[j], table[k], end) / length
                share = factor[k, j] / length
                for i in range(0, end, WIDTH):
                    store(table[k], i, load(table[k], i) - share * load(table[j], i))


@inlined
def solve_lower(factor: np.ndarray, x: np.ndarray) -> None:
    """Replace x by ``inv(factor) @ x``."""
    for j in range(len(x)):
        x[j] = (x[j] - dot(x[:j], factor[j])) / factor[j, j]


@inlined
def solve_upper(factor: np.ndarray, x: np.ndarray) -> None:
    """Replace x by ``inv(factor.T) @ x``."""
    for j in range(len(x) - 1, -1, -1):
        rest = x[j]
        for k in range(j + 1, len(x)):
            rest -= factor[k, j] * x[k]
        x[j] = rest / factor[j, j]


@inlined
def multiply_upper(factor: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Set ``out = factor.T @ x``."""
    for j in range(len(x)):
        result = 0.0
        for k in range(j, len(x)):
            result += factor[k, j] * x[k]
        out[j] = result
