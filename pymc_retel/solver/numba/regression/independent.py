"""The fast route without a design: each residual has a row of its own."""

import math

import numpy as np

from ..lowlevel.compiler import allocating, compiled
from ..lowlevel.lanes import WIDTH, fill, if_below, load, store
from .iteration import (
    Solved,
    State,
    charge,
    count_rows,
    finish_block,
    first_step,
    iterate,
    solve_generally,
    spread_of,
    sum_rows,
    weights_at,
)
from .layout import Constants


@allocating
def solve_independent(
    residual: np.ndarray, given: Constants, at: State, form: int, charged: bool
) -> tuple[float, float]:
    """Return the log ratio and the charge. Leave their sum's gradient in `along_multiplier`."""
    n = count_rows(given)
    tau = given.tau[0]
    _load(residual, at)
    spread = spread_of(at, sum_rows(given.blocks, given.squares, at), n, tau, given.cov)
    solved = iterate(given.blocks, at, n, tau, given.cov, form)
    value = solved.value
    multiple = first_step(n, tau)
    if math.isnan(value):
        value, by_rows = solve_generally(given.blocks, at, given, form)
        _from_rows(given.blocks, at, by_rows)
        multiple = 1.0
    else:
        _differentiate(at, solved)
    if not (charged and value > -np.inf):
        return value, 0.0
    _differentiate_charge(given.squares, at, spread, multiple * n)
    return value, charge(spread, len(given.cov))


@compiled
def _load(residual: np.ndarray, at: State) -> None:
    """Copy the residuals. One of weight 0 may be anything, so it becomes 0."""
    whole = len(residual) // WIDTH * WIDTH
    for i in range(whole, len(at.residual)):
        at.residual[i] = residual[i] if i < len(residual) else 0.0
    for i in range(0, len(at.residual), WIDTH):
        rho = load(residual, i) if i < whole else load(at.residual, i)
        store(at.residual, i, if_below(0.0, weights_at(at, i), rho, 0.0))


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
