"""Scratch memory for one group at a time, allocated once per call."""

from typing import NamedTuple

import numpy as np

from .jit import inlined
from .lanes import WIDTH
from .memory import carve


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
    n: float  # the rows' mass
    total: float  # all mass


@inlined
def padded(slots: int) -> int:
    """Round up to whole lanes."""
    return (slots + WIDTH - 1) // WIDTH * WIDTH


@inlined
def _dimensions(slots: int, p: int) -> tuple[tuple[int, int], tuple[int, int]]:
    # An odd number of cache lines, or the table's lines would compete for them.
    width = (padded(slots) + padded(p)) | WIDTH
    side = (p + 3) // 3 * 3
    return (2 * p + 6, width), (side, side)


@inlined
def workspace_size(slots: int, p: int) -> int:
    """Count the floats that this many slots of p moments need."""
    (lines, width), (side, _) = _dimensions(slots, p)
    return WIDTH + lines * width + side * side + 5 * p * p + 13 * p


@inlined
def lay_out(memory: np.ndarray, slots: int, p: int) -> Workspace:
    """Divide up the memory, with the table aligned to cache lines."""
    table_shape, gram_shape = _dimensions(slots, p)
    t, end = carve(memory, -(np.intp(memory.ctypes.data) // 8) % WIDTH, table_shape)
    gram, end = carve(memory, end, gram_shape)
    m, end = carve(memory, end, (np.intp(5), p, p))
    v, end = carve(memory, end, (np.intp(13), p))
    return Workspace(
        t[: p + 1], t[p], t[p + 1], t[p + 2], t[p + 3], t[p + 4], t[p + 5], t[p + 6 :],
        gram, m[0], m[1], m[2], m[3], m[4],
        v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], v[10], v[11], v[12],
    )  # fmt: skip
