"""The Hessian's factor by modified Gram-Schmidt, which also reveals the rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..problem import Form
from ..tolerances import CONSTANT, EPSILON, LEAST_PIVOT, REDUNDANT
from .objectives import Iterates
from .workspace import Support, segment_sum


class Factor(NamedTuple):
    """A factored matrix H per group: ``inverse_root.T @ inverse_root`` is H's inverse."""

    root: Array  # (G, p, p), lower triangular
    inverse_root: Array
    active: Array  # (G, p): columns that were kept
    constant: Array  # (G,): whether some combination of columns is a nonzero constant

    def solve(self, x: Array) -> Array:
        """Multiply each group's vector by H's inverse."""
        half = jnp.einsum("gjk,gk->gj", self.inverse_root, x)
        return jnp.einsum("gjk,gj->gk", self.inverse_root, half)


def gram_schmidt(stack: Array, code: Array, norms: Array, mean: Array | None = None) -> Factor:
    """Factor each group's ``stack.T @ stack``, whose columns had these uncentred norms.

    Given their `mean`, columns that the earlier ones determine are dropped.
    """
    groups, p = norms.shape

    def eliminate(k: Array, state: tuple[Array, Array, Factor]) -> tuple[Array, Array, Factor]:
        stack, recipe, factor = state  # recipe: what is left of each column, as a combination
        products = segment_sum(stack * stack[:, k, None], code, groups)
        length = jnp.sqrt(products[:, k])
        keep, constant = jnp.ones(groups, bool), factor.constant
        if mean is not None:
            terms = (abs(recipe[:, k]) * norms).sum(axis=-1)
            keep = length + abs((recipe[:, k] * mean).sum(axis=-1)) > REDUNDANT * terms
            constant |= keep & (length <= CONSTANT * terms)
        pivot = jnp.maximum(length, jnp.maximum(EPSILON * norms[:, k], LEAST_PIVOT))
        column = products / jnp.where(length > 0, length, 1.0)[:, None]
        column = jnp.where(keep[:, None] & (jnp.arange(p) >= k), column, 0.0)
        later = jnp.where(jnp.arange(p) > k, column, 0.0)
        stack -= (later / jnp.where(length > 0, length, 1.0)[:, None])[code] * stack[:, k, None]
        factor = Factor(
            factor.root.at[:, :, k].set(column),
            factor.inverse_root.at[:, k].set(recipe[:, k] / pivot[:, None]),
            factor.active.at[:, k].set(keep),
            constant,
        )
        return stack, recipe - (later / pivot[:, None])[..., None] * recipe[:, k, None], factor

    identity = jnp.broadcast_to(jnp.eye(p), (groups, p, p))
    start = Factor(identity, identity, jnp.ones((groups, p), bool), jnp.zeros(groups, bool))
    return jax.lax.fori_loop(0, p, eliminate, (stack, identity, start))[2]


def deviations(z: Array, shares: Array, code: Array, groups: int) -> Array:
    """Centre within groups, twice, or the mean's rounding error would pass for spread."""
    for _ in range(2):
        z = z - segment_sum(shares[:, None] * z, code, groups)[code]
    return z


def factorize(support: Support, iterate: Iterates, check_rank: bool = False) -> Factor:
    """Factor the Hessian at a point."""
    (groups, p), z, code = support.mu.shape, iterate.z, support.code
    squares = support.sum(iterate.curvature[:, None] * z**2)
    if support.form != Form.EMPIRICAL:
        z = deviations(z, iterate.curvature, code, groups)
    stack = jnp.sqrt(iterate.curvature)[:, None] * z
    if support.normal:
        spread = jnp.sqrt(iterate.curvature[-groups:])[:, None, None] * support.root.mT
        squares += (spread**2).sum(axis=1)
        stack = jnp.concatenate([stack, spread.reshape(-1, p)])
        code = jnp.concatenate([code, jnp.repeat(jnp.arange(groups), p)])
    return gram_schmidt(stack, code, jnp.sqrt(squares), iterate.gradient if check_rank else None)
