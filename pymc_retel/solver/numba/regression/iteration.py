"""Solve for λ when the rows are gᵢ = zᵢρᵢ, without forming them.

The instruments are whitened so that Newton's Hessian is near the identity. A step is then
one pass over them, which also advances the adjoint a of the implicit derivative. With
eᵢ = exp(λ'gᵢ), E = τ exp K(λ) and m = μ + Σλ, the two equations are

    F = Σ wᵢeᵢgᵢ + E m = 0        H a = -∂(log ratio)/∂λ,  H = Σ wᵢeᵢgᵢgᵢ' + E (Σ + mm')

If the steps stall, H is factored and they become Newton's. If they fail, as they do far
from the estimate, the general solver takes over.
"""

import math
from typing import NamedTuple

import numpy as np

from ...problem import Form, Problem
from ...tolerances import TOLERANCE
from ..kernel import solve_by_symbol
from ..linalg import cholesky, dot, solve_lower, solve_upper
from ..lowlevel.compiler import allocating, compiled, inlined
from ..lowlevel.elementary import exp, small_expm1
from ..lowlevel.lanes import WIDTH, Lanes, absolute, fill, largest, load, prefetch, store, total
from ..lowlevel.memory import carve, floats
from ..packing import Output
from .layout import Constants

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
    along_multiplier, end = carve(memory, 0, (padded,))
    tilt, end = carve(memory, end, (padded,))
    residual, end = carve(memory, end, (padded,))
    along_adjoint, end = carve(memory, end, (padded,))
    along_sum, end = carve(memory, end, (padded,))
    lanes, end = carve(memory, end, ((p + 1) * p * WIDTH,))
    vectors, end = carve(memory, end, (6, p))
    factor, end = carve(memory, end, (p, p))
    return State(
        weights=carve(weights, 0, weights.shape)[0],  # a view, whose references nobody counts
        residual=residual,
        tilt=tilt,
        along_multiplier=along_multiplier,
        along_adjoint=along_adjoint,
        along_sum=along_sum,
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
    """Return the frequencies of the rows from i on."""
    return load(at.weights, i if len(at.weights) > WIDTH else 0)


@inlined
def weight_of(weights: np.ndarray, i: int) -> float:
    """Return the frequency of row i."""
    return weights[i if len(weights) > WIDTH else 0]


@compiled
def count_rows(given: Constants) -> float:
    """Add up the frequencies."""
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


@inlined
def spread_of(at: State, squares: float, n: float, tau: float, cov: np.ndarray) -> float:
    """Return tr(C + τΣ), given Σ wᵢ|gᵢ|²."""
    spread = squares - dot(at.row_sum, at.row_sum) / n
    for k in range(len(cov)):
        spread += tau * cov[k, k]
    return spread


@inlined
def charge(spread: float, p: int) -> float:
    """Return the charge for the spread, which is p at the pilot."""
    return -p / 2 * math.log(spread / p)


@compiled
def sum_rows(blocks: np.ndarray, squares: np.ndarray, at: State) -> float:
    """Set Σ wᵢgᵢ, and return Σ wᵢ|gᵢ|²."""
    p = len(at.mean)
    spread = fill(0.0)
    _clear(at.lanes, p)
    for b in range(len(blocks)):
        rho = load(at.residual, b * WIDTH)
        weighted = weights_at(at, b * WIDTH) * rho
        spread += weighted * rho * load(squares, b * WIDTH)
        for k in range(p):
            _add(at.lanes, k, weighted * load(blocks[b], k * WIDTH))
    for k in range(p):
        at.row_sum[k] = total(load(at.lanes, k * WIDTH))
    return total(spread)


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
    for k in range(p):
        at.multiplier[k] = np.nan
    return values[0, 0], by_rows[0]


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
            prefetch(second, (p + 2 * k) * WIDTH)  # the next two blocks, while memory is idle
            prefetch(second, (p + 2 * k + 1) * WIDTH)
            z1, z2 = load(first, k * WIDTH), load(second, k * WIDTH)
            _add(lanes, 2 * k, equation1 * z1 + equation2 * z2)
            _add(lanes, 2 * k + 1, bent1 * z1 + bent2 * z2)
    return total(excess)


@inlined
def _tilt_block(
    at: State, along_multiplier: np.ndarray, i: int, u: Lanes, v: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Keep u = z'λ, v = z'a and e. Return w(e - 1), and what multiplies z in the two sums."""
    rho = load(at.residual, i)
    reach = largest(absolute(rho * u))
    if reach < 0.35:
        gain = small_expm1(rho * u)
    else:
        gain = exp(rho * u) - 1.0 if reach < _LARGEST_EXPONENT else fill(np.nan)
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
                _add(at.lanes, j * p + k, product)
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
