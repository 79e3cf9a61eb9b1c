"""What λ minimises, and the log ratio at the minimum, as in `numba.objectives`."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..problem import Form
from .workspace import Support


class Iterates(NamedTuple):
    """The points as weighed at some λ."""

    z: Array  # with the normal parts at their tilted means
    exponent: Array
    denominator: Array  # 1 under tilting, 1 + λ'g under EL
    curvature: Array  # weight in the Hessian; times `denominator`, the probability
    gradient: Array
    objective: Array  # log(c / total mass); under EL, 0 inside the domain
    top: Array  # at most 0 if λ proves that there is no solution


def locate(support: Support, lam: Array, excess: Array | None = None) -> tuple[Array, Array]:
    """Return the points' positions and exponents. `excess` is added to Σ."""
    z, exponent = support.z, support.project(support.z, lam)
    if support.normal:
        whitened = jnp.einsum("gjk,gj->gk", support.root, lam)
        pull = jnp.einsum("gjk,gk->gj", support.root, whitened)
        quadratic = (whitened**2).sum(axis=-1)
        if excess is not None:
            extra = jnp.einsum("gjk,gk->gj", excess, lam)
            pull, quadratic = pull + extra, quadratic + (lam * extra).sum(axis=-1)
        z = z.at[-len(lam) :].set(support.mu + pull)
        exponent = exponent.at[-len(lam) :].set((lam * support.mu).sum(axis=-1) + quadratic / 2)
    return z, exponent + support.offset


def log_mean_exp(support: Support, exponent: Array) -> tuple[Array, Array, Array]:
    """Return log(c / total mass), each point's share of c, and the top exponent."""
    top = jax.lax.stop_gradient(support.max(exponent))
    tilted = support.mass * jnp.exp(jnp.where(support.mass > 0, exponent - top[support.code], 0.0))
    c, mass = support.sum(tilted), support.sum(support.mass)
    # Near λ = 0 keep the relative accuracy, since n multiplies the error.
    small = support.max(abs(exponent)) < 0.35
    excess = support.sum(support.mass * jnp.expm1(jnp.where(small[support.code], exponent, 0.0)))
    log_c = jnp.where(small, jnp.log1p(excess / mass), top + jnp.log(c / mass))
    return log_c, tilted / c[support.code], top


def reweight(support: Support, z: Array, exponent: Array) -> Iterates:
    """Weigh the support, given their positions and exponents."""
    if support.form == Form.EMPIRICAL:
        denominator, top = 1 + exponent, support.max(-exponent)
        curvature = support.mass / denominator**2 / support.sum(support.mass)[support.code]
        gradient = -support.sum((curvature * denominator)[:, None] * z)
        return Iterates(
            z, exponent, denominator, curvature, gradient, jnp.where(top < 1, 0.0, jnp.inf), top
        )
    objective, curvature, top = log_mean_exp(support, exponent)
    gradient = support.sum(curvature[:, None] * z)
    return Iterates(z, exponent, jnp.ones_like(exponent), curvature, gradient, objective, top)


def evaluate(support: Support, lam: Array) -> Iterates:
    """Weigh the points at λ."""
    return reweight(support, *locate(support, lam))


def log_ratio(support: Support, iterate: Iterates, n: int) -> Array:
    """Add up the log ratio at the solution; the first n points are rows."""
    if support.form == Form.EMPIRICAL:
        return -support.sum(support.mass * jnp.log1p(iterate.exponent))
    terms = support.mass * (iterate.exponent - iterate.objective[support.code])
    value = support.sum(terms if support.form == Form.TILTED else terms[:n])
    if support.form == Form.FULL:
        auxiliary = replace(support, mass=support.mass[n:], code=support.code[n:])
        value += log_mean_exp(auxiliary, iterate.exponent[n:])[0] - iterate.objective
    return value
