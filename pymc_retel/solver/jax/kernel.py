"""The log ratio and the multiplier, differentiable to any order."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import custom_linear_solve, custom_root, stop_gradient

from ..problem import INTEGER_FIELDS, Form, Problem, given, has_auxiliary
from ..tolerances import LEAST_DF, SYMMETRY
from .fallback import Outcomes, find_multiplier, level_equations
from .newton import (
    Iterates,
    Support,
    deviations,
    evaluate,
    factorize,
    gram_schmidt,
    locate,
    log_ratio,
    reweight,
    segment_sum,
)


def log_ratios(problem: Problem, form: Form) -> Array:
    if jnp.result_type(float) == jnp.float64:
        return _solve_batch(problem, form)[0]
    return _in_double_precision(Problem(*map(jnp.asarray, problem)), form)


def multipliers(problem: Problem, form: Form) -> tuple[Array, Array, Array, Array]:
    """Return λ, its active entries, log(c / total mass), and which groups are solved."""
    return _solve_batch(problem, form)[1:]


def ranks(problem: Problem) -> Array:
    def count(rows: Array, weights: Array) -> Array:
        support = load(Problem(rows, weights), Form.TILTED)[0]
        factor = factorize(support, evaluate(support, 0 * support.mu), check_rank=True)
        return factor.active.sum(axis=-1)

    rows, weights = stop_gradient((problem.rows, problem.weights))
    dtype = jnp.result_type(float)
    with jax.enable_x64():
        weights = jnp.broadcast_to(jnp.asarray(weights, float), (len(rows), weights.shape[1]))
        return jax.vmap(count)(jnp.asarray(rows, float), weights).astype(dtype)


@partial(jax.custom_vjp, nondiff_argnums=[1])
def _in_double_precision(problem: Problem, form: Form) -> Array:
    """Switch 64-bit floats on for the solve alone. This allows first derivatives only."""
    return _forward(problem, form)[0]


def _forward(problem: Problem, form: Form) -> tuple[Array, Callable[..., tuple[Problem]]]:
    def solve(problem: Problem) -> Array:
        return _solve_batch(problem, form)[0].astype(jnp.float32)

    with jax.enable_x64():
        return jax.vjp(solve, problem)


def _backward(
    form: Form, pullback: Callable[..., tuple[Problem]], cotangent: Array
) -> tuple[Problem]:
    with jax.enable_x64():
        return pullback(cotangent)


_in_double_precision.defvjp(_forward, _backward)


def require_double_precision() -> None:
    """Refuse what `_in_double_precision` cannot serve."""
    if jnp.result_type(float) != jnp.float64:
        raise RuntimeError(
            "Second derivatives need double precision, which JAX has switched off. Use "
            "PyTensor's default, floatX='float64'."
        )


@partial(jax.jit, static_argnames="form")
def _solve_batch(problem: Problem, form: Form) -> tuple[Array, ...]:
    require_double_precision()
    floats = {
        k: jnp.asarray(x, float) for k, x in problem._asdict().items() if k not in INTEGER_FIELDS
    }
    shared = {k: x[0] for k, x in floats.items() if k != "rows" and len(x) == 1}
    varying = {k: x for k, x in floats.items() if k not in shared}
    return jax.vmap(lambda member: _solve(problem._replace(**shared, **member), form))(varying)


def _solve(problem: Problem, form: Form) -> tuple[Array, ...]:
    support, sigma, unit, valid, empty = load(problem, form)
    fixed = stop_gradient(support)
    active, todo = jnp.ones(support.mu.shape, bool), valid
    if not given(problem).cov:
        rank = factorize(fixed, evaluate(fixed, 0 * fixed.mu), check_rank=True)
        active, todo = rank.active, valid & ~rank.constant
    solvable = support.normal and (given(problem).cov or not given(problem).mu)
    found = find_multiplier(fixed, active, todo, solvable)

    solved = found.converged
    active &= solved[:, None]
    inflation = jnp.where(solved, found.inflation, 1.0)[:, None, None]
    support = replace(support, root=support.root * jnp.sqrt(inflation)).restricted(active)
    lam, iterate = differentiable_solution(support, inflation * sigma, found, active)
    value = inflation[:, 0, 0] * log_ratio(support, iterate, len(problem.rows))
    solved &= jnp.isfinite(value)
    log_c = jnp.where(solved, found.inflation * (found.shift + iterate.objective), 0.0)
    value = jnp.where(solved, value, jnp.where(empty, 0.0, -jnp.inf))
    return value, inflation[:, 0] * lam * unit, active, log_c, solved


# Turn one member of a batch into points, checking it on the way.

_POWERS = np.ldexp(1.0, np.arange(-1000, 1001))  # exact, which `jnp.exp2` is not


def load(problem: Problem, form: Form) -> tuple[Support, Array, Array, Array, Array]:
    """Return the support, Σ, the columns' units, and which groups are valid and empty.

    Σ is differentiable; the points hold its accurate root, which is not. A group that
    is not valid gets harmless values, so that no NaN can reach a derivative.
    """
    (n, p), groups = problem.rows.shape, len(problem.groups)
    parts_given = given(problem)
    normal, m = parts_given.normal, problem.masses.shape[-1]
    labels = jnp.arange(groups)
    codes = problem.codes if parts_given.codes else jnp.zeros(n, int)
    weights = problem.weights if parts_given.weights else jnp.ones(n)
    parts = [(problem.rows, weights, codes)]
    if parts_given.atoms:
        atoms = jnp.broadcast_to(problem.atoms, (groups, m, p)).reshape(-1, p)
        masses = jnp.broadcast_to(problem.masses, (groups, m)).ravel()
        parts.append((atoms, masses, jnp.repeat(labels, m)))
    if normal:
        mu = problem.mu if parts_given.mu else jnp.zeros(p)
        parts.append((jnp.broadcast_to(mu, (groups, p)), problem.tau + jnp.zeros(groups), labels))
    z, mass, code = (jnp.concatenate(part) for part in zip(*parts, strict=True))

    z = jnp.where(mass[:, None] > 0, z, 0.0)
    sound = (mass >= 0) & jnp.isfinite(mass) & jnp.isfinite(z).all(axis=-1)
    valid = segment_sum(1.0 * ~sound, code, groups) == 0
    rows_valid = sound[:n].all()
    empty = (segment_sum(weights, codes, groups) == 0) & (groups > 1)
    if has_auxiliary(form):
        valid &= segment_sum(mass[n:], code[n:], groups) > 0
    z, mass = jnp.where(sound[:, None], z, 0.0), jnp.where(sound, mass, 1.0)
    count = segment_sum(mass[:n], codes, groups)
    valid &= count > 0

    zeros = jnp.zeros((groups, p, p))
    support = Support(z, mass, code, jnp.zeros_like(mass), zeros[:, 0], zeros, form, normal)
    size, sigma = jnp.maximum(stop_gradient(support.max(abs(z))), 0.0), zeros
    if normal:
        if parts_given.cov:
            cov, root, cov_unit, definite = _given_covariance(problem.cov)
        else:
            cov, root, cov_unit, definite = _pooled_covariance(z[:n], mass[:n], codes, count)
            definite &= rows_valid
        valid &= definite & (problem.scale > 0) & jnp.isfinite(problem.scale)
        size = jnp.maximum(size, abs(root).max(axis=-1) / cov_unit)
    unit = _unit(size)
    support = replace(support, z=z * unit[code], mass=jnp.where(valid[code], mass, 1.0))
    if normal:
        scale = jnp.where(valid, problem.scale, 1.0)[:, None, None]
        ratio = (unit / cov_unit)[..., None]
        sigma = scale * ratio * cov * ratio.mT
        sums = support.sum(support.mass[:n, None] * support.z[:n])
        mean = sums / jnp.where(valid, count, 1.0)[:, None]
        mu = support.z[-groups:] if parts_given.mu else mean
        support = replace(support, mu=mu, root=stop_gradient(jnp.sqrt(scale) * ratio * root))
    return support, sigma, unit, valid, empty


def _unit(size: Array) -> Array:
    """Find powers of two that bring these sizes near 1."""
    exponent = jnp.clip(jnp.floor(jnp.log2(jnp.where(size > 0, size, 1.0))), -1000, 1000)
    return jnp.asarray(_POWERS)[1000 - exponent.astype(jnp.int32)]


def _given_covariance(cov: Array) -> tuple[Array, Array, Array, Array]:
    fixed = stop_gradient(cov)
    spread = jnp.sqrt(jnp.diagonal(fixed, axis1=-2, axis2=-1))
    symmetric = abs(fixed - fixed.mT) <= SYMMETRY * spread[..., None] * spread[..., None, :]
    root = jnp.linalg.cholesky(fixed)
    definite = (symmetric & jnp.isfinite(root)).all(axis=(-2, -1))
    cov, root = (jnp.where(definite[:, None, None], x, 0.0) for x in (cov, root))
    unit = _unit(abs(root).max(axis=-1))[..., None]
    return unit * (cov + cov.mT) / 2 * unit.mT, unit * root, unit[..., 0], definite


def _pooled_covariance(
    rows: Array, weights: Array, codes: Array, count: Array
) -> tuple[Array, Array, Array, Array]:
    unit = _unit(stop_gradient(abs(rows).max(axis=0)))
    shares = weights / jnp.where(count > 0, count, 1.0)[codes]
    centered = deviations(rows * unit, shares, codes, len(count))
    df = count.sum() - (count > 0).sum()
    weights /= jnp.where(df > 0, df, 1.0)
    stack = stop_gradient(jnp.sqrt(stop_gradient(weights))[:, None] * centered)
    root = gram_schmidt(stack, jnp.zeros_like(codes), jnp.zeros((1, len(unit)))).root
    cov = jnp.einsum("i,ij,ik->jk", weights, centered, centered)
    return cov, root, unit, df > LEAST_DF


# Derivatives of every order, by the implicit-function rule: dλ = -H⁻¹ ∂gradient.


def _following(value: Array, function: Array) -> Array:
    """Return an accurate `value` with the derivatives of a `function` that equals it."""
    return stop_gradient(value) + (function - stop_gradient(function))


def differentiable_solution(
    support: Support, sigma: Array, found: Outcomes, active: Array
) -> tuple[Array, Iterates]:
    """Return the λ that was found and the points there, as functions of the problem."""
    solved = found.converged
    excess = _following(0.0 * sigma, sigma) * (active[:, None, :] & active[:, :, None])
    z = jnp.where(solved[support.code, None], found.z, 0.0)
    exponent = jnp.where(solved[support.code], found.exponent, 0.0)
    factor = factorize(stop_gradient(support), reweight(stop_gradient(support), z, exponent))

    def iterate_at(lam: Array) -> Iterates:
        return reweight(support, *map(_following, (z, exponent), locate(support, lam, excess)))

    levels = found.levels._replace(top=jnp.where(solved[:, None], found.levels.top, -jnp.inf))
    plain = active & (levels.top[:, :1] == -jnp.inf)

    def equations(lam: Array) -> Array:
        iterate = iterate_at(lam)
        residual = iterate.gradient
        if support.form != Form.EMPIRICAL:
            by_levels = level_equations(support, levels, iterate.z, iterate.exponent)
            residual = jnp.where(plain, residual, by_levels)
        return jnp.where(active, residual, lam)

    def solve_linear(jacobian: Callable[[Array], Array], x: Array) -> Array:
        def apply(_: object, x: Array) -> Array:
            return jnp.where(plain, factor.solve(jnp.where(plain, x, 0.0)), x)

        return custom_linear_solve(jacobian, x, apply, apply)

    start = jnp.where(active, found.multiplier, 0.0)
    lam = custom_root(equations, start, lambda _, lam: lam, solve_linear)
    return lam, iterate_at(lam)
