"""What is tried when plain Newton steps do not converge. Ordinary solves never get here."""

import math

import numpy as np

from .compiler import allocating, compiled, inlined
from .newton import Outcome, minimize, normalizer, stretch, tilt_normal
from .problem import Status
from .simd import floats, layout
from .tolerances import (
    DEFLATION,
    LARGEST_EXPONENT,
    LEVEL,
    PLAIN_STEPS,
    REDUNDANT,
    STAGE_STEPS,
    STILL,
    WARM_STEPS,
)
from .workspace import (
    Group,
    Line,
    Matrix,
    Rows,
    Vector,
    Workspace,
    add_multiple,
    combine,
    dot,
    gram_schmidt,
    lay_out,
    multiply_upper,
    padded,
    workspace_size,
)

# Continuation: solve with Σ inflated, then deflate it in stages, each begun at the last λ.


@compiled
def continue_from_wide(work: Workspace, group: Group, solvable: bool, steps: int) -> Outcome:
    """Approach a narrow normal part through wider ones, going by levels once that is needed.

    When Σ is tiny beside the rows' spread, log c has a sharp curved valley, along
    which Newton's method crawls. A wide Σ rounds the valley off. Without a normal
    part, only the levels are left to try.
    """
    inflation, by_levels = 1.0, not group.normal
    for k in range(len(work.mu)):
        work.reached[k], work.original_mu[k] = 0.0, work.mu[k]
    if group.normal:
        for k in range(len(work.mu)):
            rest = work.mu[k] - dot(work.first[:k], work.root[k])
            work.first[k] = rest / work.root[k, k] if work.root[k, k] > 0.0 else 0.0
        inflation = max(1.0, dot(work.first, work.first))  # brings μ within one deviation of zero
        stretch(work, math.sqrt(inflation))
    while True:
        if by_levels:
            stage = minimize_by_level(work, group)
            lowest = stage.shift
        else:
            shift = move_origin(work, group)
            stage = minimize(
                work, group, limit=WARM_STEPS, check_rank=False, solvable=solvable, resumed=True
            )
            lowest = shift + stage.objective
        steps += stage.steps
        if stage.status != Status.CONVERGED and not by_levels:
            by_levels = True
            continue
        for k in range(len(work.mu)):
            work.reached[k] += 0.0 if by_levels else work.multiplier[k]
        if stage.status != Status.CONVERGED or inflation == 1.0 or lowest < -LARGEST_EXPONENT:
            break
        deflation = min(inflation, DEFLATION)
        inflation /= deflation
        stretch(work, 1.0 / math.sqrt(deflation))
        for k in range(len(work.mu)):
            work.reached[k] *= deflation

    objective = stage.objective
    if by_levels:  # weigh all the points together again, and leave no step to take
        shift = move_origin(work, group)
        together = minimize(work, group, limit=0, check_rank=False, solvable=solvable, resumed=True)
        objective = together.objective
    for k in range(len(work.mu)):
        work.multiplier[k], work.step[k] = work.reached[k], 0.0 if by_levels else work.step[k]
    return Outcome(stage.status, steps, stage.decrement, objective, shift, inflation, by_levels)


# A basis in which weights of very different sizes keep out of each other's way.
#
# Dummies and other tied regressors put many rows exactly in a subspace. When those rows
# hold nearly all the probability, λ across the subspace is set by the other points alone,
# whose share can be far below rounding, and the same can happen again among them. So the
# basis is built from the heaviest rows first: a heavy row is then zero in every
# coordinate that only lighter points reach, and each coordinate has a scale of its own.
# We call this the *level basis*, and the log of a weight times a length a *height*.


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
                add_multiple(out.rest[i], -out.coordinates[i, k], direction)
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
        add_multiple(direction, -overlap, out.basis[earlier])
    length = math.sqrt(dot(direction, direction))
    for j in range(len(direction)):
        direction[j] = direction[j] / length if best > -math.inf else 0.0


