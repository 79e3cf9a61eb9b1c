"""RETEL with any cumulant function, solved in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .problem import Details, Form, Problem
from .status import Status
from .tolerances import EPSILON, MAX_STEPS, SETTLED, TOLERANCE

# λ -> K(λ), its gradient and its Hessian. K is not finite outside its domain.
CumulantFunction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class _Point(NamedTuple):
    multiplier: np.ndarray
    log_c: float
    log_tilt: np.ndarray  # each exponent less log c; the auxiliary's comes last
    probabilities: np.ndarray
    centered: np.ndarray  # the slots less their mean
    gradient: np.ndarray
    hessian: np.ndarray


def solve_with_cumulant(
    problem: Problem, form: Form, cumulant: CumulantFunction
) -> tuple[np.ndarray, Details]:
    """Return the log ratios and details, with `cumulant` in place of the normal part."""
    batch, n, p = problem.rows.shape
    shape = (batch, len(problem.groups))
    codes = problem.codes if len(problem.codes) else np.zeros(n, int)
    weights = np.broadcast_to(problem.weights if problem.weights.size else 1.0, (batch, n))
    tau = np.broadcast_to(problem.tau, shape)
    values = np.full(shape, -np.inf)
    out = Details(
        multiplier=np.full((*shape, p), np.nan),
        active=np.zeros((*shape, p)),
        probabilities=np.where(weights == 0, 0.0, np.nan),
        auxiliary_probability=np.full(shape, np.nan),
        log_normalizer=np.zeros(shape),
        status=np.full(shape, float(Status.INVALID_INPUT)),
        iterations=np.zeros(shape),
        residual=np.full(shape, np.nan),
    )
    for b, g in np.ndindex(shape):
        members = (codes == g) & (weights[b] != 0)
        rows, mass = problem.rows[b, members], np.append(weights[b, members], tau[b, g])
        if not len(rows) and shape[1] > 1:
            values[b, g] = out.multiplier[b, g] = out.auxiliary_probability[b, g] = 0.0
            out.status[b, g], out.residual[b, g] = Status.CONVERGED, 0.0
        elif len(rows) and np.isfinite(rows).all() and np.isfinite(mass).all() and mass.min() > 0:
            with np.errstate(all="ignore"):  # trial steps may leave K's domain
                point, *report = _minimize(rows, mass, cumulant)
            out.status[b, g], out.iterations[b, g], out.residual[b, g] = report
            if out.status[b, g] == Status.CONVERGED:
                values[b, g] = np.append(mass[:-1], form == Form.FULL) @ point.log_tilt
                out.multiplier[b, g], out.active[b, g] = point.multiplier, True
                out.probabilities[b, members] = point.probabilities[:-1]
                out.auxiliary_probability[b, g] = point.probabilities[-1]
                out.log_normalizer[b, g] = point.log_c
    return values, out


def _evaluate(
    rows: np.ndarray, mass: np.ndarray, cumulant: CumulantFunction, lam: np.ndarray
) -> _Point:
    value, mean, cov = cumulant(lam)
    exponent, slots = np.append(rows @ lam, value), np.vstack([rows, mean])
    shares = mass / mass.sum()
    log_c = logsumexp(exponent, b=shares) if np.isfinite(exponent).all() else np.inf
    probabilities = shares * np.exp(exponent - log_c)
    probabilities /= probabilities.sum()
    gradient = probabilities @ slots
    centered = slots - gradient
    hessian = (centered.T * probabilities) @ centered + probabilities[-1] * cov
    return _Point(lam, log_c, exponent - log_c, probabilities, centered, gradient, hessian)


def _minimize(
    rows: np.ndarray, mass: np.ndarray, cumulant: CumulantFunction
) -> tuple[_Point, Status, int, float]:
    """Take backtracking Newton steps, and stop by the compiled solver's rule."""
    point = _evaluate(rows, mass, cumulant, np.zeros(rows.shape[1]))
    if not np.isfinite(point.hessian).all():
        return point, Status.INVALID_INPUT, 0, np.nan
    previous = np.inf
    for steps in range(MAX_STEPS):
        # A ridge of rounding size keeps the step finite when one slot has all the mass.
        spread = np.sqrt(np.diag(point.hessian) + EPSILON * point.gradient**2)
        spread[spread == 0] = 1.0
        scaled = point.hessian / np.outer(spread, spread) + 8 * EPSILON * np.eye(len(spread))
        step = -np.linalg.solve(scaled, point.gradient / spread) / spread
        steepness = abs(point.gradient @ step)
        reach = abs(point.centered @ step) / (1 + abs(point.log_tilt))
        error = max(np.sqrt(steepness), reach.max())
        ceiling = point.log_c + 64 * EPSILON * (1 + abs(point.log_c))
        for length in 0.5 ** np.arange(200):
            trial = _evaluate(rows, mass, cumulant, point.multiplier + length * step)
            lower = error <= SETTLED or trial.log_c <= ceiling - 0.1 * length * steepness
            if lower and np.isfinite(trial.hessian).all():
                break
        else:
            break
        point = trial
        if length == 1 and (error <= TOLERANCE or previous / 2 < error <= SETTLED):
            return point, Status.CONVERGED, steps, np.sqrt(steepness)
        previous = error
    return point, Status.NOT_CONVERGED, steps, np.sqrt(steepness)
