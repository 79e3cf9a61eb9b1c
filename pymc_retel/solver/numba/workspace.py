"""Scratch memory for one group at a time, allocated once per call."""

from typing import Annotated, NamedTuple

import numpy as np

from .lowlevel.compiler import inlined
from .lowlevel.lanes import WIDTH
from .lowlevel.memory import layout

_MOMENTS, _POINTS, _SIDE = range(3)
Vector = Annotated[np.ndarray, _MOMENTS]
Matrix = Annotated[np.ndarray, _MOMENTS, _MOMENTS]
Line = Annotated[np.ndarray, _POINTS]
Table = Annotated[np.ndarray, _MOMENTS, _POINTS]
Rows = Annotated[np.ndarray, _POINTS, _MOMENTS]


class Workspace:
    """The state of Newton's method.

    The points are the group's rows, then its atoms or the normal part, then padding.
    A point without mass holds zeros. Every field keeps one meaning throughout.
    """

    points: Table
    denominator: Line  # 1 under tilting, 1 + λ'g under EL; follows `points`, as one more line
    mass: Line
    exponent: Line  # λ'g, or K(λ)
    curvature: Line  # weight in the Hessian; times `denominator`, in the gradient
    along_multiplier: Line  # the derivative by a point is this multiple of λ,
    along_adjoint: Line  # plus this multiple of the adjoint
    projection: Line  # adjoint'(point - tilted mean)
    offset: Line  # exponents already reached; only continuation touches it
    stack: Table  # input to Gram-Schmidt, for ill-conditioned problems
    level_gradient: Table  # the rest of the derivative by a point, after a solve by levels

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
    gradient: Vector  # of what λ minimises
    sensitivity: Vector  # the log ratio's derivative by λ
    adjoint: Vector  # -H⁻¹ sensitivity
    squares: Vector  # mean square of each column under `curvature`
    mu: Vector
    size: Vector  # largest magnitude in each column; 0 once it is dropped
    unit: Vector  # what each column was multiplied by
    pooled_unit: Vector
    original_mu: Vector  # μ before continuation moved it
    reached: Vector  # λ so far
    first: Vector  # these two are temporaries, which never outlive the function that fills them
    second: Vector


_size, _view = layout(Workspace)


class Group(NamedTuple):
    """What the workspace holds at present."""

    form: int
    rows: int
    atoms: int
    normal: bool  # whether there is a normal part; it is point number `rows`
    end: int  # points in use, with padding
    n: float  # the rows' mass
    total: float  # all mass


@inlined
def padded(points: int) -> int:
    """Round up to whole lanes."""
    return (points + WIDTH - 1) // WIDTH * WIDTH


@inlined
def _lengths(points: int, p: int) -> tuple[int, int, int]:
    # An odd number of cache lines, or a table's lines would compete for them.
    return p, (padded(points) + padded(p)) | WIDTH, (p + 3) // 3 * 3


@inlined
def workspace_size(points: int, p: int) -> int:
    """Count the floats that this many points of p moments need."""
    return WIDTH + _size(_lengths(points, p))


@inlined
def lay_out(memory: np.ndarray, points: int, p: int) -> Workspace:
    """Divide up the memory, with the lines aligned to cache lines."""
    return _view(memory, -(np.intp(memory.ctypes.data) // 8) % WIDTH, _lengths(points, p))
