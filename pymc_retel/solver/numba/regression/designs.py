"""The fast route with a design: form its rows by the sums in `Constants`, and pull back.

The rows then stand in for the instruments, with residuals of 1.
"""

import math

import numpy as np

from ..lowlevel.compiler import allocating, compiled, inlined
from ..lowlevel.lanes import WIDTH, fill, load, store, total, transposed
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
from .layout import PAIR, Constants


@inlined
def design_size(given: Constants, padded: int) -> int:
    """Count the floats that `solve_design` needs besides the state and the gradient."""
    sums = len(given.starts) - 1
    return (sums + 3) * given.instruments.shape[1] + padded * (len(given.cov) + 1)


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
    vectors, end = carve(memory, end, (3, width))
    blocks, end = carve(memory, end, (len(at.tilt) // WIDTH, len(given.cov) * WIDTH))
    squares, end = carve(memory, end, at.tilt.shape)
    rows = sums[len(sums) - given.n[0] :]

    n = count_rows(given)
    tau = given.tau[0]
    _add_up(residual, given, sums)
    _design_rows_to_blocks(rows, given.blocks, blocks, squares, at)
    spread = spread_of(at, sum_rows(blocks, squares, at), n, tau, given.cov)
    solved = iterate(blocks, at, n, tau, given.cov, form)
    value = solved.value

    # The derivative by each row takes the row's place.
    p = len(given.cov)
    on_spread = p / spread if charged else 0.0
    if math.isnan(value):
        value, by_rows = solve_generally(blocks, at, given, form)
        _from_design_rows(at, by_rows, on_spread, n, rows)
    else:
        _differentiate_design(at, solved, on_spread, n, vectors, rows)
    _pull_back(given, sums, gradient)
    return value, charge(spread, p) if charged and value > -np.inf else 0.0


@compiled
def _add_up(residual: np.ndarray, given: Constants, sums: np.ndarray) -> None:
    observations = np.uintp(len(residual))
    for j in range(len(sums)):
        for k in range(0, sums.shape[1], PAIR):
            low = high = fill(0.0)
            for term in range(np.uintp(given.starts[j]), np.uintp(given.starts[j + 1])):
                i = np.uintp(given.sources[term])
                multiple = given.multiples[term]
                if i < observations:
                    multiple *= residual[i]
                    source = given.instruments[i]
                else:
                    source = sums[i - observations]
                low += multiple * load(source, k)
                high += multiple * load(source, k + WIDTH)
            store(sums[j], k, low)
            store(sums[j], k + WIDTH, high)


@compiled
def _design_rows_to_blocks(
    rows: np.ndarray, shifts: np.ndarray, blocks: np.ndarray, squares: np.ndarray, at: State
) -> None:
    """Shift the rows, and copy them into blocks."""
    n, width = rows.shape
    p = len(at.mean)
    for i in range(len(at.residual)):
        at.residual[i] = 1.0 if i < n else 0.0
    for b in range(len(blocks)):
        first = b * WIDTH
        for i in range(first, min(first + WIDTH, n)):
            for k in range(0, width, WIDTH):
                store(rows[i], k, load(rows[i], k) + load(shifts[i], k))
        if first + WIDTH <= n:
            for k in range(0, p, WIDTH):
                columns = transposed(rows[first, k:], width)
                for j in range(min(WIDTH, p - k)):
                    store(blocks[b], (k + j) * WIDTH, columns[j])
        else:
            for k in range(p * WIDTH):
                i = first + k % WIDTH
                blocks[b, k] = rows[i, k // WIDTH] if i < n else 0.0
    for b in range(len(blocks)):
        square = fill(0.0)
        for k in range(0, p * WIDTH, WIDTH):
            square += load(blocks[b], k) * load(blocks[b], k)
        store(squares, b * WIDTH, square)


@compiled
def _differentiate_design(
    at: State, solved: Solved, on_spread: float, n: float, vectors: np.ndarray, rows: np.ndarray
) -> None:
    """Replace each row by its derivative, with the charge's: -on_spread wᵢ (gᵢ - mean)."""
    lam, adjoint, mean = vectors[0], vectors[1], vectors[2]
    for k in range(len(lam)):
        used = k < len(at.mean)
        lam[k] = at.multiplier[k] if used else 0.0
        adjoint[k] = at.adjoint[k] if used else 0.0
        mean[k] = at.row_sum[k] / n if used else 0.0
    for i in range(0, len(at.tilt), WIDTH):
        of_multiplier, of_adjoint = finish_block(at, solved, i)
        store(at.along_multiplier, i, of_multiplier)
        store(at.along_adjoint, i, of_adjoint)
    for i in range(len(rows)):
        on_lam, on_adjoint = at.along_multiplier[i], at.along_adjoint[i]
        on_row = on_spread * weight_of(at.weights, i)
        for k in range(0, len(lam), WIDTH):
            direct = on_lam * load(lam, k) + on_adjoint * load(adjoint, k)
            store(rows[i], k, direct - on_row * (load(rows[i], k) - load(mean, k)))


@compiled
def _from_design_rows(at: State, found: np.ndarray, on_spread: float, n: float, rows: np.ndarray) -> None:
    """Do the same from the general solver's derivative."""
    for i in range(len(rows)):
        on_row = on_spread * weight_of(at.weights, i)
        for k in range(len(at.mean)):
            rows[i, k] = found[i, k] - on_row * (rows[i, k] - at.row_sum[k] / n)


@compiled
def _pull_back(given: Constants, by_sums: np.ndarray, gradient: np.ndarray) -> None:
    """Run `_add_up` backward."""
    observations = np.uintp(len(given.instruments))
    for j in range(len(by_sums) - given.n[0]):
        for k in range(0, by_sums.shape[1], WIDTH):
            store(by_sums[j], k, fill(0.0))
    for i in range(len(gradient)):
        gradient[i] = 0.0
    for j in range(len(by_sums) - 1, -1, -1):
        for k in range(0, by_sums.shape[1], PAIR):
            low, high = load(by_sums[j], k), load(by_sums[j], k + WIDTH)
            for term in range(np.uintp(given.starts[j]), np.uintp(given.starts[j + 1])):
                source = np.uintp(given.sources[term])
                multiple = given.multiples[term]
                if source < observations:
                    z = given.instruments[source]
                    gradient[source] += multiple * total(
                        low * load(z, k) + high * load(z, k + WIDTH)
                    )
                else:
                    target = by_sums[source - observations]
                    store(target, k, load(target, k) + multiple * low)
                    store(target, k + WIDTH, load(target, k + WIDTH) + multiple * high)
