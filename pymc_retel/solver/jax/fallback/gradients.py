"""The equations to differentiate at a solution that was found by levels."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ...tolerances import LEVEL
from ..workspace import Support
from .basis import LevelBases


def level_equations(support: Support, levels: LevelBases, z: Array, exponent: Array) -> Array:
    """Return the equations of `numba.fallback.gradients`, scaled to have a unit Jacobian in λ."""
    basis, code, p = levels.basis, support.code, z.shape[-1]
    height, top = levels.height[:, None], levels.top[code]
    counted = (height > -jnp.inf) & (height <= top + LEVEL)
    excess = jnp.where(counted, exponent[:, None] - jnp.where(counted, top, 0.0), 0.0)
    weights = counted * support.mass[:, None] * jnp.exp(excess)
    sums = support.sum(weights[:, :, None] * z[:, None, :])  # (G, equation, moment)

    unused = jnp.eye(p) * (levels.top == -jnp.inf)[:, None, :]
    fixed, root = stop_gradient(weights), basis @ stop_gradient(support.root)
    products = (fixed * levels.coordinates)[:, :, None] * levels.coordinates[:, None, :]
    jacobian = support.sum(products) + fixed[-len(basis) :, :, None] * (root @ root.mT) + unused

    # The basis turns with the rows that it was built from.
    is_row = (levels.pivot < len(z))[..., None]
    pivots = jnp.where(is_row, levels.coordinates[levels.pivot], jnp.eye(p))
    pivots = jnp.where(unused.any(axis=-1, keepdims=True), unused, pivots)
    moved = is_row * (z - stop_gradient(z))[levels.pivot]
    inverse, of_pivots = jnp.linalg.inv(jnp.stack([jacobian, pivots]))
    turned = basis - (of_pivots @ moved @ basis.mT).mT @ basis
    return jnp.matvec(basis.mT @ inverse, (sums * turned).sum(axis=-1))
