"""The level basis of `numba.fallback.basis`, for all groups at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...tolerances import REDUNDANT
from ..workspace import Support, segment_max


class LevelBases(NamedTuple):
    """A basis per group. It is zero for a group that needs none."""

    basis: Array  # (G, p, p): coordinate k of z is basis[k] @ z
    top: Array  # (G, p): the greatest height that reaches each coordinate
    pivot: Array  # (G, p): the point that each coordinate was built from, or one past them
    height: Array  # (S,): the log of each point's weight times its length
    coordinates: Array  # (S, p)
    reaches: Array  # (S, p): false where a coordinate is zero by construction


def build_basis(support: Support, z: Array, active: Array, wanted: Array) -> LevelBases:
    """Run Gram-Schmidt on the points at z in order of weight, as the offsets give it."""
    (groups, p), count = active.shape, len(z)
    code = jnp.concatenate([support.code, jnp.repeat(jnp.arange(groups), p)])
    rest = jnp.concatenate([z, (active[..., None] * jnp.eye(p)).reshape(-1, p)])
    index, square = jnp.arange(len(rest)), (rest**2).sum(axis=-1)
    spread = square[:count].at[-groups:].add((support.root**2).sum(axis=(-2, -1)))
    height = support.offset + jnp.log(support.mass) + jnp.log(spread) / 2
    of_normal = height[-groups:] if support.normal else jnp.full(groups, -jnp.inf)
    heights = jnp.concatenate([height, jnp.repeat(of_normal, p)])
    is_normal = support.normal & (index >= count - groups) & (index < count)

    def add_direction(k: Array, state: tuple[Array, LevelBases]) -> tuple[Array, LevelBases]:
        rest, old = state
        share = (rest**2).sum(axis=-1) / square
        alive = (share > REDUNDANT**2) & wanted[code]
        merit = jnp.where(alive, heights + jnp.log(share), -jnp.inf)
        top = segment_max(jnp.where(alive, heights, -jnp.inf), code, groups)
        best = merit == segment_max(merit, code, groups)[code]
        pivot = segment_max(best * index, code, groups)
        direction = rest[pivot] - jnp.vecmat(jnp.matvec(old.basis, rest[pivot]), old.basis)
        direction /= jnp.linalg.norm(direction, axis=-1, keepdims=True)
        direction = jnp.where(top[:, None] > -jnp.inf, direction, 0.0)
        alive |= is_normal
        along = jnp.where(alive, (rest * direction[code]).sum(axis=-1), 0.0)
        new = direction, top, pivot, None, along[:count], alive[:count]
        fields = [a if b is None else a.at[:, k].set(b) for a, b in zip(old, new, strict=True)]
        return rest - along[:, None] * direction[code], LevelBases(*fields)

    start = rest, no_basis(support)._replace(height=height)
    return jax.lax.fori_loop(0, p * wanted.any(), add_direction, start)[1]


def no_basis(support: Support) -> LevelBases:
    """Return the levels of groups that need none."""
    top, pivot = jnp.full_like(support.mu, -jnp.inf), jnp.zeros(support.mu.shape, int)
    zeros = jnp.zeros_like(support.z)
    return LevelBases(jnp.zeros_like(support.root), top, pivot, zeros[:, 0], zeros, zeros > 0)
