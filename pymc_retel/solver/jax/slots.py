"""One member of a batch as a flat list of slots, and its evaluation at λ."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..problem import Form


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Slots:
    """The rows, then the atoms, then one slot per group for the normal part, if any."""

    z: Array  # (S, p); zero where there is no mass
    mass: Array  # (S,)
    code: Array  # (S,): each slot's group
    head_start: Array  # (S,): added to the exponents
    mu: Array  # (G, p)
    root: Array  # (G, p, p), with Σ = root @ root.T
    form: Form = field(metadata={"static": True})
    normal: bool = field(metadata={"static": True})

    def sum(self, x: Array) -> Array:
        """Add up within groups, over as many leading slots as `x` has."""
        return segment_sum(x, self.code[: len(x)], len(self.mu))

    def max(self, x: Array) -> Array:
        """Find each group's maximum over the slots that have mass."""
        x = jnp.where((self.mass > 0).reshape(-1, *[1] * (x.ndim - 1)), x, -jnp.inf)
        return segment_max(x, self.code, len(self.mu))

    def project(self, z: Array, vectors: Array) -> Array:
        """Multiply each slot by its group's vector."""
        return (z * vectors[self.code]).sum(axis=-1)

    def restricted(self, active: Array) -> "Slots":
        """Zero the columns that are not active."""
        return replace(
            self,
            z=jnp.where(active[self.code], self.z, 0.0),
            mu=jnp.where(active, self.mu, 0.0),
            root=jnp.where(active[..., None], self.root, 0.0),
        )


class Point(NamedTuple):
    """The slots as weighed at some λ."""

    z: Array  # with the normal parts at their tilted means
    exponent: Array
    lead: Array  # 1 under tilting, 1 + λ'g under EL
    curvature: Array  # weight in the Hessian; times `lead`, the probability
    gradient: Array
    objective: Array  # log(c / total mass); under EL, 0 inside the domain
    top: Array  # at most 0 if λ proves that there is no solution


def segment_sum(x: Array, code: Array, groups: int) -> Array:
    """Add up the leading axis within groups."""
    return x.sum(axis=0, keepdims=True) if groups == 1 else jax.ops.segment_sum(x, code, groups)


def segment_max(x: Array, code: Array, groups: int) -> Array:
    """Find the maximum along the leading axis within groups."""
    return x.max(axis=0, keepdims=True) if groups == 1 else jax.ops.segment_max(x, code, groups)


def locate(slots: Slots, lam: Array, excess: Array | None = None) -> tuple[Array, Array]:
    """Return the slots' positions and exponents. `excess` is added to Σ."""
    z, exponent = slots.z, slots.project(slots.z, lam)
    if slots.normal:
        whitened = jnp.einsum("gjk,gj->gk", slots.root, lam)
        pull = jnp.einsum("gjk,gk->gj", slots.root, whitened)
        quadratic = (whitened**2).sum(axis=-1)
        if excess is not None:
            extra = jnp.einsum("gjk,gk->gj", excess, lam)
            pull, quadratic = pull + extra, quadratic + (lam * extra).sum(axis=-1)
        z = z.at[-len(lam) :].set(slots.mu + pull)
        exponent = exponent.at[-len(lam) :].set((lam * slots.mu).sum(axis=-1) + quadratic / 2)
    return z, exponent + slots.head_start


def log_mean_exp(slots: Slots, exponent: Array) -> tuple[Array, Array, Array]:
    """Return log(c / total mass), each slot's share of c, and the top exponent."""
    top = jax.lax.stop_gradient(slots.max(exponent))
    tilted = slots.mass * jnp.exp(jnp.where(slots.mass > 0, exponent - top[slots.code], 0.0))
    c, mass = slots.sum(tilted), slots.sum(slots.mass)
    # Near λ = 0 keep the relative accuracy, since n multiplies the error.
    small = slots.max(abs(exponent)) < 0.35
    excess = slots.sum(slots.mass * jnp.expm1(jnp.where(small[slots.code], exponent, 0.0)))
    log_c = jnp.where(small, jnp.log1p(excess / mass), top + jnp.log(c / mass))
    return log_c, tilted / c[slots.code], top


def weigh(slots: Slots, z: Array, exponent: Array) -> Point:
    """Weigh the slots, given their positions and exponents."""
    if slots.form == Form.EMPIRICAL:
        lead, top = 1 + exponent, slots.max(-exponent)
        curvature = slots.mass / lead**2 / slots.sum(slots.mass)[slots.code]
        gradient = -slots.sum((curvature * lead)[:, None] * z)
        return Point(z, exponent, lead, curvature, gradient, jnp.where(top < 1, 0.0, jnp.inf), top)
    objective, curvature, top = log_mean_exp(slots, exponent)
    gradient = slots.sum(curvature[:, None] * z)
    return Point(z, exponent, jnp.ones_like(exponent), curvature, gradient, objective, top)


def evaluate(slots: Slots, lam: Array) -> Point:
    """Weigh the slots at λ."""
    return weigh(slots, *locate(slots, lam))
