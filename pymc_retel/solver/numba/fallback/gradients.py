"""The implicit-function rule at a solution that was found by levels.

The Hessian has lost its light directions to rounding. So equation k of the solution,
Σ q[i, k] · coordinates[i, k] = 0, is measured from its own top weight instead. A point
far heavier than that is zero there, and has q = 0: the derivative is for changes that
keep tied rows in a common subspace, as those of a parameter do.
"""

import math

import numpy as np

from ...tolerances import LEVEL
from ..hessian import normalizer
from ..linalg import dot, multiply_upper
from ..lowlevel.compiler import allocating, compiled, inlined
from ..workspace import Group, Workspace
from .basis import LevelBasis, basis_memory, build_basis


@allocating
def respond_by_level(work: Workspace, group: Group, factors: float) -> None:
    """Do as `numba.gradients._respond`, leaving a point's own part in `level_gradient`."""
    _respond(work, group, factors, basis_memory(group, len(work.adjoint)))


@inlined
def _weight(work: Workspace, levels: LevelBasis, i: int, k: int) -> float:
    if -math.inf < levels.height[i] <= levels.top[k] + LEVEL:
        return work.mass[i] * math.exp(work.offset[i] - levels.top[k])
    return 0.0


@compiled
def _respond(work: Workspace, group: Group, factors: float, memory: np.ndarray) -> None:
    levels = build_basis(work, group, memory)
    adjoint, p = levels.adjoint, len(work.adjoint)
    _solve_adjoint(work, group, levels, adjoint)
    for i in range(group.end):
        work.along_multiplier[i] -= factors * work.curvature[i] / normalizer(work)
        work.along_adjoint[i] = group.normal and i == group.rows
        for j in range(p):
            work.level_gradient[j, i] = 0.0
        for k in range(p):
            share = adjoint[k] * _weight(work, levels, i, k)
            work.along_multiplier[i] += share * levels.coordinates[i, k]
            for j in range(p):
                work.level_gradient[j, i] += share * levels.basis[k, j]
    for j in range(p):
        work.adjoint[j] = work.level_gradient[j, group.rows] if group.normal else 0.0
    for i in range(group.end):
        work.projection[i] = 0.0
        for j in range(p):
            work.projection[i] += work.adjoint[j] * work.points[j, i]
    _follow_pivots(work, group, levels, adjoint)


@compiled
def _solve_adjoint(work: Workspace, group: Group, levels: LevelBasis, adjoint: np.ndarray) -> None:
    """Solve J'a = -∂value/∂λ. J is the Hessian with scaled lines, so it needs no pivoting."""
    matrix, p = levels.jacobian, len(work.adjoint)
    for k in range(p):
        adjoint[k] = -dot(levels.basis[k], work.sensitivity)
        for j in range(p):
            matrix[j, k] = j == k and levels.top[k] == -math.inf  # a dropped column
        if group.normal:
            weight = _weight(work, levels, group.rows, k)
            multiply_upper(work.root, levels.basis[k], work.second)
            for j in range(p):
                multiply_upper(work.root, levels.basis[j], work.first)
                matrix[j, k] += weight * dot(work.first, work.second)
        for i in range(group.end):
            term = _weight(work, levels, i, k) * levels.coordinates[i, k]
            for j in range(p):
                matrix[j, k] += term * levels.coordinates[i, j]
    for k in range(p):
        for j in range(p):
            ratio = matrix[j, k] / matrix[k, k] if j != k else 0.0
            adjoint[j] -= ratio * adjoint[k]
            for m in range(p):
                matrix[j, m] -= ratio * matrix[k, m]
    finite = True
    for k in range(p):
        adjoint[k] /= matrix[k, k]
        finite &= math.isfinite(adjoint[k])
    for k in range(p):
        adjoint[k] = adjoint[k] if finite else 0.0


@compiled
def _follow_pivots(work: Workspace, group: Group, levels: LevelBasis, adjoint: np.ndarray) -> None:
    """Add what comes of the basis turning with the rows that it was built from."""
    loadings, p = work.first, len(work.adjoint)
    for k in range(p):
        if adjoint[k] == 0.0:
            continue
        for r in range(k):  # equation k's weighted sum of points, then in terms of the pivots
            loadings[r] = 0.0
            for i in range(group.end):
                loadings[r] += _weight(work, levels, i, k) * levels.coordinates[i, r]
        for r in range(k - 1, -1, -1):
            pivot = int(levels.pivot[r])
            loading = loadings[r] / levels.coordinates[pivot, r]
            for j in range(r):
                loadings[j] -= loading * levels.coordinates[pivot, j]
            if pivot < group.end:
                for j in range(p):
                    work.level_gradient[j, pivot] -= adjoint[k] * loading * levels.basis[k, j]
