"""The log ratio and the multiplier, differentiable to any order."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..problem import INTEGER_FIELDS, Form, Problem, given
from .fallback.continuation import find_multiplier
from .gradients import differentiable_solution
from .hessian import factorize
from .loading import load
from .objectives import evaluate, log_ratio


def log_ratios(problem: Problem, form: Form) -> Array:
    """Return the log ratios, with shape (B, G)."""
    if jnp.result_type(float) == jnp.float64:
        return _solve_batch(problem, form)[0]
    return _in_double_precision(Problem(*map(jnp.asarray, problem)), form)


def multipliers(problem: Problem, form: Form) -> tuple[Array, Array, Array, Array]:
    """Return λ, its active entries, log(c / total mass), and which groups are solved."""
    return _solve_batch(problem, form)[1:]


def ranks(problem: Problem) -> Array:
    """Count the columns that are not redundant, with shape (B, 1)."""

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
