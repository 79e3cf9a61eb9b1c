"""The graded basis of `solver.grading`, for all groups at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..tolerances import LEVEL, REDUNDANT
from .slots import Slots, segment_max


class Grading(NamedTuple):
    """A basis per group. It is zero for a group that needs none."""

    basis: Array  # (G, p, p): coordinate k of z is basis[k] @ z
    top: Array  # (G, p): the greatest height that reaches each coordinate
    pivot: Array  # (G, p): the slot that each coordinate was built from, or one past them
    height: Array  # (S,): the log of each slot's weight times its length
    coordinates: Array  # (S, p)
    reaches: Array  # (S, p): false where a coordinate is zero by construction


def grade(slots: Slots, z: Array, active: Array, wanted: Array) -> Grading:
    """Run Gram-Schmidt on the slots at z in order of weight, as the head starts give it."""
    (groups, p), count = active.shape, len(z)
    code = jnp.concatenate([slots.code, jnp.repeat(jnp.arange(groups), p)])
    rest = jnp.concatenate([z, (active[..., None] * jnp.eye(p)).reshape(-1, p)])
    index, square = jnp.arange(len(rest)), (rest**2).sum(axis=-1)
    spread = square[:count].at[-groups:].add((slots.root**2).sum(axis=(-2, -1)))
    height = slots.head_start + jnp.log(slots.mass) + jnp.log(spread) / 2
    of_normal = height[-groups:] if slots.normal else jnp.full(groups, -jnp.inf)
    heights = jnp.concatenate([height, jnp.repeat(of_normal, p)])
    is_normal = slots.normal & (index >= count - groups) & (index < count)

    def add_direction(k: Array, state: tuple[Array, Grading]) -> tuple[Array, Grading]:
        rest, old = state
        share = (rest**2).sum(axis=-1) / square
        alive = (share > REDUNDANT**2) & wanted[code]
        score = jnp.where(alive, heights + jnp.log(share), -jnp.inf)
        top = segment_max(jnp.where(alive, heights, -jnp.inf), code, groups)
        best = score == segment_max(score, code, groups)[code]
        pivot = segment_max(best * index, code, groups)
        direction = rest[pivot] - jnp.vecmat(jnp.matvec(old.basis, rest[pivot]), old.basis)
        direction /= jnp.linalg.norm(direction, axis=-1, keepdims=True)
        direction = jnp.where(top[:, None] > -jnp.inf, direction, 0.0)
        alive |= is_normal
        along = jnp.where(alive, (rest * direction[code]).sum(axis=-1), 0.0)
        new = direction, top, pivot, None, along[:count], alive[:count]
        fields = [a if b is None else a.at[:, k].set(b) for a, b in zip(old, new, strict=True)]
        return rest - along[:, None] * direction[code], Grading(*fields)

    start = rest, no_grading(slots)._replace(height=height)
    return jax.lax.fori_loop(0, p * wanted.any(), add_direction, start)[1]


def no_grading(slots: Slots) -> Grading:
    """Return the grading of groups that need none."""
    top, pivot = jnp.full_like(slots.mu, -jnp.inf), jnp.zeros(slots.mu.shape, int)
    zeros = jnp.zeros_like(slots.z)
    return Grading(jnp.zeros_like(slots.root), top, pivot, zeros[:, 0], zeros, zeros > 0)


def separates(slots: Slots, grading: Grading, lam: Array) -> Array:
    """Tell whether λ's part from some coordinate on lowers every slot that it touches."""
    terms = grading.coordinates * jnp.matvec(grading.basis, lam)[slots.code]
    change = jax.lax.cumsum(terms, axis=1, reverse=True)
    highest = slots.max(jnp.where(grading.reaches, change, -jnp.inf))
    return ((highest > -jnp.inf) & (highest < -1)).any(axis=-1)


def graded_equations(slots: Slots, grading: Grading, z: Array, exponent: Array) -> Array:
    """Return the equations of `solver.graded_adjoint`, scaled to have a unit Jacobian in λ."""
    basis, code, p = grading.basis, slots.code, z.shape[-1]
    height, top = grading.height[:, None], grading.top[code]
    counted = (height > -jnp.inf) & (height <= top + LEVEL)
    excess = jnp.where(counted, exponent[:, None] - jnp.where(counted, top, 0.0), 0.0)
    weights = counted * slots.mass[:, None] * jnp.exp(excess)
    sums = slots.sum(weights[:, :, None] * z[:, None, :])  # (G, equation, moment)

    unused = jnp.eye(p) * (grading.top == -jnp.inf)[:, None, :]
    fixed, root = stop_gradient(weights), basis @ stop_gradient(slots.root)
    products = (fixed * grading.coordinates)[:, :, None] * grading.coordinates[:, None, :]
    jacobian = slots.sum(products) + fixed[-len(basis) :, :, None] * (root @ root.mT) + unused

    # The basis turns with the rows that it was built from.
    is_row = (grading.pivot < len(z))[..., None]
    pivots = jnp.where(is_row, grading.coordinates[grading.pivot], jnp.eye(p))
    pivots = jnp.where(unused.any(axis=-1, keepdims=True), unused, pivots)
    moved = is_row * (z - stop_gradient(z))[grading.pivot]
    inverse, of_pivots = jnp.linalg.inv(jnp.stack([jacobian, pivots]))
    turned = basis - (of_pivots @ moved @ basis.mT).mT @ basis
    return jnp.matvec(basis.mT @ inverse, (sums * turned).sum(axis=-1))
