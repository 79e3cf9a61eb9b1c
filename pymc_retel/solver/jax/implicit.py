"""The log ratio and the multiplier, differentiable to any order."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import custom_linear_solve, custom_root, stop_gradient

from ..problem import Form, Problem
from .grading import graded_equations
from .hessian import factorize
from .loading import load
from .slots import Point, Slots, evaluate, locate, log_mean_exp, weigh
from .stages import find_multiplier


def log_ratios(problem: Problem, form: Form) -> Array:
    """Return the log ratios, with shape (B, G)."""
    if jnp.result_type(float) == jnp.float64:
        return _solve_batch(problem, form)[0]
    return _in_double_precision(Problem(*map(jnp.asarray, problem)), form)


def multipliers(problem: Problem, form: Form) -> tuple[Array, Array, Array, Array]:
    """Return λ, its active entries, log(c / total mass), and which groups are solved."""
    return _solve_batch(problem, form)[1:]


@partial(jax.custom_vjp, nondiff_argnums=[1])
def _in_double_precision(problem: Problem, form: Form) -> Array:
    """Switch 64-bit floats on for the solve alone. This allows first derivatives only."""
    return _forward(problem, form)[0]


def _forward(problem: Problem, form: Form) -> tuple[Array, Any]:
    def solve(problem: Problem) -> Array:
        return _solve_batch(problem, form)[0].astype(jnp.float32)

    with jax.enable_x64():
        return jax.vjp(solve, problem)


def _backward(form: Form, pullback: Any, cotangent: Array) -> Any:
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
def _solve_batch(problem: Problem, form: Form) -> Any:
    require_double_precision()
    floats = [jnp.asarray(field, float) for field in problem[:-2]]
    axes = [None if k and len(field) == 1 else 0 for k, field in enumerate(floats)]
    fields = [field[0] if axis is None else field for field, axis in zip(floats, axes, strict=True)]

    def solve(*fields: Array) -> Any:
        return _solve(Problem(*fields, *problem[-2:]), form)  # type: ignore[call-arg]

    return jax.vmap(solve, axes)(*fields)


def _following(value: Array, function: Array) -> Array:
    """Return an accurate `value` with the derivatives of a `function` that equals it."""
    return stop_gradient(value) + (function - stop_gradient(function))


def _solve(problem: Problem, form: Form) -> tuple[Array, ...]:
    slots, sigma, unit, valid, empty = load(problem, form)
    fixed = stop_gradient(slots)
    active, todo = jnp.ones(slots.mu.shape, bool), valid
    if not problem.cov.size:
        rank = factorize(fixed, evaluate(fixed, 0 * fixed.mu), check_rank=True)
        active, todo = rank.active, valid & ~rank.constant
    solvable = slots.normal and (problem.cov.size > 0 or problem.mu.size == 0)
    found = find_multiplier(fixed, active, todo, solvable)

    solved = found.converged
    active &= solved[:, None]
    heat = jnp.where(solved, found.heat, 1.0)[:, None, None]
    slots = replace(slots, root=slots.root * jnp.sqrt(heat)).restricted(active)
    excess = heat * _following(0.0 * sigma, sigma) * (active[:, None, :] & active[:, :, None])
    z = jnp.where(solved[slots.code, None], found.z, 0.0)
    exponent = jnp.where(solved[slots.code], found.exponent, 0.0)
    factor = factorize(stop_gradient(slots), weigh(stop_gradient(slots), z, exponent))

    def point_at(lam: Array) -> Point:
        return weigh(slots, *map(_following, (z, exponent), locate(slots, lam, excess)))

    grading = found.grading._replace(top=jnp.where(solved[:, None], found.grading.top, -jnp.inf))
    plain = active & (grading.top[:, :1] == -jnp.inf)

    def equations(lam: Array) -> Array:
        point = point_at(lam)
        residual = point.gradient
        if form != Form.EMPIRICAL:
            graded = graded_equations(slots, grading, point.z, point.exponent)
            residual = jnp.where(plain, residual, graded)
        return jnp.where(active, residual, lam)

    def solve_linear(jacobian: Any, x: Array) -> Array:
        def apply(_: Any, x: Array) -> Array:
            return jnp.where(plain, factor.solve(jnp.where(plain, x, 0.0)), x)

        return custom_linear_solve(jacobian, x, apply, apply)

    start = jnp.where(active, found.multiplier, 0.0)
    lam = custom_root(equations, start, lambda _, lam: lam, solve_linear)
    point = point_at(lam)
    value = heat[:, 0, 0] * _score(slots, point, len(problem.rows))
    solved &= jnp.isfinite(value)
    log_c = jnp.where(solved, found.heat * (found.shift + point.objective), 0.0)
    value = jnp.where(solved, value, jnp.where(empty, 0.0, -jnp.inf))
    return value, heat[:, 0] * lam * unit, active, log_c, solved


def _score(slots: Slots, point: Point, n: int) -> Array:
    if slots.form == Form.EMPIRICAL:
        return -slots.sum(slots.mass * jnp.log1p(point.exponent))
    terms = slots.mass * (point.exponent - point.objective[slots.code])
    value = slots.sum(terms if slots.form == Form.TILTED else terms[:n])
    if slots.form == Form.FULL:
        auxiliary = replace(slots, mass=slots.mass[n:], code=slots.code[n:])
        value += log_mean_exp(auxiliary, point.exponent[n:])[0] - point.objective
    return value
