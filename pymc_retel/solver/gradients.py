"""First derivatives of the log ratio, from the solved workspace.

EL's value is stationary in λ, so λ may be held fixed. The tilted value is not. Its
dependence through λ is carried by the adjoint, a = -H⁻¹ ∂value/∂λ, which reuses
Newton's last factor. Either way the derivative by a point is a multiple of λ plus a
multiple of a.
"""

import math

import numpy as np

from .compiler import compiled, inlined
from .fallback import respond_by_level
from .newton import Outcome, has_own_covariance, normalizer
from .problem import Form, Gradients, Problem
from .simd import WIDTH, add_to, fill, load, store
from .workspace import (
    Group,
    Workspace,
    dot,
    given,
    long_dot,
    member,
    multiply_upper,
    shared,
    solve_lower,
    solve_upper,
)


@inlined
def differentiate_by_multiplier(work: Workspace, group: Group) -> None:
    """Set sensitivity = Σ along_multiplier · point - factors · gradient."""
    for k in range(len(work.sensitivity)):
        direct = long_dot(work.along_multiplier, work.points[k], group.end)
        work.sensitivity[k] = direct - group.factors * work.gradient[k]


@inlined
def pull_back(
    work: Workspace,
    group: Group,
    problem: Problem,
    order: np.ndarray,
    outcome: Outcome,
    cotangent: float,
    out: Gradients,
) -> None:
    """Add one group's derivatives, times the cotangent, to `out`."""
    lam, adjoint, p = work.multiplier, work.adjoint, len(work.multiplier)
    of_lam, of_adjoint = work.along_multiplier, work.along_adjoint

    if group.form == Form.EMPIRICAL:
        adjoint[:] = 0.0
        for i in range(0, group.end, WIDTH):
            store(of_lam, i, 0.0 - load(work.mass, i) / load(work.denominator, i))
            store(of_adjoint, i, fill(0.0))
        masses = out.masses[shared(out.masses, group.place)]
        for j in range(group.atoms):
            masses[j] -= cotangent * math.log1p(work.exponent[group.rows + j])
    else:
        if outcome.by_levels:
            respond_by_level(work, group)
        else:
            _respond(work, group)
        _pull_back_masses(work, group, outcome.objective, cotangent, out)
    cotangent *= outcome.inflation
    if group.normal:
        _pull_back_normal(work, group, problem, outcome.inflation, cotangent, out)

    for k in range(p):
        work.first[k] = cotangent * lam[k] * work.unit[k]
        work.second[k] = cotangent * adjoint[k] * work.unit[k]
    if not math.isfinite(dot(work.first, work.size) + dot(work.second, work.size)):
        work.first[:] = work.second[:] = 0.0  # it overflows, and a sampler can use no such gradient
    rows, atoms = out.rows[group.place[0]], out.atoms[shared(out.atoms, group.place)]
    for i in range(group.rows):
        row = rows[member(order, i)]
        for k in range(p):
            row[k] = of_lam[i] * work.first[k] + of_adjoint[i] * work.second[k]
    for j in range(group.atoms):
        i = group.rows + j
        for k in range(p):
            atoms[j, k] += of_lam[i] * work.first[k] + of_adjoint[i] * work.second[k]
    if outcome.by_levels:
        for i in range(group.rows + group.atoms):
            row = rows[member(order, i)] if i < group.rows else atoms[i - group.rows]
            for k in range(p):
                row[k] += cotangent * work.level_gradient[k, i] * work.unit[k]


@inlined
def _respond(work: Workspace, group: Group) -> None:
    """Find the adjoint a, and each point's multiples of λ and of it.

    With probability q, the derivative by a point z gains q · (a'(z - mean) - factors) · λ + q · a.
    """
    adjoint, inverse = work.adjoint, 1.0 / normalizer(work)
    for k in range(len(adjoint)):
        adjoint[k] = -work.sensitivity[k]
    solve_lower(work.factor, adjoint)
    solve_upper(work.factor, adjoint)
    for i in range(0, group.end, WIDTH):
        # Measured from the tilted mean, not from 0, its exact value: that way the
        # rounding errors cancel when one point holds all the probability.
        along = 0.0 * load(work.mass, i)
        for k in range(len(adjoint)):
            along += adjoint[k] * (load(work.points[k], i) - work.gradient[k])
        probability = load(work.curvature, i) * inverse
        add_to(work.along_multiplier, i, probability * (along - group.factors))
        store(work.along_adjoint, i, probability)
        store(work.projection, i, along)


