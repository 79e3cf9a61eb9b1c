"""The implicit-function rule at a solution that was found by levels.

The Hessian has lost its light directions to rounding. So equation k of the solution,
Σ q[i, k] · coordinates[i, k] = 0, is measured from its own top weight instead. A slot
far heavier than that is zero there, and has q = 0: the derivative is for changes that
keep tied rows in a common subspace, as those of a parameter do.
"""

import math

import numpy as np

from .grading import Grading, grade, grading_memory
from .hessian import normalizer
from .jit import allocating, compiled, inlined
from .linalg import dot, multiply_upper
from .tolerances import LEVEL
from .workspace import Group, Workspace


@allocating
def respond_by_level(work: Workspace, group: Group, scored: float) -> None:
    """Do as `derivatives._respond`, but leave each row's own adjoint in `stack`."""
    _respond(work, group, scored, grading_memory(group, len(work.origin)))


@inlined
def _weight(work: Workspace, grading: Grading, i: int, k: int) -> float:
    if -math.inf < grading.height[i] <= grading.top[k] + LEVEL:
        return work.mass[i] * math.exp(work.head_start[i] - grading.top[k])
    return 0.0


@compiled
def _respond(work: Workspace, group: Group, scored: float, memory: np.ndarray) -> None:
    grading, adjoint, p = grade(work, group, memory), work.step, len(work.origin)
    _solve_adjoint(work, group, grading, adjoint)
    for i in range(group.end):
        work.scratch[i] -= scored * work.curvature[i] / normalizer(work)
        work.curvature[i] = group.normal and i == group.rows
        for j in range(p):
            work.stack[j, i] = 0.0
        for k in range(p):
            share = adjoint[k] * _weight(work, grading, i, k)
            work.scratch[i] += share * grading.coordinates[i, k]
            for j in range(p):
                work.stack[j, i] += share * grading.basis[k, j]
    for j in range(p):
        work.origin[j] = work.stack[j, group.rows] if group.normal else 0.0
    for i in range(group.end):
        work.lead[i] = 0.0
        for j in range(p):
            work.lead[i] += work.origin[j] * work.slots[j, i]
    _follow_pivots(work, group, grading, adjoint)


@compiled
def _solve_adjoint(work: Workspace, group: Group, grading: Grading, adjoint: np.ndarray) -> None:
    """Solve J'a = -∂value/∂λ. J is the Hessian with scaled lines, so it needs no pivoting."""
    matrix, p = work.factor, len(work.origin)
    for k in range(p):
        adjoint[k] = -dot(grading.basis[k], work.origin)
        for j in range(p):
            matrix[j, k] = j == k and grading.top[k] == -math.inf  # a dropped column
        if group.normal:
            weight = _weight(work, grading, group.rows, k)
            multiply_upper(work.root, grading.basis[k], work.second)
            for j in range(p):
                multiply_upper(work.root, grading.basis[j], work.first)
                matrix[j, k] += weight * dot(work.first, work.second)
        for i in range(group.end):
            term = _weight(work, grading, i, k) * grading.coordinates[i, k]
            for j in range(p):
                matrix[j, k] += term * grading.coordinates[i, j]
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
def _follow_pivots(work: Workspace, group: Group, grading: Grading, adjoint: np.ndarray) -> None:
    """Add what comes of the basis turning with the rows that it was built from."""
    loadings, p = work.first, len(work.origin)
    for k in range(p):
        if adjoint[k] == 0.0:
            continue
        for r in range(k):  # equation k's weighted sum of slots, then in terms of the pivots
            loadings[r] = 0.0
            for i in range(group.end):
                loadings[r] += _weight(work, grading, i, k) * grading.coordinates[i, r]
        for r in range(k - 1, -1, -1):
            pivot = int(grading.pivot[r])
            loading = loadings[r] / grading.coordinates[pivot, r]
            for j in range(r):
                loadings[j] -= loading * grading.coordinates[pivot, j]
            if pivot < group.end:
                for j in range(p):
                    work.stack[j, pivot] -= adjoint[k] * loading * grading.basis[k, j]
