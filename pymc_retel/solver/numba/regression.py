"""RETEL for rows zᵢρᵢ with fixed instruments z and a held Σ, without forming the rows.

The instruments are whitened so that Newton's Hessian is near the identity. A step is then
one pass over them, which also advances the adjoint a of the implicit derivative. With
eᵢ = exp(λ'gᵢ), E = τ exp K(λ) and m = μ + Σλ, the two equations are

    F = Σ eᵢgᵢ + E m = 0        H a = -∂(log ratio)/∂λ,  H = Σ eᵢgᵢgᵢ' + E (Σ + mm')

If the steps stall, H is factored and they become Newton's. If they fail, as they do far
from the estimate, the general solver takes over.
"""

import math
from typing import NamedTuple

import numpy as np

from ..problem import Form, Problem
from ..tolerances import TOLERANCE
from .kernel import solve_by_symbol
from .linalg import cholesky, dot, solve_lower, solve_upper
from .lowlevel.compiler import allocating, compiled, inlined
from .lowlevel.elementary import exp, small_expm1
from .lowlevel.lanes import WIDTH, Lanes, absolute, fill, largest, load, store, total
from .lowlevel.memory import carve, floats
from .packing import Request

_PASSES = 30
_LARGEST_EXPONENT = 20.0
_SLOW = 0.2  # a step that shrinks less than this calls for the true Hessian
_GRADIENTS = Request.GRADIENTS.value


class State(NamedTuple):
    """The arrays of one solve. Those by row are padded with zeros to whole lanes."""

    residual: np.ndarray  # ρᵢ
    tilt: np.ndarray  # eᵢ
    along_multiplier: np.ndarray  # zᵢ'λ
    along_adjoint: np.ndarray  # zᵢ'a
    along_sum: np.ndarray  # zᵢ'λ at the first step, where λ is a multiple of Σ gᵢ
    row_sum: np.ndarray  # Σ gᵢ
    multiplier: np.ndarray
    adjoint: np.ndarray
    mean: np.ndarray  # m
    multiplier_step: np.ndarray
    adjoint_step: np.ndarray
    lanes: np.ndarray  # running sums, a vector of lanes for each
    factor: np.ndarray  # of H