@inlined
def _pull_back_masses(
    work: Workspace, group: Group, log_c: float, cotangent: float, out: Gradients
) -> None:
    added = 0.0
    for i in range(group.rows, group.rows + group.atoms + group.normal):
        added += work.mass[i]
    for i in range(group.rows, group.rows + group.atoms + group.normal):
        if work.mass[i] == 0.0:
            continue
        # A log mass acts like an exponent, except in the product's factors.
        derivative = work.along_multiplier[i] / work.mass[i] + group.factors / group.total
        if group.form == Form.TILTED:
            derivative += work.exponent[i] - log_c - 1.0
        elif group.form == Form.FULL:
            derivative -= 1.0 / added
        if group.normal:
            out.tau[shared(out.tau, group.place)] += cotangent * derivative
        else:
            out.masses[shared(out.masses, group.place)][i - group.rows] += cotangent * derivative


@inlined
def _pull_back_normal(
    work: Workspace,
    group: Group,
    problem: Problem,
    inflation: float,
    cotangent: float,
    out: Gradients,
) -> None:
    """Pass the normal point's derivative on to μ and Σ, or to the rows behind them.

    With u and v the point's multiples, the derivative by μ is uλ + va, and that by
    Σ is (uλλ' + vaλ' + vλa') / 2.
    """
    lam, adjoint, p = work.multiplier, work.adjoint, len(work.multiplier)
    u, v = work.along_multiplier[group.rows], work.along_adjoint[group.rows]
    scale = problem.scale[shared(problem.scale, group.place)]

    multiply_upper(work.root, lam, work.first)
    multiply_upper(work.root, adjoint, work.second)
    by_log_scale = 0.5 * u * dot(work.first, work.first) + v * dot(work.first, work.second)
    out.scale[shared(out.scale, group.place)] += cotangent * by_log_scale / scale

    mu = out.mu[shared(out.mu, group.place)]
    for k in range(len(mu)):
        mu[k] += cotangent * (u * lam[k] + v * adjoint[k]) * work.unit[k]
    through_mean = 0.0 if given(problem).mu else 1.0 / group.n

    through_cov, mean_exponent, mean_along = 0.0, 0.0, 0.0
    tau, work.mass[group.rows] = work.mass[group.rows], 0.0  # the sums below are over rows
    if has_own_covariance(problem):
        through_cov = inflation * scale / (group.n - 1.0)
        mean_exponent = long_dot(work.mass, work.exponent, group.end) / group.n
        mean_along = long_dot(work.mass, work.projection, group.end) / group.n
    else:
        held = given(problem).cov
        cov = out.cov[shared(out.cov, group.place)] if held else work.pooled_gradient
        for k in range(p):
            unit = work.unit[k] if held else work.unit[k] / work.pooled_unit[k]
            work.first[k] = lam[k] * unit
            work.second[k] = (0.5 * u * lam[k] + v * adjoint[k]) * unit
        for j in range(p):
            for k in range(p):
                product = work.first[j] * work.second[k] + work.second[j] * work.first[k]
                cov[j, k] += 0.5 * cotangent * inflation * scale * product

    for i in range(0, group.end, WIDTH):
        mass = load(work.mass, i)
        exponent = through_cov * (load(work.exponent, i) - mean_exponent) + through_mean
        along = through_cov * (load(work.projection, i) - mean_along)
        add_to(work.along_multiplier, i, mass * (u * exponent + v * along))
        add_to(work.along_adjoint, i, mass * v * exponent)
    work.mass[group.rows] = tau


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
    rows, weights = problem.rows[b], problem.weights[shared(problem.weights, (b, 0))[0]]
    mean, deviation, p = work.first, work.second, len(work.mu)
    for g in range(len(starts) - 1):
        count = 0.0
        mean[:] = 0.0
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
