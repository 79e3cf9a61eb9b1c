"""The fast route: RETEL with a held Σ, for rows that are linear in a regression's residuals."""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numba import types
from numba.core.compiler import CompileResult
from scipy import sparse

from . import kernel, simd
from .compiler import allocating, call_by_symbol, compile_entry, compiled, inlined, source_digest
from .kernel import Output, solve_by_symbol
from .problem import Form, Problem
from .simd import WIDTH, Lanes, add_to, carve, fill, floats, load, store, total
from .tolerances import TOLERANCE
from .workspace import add_multiple, cholesky, dot, solve_lower, solve_upper

# What the fast route is given, and how its arrays are laid out.

PAIR = 2 * WIDTH  # the loops take this many rows or columns at a time
_CHUNK = 4096 * WIDTH  # rows that are whitened at a time, which bounds the memory


class Constants(NamedTuple):
    """All but the residuals ρ. The instruments z are whitened.

    Without a design, the rows are zᵢρᵢ, and the last four fields are empty. With one, there is a
    list of *sums*. Each adds up multiples of some zᵢρᵢ and of earlier sums, and the rows are the
    last n sums plus `blocks`.
    """

    blocks: np.ndarray  # block b holds WIDTH rows of z by columns; a design's shifts, by rows
    squares: np.ndarray  # the squared length of each zᵢ
    weights: np.ndarray  # the rows' frequencies, or just WIDTH of them if all are equal
    tau: np.ndarray
    cov: np.ndarray
    n: np.ndarray  # the number of rows
    instruments: np.ndarray = np.empty((0, 0))  # with the columns padded to whole pairs of lanes
    starts: np.ndarray = np.empty(0, np.int64)  # of each sum's terms
    sources: np.ndarray = np.empty(0, np.int64)  # of each term: i, or N + the index of a sum
    multiples: np.ndarray = np.empty(0)  # of each term

    def frequencies(self) -> np.ndarray:
        return np.resize(self.weights, self.n[0])


def for_independent_rows(
    instruments: np.ndarray,
    whitener: np.ndarray,
    weights: np.ndarray | None,
    tau: float,
    cov: np.ndarray,
) -> Constants:
    """Lay out (n, p) instruments."""
    blocks = _to_blocks(instruments, whitener)
    squares = np.einsum("bkw,bkw->bw", blocks, blocks).ravel()
    return _constants(blocks.reshape(len(blocks), -1), squares, weights, tau, cov, len(instruments))


def for_design(
    instruments: np.ndarray,
    whitener: np.ndarray,
    weights: np.ndarray | None,
    tau: float,
    cov: np.ndarray,
    sums: sparse.csr_array,
    shifts: np.ndarray,
) -> Constants:
    """Lay out (N, p) instruments, the multiples in each sum, and the (n, r) whitened shifts."""
    padded = np.pad(whitener, ((0, 0), (0, -whitener.shape[1] % PAIR)))
    # Where lanes straddle cache lines, a solve takes a quarter longer.
    memory = simd.aligned_zeros(len(instruments) * padded.shape[1])
    white = np.matmul(instruments, padded, out=memory.reshape(len(instruments), -1))
    constants = _constants(shifts, np.empty(0), weights, tau, cov, len(shifts))
    return constants._replace(
        instruments=white,
        starts=np.asarray(sums.indptr, np.int64),
        sources=np.asarray(sums.indices, np.int64),
        multiples=np.asarray(sums.data, float),
    )


def _constants(
    blocks: np.ndarray,
    squares: np.ndarray,
    weights: np.ndarray | None,
    tau: float,
    cov: np.ndarray,
    n: int,
) -> Constants:
    if weights is None:
        weights = np.ones(1)
    if np.ptp(weights) == 0:
        weights = np.full(WIDTH, weights[0], float)
    else:
        weights = np.pad(weights.astype(float), (0, -n % PAIR))
    blocks = np.ascontiguousarray(blocks)
    cov = np.ascontiguousarray(cov)
    return Constants(blocks, squares, weights, np.array([tau], float), cov, np.array([n], np.int64))


