"""Derivatives of every order, by the implicit-function rule: dλ = -H⁻¹ ∂gradient."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.lax import custom_linear_solve, custom_root, stop_gradient

from ..problem import Form
from .fallback.continuation import Outcomes
from .fallback.gradients import level_equations
from .hessian import factorize
from .objectives import Iterates, locate, reweight
from .workspace import Support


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
