"""What every backend is asked to solve, and what it answers."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np


class Form(IntEnum):
    """Which likelihood is made of the parts of a problem."""

    EMPIRICAL = 0  # EL; atoms count as rows
    TILTED = 1  # ETEL; atoms count as rows
    REDUCED = 2  # RETEL; atoms or the normal part are the auxiliary, and not scored
    FULL = 3  # RETEL; the auxiliary is scored as one more observation


class Problem(NamedTuple):
    """A batch of B sets of N rows, each split into the same G groups.

    Axes marked ``b`` and ``g`` have length B and G, or length 1 to be shared. A
    part that is absent is an empty array. The fields hold NumPy, PyTensor or JAX
    arrays, depending on who is asking.
    """

    rows: Any  # (B, N, p)
    weights: Any = np.empty((1, 0))  # (b, N); absent means ones
    atoms: Any = np.empty((1, 1, 0, 0))  # (b, g, m, p): rows added to each group
    masses: Any = np.empty((1, 1, 0))  # (b, g, m): the atoms' weights
    tau: Any = np.empty((1, 0))  # (b, g): the mass of the normal part, if any
    scale: Any = np.empty((1, 0))  # (b, g): multiplies cov
    mu: Any = np.empty((1, 1, 0))  # (b, g, p); absent means the group's mean
    cov: Any = np.empty((1, 1, 0, 0))  # (b, g, p, p); absent means pooled
    codes: Any = np.empty(0, np.int64)  # (N,): each row's group, from 0 to G - 1
    groups: Any = np.zeros(1, np.int64)  # (G,): only its length matters

    def differentiable(self) -> "Gradients":
        """Pick the fields by which the kernel differentiates."""
        return Gradients(*(getattr(self, name) for name in Gradients._fields))


class Gradients(NamedTuple):
    """Derivatives with respect to the fields of a problem, in their shapes."""

    rows: Any
    atoms: Any
    masses: Any
    tau: Any
    scale: Any
    mu: Any
    cov: Any


class Details(NamedTuple):
    """What a solve finds besides the log ratio."""

    multiplier: Any  # (B, G, p)
    active: Any  # (B, G, p): false for redundant columns
    probabilities: Any  # (B, N)
    auxiliary_probability: Any  # (B, G)
    log_normalizer: Any  # (B, G): log(c / total mass)
    status: Any  # (B, G)
    iterations: Any  # (B, G)
    residual: Any  # (B, G)