# Minimise level by level, when some directions have weights below rounding.
#
# A level is a run of coordinates whose weights are within LEVEL of each other.
# Heavier points are zero there, so they drop out, and what is left is an ordinary problem.
# Each such solve lowers log c, and they repeat until none of them moves λ.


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
        end = _load_level(work, group, levels, first, level)
        outcome = minimize(
            level, group, limit=PLAIN_STEPS, check_rank=False, solvable=group.normal, resumed=True
        )
        converged = outcome.status == Status.CONVERGED
        for k in range(first, end):
            change = level.multiplier[k] + (level.step[k] if converged else 0.0)
            add_multiple(work.reached, change, levels.basis[k])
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
) -> int:
    """Load the level that starts at `first`, and return its end."""
    p, top, end = len(work.reached), levels.top[first], first
    while end < p and top - levels.top[end] < LEVEL:
        end += 1
    for i in range(group.end):
        present = levels.depth[i] > first
        level.mass[i], level.denominator[i] = work.mass[i] if present else 0.0, 1.0
        level.offset[i] = work.offset[i] - top if present else 0.0
        for k in range(p):
            level.points[k, i] = levels.coordinates[i, k] if first <= k < end else 0.0
    for k in range(p):
        level.size[k] = first <= k < end
    if not group.normal:
        return end
    for k in range(p):
        level.mu[k] = level.points[k, group.rows]
        for j in range(padded(p)):
            level.stack[k, j] = 0.0
            for m in range(j, p):
                level.stack[k, j] += level.size[k] * levels.basis[k, m] * work.root[m, j]
    gram_schmidt(level.stack, padded(p), level.root)
    stretch(level, 1.0)
    return end


@compiled
def _separates(work: Workspace, levels: LevelBasis) -> bool:
    """Tell whether λ's part from some coordinate on lowers every point that it touches."""
    p, count = len(work.reached), len(levels.depth) - len(work.reached)
    levels.drop[:] = 0.0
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


# The implicit-function rule at a solution that was found by levels.
#
# The Hessian has lost its light directions to rounding. So equation k of the solution,
# Σ q[i, k] · coordinates[i, k] = 0, is measured from its own top weight instead. A point
# far heavier than that is zero there, and has q = 0: the derivative is for changes that
# keep tied rows in a common subspace, as those of a parameter do.


@allocating
def respond_by_level(work: Workspace, group: Group) -> None:
    """Do as `gradients._respond`, leaving a point's own part in `level_gradient`."""
    _respond(work, group, basis_memory(group, len(work.adjoint)))


@inlined
def _weight(work: Workspace, levels: LevelBasis, i: int, k: int) -> float:
    if -math.inf < levels.height[i] <= levels.top[k] + LEVEL:
        return work.mass[i] * math.exp(work.offset[i] - levels.top[k])
    return 0.0


@compiled
def _respond(work: Workspace, group: Group, memory: np.ndarray) -> None:
    levels = build_basis(work, group, memory)
    adjoint, p = levels.adjoint, len(work.adjoint)
    _solve_adjoint(work, group, levels)
    for i in range(group.end):
        work.along_multiplier[i] -= group.factors * work.curvature[i] / normalizer(work)
        work.along_adjoint[i] = group.normal and i == group.rows
        work.level_gradient[:, i] = 0.0
        for k in range(p):
            share = adjoint[k] * _weight(work, levels, i, k)
            work.along_multiplier[i] += share * levels.coordinates[i, k]
            for j in range(p):
                work.level_gradient[j, i] += share * levels.basis[k, j]
    for j in range(p):
        work.adjoint[j] = work.level_gradient[j, group.rows] if group.normal else 0.0
    combine(work.points, work.adjoint, group.end, work.projection)
    _follow_pivots(work, group, levels)


@compiled
def _solve_adjoint(work: Workspace, group: Group, levels: LevelBasis) -> None:
    """Solve J'a = -∂value/∂λ. J is the Hessian with scaled lines, so it needs no pivoting."""
    matrix, adjoint, p = levels.jacobian, levels.adjoint, len(work.adjoint)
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
            add_multiple(matrix[j], -ratio, matrix[k])
    finite = True
    for k in range(p):
        adjoint[k] /= matrix[k, k]
        finite &= math.isfinite(adjoint[k])
    if not finite:
        adjoint[:] = 0.0


@compiled
def _follow_pivots(work: Workspace, group: Group, levels: LevelBasis) -> None:
    """Add what comes of the basis turning with the rows that it was built from."""
    loadings, adjoint, p = work.first, levels.adjoint, len(work.adjoint)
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
            add_multiple(loadings[:r], -loading, levels.coordinates[pivot])
            if pivot < group.end:
                for j in range(p):
                    work.level_gradient[j, pivot] -= adjoint[k] * loading * levels.basis[k, j]