def _to_blocks(rows: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Whiten rows into an even number of (r, WIDTH) blocks, which zeros fill up."""
    pairs = -(-len(rows) // PAIR)
    rank = whitener.shape[1]
    blocks = simd.aligned_zeros(2 * pairs * rank * WIDTH).reshape(-1, rank, WIDTH)
    for first in range(0, len(rows), _CHUNK):
        white = rows[first : first + _CHUNK] @ whitener
        white = np.pad(white, ((0, -len(white) % WIDTH), (0, 0))).reshape(-1, WIDTH, rank)
        blocks[first // WIDTH :][: len(white)] = white.mT
    return blocks


# Solve for λ when the rows are gᵢ = zᵢρᵢ, without forming them.
#
# The instruments are whitened so that Newton's Hessian is near the identity. A step is then
# one pass over them, which also advances the adjoint a of the implicit derivative. With
# eᵢ = exp(λ'gᵢ), E = τ exp K(λ) and m = μ + Σλ, the two equations are
#
#     F = Σ wᵢeᵢgᵢ + E m = 0        H a = -∂(log ratio)/∂λ,  H = Σ wᵢeᵢgᵢgᵢ' + E (Σ + mm')
#
# If the steps stall, H is factored and they become Newton's. If they fail, as they do far
# from the estimate, the general solver takes over.

_PASSES = 30
_LARGEST_EXPONENT = 20.0
_SLOW = 0.2  # a step that shrinks less than this calls for the true Hessian
_GRADIENTS = Output.GRADIENTS.value


class State(NamedTuple):
    """The arrays of one solve. Those by row are padded to whole lanes."""

    weights: np.ndarray
    residual: np.ndarray  # ρᵢ, which is 0 in the padding
    tilt: np.ndarray  # eᵢ
    along_multiplier: np.ndarray  # zᵢ'λ
    along_adjoint: np.ndarray  # zᵢ'a
    along_sum: np.ndarray  # zᵢ'λ at the first step, where λ is a multiple of Σ wᵢgᵢ
    row_sum: np.ndarray  # Σ wᵢgᵢ
    multiplier: np.ndarray
    adjoint: np.ndarray
    mean: np.ndarray  # m
    multiplier_step: np.ndarray
    adjoint_step: np.ndarray
    lanes: np.ndarray  # running sums, a vector of lanes for each
    factor: np.ndarray  # of H


class Solved(NamedTuple):
    """The log ratio, which is NaN if the steps failed, and the numbers in its derivative."""

    value: float
    share: float
    on_multiplier: float
    on_adjoint: float
    unit: float  # a row's probability over wᵢeᵢ


@inlined
def state_size(padded: int, p: int) -> int:
    """Count the floats that `lay_out` needs."""
    return 5 * padded + p * (6 + p + (p + 1) * WIDTH)


@inlined
def lay_out(memory: np.ndarray, weights: np.ndarray, padded: int, p: int) -> State:
    """View memory as a state. It starts with the arrays that end as gradient and probabilities."""
    by_row, end = carve(memory, 0, (5, padded))
    lanes, end = carve(memory, end, ((p + 1) * p * WIDTH,))
    vectors, end = carve(memory, end, (6, p))
    factor, end = carve(memory, end, (p, p))
    return State(
        weights=carve(weights, 0, weights.shape)[0],  # a view, whose references nobody counts
        along_multiplier=by_row[0],
        tilt=by_row[1],
        residual=by_row[2],
        along_adjoint=by_row[3],
        along_sum=by_row[4],
        row_sum=vectors[0],
        multiplier=vectors[1],
        adjoint=vectors[2],
        mean=vectors[3],
        multiplier_step=vectors[4],
        adjoint_step=vectors[5],
        lanes=lanes,
        factor=factor,
    )


@inlined
def weights_at(at: State, i: int) -> Lanes:
    return load(at.weights, i if len(at.weights) > WIDTH else 0)


@inlined
def weight_of(weights: np.ndarray, i: int) -> float:
    return weights[i if len(weights) > WIDTH else 0]


@compiled
def count_rows(given: Constants) -> float:
    if len(given.weights) == WIDTH:
        return given.n[0] * given.weights[0]
    count = fill(0.0)
    for i in range(0, len(given.weights), WIDTH):
        count += load(given.weights, i)
    return total(count)


@inlined
def first_step(n: float, tau: float) -> float:
    """Return the multiple of Σ wᵢgᵢ at which λ starts."""
    return -(n + tau) / n


@compiled
def iterate(
    blocks: np.ndarray, at: State, n: float, tau: float, cov: np.ndarray, form: int
) -> Solved:
    """Iterate from the first Newton step, after `sum_rows`."""
    p = len(cov)
    full = 1.0 if form == Form.FULL else 0.0
    lam, adjoint, mean = at.multiplier, at.adjoint, at.mean
    for k in range(p):
        lam[k] = first_step(n, tau) * at.row_sum[k]
        adjoint[k] = -(n + full) / n * at.row_sum[k]

    factored = False
    previous = dot(lam, lam)
    for passes in range(_PASSES):
        excess = _tilt_rows(blocks, at, at.along_multiplier if passes else at.along_sum)
        cumulant = 0.0
        for k in range(p):
            mean[k] = at.row_sum[k] / n + dot(cov[k], lam)
            cumulant += lam[k] * (at.row_sum[k] / n + mean[k]) / 2
        if not (abs(cumulant) < _LARGEST_EXPONENT and math.isfinite(excess)):
            break
        auxiliary = tau * math.exp(cumulant)
        excess += tau * math.expm1(cumulant)
        share = (n + full) / (n + tau + excess)
        pull = dot(adjoint, mean)
        correction = 0.0
        for k in range(p):
            equation = at.row_sum[k] + total(load(at.lanes, 2 * k * WIDTH)) + auxiliary * mean[k]
            bent = total(load(at.lanes, (2 * k + 1) * WIDTH))
            bent += auxiliary * (dot(cov[k], adjoint) + pull * mean[k])
            at.multiplier_step[k] = equation
            at.adjoint_step[k] = bent + at.row_sum[k] + full * mean[k]  # the term in F vanishes
            correction += adjoint[k] * equation
        error = dot(at.multiplier_step, at.multiplier_step) + dot(at.adjoint_step, at.adjoint_step)
        if passes and error <= TOLERANCE**2 * dot(at.row_sum, at.row_sum):
            value = dot(lam, at.row_sum) + full * cumulant + correction
            value -= (n + full) * math.log1p(excess / (n + tau))
            through_mu = full - share * auxiliary + auxiliary * pull
            return Solved(value, share, through_mu / n, auxiliary / n, 1 / (n + tau + excess))
        if error > _SLOW**2 * previous:
            factored = _factor_hessian(blocks, at, auxiliary, cov)
            if not factored:
                break
        previous = error
        _step(at.factor, factored, at.multiplier_step, lam)
        _step(at.factor, factored, at.adjoint_step, adjoint)
    return Solved(np.nan, np.nan, np.nan, np.nan, np.nan)


@inlined
def finish_block(at: State, solved: Solved, i: int) -> tuple[Lanes, Lanes]:
    """Turn the tilts from i on into probabilities.

    Return the multiples of λ and of a that make the log ratio's derivative by these rows:
    wᵢ [λ (1 - share eᵢ) + eᵢ (a + λ a'gᵢ)], plus what reaches row i through μ.
    """
    w = weights_at(at, i)
    e = load(at.tilt, i)
    on_row = load(at.along_adjoint, i) * load(at.residual, i)
    store(at.tilt, i, solved.unit * w * e)
    of_multiplier = w * (1.0 + solved.on_multiplier + e * (on_row - solved.share))
    return of_multiplier, w * (e + solved.on_adjoint)


@compiled
def sum_rows(
    blocks: np.ndarray, squares: np.ndarray, at: State, n: float, tau: float, cov: np.ndarray
) -> float:
    """Set Σ wᵢgᵢ, and return the *spread*, tr(C + τΣ)."""
    p = len(at.mean)
    sum_of_squares = fill(0.0)
    _clear(at.lanes, p)
    for b in range(len(blocks)):
        rho = load(at.residual, b * WIDTH)
        weighted = weights_at(at, b * WIDTH) * rho
        sum_of_squares += weighted * rho * load(squares, b * WIDTH)
        for k in range(p):
            add_to(at.lanes, k * WIDTH, weighted * load(blocks[b], k * WIDTH))
    for k in range(p):
        at.row_sum[k] = total(load(at.lanes, k * WIDTH))
    spread = total(sum_of_squares) - dot(at.row_sum, at.row_sum) / n
    for k in range(p):
        spread += tau * cov[k, k]
    return spread


@allocating
def solve_generally(
    blocks: np.ndarray, at: State, given: Constants, form: int
) -> tuple[float, np.ndarray]:
    """Form the rows. Return the general solver's log ratio, and its (n, p) derivative by them."""
    n = given.n[0]
    p = len(given.cov)
    rows = floats(n * p).reshape((1, n, p))
    weights = floats(n).reshape((1, n))
    for i in range(n):
        weights[0, i] = weight_of(at.weights, i)
        for k in range(p):
            rows[0, i, k] = blocks[i // WIDTH, k * WIDTH + i % WIDTH] * at.residual[i]
    one = np.ones((1, 1))
    absent = np.empty((1, 1, 0))
    problem = Problem(
        rows=rows,
        weights=weights,
        atoms=absent.reshape((1, 1, 0, 0)),
        masses=absent,
        tau=given.tau.reshape((1, 1)),
        scale=one,
        mu=absent,
        cov=given.cov.reshape((1, 1, p, p)),
        codes=np.empty(0, np.int64),
        groups=np.zeros(1, np.int64),
    )
    values, by_rows, _ = solve_by_symbol((problem, form, _GRADIENTS, one))
    at.multiplier[:] = np.nan
    return values[0, 0], by_rows[0]


@inlined
def _step(factor: np.ndarray, factored: bool, error: np.ndarray, x: np.ndarray) -> None:
    if factored:
        solve_lower(factor, error)
        solve_upper(factor, error)
    for k in range(len(x)):
        x[k] -= error[k]


@inlined
def _clear(lanes: np.ndarray, count: int) -> None:
    for k in range(count):
        store(lanes, k * WIDTH, fill(0.0))


@compiled
def _tilt_rows(blocks: np.ndarray, at: State, along_multiplier: np.ndarray) -> float:
    """Sum wᵢ(eᵢ - 1) gᵢ and wᵢeᵢgᵢgᵢ'a into alternate lanes, and return Σ wᵢ(eᵢ - 1)."""
    p, excess = len(at.mean), fill(0.0)
    lam, adjoint, lanes = at.multiplier, at.adjoint, at.lanes
    _clear(lanes, 2 * p)
    for b in range(0, len(blocks), 2):  # two at a time, which halves the traffic to the sums
        first, second = blocks[b], blocks[b + 1]
        u1 = v1 = u2 = v2 = fill(0.0)
        for k in range(p):
            z1, z2 = load(first, k * WIDTH), load(second, k * WIDTH)
            u1, v1 = u1 + lam[k] * z1, v1 + adjoint[k] * z1
            u2, v2 = u2 + lam[k] * z2, v2 + adjoint[k] * z2
        gain1, equation1, bent1 = _tilt_block(at, along_multiplier, b * WIDTH, u1, v1)
        gain2, equation2, bent2 = _tilt_block(at, along_multiplier, (b + 1) * WIDTH, u2, v2)
        excess += gain1 + gain2
        for k in range(p):
            simd.prefetch(second, (p + 2 * k) * WIDTH)  # the next two blocks, while memory is idle
            simd.prefetch(second, (p + 2 * k + 1) * WIDTH)
            z1, z2 = load(first, k * WIDTH), load(second, k * WIDTH)
            add_to(lanes, 2 * k * WIDTH, equation1 * z1 + equation2 * z2)
            add_to(lanes, (2 * k + 1) * WIDTH, bent1 * z1 + bent2 * z2)
    return total(excess)


@inlined
def _tilt_block(
    at: State, along_multiplier: np.ndarray, i: int, u: Lanes, v: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Keep u = z'λ, v = z'a and e. Return w(e - 1), and what multiplies z in the two sums."""
    rho = load(at.residual, i)
    reach = simd.largest(simd.absolute(rho * u))
    if reach < 0.35:
        gain = simd.small_expm1(rho * u)
    else:
        gain = simd.exp(rho * u) - 1.0 if reach < _LARGEST_EXPONENT else fill(np.nan)
    store(along_multiplier, i, u)
    store(at.along_adjoint, i, v)
    store(at.tilt, i, 1.0 + gain)
    w = weights_at(at, i)
    return w * gain, gain * (w * rho), (1.0 + gain) * (w * rho * rho * v)


@compiled
def _factor_hessian(blocks: np.ndarray, at: State, auxiliary: float, cov: np.ndarray) -> bool:
    p = len(cov)
    _clear(at.lanes, p * p)
    for b in range(0, len(blocks), 2):
        first, second = blocks[b], blocks[b + 1]
        weight1 = _curvature(at, b * WIDTH)
        weight2 = _curvature(at, (b + 1) * WIDTH)
        for j in range(p):
            z1 = weight1 * load(first, j * WIDTH)
            z2 = weight2 * load(second, j * WIDTH)
            for k in range(j + 1):
                product = z1 * load(first, k * WIDTH) + z2 * load(second, k * WIDTH)
                add_to(at.lanes, (j * p + k) * WIDTH, product)
    for j in range(p):
        for k in range(j + 1):
            at.factor[j, k] = total(load(at.lanes, (j * p + k) * WIDTH))
            at.factor[j, k] += auxiliary * (cov[j, k] + at.mean[j] * at.mean[k])
    for j in range(p):
        at.lanes[j] = at.factor[j, j]
    return cholesky(at.factor, at.lanes)


@inlined
def _curvature(at: State, i: int) -> Lanes:
    rho = load(at.residual, i)
    return weights_at(at, i) * load(at.tilt, i) * rho * rho


# The fast route without a design: each residual has a row of its own.


@allocating
def solve_independent(
    residual: np.ndarray, given: Constants, at: State, form: int, charged: bool
) -> tuple[float, float]:
    """Return the log ratio and the spread. Leave the total gradient in `along_multiplier`."""
    n = count_rows(given)
    tau = given.tau[0]
    _load(residual, at)
    spread = sum_rows(given.blocks, given.squares, at, n, tau, given.cov)
    solved = iterate(given.blocks, at, n, tau, given.cov, form)
    value = solved.value
    multiple = first_step(n, tau)
    if math.isnan(value):
        value, by_rows = solve_generally(given.blocks, at, given, form)
        _from_rows(given.blocks, at, by_rows)
        multiple = 1.0
    else:
        _differentiate(at, solved)
    if charged and value > -np.inf:
        _differentiate_charge(given.squares, at, spread, multiple * n)
    return value, spread


@compiled
def _load(residual: np.ndarray, at: State) -> None:
    """Copy the residuals. One of weight 0 may be anything, so it becomes 0."""
    whole = len(residual) // WIDTH * WIDTH
    for i in range(whole, len(at.residual)):
        at.residual[i] = residual[i] if i < len(residual) else 0.0
    for i in range(0, len(at.residual), WIDTH):
        rho = load(residual, i) if i < whole else load(at.residual, i)
        store(at.residual, i, simd.if_below(0.0, weights_at(at, i), rho, 0.0))


@compiled
def _differentiate(at: State, solved: Solved) -> None:
    for i in range(0, len(at.tilt), WIDTH):
        of_multiplier, of_adjoint = finish_block(at, solved, i)
        gradient = of_multiplier * load(at.along_multiplier, i)
        store(at.along_multiplier, i, gradient + of_adjoint * load(at.along_adjoint, i))


@compiled
def _from_rows(blocks: np.ndarray, at: State, by_rows: np.ndarray) -> None:
    """Take the gradient from the general solver, and set `along_sum` to zᵢ' Σ wᵢgᵢ."""
    n, p = by_rows.shape
    for i in range(n):
        at.along_multiplier[i] = 0.0
        for k in range(p):
            at.along_multiplier[i] += blocks[i // WIDTH, k * WIDTH + i % WIDTH] * by_rows[i, k]
    for b in range(len(blocks)):
        along = fill(0.0)
        for k in range(p):
            along += at.row_sum[k] * load(blocks[b], k * WIDTH)
        store(at.along_sum, b * WIDTH, along)


@compiled
def _differentiate_charge(squares: np.ndarray, at: State, spread: float, divisor: float) -> None:
    """Add the charge's derivative. `along_sum` over the divisor is zᵢ' times the rows' mean."""
    gradient = at.along_multiplier
    factor = len(at.mean) / spread
    for i in range(0, len(gradient), WIDTH):
        slope = load(squares, i) * load(at.residual, i) - load(at.along_sum, i) * (1 / divisor)
        store(gradient, i, load(gradient, i) - factor * weights_at(at, i) * slope)


# The fast route with a design: form its rows by the sums in `Constants`, and pull back.
#
# The rows then stand in for the instruments, with residuals of 1.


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
    """Return the log ratio and the spread. Write the total gradient by the residuals."""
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
    spread = sum_rows(blocks, squares, at, n, tau, given.cov)
    solved = iterate(blocks, at, n, tau, given.cov, form)
    value = solved.value

    # The derivative by each row takes the row's place.
    on_spread = len(given.cov) / spread if charged else 0.0
    if math.isnan(value):
        value, by_rows = solve_generally(blocks, at, given, form)
        _from_design_rows(at, by_rows, on_spread, n, rows)
    else:
        _differentiate_design(at, solved, on_spread, n, vectors, rows)
    _pull_back(given, sums, gradient)
    return value, spread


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
            add_multiple(rows[i, :p], 1.0, shifts[i])
        if first + WIDTH <= n:
            for k in range(0, p, WIDTH):
                columns = simd.transposed(rows[first], k, width)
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
def _from_design_rows(
    at: State, found: np.ndarray, on_spread: float, n: float, rows: np.ndarray
) -> None:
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
    gradient[:] = 0.0
    for j in range(len(by_sums) - 1, -1, -1):
        for k in range(0, by_sums.shape[1], PAIR):
            low, high = load(by_sums[j], k), load(by_sums[j], k + WIDTH)
            for term in range(np.uintp(given.starts[j]), np.uintp(given.starts[j + 1])):
                source = np.uintp(given.sources[term])
                multiple = given.multiples[term]
                if source < observations:
                    z = given.instruments[source]
                    products = low * load(z, k) + high * load(z, k + WIDTH)
                    gradient[source] += multiple * total(products)
                else:
                    target = by_sums[source - observations]
                    add_to(target, k, multiple * low)
                    add_to(target, k + WIDTH, multiple * high)


# The fast route's entry point: guards and memory.


def solve_regression(
    residual: np.ndarray, given: Constants, form: int, charged: bool
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, float]:
    """Return the log likelihood, its gradient by the residuals, λ and the rows' probabilities.

    Last comes the log ratio without any charge. λ is NaN if the general solver was needed.
    """
    has_design = len(given.starts) > 0
    n = given.n[0]
    observations = len(given.instruments) if has_design else n
    if len(residual) != observations:
        raise ValueError("The residuals no longer match the instruments; set the data together.")

    p = len(given.cov)
    padded = n + -n % PAIR
    size = (state_size(padded, p) // WIDTH + 1) * WIDTH
    memory = floats(size + (design_size(given, padded) if has_design else 0) + WIDTH)
    memory = memory[-np.intp(memory.ctypes.data) // 8 % WIDTH :]  # lanes then fill cache lines
    at = lay_out(memory, given.weights, padded, p)
    if has_design:
        gradient = floats(observations)
        value, spread = solve_design(residual, given, at, form, charged, memory[size:], gradient)
    else:
        gradient = memory[:n]
        value, spread = solve_independent(residual, given, at, form, charged)
    charge = 0.0
    if charged and value > -np.inf:
        charge = -p / 2 * math.log(spread / p)  # the spread is p at the pilot

    multiplier = np.empty(p)
    for k in range(p):
        multiplier[k] = at.multiplier[k]
    return value + charge, gradient, multiplier, memory[padded : padded + n], value


REGRESSION_DIGEST = kernel.DIGEST + source_digest(Path(__file__))
_VECTOR = types.Array(types.float64, 1, "C", readonly=True)
_MATRIX = _VECTOR.copy(ndim=2)
_INTEGERS = _VECTOR.copy(dtype=types.int64)
_OF_ROWS = _MATRIX, _VECTOR, _VECTOR, _VECTOR, _MATRIX, _INTEGERS
_OF_DESIGN = _MATRIX, _INTEGERS, _INTEGERS, _VECTOR
_RESULTS = types.Tuple([types.float64, *[types.float64[::1]] * 3, types.float64])
_SIGNATURE = _RESULTS(
    _VECTOR, types.NamedTuple(_OF_ROWS + _OF_DESIGN, Constants), types.intp, types.boolean
)


@cache
def load_regression_kernel() -> CompileResult:
    """Compile `solve_regression`, which calls the general solver through its symbol."""
    return compile_entry(solve_regression, _SIGNATURE, REGRESSION_DIGEST)


solve_regression_by_symbol = call_by_symbol(
    load_regression_kernel, _SIGNATURE, f"pymc_retel_regression_{REGRESSION_DIGEST}"
)
