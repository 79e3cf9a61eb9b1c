"""Minimise level by level, when some directions have weights below rounding.

A level is a run of graded coordinates whose weights are within LEVEL of each other.
Heavier slots are zero there, so they drop out, and what is left is an ordinary problem.
Each such solve lowers log c, and they repeat until none of them moves λ.
"""

import math

import numpy as np

from .grading import Grading, grade, grading_memory
from .jit import allocating, compiled
from .linalg import gram_schmidt
from .memory import floats
from .newton import Outcome, minimize
from .normal import stretch
from .status import Status
from .tilting import move_origin
from .tolerances import LEVEL, PLAIN_STEPS, STAGE_STEPS, STILL
from .workspace import Group, Workspace, lay_out, padded, workspace_size


@allocating
def minimize_by_level(work: Workspace, group: Group) -> Outcome:
    """Improve `reached`. The outcome's shift is the height of the lightest level."""
    p = len(work.reached)
    return _sweep(work, group, grading_memory(group, p), floats(workspace_size(group.end, p)))


@compiled
def _sweep(work: Workspace, group: Group, memory: np.ndarray, spare: np.ndarray) -> Outcome:
    p = len(work.reached)
    level = lay_out(spare, group.end, p)
    status, steps, end, moved = Status.NOT_CONVERGED, 0, 0, False
    decrement = lowest = 0.0
    while status == Status.NOT_CONVERGED and steps < STAGE_STEPS:
        shift = move_origin(work, group)
        grading = grade(work, group, memory)
        separated = not group.normal and _separates(work, grading)
        first = 0  # levels overlap, or two coordinates of like size might never move together
        while grading.top[first] - grading.top[end] >= LEVEL:
            first += 1
        end, floor = _pose_level(work, group, grading, first, level)
        outcome = minimize(level, group, PLAIN_STEPS, False, group.normal, True, floor)
        converged = outcome.status == Status.CONVERGED
        for k in range(first, end):
            change = level.multiplier[k] + (level.step[k] if converged else 0.0)
            for j in range(p):
                work.reached[j] += change * grading.basis[k, j]
        steps += outcome.steps + 1
        moved |= not converged
        for i in range(group.end):
            after = level.exponent[i]
            moved |= abs(after - level.head_start[i]) > STILL * (1.0 + abs(after))
        decrement, lowest = outcome.decrement, shift + grading.top[first]

        if outcome.status == Status.NO_SOLUTION or separated:
            status = Status.NO_SOLUTION
        elif end == p or grading.top[end] == -math.inf:
            status = Status.NOT_CONVERGED if moved else Status.CONVERGED
            end, moved = 0, False
    return Outcome(status, steps, decrement, 0.0, lowest, 1.0, True)


@compiled
def _pose_level(
    work: Workspace, group: Group, grading: Grading, first: int, level: Workspace
) -> tuple[int, float]:
    """Load the level that starts at `first`. Return its end and its least head start."""
    p, top, end, floor = len(work.reached), grading.top[first], first, 0.0
    while end < p and top - grading.top[end] < LEVEL:
        end += 1
    for i in range(group.end):
        present = grading.depth[i] > first
        level.mass[i], level.lead[i] = work.mass[i] if present else 0.0, 1.0
        level.head_start[i] = work.head_start[i] - top if present else 0.0
        floor = min(floor, level.head_start[i])
        for k in range(p):
            level.slots[k, i] = grading.coordinates[i, k] if first <= k < end else 0.0
    for k in range(p):
        level.size[k] = first <= k < end
    if not group.normal:
        return end, floor
    for k in range(p):
        level.mu[k] = level.slots[k, group.rows]
        for j in range(padded(p)):
            level.stack[k, j] = 0.0
            for m in range(j, p):
                level.stack[k, j] += level.size[k] * grading.basis[k, m] * work.root[m, j]
    gram_schmidt(level.stack, padded(p), level.root)
    stretch(level, 1.0)
    return end, floor


@compiled
def _separates(work: Workspace, grading: Grading) -> bool:
    """Tell whether λ's part from some coordinate on lowers every slot that it touches."""
    p, count = len(work.reached), len(grading.depth) - len(work.reached)
    for i in range(count):
        work.scratch[i] = 0.0
    for k in range(p - 1, -1, -1):
        along, highest = 0.0, -math.inf
        for j in range(p):
            along += grading.basis[k, j] * work.size[j] * work.size[j] * work.reached[j]
        for i in range(count):
            if grading.depth[i] > k:
                work.scratch[i] += along * grading.coordinates[i, k]
                highest = max(highest, work.scratch[i])
        if -math.inf < highest < -1.0:
            return True
    return False
