"""A basis in which weights of very different sizes keep out of each other's way.

Dummies and other tied regressors put many rows exactly in a subspace. When those rows
hold nearly all the probability, λ across the subspace is set by the other points alone,
whose share can be far below rounding, and the same can happen again among them. So the
basis is built from the heaviest rows first: a heavy row is then zero in every
coordinate that only lighter points reach, and each coordinate has a scale of its own.
We call this the *level basis*, and the log of a weight times a length a *height*.
"""

import math

import numpy as np

from ...tolerances import REDUNDANT
from ..linalg import combine, dot
from ..lowlevel.compiler import allocating, compiled
from ..lowlevel.memory import floats, layout
from ..normal import tilt_normal
from ..workspace import Group, Line, Matrix, Rows, Vector, Workspace


class LevelBasis:
    """The points in the level basis. After them come p unit vectors, to complete it."""

    basis: Matrix  # coordinate k of z is basis[k] @ z
    top: Vector  # the greatest height that reaches each coordinate
    pivot: Vector  # the point that each coordinate was built from
    coordinates: Rows
    height: Line  # the log of each point's weight times its length
    depth: Line  # how many leading coordinates each point reaches
    rest: Rows  # what the coordinates so far leave of each point
    square: Line  # each point's squared length
    drop: Line  # what the later coordinates of λ add to each exponent
    jacobian: Matrix  # of the equations in `gradients`
    adjoint: Vector  # of those equations


_size, _view = layout(LevelBasis)


@compiled
def move_origin(work: Workspace, group: Group) -> float:
    """Measure λ from `reached`, and the exponents from their top there, which is returned.

    The exponents may be huge. Rounding them once, and not at each step, leaves Newton's
    method a smooth problem.
    """
    for k in range(len(work.mu)):
        work.multiplier[k], work.mu[k] = work.reached[k], work.original_mu[k]
    combine(work.points, work.multiplier, group.end, work.offset)
    if group.normal:
        work.offset[group.rows] = tilt_normal(work, group.rows)
        for k in range(len(work.mu)):
            work.mu[k] = work.points[k, group.rows]
    top = -math.inf
    for i in range(group.end):
        if work.mass[i] > 0.0:
            top = max(top, work.offset[i])
    for i in range(group.end):
        work.offset[i] -= top
    return top


@allocating
def basis_memory(group: Group, p: int) -> np.ndarray:
    """Allocate what `build_basis` needs. Few solves get here, so the workspace leaves it out."""
    return floats(_size((p, group.end + p)))


@compiled
def build_basis(work: Workspace, group: Group, memory: np.ndarray) -> LevelBasis:
    """Run Gram-Schmidt on the points in order of weight, as the offsets give it."""
    p, count = len(work.size), group.end + len(work.size)
    out = _view(memory, 0, (p, count))
    spread = 0.0
    for k in range(p):
        if group.normal and work.size[k] > 0.0:
            spread += work.sigma[k, k] / (work.size[k] * work.size[k])
    for i in range(count):
        for k in range(p):
            entry = work.points[k, i] if i < group.end else work.size[k] * (k == i - group.end)
            out.rest[i, k] = entry / work.size[k] if work.size[k] > 0.0 else 0.0
            out.coordinates[i, k] = 0.0
        out.square[i], out.depth[i] = dot(out.rest[i], out.rest[i]), 0.0
        square = out.square[i] + (spread if i == group.rows else 0.0)
        if i < group.end:
            out.height[i] = work.offset[i] + math.log(work.mass[i]) + 0.5 * math.log(square)
        else:  # the normal part reaches everywhere
            out.height[i] = out.height[group.rows] if group.normal else -math.inf

    for k in range(p):
        _choose_pivot(out, k)
        direction = out.basis[k]
        for i in range(count):
            if out.depth[i] > k or (group.normal and i == group.rows):
                out.depth[i], out.coordinates[i, k] = k + 1, dot(out.rest[i], direction)
                for j in range(p):
                    out.rest[i, j] -= out.coordinates[i, k] * direction[j]
    for k in range(p):
        for j in range(p):
            out.basis[k, j] = out.basis[k, j] / work.size[j] if work.size[j] > 0.0 else 0.0
    return out


@compiled
def _choose_pivot(out: LevelBasis, k: int) -> None:
    """Take direction k from the point that sticks out most, by weight, of those before it."""
    best, pivot, out.top[k] = -math.inf, 0, -math.inf
    for i in range(len(out.height)):
        share = dot(out.rest[i], out.rest[i]) / out.square[i]
        if share > REDUNDANT * REDUNDANT:
            out.depth[i], out.top[k] = k + 1, max(out.top[k], out.height[i])
            if out.height[i] + math.log(share) > best:
                best, pivot = out.height[i] + math.log(share), i
    direction, out.pivot[k] = out.basis[k], pivot
    for j in range(len(direction)):
        direction[j] = out.rest[pivot, j]
    for earlier in range(k):  # a second time, as a short remainder has lost its right angles
        overlap = dot(direction, out.basis[earlier])
        for j in range(len(direction)):
            direction[j] -= overlap * out.basis[earlier, j]
    length = math.sqrt(dot(direction, direction))
    for j in range(len(direction)):
        direction[j] = direction[j] / length if best > -math.inf else 0.0
