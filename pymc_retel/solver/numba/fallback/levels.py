"""Minimise level by level, when some directions have weights below rounding.

A level is a run of coordinates whose weights are within LEVEL of each other.
Heavier points are zero there, so they drop out, and what is left is an ordinary problem.
Each such solve lowers log c, and they repeat until none of them moves λ.
"""

import math

import numpy as np

from ...status import Status
from ...tolerances import LEVEL, PLAIN_STEPS, STAGE_STEPS, STILL
from ..linalg import gram_schmidt
from ..lowlevel.compiler import allocating, compiled
from ..lowlevel.memory import floats
from ..newton import Outcome, minimize
from ..normal import stretch
from ..workspace import Group, Workspace, lay_out, padded, workspace_size
from .basis import LevelBasis, basis_memory, build_basis, move_origin


@allocating
def minimize_by_level(work: Workspace, group: Group) -> Outcome:
    """Improve `reached`. The outcome's shift is the height of the lightest level."""
    p = len(work.reached)
    return _sweep(work, group, basis_memory(group, p), floats(workspace_size(group.end, p)))


@compiled
def _sweep(work: Workspace, group: Group, memory: np.ndarray, spare: np.ndarray) -> Outcome:
    p = len(work.reached)
    level = lay_out(spare, group.end, p)
    status, steps, end, moved = Status.NOT_CONVERGED, 0, 0, False
    decrement = lowest = 0.0
    while status == Status.NOT_CONVERGED and steps < STAGE_STEPS:
        shift = move_origin(work, group)
        levels = build_basis(work, group, memory)
        separated = not group.normal and _separates(work, levels)
        first = 0  # levels overlap, or two coordinates of like size might never move together
        while levels.top[first] - levels.top[end] >= LEVEL:
            first += 1
        end, floor = _load_level(work, group, levels, first, level)
        outcome = minimize(
            level,
            group,
            limit=PLAIN_STEPS,
            check_rank=False,
            solvable=group.normal,
            resumed=True,
            floor=floor,
        )
        converged = outcome.status == Status.CONVERGED
        for k in range(first, end):
            change = level.multiplier[k] + (level.step[k] if converged else 0.0)
            for j in range(p):
                work.reached[j] += change * levels.basis[k, j]
        steps += outcome.steps + 1
        moved |= not converged
        for i in range(group.end):
            after = level.exponent[i]
            moved |= abs(after - level.offset[i]) > STILL * (1.0 + abs(after))
        decrement, lowest = outcome.decrement, shift + levels.top[first]

        if outcome.status == Status.NO_SOLUTION or separated:
            status = Status.NO_SOLUTION
        elif end == p or levels.top[end] == -math.inf:
            status = Status.NOT_CONVERGED if moved else Status.CONVERGED
            end, moved = 0, False
    return Outcome(
        status, steps, decrement, objective=0.0, shift=lowest, inflation=1.0, by_levels=True
    )


@compiled
def _load_level(
    work: Workspace, group: Group, levels: LevelBasis, first: int, level: Workspace
) -> tuple[int, float]:
    """Load the level that starts at `first`. Return its end and its least offset."""
    p, top, end, floor = len(work.reached), levels.top[first], first, 0.0
    while end < p and top - levels.top[end] < LEVEL:
        end += 1
    for i in range(group.end):
        present = levels.depth[i] > first
        level.mass[i], level.denominator[i] = work.mass[i] if present else 0.0, 1.0
        level.offset[i] = work.offset[i] - top if present else 0.0
        floor = min(floor, level.offset[i])
        for k in range(p):
            level.points[k, i] = levels.coordinates[i, k] if first <= k < end else 0.0
    for k in range(p):
        level.size[k] = first <= k < end
    if not group.normal:
        return end, floor
    for k in range(p):
        level.mu[k] = level.points[k, group.rows]
        for j in range(padded(p)):
            level.stack[k, j] = 0.0
            for m in range(j, p):
                level.stack[k, j] += level.size[k] * levels.basis[k, m] * work.root[m, j]
    gram_schmidt(level.stack, padded(p), level.root)
    stretch(level, 1.0)
    return end, floor


@compiled
def _separates(work: Workspace, levels: LevelBasis) -> bool:
    """Tell whether λ's part from some coordinate on lowers every point that it touches."""
    p, count = len(work.reached), len(levels.depth) - len(work.reached)
    for i in range(count):
        levels.drop[i] = 0.0
    for k in range(p - 1, -1, -1):
        along, highest = 0.0, -math.inf
        for j in range(p):
            along += levels.basis[k, j] * work.size[j] * work.size[j] * work.reached[j]
        for i in range(count):
            if levels.depth[i] > k:
                levels.drop[i] += along * levels.coordinates[i, k]
                highest = max(highest, levels.drop[i])
        if -math.inf < highest < -1.0:
            return True
    return False
