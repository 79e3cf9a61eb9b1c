"""One member of a batch, as a flat list of points."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from ..problem import Form


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Support:
    """The rows, then the atoms, then one point per group for the normal part, if any."""

    z: Array  # (S, p); zero where there is no mass
    mass: Array  # (S,)
    code: Array  # (S,): each point's group
    offset: Array  # (S,): added to the exponents
    mu: Array  # (G, p)
    root: Array  # (G, p, p), with Σ = root @ root.T
    form: Form = field(metadata={"static": True})
    normal: bool = field(metadata={"static": True})

    def sum(self, x: Array) -> Array:
        """Add up within groups, over as many leading points as `x` has."""
        return segment_sum(x, self.code[: len(x)], len(self.mu))

    def max(self, x: Array) -> Array:
        """Find each group's maximum over the points that have mass."""
        x = jnp.where((self.mass > 0).reshape(-1, *[1] * (x.ndim - 1)), x, -jnp.inf)
        return segment_max(x, self.code, len(self.mu))

    def project(self, z: Array, vectors: Array) -> Array:
        """Multiply each point by its group's vector."""
        return (z * vectors[self.code]).sum(axis=-1)

    def restricted(self, active: Array) -> "Support":
        """Zero the columns that are not active."""
        return replace(
            self,
            z=jnp.where(active[self.code], self.z, 0.0),
            mu=jnp.where(active, self.mu, 0.0),
            root=jnp.where(active[..., None], self.root, 0.0),
        )


def segment_sum(x: Array, code: Array, groups: int) -> Array:
    """Add up the leading axis within groups."""
    return x.sum(axis=0, keepdims=True) if groups == 1 else jax.ops.segment_sum(x, code, groups)


def segment_max(x: Array, code: Array, groups: int) -> Array:
    """Find the maximum along the leading axis within groups."""
    return x.max(axis=0, keepdims=True) if groups == 1 else jax.ops.segment_max(x, code, groups)
