"""What every backend is asked to solve, and what it answers.

Two words are ours. An *atom* is a weighted row that a likelihood adds to the data. The
*normal part* is RETEL's normal auxiliary, with mass τ, mean μ and covariance Σ.
"""

from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import jax
    from pytensor.tensor import TensorVariable

Field: TypeAlias = "np.ndarray | TensorVariable | jax.Array"


class Form(IntEnum):
    """Which likelihood is made of the parts of a problem."""

    EMPIRICAL = 0  # EL; atoms count as rows
    TILTED = 1  # ETEL; atoms count as rows
    REDUCED = 2  # RETEL; atoms or the normal part are the auxiliary, and no factor of the product
    FULL = 3  # RETEL; the auxiliary is one more factor


class Problem(NamedTuple):
    """A batch of B sets of N rows, each split into the same G groups.

    Axes marked ``b`` and ``g`` have length B and G, or length 1 to be shared. Compiled
    code needs an array in every field, so ask `given` which of them a caller supplied.
    """

    rows: Field  # (B, N, p)
    weights: Field = np.empty((1, 0))  # (b, N); by default ones
    atoms: Field = np.empty((1, 1, 0, 0))  # (b, g, m, p)
    masses: Field = np.empty((1, 1, 0))  # (b, g, m): the atoms' weights
    tau: Field = np.empty((1, 0))  # (b, g): the mass of the normal part, if any
    scale: Field = np.empty((1, 0))  # (b, g): multiplies cov
    mu: Field = np.empty((1, 1, 0))  # (b, g, p); by default the group's mean
    cov: Field = np.empty((1, 1, 0, 0))  # (b, g, p, p); by default pooled within groups
    codes: Field = np.empty(0, np.int64)  # (N,): each row's group, from 0 to G - 1
    groups: Field = np.zeros(1, np.int64)  # (G,): only its length matters

    def differentiable(self) -> "Gradients":
        """Pick the fields by which the kernel differentiates."""
        return Gradients(*(getattr(self, name) for name in Gradients._fields))


INTEGER_FIELDS = ("codes", "groups")


class Given(NamedTuple):
    """Which optional parts a problem has."""

    weights: bool
    atoms: bool
    normal: bool
    mu: bool
    cov: bool
    codes: bool


def given(problem: Problem) -> Given:
    """Tell the parts that were supplied from the empty defaults that stand in for the rest."""
    return Given(
        weights=problem.weights.shape[-1] != 0,
        atoms=problem.masses.shape[-1] != 0,
        normal=problem.tau.shape[-1] != 0,
        mu=problem.mu.shape[-1] != 0,
        cov=problem.cov.shape[-1] != 0,
        codes=problem.codes.shape[-1] != 0,
    )


def has_auxiliary(form: int) -> bool:
    """Tell whether a form is one of RETEL's two."""
    return form == Form.REDUCED or form == Form.FULL


class Gradients(NamedTuple):
    """Derivatives with respect to the fields of a problem, in their shapes."""

    rows: Field
    atoms: Field
    masses: Field
    tau: Field
    scale: Field
    mu: Field
    cov: Field


class Details(NamedTuple):
    """What a solve finds besides the log ratio."""

    multiplier: Field  # (B, G, p)
    active: Field  # (B, G, p): false for redundant columns
    probabilities: Field  # (B, N)
    auxiliary_probability: Field  # (B, G)
    log_normalizer: Field  # (B, G): log(c / total mass)
    status: Field  # (B, G)
    iterations: Field  # (B, G)
    residual: Field  # (B, G)
