"""The method in plain NumPy, for one set of rows. Read it beside ``docs/method.md``.

It serves `pr.auxiliary.Cumulant`, and the fast backends are tested against it. Unlike
them it cannot prove that no solution exists, and it makes no effort on extreme input.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .problem import Form, Status
from .tolerances import EPSILON, MAX_STEPS, SETTLED, TOLERANCE

# λ -> K(λ), its gradient and its Hessian. K is not finite outside its domain.
Cumulant = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Iterate(NamedTuple):
    """The problem at one λ. Under RETEL the auxiliary is one more point, after the rows."""

    multiplier: np.ndarray
    objective: float  # what λ minimises
    gradient: np.ndarray
    hessian: np.ndarray
    points: np.ndarray  # the rows, then the auxiliary's tilted mean K'(λ)
    probabilities: np.ndarray
    log_tilt: np.ndarray  # the log of each probability over its untilted value


class Result(NamedTuple):
    """Where Newton's method ended."""

    iterate: Iterate
    status: Status
    steps: int
    decrement: float


def tilt(rows: np.ndarray, mass: np.ndarray, cumulant: Cumulant | None, lam: np.ndarray) -> Iterate:
    """Evaluate log c, with c = Σ wᵢ exp(λ'gᵢ) + τ exp K(λ) and `mass` (w, τ) over its sum."""
    exponent, points, cov = rows @ lam, rows, np.zeros(())
    if cumulant:
        value, mean, cov = cumulant(lam)
        exponent, points = np.append(exponent, value), np.vstack([rows, mean])
    log_c = logsumexp(exponent, b=mass) if np.isfinite(exponent).all() else np.inf
    probabilities = mass * np.exp(exponent - log_c)
    probabilities /= probabilities.sum()
    gradient = probabilities @ points
    centered = points - gradient
    hessian = (centered.T * probabilities) @ centered + probabilities[-1] * cov
    return Iterate(lam, log_c, gradient, hessian, points, probabilities, exponent - log_c)


def empirical(rows: np.ndarray, mass: np.ndarray, lam: np.ndarray) -> Iterate:
    """Evaluate EL's objective, -Σ wᵢ log(1 + λ'gᵢ), with `mass` w over its sum."""
    denominator = 1 + rows @ lam
    log_tilt, probabilities = -np.log(denominator), mass / denominator
    hessian = (rows.T * probabilities / denominator) @ rows
    return Iterate(
        lam, mass @ log_tilt, -probabilities @ rows, hessian, rows, probabilities, log_tilt
    )


def minimize(evaluate: Callable[[np.ndarray], Iterate], p: int) -> Result:
    """Take Newton steps, λ ← λ - length · H⁻¹ gradient, halving the length until it descends."""
    now, previous = evaluate(np.zeros(p)), np.inf
    if not np.isfinite(now.hessian).all():
        return Result(now, Status.INVALID_INPUT, 0, np.nan)
    for steps in range(MAX_STEPS):
        step = -_solve_hessian(now, now.gradient)
        descent = abs(now.gradient @ step)
        change = abs((now.points - now.gradient) @ step) / (1 + abs(now.log_tilt))
        error = max(np.sqrt(descent), change.max())
        ceiling = now.objective + 64 * EPSILON * (1 + abs(now.objective))
        for length in 0.5 ** np.arange(200):
            trial = evaluate(now.multiplier + length * step)
            armijo = error <= SETTLED or trial.objective <= ceiling - 0.1 * length * descent
            if armijo and np.isfinite(trial.hessian).all():
                break
        else:
            break
        now = trial
        if length == 1 and (error <= TOLERANCE or previous / 2 < error <= SETTLED):
            return Result(now, Status.CONVERGED, steps, np.sqrt(descent))
        previous = error
    return Result(now, Status.NOT_CONVERGED, steps, np.sqrt(descent))


def solve(
    rows: np.ndarray,
    weights: np.ndarray,
    form: Form,
    tau: float = 0.0,
    cumulant: Cumulant | None = None,
) -> Result:
    """Find λ for rows with positive weights. RETEL's forms need `tau` and `cumulant`."""
    mass = np.append(weights, tau) if cumulant else weights
    mass = mass / mass.sum()
    with np.errstate(all="ignore"):  # trial steps may leave the domain
        if form == Form.EMPIRICAL:
            return minimize(lambda lam: empirical(rows, mass, lam), rows.shape[1])
        return minimize(lambda lam: tilt(rows, mass, cumulant, lam), rows.shape[1])


def log_ratio(solution: Iterate, weights: np.ndarray, form: Form) -> float:
    """Return Σ wᵢ log tiltᵢ, to which RETEL's full form adds the auxiliary's term."""
    return _powers(solution, weights, form) @ solution.log_tilt


def gradient_by_rows(solution: Iterate, weights: np.ndarray, form: Form) -> np.ndarray:
    """Differentiate the log ratio by each row, with the auxiliary held fixed.

    λ solves F = Σ pᵢgᵢ = 0, so dλ = -H⁻¹ ∂F. With the adjoint a = -H⁻¹ ∂(log ratio)/∂λ and
    m the total power, the derivative by gᵢ is (wᵢ - m pᵢ) λ + pᵢ (a + λ a'gᵢ). EL is
    stationary in λ, so only its first term remains: -n pᵢ λ.
    """
    n, lam = len(weights), solution.multiplier
    powers, probabilities = _powers(solution, weights, form), solution.probabilities[:n, None]
    if form == Form.EMPIRICAL:
        return -powers.sum() * probabilities * lam
    adjoint = -_solve_hessian(solution, powers @ solution.points)
    direct = (weights[:, None] - powers.sum() * probabilities) * lam
    return direct + probabilities * (adjoint + np.outer(solution.points[:n] @ adjoint, lam))


def _powers(solution: Iterate, weights: np.ndarray, form: Form) -> np.ndarray:
    """Return how often each point's probability enters the likelihood's product."""
    return np.append(weights, form == Form.FULL)[: len(solution.points)]


def _solve_hessian(at: Iterate, vector: np.ndarray) -> np.ndarray:
    # A ridge of rounding size keeps the result finite when one point has all the mass.
    spread = np.sqrt(np.diag(at.hessian) + EPSILON * at.gradient**2)
    spread[spread == 0] = 1.0
    scaled = at.hessian / np.outer(spread, spread) + 8 * EPSILON * np.eye(len(spread))
    return np.linalg.solve(scaled, vector / spread) / spread
