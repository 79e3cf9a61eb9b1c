"""One level of a problem, as in `numba.fallback.levels`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ... import tolerances as limits
from ..workspace import Support
from .basis import LevelBases


def load_level(
    support: Support, levels: LevelBases, done: Array, by_levels: Array
) -> tuple[Support, Array, Array, Array]:
    """Return the level after coordinate `done`, its basis, its top and its end.

    For a group that is not solved by levels, that is the whole problem.
    """
    code, groups = support.code, len(done)
    index = jnp.arange(support.mu.shape[-1])
    following = jnp.where(index == done[:, None], levels.top, 0.0).sum(axis=-1, keepdims=True)
    ahead = levels.top - following < limits.LEVEL
    top = jnp.where(ahead, levels.top, -jnp.inf).max(axis=-1)
    inside = ahead & (top[:, None] - levels.top < limits.LEVEL)
    basis = jnp.where(
        by_levels[:, None, None], inside[..., None] * levels.basis, jnp.eye(len(index))
    )
    present = ~by_levels[code] | (levels.reaches & ahead[code]).any(axis=-1)
    z = jnp.where(by_levels[code, None], inside[code] * levels.coordinates, support.z)
    level = replace(
        support,
        z=z,
        mass=present * support.mass,
        offset=jnp.where(present, support.offset - jnp.where(by_levels, top, 0.0)[code], 0.0),
        mu=jnp.where(by_levels[:, None], z[-groups:], support.mu) if support.normal else support.mu,
        root=basis @ support.root,
    )
    return level, basis, top, (inside * (index + 1)).max(axis=-1)


def separates(support: Support, levels: LevelBases, lam: Array) -> Array:
    """Tell whether λ's part from some coordinate on lowers every point that it touches."""
    terms = levels.coordinates * jnp.matvec(levels.basis, lam)[support.code]
    change = jax.lax.cumsum(terms, axis=1, reverse=True)
    highest = support.max(jnp.where(levels.reaches, change, -jnp.inf))
    return ((highest > -jnp.inf) & (highest < -1)).any(axis=-1)
