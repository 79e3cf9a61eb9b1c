"""RETEL's normal part: its mean, its covariance and their derivatives."""

import math

import numpy as np

from ..problem import Problem
from ..tolerances import LEAST_DF, SYMMETRY
from .hessian import accumulate, factorize
from .linalg import cholesky, dot, multiply_upper
from .loading import given, load_group, member, shared, tame_units
from .lowlevel.compiler import compiled, inlined
from .workspace import Group, Workspace


@inlined
def has_own_covariance(problem: Problem) -> bool:
    """Tell whether Σ comes from the rows of the only group."""
    return not given(problem).cov and len(problem.groups) == 1


@inlined
def has_pooled_covariance(problem: Problem) -> bool:
    """Tell whether Σ comes from the rows of several groups."""
    return given(problem).normal and not given(problem).cov and len(problem.groups) > 1


@inlined
def read_normal(work: Workspace, problem: Problem, b: int, g: int) -> bool:
    """Check what is given for μ and Σ, and let it count in the columns' sizes."""
    p = len(work.mu)
    valid = 0.0 < problem.scale[shared(problem.scale, b, g)] < math.inf
    mu, cov = problem.mu[shared(problem.mu, b, g)], problem.cov[shared(problem.cov, b, g)]
    for k in range(len(mu)):
        valid &= math.isfinite(mu[k])
        work.size[k] = max(work.size[k], abs(mu[k]))
    if given(problem).cov:
        for j in range(p):
            work.first[j] = 0.0
            for k in range(j + 1):
                spread = math.sqrt(cov[j, j]) * math.sqrt(cov[k, k])
                valid &= abs(cov[j, k] - cov[k, j]) <= SYMMETRY * spread
                work.root[j, k] = 0.5 * cov[j, k] + 0.5 * cov[k, j]
        valid &= cholesky(work.root, work.first)
    if not has_own_covariance(problem):
        for j in range(p):
            for k in range(j + 1):
                if not given(problem).cov:
                    work.root[j, k] = work.pooled_root[j, k]
                work.size[j] = max(work.size[j], abs(work.root[j, k]))
    return valid


@inlined
def set_normal(work: Workspace, group: Group, problem: Problem, b: int, g: int) -> bool:
    """Set μ and Σ in the workspace's units, and tell whether there are enough rows."""
    mu = problem.mu[shared(problem.mu, b, g)]
    scale = problem.scale[shared(problem.scale, b, g)]
    own = has_own_covariance(problem)
    accumulate(work, work.mass, group.end)
    if own:
        factorize(work, group, work.mass, 0.0)
        scale *= group.n / (group.n - 1.0)
    for j in range(len(work.mu)):
        work.mu[j] = mu[j] * work.unit[j] if given(problem).mu else work.gradient[j]
        for k in range(j + 1):
            work.root[j, k] = work.factor[j, k] if own else work.root[j, k] * work.unit[j]
    stretch(work, math.sqrt(scale))
    work.mass[group.rows] = problem.tau[shared(problem.tau, b, g)]
    return not own or group.n > 1.0 + LEAST_DF


@inlined
def stretch(work: Workspace, by: float) -> None:
    """Multiply the normal part's standard deviations."""
    for j in range(len(work.root)):
        for k in range(j + 1):
            work.root[j, k] *= by
            work.sigma[j, k] = dot(work.root[k, : k + 1], work.root[j])


@inlined
def tilt_normal(work: Workspace, point: int) -> float:
    """Put the tilted mean μ + Σλ into the point, and return the cumulant K(λ)."""
    multiply_upper(work.root, work.multiplier, work.first)
    for k in range(len(work.mu)):
        work.points[k, point] = work.mu[k] + dot(work.root[k, : k + 1], work.first)
    return dot(work.multiplier, work.mu) + 0.5 * dot(work.first, work.first)


@compiled
def pool(
    work: Workspace, problem: Problem, form: int, b: int, order: np.ndarray, starts: np.ndarray
) -> float:
    """Factor the covariance pooled within groups. Return its degrees of freedom, or 0."""
    everyone, valid = load_group(work, problem, form, b, 0, order, len(order))
    if not valid:
        return 0.0
    tame_units(work, everyone)
    df = everyone.n
    for g in range(len(starts) - 1):
        mass = work.mass[starts[g] : starts[g + 1]]
        count = dot(mass, work.denominator)
        if count > 0.0:
            df -= 1.0
            for k in range(len(work.mu)):
                line = work.points[k, starts[g] : starts[g + 1]]
                for _ in range(2):  # the second pass removes the first's rounding error
                    mean = dot(mass, line) / count
                    for i in range(len(line)):
                        line[i] -= mean
    if not df > LEAST_DF:
        return 0.0
    accumulate(work, work.mass, everyone.end)
    factorize(work, everyone, work.mass, 0.0)
    unbias = math.sqrt(everyone.n / df)
    for j in range(len(work.mu)):
        work.pooled_unit[j] = work.unit[j]
        for k in range(len(work.mu)):
            work.pooled_root[j, k] = unbias * work.factor[j, k] / work.unit[j] if k <= j else 0.0
            work.pooled_gradient[j, k] = 0.0
    return df


@compiled
def pull_back_pooled(
    work: Workspace,
    problem: Problem,
    b: int,
    order: np.ndarray,
    starts: np.ndarray,
    df: float,
    out: np.ndarray,
) -> None:
    """Pass the derivative with respect to the pooled covariance on to the rows."""
    rows, weights = problem.rows[b], problem.weights[shared(problem.weights, b, 0)[0]]
    mean, deviation, p = work.first, work.second, len(work.mu)
    for g in range(len(starts) - 1):
        count = 0.0
        for k in range(p):
            mean[k] = 0.0
        for spreading in (False, True):
            for position in range(starts[g], starts[g + 1]):
                row = member(order, position)
                weight = weights[row] if given(problem).weights else 1.0
                if weight == 0.0:
                    continue
                for k in range(p):
                    deviation[k] = rows[row, k] * work.pooled_unit[k] - mean[k]
                count += weight
                for k in range(p):
                    if spreading:
                        share = 2.0 * weight / df * work.pooled_unit[k]
                        out[row, k] += share * dot(work.pooled_gradient[k], deviation)
                    else:
                        mean[k] += weight / count * deviation[k]
