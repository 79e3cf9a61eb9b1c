"""Scratch memory for one group at a time, allocated once per call."""

from typing import Annotated, NamedTuple

import numpy as np

from .jit import inlined
from .lanes import WIDTH
from .memory import layout

_MOMENTS, _SLOTS, _SIDE = range(3)
Vector = Annotated[np.ndarray, _MOMENTS]
Matrix = Annotated[np.ndarray, _MOMENTS, _MOMENTS]
Line = Annotated[np.ndarray, _SLOTS]
Table = Annotated[np.ndarray, _MOMENTS, _SLOTS]
Rows = Annotated[np.ndarray, _SLOTS, _MOMENTS]


class Workspace:
    """The state of Newton's method.

    Each row of the group has a slot. Then come the atoms, one slot for the normal
    part at its tilted mean, and padding. A slot without mass holds zeros.
    """

    slots: Table
    lead: Line  # 1 under tilting, 1 + λ'g under EL; it is summed as one more moment
    mass: Line
    exponent: Line  # λ'g, or K(λ)
    curvature: Line  # weight in the Hessian; times `lead`, in the gradient
    scratch: Line
    head_start: Line  # exponents already reached; only annealing touches it
    stack: Table  # touched only by ill-conditioned problems

    gram: Annotated[np.ndarray, _SIDE, _SIDE]
    factor: Matrix  # of the Hessian
    root: Matrix  # of Σ
    sigma: Matrix
    pooled_root: Matrix
    pooled_gradient: Matrix

    multiplier: Vector
    origin: Vector  # where the line search started
    step: Vector
    bend: Vector  # the search follows origin + length · step + length² · bend
    gradient: Vector
    squares: Vector  # mean square of each column under `curvature`
    mu: Vector
    size: Vector  # largest magnitude in each column; 0 once it is dropped
    unit: Vector  # what each column was multiplied by
    pooled_unit: Vector
    original_mu: Vector  # these two for annealing
    reached: Vector
    first: Vector  # for intermediate results
    second: Vector


_size, _view = layout(Workspace)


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
def _lengths(slots: int, p: int) -> tuple[int, int, int]:
    # An odd number of cache lines, or a table's lines would compete for them.
    return p, (padded(slots) + padded(p)) | WIDTH, (p + 3) // 3 * 3


@inlined
def workspace_size(slots: int, p: int) -> int:
    """Count the floats that this many slots of p moments need."""
    return WIDTH + _size(_lengths(slots, p))


@inlined
def lay_out(memory: np.ndarray, slots: int, p: int) -> Workspace:
    """Divide up the memory, with the lines aligned to cache lines."""
    return _view(memory, -(np.intp(memory.ctypes.data) // 8) % WIDTH, _lengths(slots, p))
