"""The fast route with a design: form its rows by the sums in `Constants`, and pull back.

The rows then stand in for the instruments, with residuals of 1.
"""

import math

import numpy as np

from ..lowlevel.compiler import allocating, compiled, inlined
from ..lowlevel.lanes import WIDTH, fill, load, store, total
from ..lowlevel.memory import carve
from .iteration import (
    Solved,
    State,
    charge,
    count_rows,
    finish_block,
    iterate,
    solve_generally,
    spread_of,
    sum_rows,
    weight_of,
)
from .layout import Constants


@inlined
def design_size(given: Constants) -> int:
    """Count the floats that `solve_design` needs besides the state and the gradient."""
    sums = len(given.starts) - 1
    return sums * given.instruments.shape[1] + given.blocks.size + len(given.blocks) * WIDTH


@allocating
def solve_design(
    residual: np.ndarray,
    given: Constants,
    at: State,
    form: int,
    charged: bool,
    memory: np.ndarray,
    gradient: np.ndarray,
) -> tuple[float, float]:
    """Return the log ratio and the charge, and write their sum's gradient by the residuals."""
    width = given.instruments.shape[1]
    sums, end = carve(memory, 0, (len(given.starts) - 1, width))
    blocks, end = carve(memory, end, given.blocks.shape)
    squares, end = carve(memory, end, at.tilt.shape)
    rows = sums[len(sums) - given.n[0] :]

    n = count_rows(given)
    tau = given.tau[0]
    _add_up(residual, given, sums)
    _to_blocks(rows, given.blocks, blocks, squares, at)
    spread = spread_of(at, sum_rows(blocks, squares, at), n, tau, given.cov)
    solved = iterate(blocks, at, n, tau, given.cov, form)
    value = solved.value

    # The derivative by each row takes the row's place.
    p = len(given.cov)
    on_spread = p / spread if charged else 0.0
    if math.isnan(value):
        value, by_rows = solve_generally(blocks, at, given, form)
        _from_rows(blocks, at, by_rows, on_spread, n, rows)
    else:
        _differentiate(blocks, at, solved, on_spread, n, rows)
    _pull_back(given, sums, gradient)
    return value, charge(spread, p) if charged and value > -np.inf else 0.0


@inlined
def _add_multiple(target: np.ndarray, multiple: float, source: np.ndarray) -> None:
    for k in range(0, len(target), WIDTH):
        store(target, k, load(target, k) + multiple * load(source, k))


@inlined
def _clear(vector: np.ndarray) -> None:
    for k in range(0, len(vector), WIDTH):
        store(vector, k, fill(0.0))


@compiled
def _add_up(residual: np.ndarray, given: Constants, sums: np.ndarray) -> None:
    observations = len(residual)
    for j in range(len(sums)):
        _clear(sums[j])
        for term in range(given.starts[j], given.starts[j + 1]):
            i = given.sources[term]
            if i < observations:
                _add_multiple(sums[j], given.multiples[term] * residual[i], given.instruments[i])
            else:
                _add_multiple(sums[j], given.multiples[term], sums[i - observations])


@compiled
def _to_blocks(
    rows: np.ndarray, shifts: np.ndarray, blocks: np.ndarray, squares: np.ndarray, at: State
) -> None:
    """Transpose the rows, and shift them."""
    p = len(at.mean)
    for i in range(len(at.residual)):
        at.residual[i] = 1.0 if i < len(rows) else 0.0
        row = rows[min(i, len(rows) - 1)]
        lane = blocks[i // WIDTH, i % WIDTH :]
        for k in range(p):
            lane[k * WIDTH] = row[k]
    for b in range(len(blocks)):
        square = fill(0.0)
        for k in range(0, p * WIDTH, WIDTH):
            shifted = load(blocks[b], k) + load(shifts[b], k)
            store(blocks[b], k, shifted)
            square += shifted * shifted
        store(squares, b * WIDTH, square)


@compiled
def _differentiate(
    blocks: np.ndarray,
    at: State,
    solved: Solved,
    on_spread: float,
    n: float,
    by_rows: np.ndarray,
) -> None:
    """Write each row's derivative, with the charge's: -on_spread wᵢ (gᵢ - mean)."""
    p = len(at.mean)
    for i in range(0, len(at.tilt), WIDTH):
        of_multiplier, of_adjoint = finish_block(at, solved, i)
        store(at.along_multiplier, i, of_multiplier)
        store(at.along_adjoint, i, of_adjoint)
    for i in range(len(by_rows)):
        factor = on_spread * weight_of(at.weights, i)
        lane = blocks[i // WIDTH, i % WIDTH :]
        for k in range(p):
            direct = at.along_multiplier[i] * at.multiplier[k] + at.along_adjoint[i] * at.adjoint[k]
            by_rows[i, k] = direct - factor * (lane[k * WIDTH] - at.row_sum[k] * (1 / n))


@compiled
def _from_rows(
    blocks: np.ndarray,
    at: State,
    found: np.ndarray,
    on_spread: float,
    n: float,
    by_rows: np.ndarray,
) -> None:
    """Do the same from the general solver's derivative."""
    for i in range(len(by_rows)):
        factor = on_spread * weight_of(at.weights, i)
        for k in range(len(at.mean)):
            centered = blocks[i // WIDTH, k * WIDTH + i % WIDTH] - at.row_sum[k] / n
            by_rows[i, k] = found[i, k] - factor * centered


@compiled
def _pull_back(given: Constants, by_sums: np.ndarray, gradient: np.ndarray) -> None:
    """Run `_add_up` backward."""
    observations = len(given.instruments)
    for j in range(len(by_sums) - given.n[0]):
        _clear(by_sums[j])
    for i in range(observations):
        gradient[i] = 0.0
    for j in range(len(by_sums) - 1, -1, -1):
        for term in range(given.starts[j], given.starts[j + 1]):
            i = given.sources[term]
            if i < observations:
                product = fill(0.0)
                for k in range(0, by_sums.shape[1], WIDTH):
                    product += load(by_sums[j], k) * load(given.instruments[i], k)
                gradient[i] += given.multiples[term] * total(product)
            else:
                _add_multiple(by_sums[i - observations], given.multiples[term], by_sums[j])