def solve_regression(
    blocks: np.ndarray,
    squares: np.ndarray,
    residual: np.ndarray,
    tau: float,
    cov: np.ndarray,
    form: int,
    charged: bool,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Return the log ratio, its gradient by the residuals, λ and the rows' probabilities.

    `blocks[b]` holds the instruments of WIDTH rows, one moment after another, and `squares`
    their squared lengths. The number of blocks is even. λ is NaN if the general solver was needed.
    """
    n, p, padded = len(residual), len(cov), len(blocks) * WIDTH
    if not padded - 2 * WIDTH < n <= padded:
        raise ValueError("The residuals no longer match the instruments; set the data together.")
    gradient, probabilities, multiplier = floats(padded), floats(padded), np.empty(p)
    memory = floats(3 * padded + p * (5 + p + (p + 1) * WIDTH) + WIDTH)
    memory = memory[-np.intp(memory.ctypes.data) // 8 % WIDTH :]  # lanes then fill cache lines
    value = _solve(
        blocks,
        squares,
        residual,
        tau,
        cov,
        form,
        charged,
        memory,
        gradient,
        probabilities,
        multiplier,
    )
    if math.isnan(value):
        value = _solve_generally(blocks, residual, tau, cov, form, gradient)
        if charged and value > -np.inf:
            value += _charge_generally(
                blocks, squares, residual, tau, cov, memory, gradient, probabilities, multiplier
            )
        multiplier[:] = np.nan
    return value, gradient[:n], multiplier, probabilities[:n]


@inlined
def _lay_out(
    memory: np.ndarray, p: int, gradient: np.ndarray, tilt: np.ndarray, multiplier: np.ndarray
) -> State:
    residual, end = carve(memory, 0, tilt.shape)
    along_adjoint, end = carve(memory, end, tilt.shape)
    along_sum, end = carve(memory, end, tilt.shape)
    lanes, end = carve(memory, end, ((p + 1) * p * WIDTH,))
    vectors, end = carve(memory, end, (5, p))
    factor, end = carve(memory, end, (p, p))
    return State(
        residual=residual,
        tilt=tilt,
        along_multiplier=gradient,  # each entry is read before the gradient replaces it
        along_adjoint=along_adjoint,
        along_sum=along_sum,
        row_sum=vectors[0],
        multiplier=multiplier,
        adjoint=vectors[1],
        mean=vectors[2],
        multiplier_step=vectors[3],
        adjoint_step=vectors[4],
        lanes=lanes,
        factor=factor,
    )


@compiled
def _solve(
    blocks: np.ndarray,
    squares: np.ndarray,
    residual: np.ndarray,
    tau: float,
    cov: np.ndarray,
    form: int,
    charged: bool,
    memory: np.ndarray,
    gradient: np.ndarray,
    probabilities: np.ndarray,
    multiplier: np.ndarray,
) -> float:
    """Iterate from the first Newton step. Return NaN if that does not converge."""
    n, p, full = len(residual), len(cov), 1.0 if form == Form.FULL else 0.0
    at = _lay_out(memory, p, gradient, probabilities, multiplier)
    lam, adjoint, mean = at.multiplier, at.adjoint, at.mean
    spread = _sum_rows(blocks, squares, residual, at)
    first = -(n + tau) / n
    for k in range(p):
        lam[k], adjoint[k] = first * at.row_sum[k], -(n + full) / n * at.row_sum[k]

    factored, previous = False, dot(lam, lam)
    for passes in range(_PASSES):
        excess = _tilt_rows(blocks, at, at.along_multiplier if passes else at.along_sum)
        cumulant = 0.0
        for k in range(p):
            mean[k] = at.row_sum[k] / n + dot(cov[k], lam)
            cumulant += lam[k] * (at.row_sum[k] / n + mean[k]) / 2
        if not (abs(cumulant) < _LARGEST_EXPONENT and math.isfinite(excess)):
            break
        auxiliary, excess = tau * math.exp(cumulant), excess + tau * math.expm1(cumulant)
        share, pull = (n + full) / (n + tau + excess), dot(adjoint, mean)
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
            weight = full - share * auxiliary + auxiliary * pull
            _differentiate(at, share, weight / n, auxiliary / n, 1 / (n + tau + excess))
            value = dot(lam, at.row_sum) + full * cumulant + correction
            value -= (n + full) * math.log1p(excess / (n + tau))
            return value + _charge(squares, at, n, tau, cov, spread, first) if charged else value
        if error > _SLOW**2 * previous:
            factored = _factor_hessian(blocks, at, auxiliary, cov)
            if not factored:
                break
        previous = error
        _step(at.factor, factored, at.multiplier_step, lam)
        _step(at.factor, factored, at.adjoint_step, adjoint)
    return np.nan


@inlined
def _step(factor: np.ndarray, factored: bool, error: np.ndarray, x: np.ndarray) -> None:
    if factored:
        solve_lower(factor, error)
        solve_upper(factor, error)
    for k in range(len(x)):
        x[k] -= error[k]


@inlined
def _add(lanes: np.ndarray, k: int, term: Lanes) -> None:
    store(lanes, k * WIDTH, load(lanes, k * WIDTH) + term)


@inlined
def _clear(lanes: np.ndarray, count: int) -> None:
    for k in range(count):
        store(lanes, k * WIDTH, fill(0.0))


@compiled
def _sum_rows(blocks: np.ndarray, squares: np.ndarray, residual: np.ndarray, at: State) -> float:
    """Load the residuals, set Σ gᵢ, and return Σ |gᵢ|²."""
    p, spread = len(at.mean), fill(0.0)
    for i in range(len(residual)):
        at.residual[i] = residual[i]
    for i in range(len(residual), len(at.residual)):
        at.residual[i] = 0.0
    _clear(at.lanes, p)
    for b in range(len(blocks)):
        rho = load(at.residual, b * WIDTH)
        spread += rho * rho * load(squares, b * WIDTH)
        for k in range(p):
            _add(at.lanes, k, rho * load(blocks[b], k * WIDTH))
    for k in range(p):
        at.row_sum[k] = total(load(at.lanes, k * WIDTH))
    return total(spread)


@compiled
def _tilt_rows(blocks: np.ndarray, at: State, along_multiplier: np.ndarray) -> float:
    """Sum (eᵢ - 1) gᵢ and eᵢgᵢgᵢ'a into alternate lanes, and return Σ (eᵢ - 1)."""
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
            z1, z2 = load(first, k * WIDTH), load(second, k * WIDTH)
            _add(lanes, 2 * k, equation1 * z1 + equation2 * z2)
            _add(lanes, 2 * k + 1, bent1 * z1 + bent2 * z2)
    return total(excess)


@inlined
def _tilt_block(
    at: State, along_multiplier: np.ndarray, i: int, u: Lanes, v: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Keep u = z'λ, v = z'a and e. Return e - 1, and what multiplies z in each of the two sums."""
    rho = load(at.residual, i)
    reach = largest(absolute(rho * u))
    if reach < 0.35:
        gain = small_expm1(rho * u)
    else:
        gain = exp(rho * u) - 1.0 if reach < _LARGEST_EXPONENT else fill(np.nan)
    store(along_multiplier, i, u)
    store(at.along_adjoint, i, v)
    store(at.tilt, i, 1.0 + gain)
    return gain, gain * rho, (1.0 + gain) * (rho * rho * v)


@compiled
def _factor_hessian(blocks: np.ndarray, at: State, auxiliary: float, cov: np.ndarray) -> bool:
    p = len(cov)
    _clear(at.lanes, p * p)
    for b in range(len(blocks)):
        rho = load(at.residual, b * WIDTH)
        weight = load(at.tilt, b * WIDTH) * rho * rho
        for j in range(p):
            z = weight * load(blocks[b], j * WIDTH)
            for k in range(j + 1):
                _add(at.lanes, j * p + k, z * load(blocks[b], k * WIDTH))
    for j in range(p):
        for k in range(j + 1):
            at.factor[j, k] = total(load(at.lanes, (j * p + k) * WIDTH))
            at.factor[j, k] += auxiliary * (cov[j, k] + at.mean[j] * at.mean[k])
    for j in range(p):
        at.lanes[j] = at.factor[j, j]
    return cholesky(at.factor, at.lanes)


@inlined
def _differentiate(
    at: State, share: float, on_multiplier: float, on_adjoint: float, unit: float
) -> None:
    """Write zᵢ'[λ (1 - share eᵢ) + eᵢ (a + λ a'gᵢ)], plus what reaches row i through μ."""
    for i in range(0, len(at.tilt), WIDTH):
        u, v, e = load(at.along_multiplier, i), load(at.along_adjoint, i), load(at.tilt, i)
        direct = u * (1.0 + on_multiplier - share * e + e * v * load(at.residual, i))
        store(at.along_multiplier, i, direct + v * (e + on_adjoint))
        store(at.tilt, i, unit * e)


@compiled
def _charge(
    squares: np.ndarray, at: State, n: int, tau: float, cov: np.ndarray, spread: float, first: float
) -> float:
    """Return -(p / 2) log(tr(C + τΣ) / p), and add its derivative to the gradient."""
    p, gradient = len(cov), at.along_multiplier
    spread -= dot(at.row_sum, at.row_sum) / n
    for k in range(p):
        spread += tau * cov[k, k]
    for i in range(0, len(gradient), WIDTH):
        slope = load(squares, i) * load(at.residual, i) - load(at.along_sum, i) * (1 / (first * n))
        store(gradient, i, load(gradient, i) - p / spread * slope)
    return -p / 2 * math.log(spread / p)


@compiled
def _charge_generally(
    blocks: np.ndarray,
    squares: np.ndarray,
    residual: np.ndarray,
    tau: float,
    cov: np.ndarray,
    memory: np.ndarray,
    gradient: np.ndarray,
    probabilities: np.ndarray,
    multiplier: np.ndarray,
) -> float:
    """Apply `_charge` after a first pass that may not have finished."""
    at = _lay_out(memory, len(cov), gradient, probabilities, multiplier)
    spread = _sum_rows(blocks, squares, residual, at)
    for b in range(len(blocks)):
        along = fill(0.0)
        for k in range(len(cov)):
            along += at.row_sum[k] * load(blocks[b], k * WIDTH)
        store(at.along_sum, b * WIDTH, along)
    return _charge(squares, at, len(residual), tau, cov, spread, 1.0)


@allocating
def _solve_generally(
    blocks: np.ndarray,
    residual: np.ndarray,
    tau: float,
    cov: np.ndarray,
    form: int,
    gradient: np.ndarray,
) -> float:
    n, p = len(residual), len(cov)
    rows = floats(n * p).reshape((1, n, p))
    for i in range(n):
        for k in range(p):
            rows[0, i, k] = blocks[i // WIDTH, k * WIDTH + i % WIDTH] * residual[i]
    one, absent, no_codes = np.ones((1, 1)), np.empty((1, 1, 0)), np.empty(0, np.int64)
    problem = Problem(
        rows=rows,
        weights=absent[0],
        atoms=absent.reshape((1, 1, 0, 0)),
        masses=absent,
        tau=np.full((1, 1), tau),
        scale=one,
        mu=absent,
        cov=cov.reshape((1, 1, p, p)),
        codes=no_codes,
        groups=np.zeros(1, np.int64),
    )
    values, by_rows, _ = solve_by_symbol((problem, form, _GRADIENTS, one))
    for i in range(n):
        gradient[i] = 0.0
        for k in range(p):
            gradient[i] += blocks[i // WIDTH, k * WIDTH + i % WIDTH] * by_rows[0, i, k]
    return values[0, 0]
