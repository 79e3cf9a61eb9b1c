"""Scratch memory for one group at a time, allocated once per call."""

from typing import NamedTuple

import numpy as np

from .jit import allocating, inlined
from .lanes import WIDTH


class Workspace(NamedTuple):
    """The state of Newton's method.

    Each row of the group has a slot. Then come the atoms, one slot for the normal
    part at its tilted mean, and padding. A slot without mass holds zeros.
    """

    # One entry per slot.
    slots: np.ndarray  # the p moments, then `lead`
    lead: np.ndarray  # 1 under tilting, 1 + λ'g under EL
    mass: np.ndarray
    exponent: np.ndarray  # λ'g, or K(λ)
    curvature: np.ndarray  # weight in the Hessian; times `lead`, in the gradient
    scratch: np.ndarray
    head_start: np.ndarray  # exponents already reached; only annealing touches it
    stack: np.ndarray  # p more lines, touched only by ill-conditioned problems
    # Matrices.
    gram: np.ndarray
    factor: np.ndarray  # of the Hessian
    root: np.ndarray  # of Σ
    sigma: np.ndarray
    pooled_root: np.ndarray
    pooled_gradient: np.ndarray
    # One entry per moment.
    multiplier: np.ndarray
    origin: np.ndarray  # where the line search started
    step: np.ndarray
    gradient: np.ndarray
    squares: np.ndarray  # mean square of each column under `curvature`
    mu: np.ndarray
    size: np.ndarray  # largest magnitude in each column; 0 once it is dropped
    unit: np.ndarray  # what each column was multiplied by
    pooled_unit: np.ndarray
    original_mu: np.ndarray  # these two for annealing
    reached: np.ndarray
    first: np.ndarray  # for intermediate results
    second: np.ndarray


class Group(NamedTuple):
    """What the workspace holds at present."""

    form: int
    rows: int
    atoms: int
    normal: bool  # whether there is a normal part; its slot is number `rows`
    end: int  # slots in use, with padding
    count: float  # the rows' mass
    total: float  # all mass


@inlined
def padded(slots: int) -> int:
    """Round up to whole lanes."""
    return (slots + WIDTH - 1) // WIDTH * WIDTH


@allocating
def allocate(slots: int, p: int) -> Workspace:
    """Make room for this many slots of p moments."""
    # An odd number of cache lines, or the table's lines would compete for them.
    width = (padded(slots) + padded(p)) | WIDTH
    lines = 2 * p + 6
    memory = np.empty(lines * width + WIDTH)
    skip = -(np.intp(memory.ctypes.data) // 8) % WIDTH
    table = memory[skip : skip + lines * width].reshape((lines, width))
    side = (p + 3) // 3 * 3
    m, v = np.empty((5, p, p)), np.empty((13, p))
    return Workspace(
        table[: p + 1], table[p], table[p + 1], table[p + 2], table[p + 3], table[p + 4],
        table[p + 5], table[p + 6 :],
        np.empty((side, side)), m[0], m[1], m[2], m[3], m[4],
        v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], v[10], v[11], v[12],
    )  # fmt: skip
