"""Copy one group of a problem into the workspace, checking it on the way."""

import math

import numpy as np

from .. import problem as problems
from ..problem import Problem
from .lowlevel.compiler import inlined
from .lowlevel.lanes import WIDTH, absolute, fill, largest, load, maximum, store, total
from .workspace import Group, Workspace, padded

given, has_auxiliary = inlined(problems.given), inlined(problems.has_auxiliary)


@inlined
def shared(array: np.ndarray, b: int, g: int) -> tuple[int, int]:
    """Index the batch and group axes, either of which may be shared."""
    return min(b, array.shape[0] - 1), min(g, array.shape[1] - 1)


@inlined
def member(order: np.ndarray, position: int) -> int:
    """Find the row at a position in group order. Without groups, no order is stored."""
    return np.uintp(order[position] if len(order) else position)  # type: ignore[return-value]


@inlined
def load_group(
    work: Workspace, problem: Problem, form: int, b: int, g: int, order: np.ndarray, n: int
) -> tuple[Group, bool]:
    """Fill the points with n rows and the atoms, and tell whether all are valid."""
    rows, weights = problem.rows[b], problem.weights[shared(problem.weights, b, 0)[0]]
    atoms = problem.atoms[shared(problem.atoms, b, g)]
    masses = problem.masses[shared(problem.masses, b, g)]
    normal, weighted = given(problem).normal, given(problem).weights
    p, m = rows.shape[1], len(masses)
    end = padded(max(1, n + m + normal))  # an empty group still clears one set of lanes

    for k in range(p):
        store(work.points[k], end - WIDTH, fill(0.0))
    for i in range(0, end, WIDTH):
        store(work.denominator, i, fill(1.0))
    store(work.mass, end - WIDTH, fill(0.0))

    count, added, valid = 0.0, 0.0, True
    for i in range(n):
        row = member(order, i)
        weight = weights[row] if weighted else 1.0
        valid &= _place(work, i, rows[row], weight)
        count += weight
    for j in range(m):
        valid &= _place(work, n + j, atoms[j], masses[j])
        added += masses[j]
    if normal:
        added = problem.tau[shared(problem.tau, b, g)]
    if has_auxiliary(form):
        valid &= added > 0.0

    for k in range(p):
        size, probe = fill(0.0), fill(0.0)
        for i in range(0, end, WIDTH):
            size = maximum(size, absolute(load(work.points[k], i)))
            probe += 0.0 * load(work.points[k], i)  # NaN unless the entries are finite
        valid &= total(probe) == 0.0
        work.size[k], work.unit[k] = largest(size), 1.0
    valid &= math.isfinite(count + added)
    return Group(form, n, m, normal, end, count, count + added), valid


@inlined
def _place(work: Workspace, point: int, values: np.ndarray, mass: float) -> bool:
    work.mass[point] = mass
    for k in range(len(values)):
        work.points[k, point] = values[k] if mass > 0.0 else 0.0
    return mass >= 0.0


@inlined
def tame_units(work: Workspace, group: Group) -> None:
    """Bring extreme columns near 1, so that their squares stay in range.

    Powers of two change no digit. Newton's method needs no other scaling.
    """
    for k in range(len(work.size)):
        if work.size[k] == 0.0:
            work.size[k] = 1.0
        elif not 1e-10 < work.size[k] < 1e10:
            unit = math.ldexp(1.0, min(-math.frexp(work.size[k])[1], 1000))
            work.unit[k] = unit
            work.size[k] *= unit
            for i in range(0, group.end, WIDTH):
                store(work.points[k], i, unit * load(work.points[k], i))
