"""Newton's method for the multiplier: λ ← λ - length · H⁻¹ gradient, for tilting and EL."""

import math
from typing import NamedTuple

from ..problem import Form
from ..status import Status
from ..tolerances import (
    EPSILON,
    FLAT_ENOUGH,
    LIGHT_SHARE,
    MAX_TRIALS,
    PLAIN_STEPS,
    SETTLED,
    SLOPE_NOISE,
    STRAIGHT_STEPS,
    TOLERANCE,
)
from .degeneracy import DROPPED, INFEASIBLE, drop_redundant_column, floor_pivots, rounding_reach
from .hessian import factorize, normalizer
from .linalg import dot, multiply_upper, project, solve_lower, solve_upper
from .lowlevel.compiler import compiled, inlined
from .lowlevel.lanes import WIDTH, absolute, fill, if_below, largest, load, maximum
from .objectives import evaluate
from .workspace import Group, Workspace


class Outcome(NamedTuple):
    """Where the search ended. The workspace holds the last, untaken step."""

    status: Status
    steps: int
    decrement: float
    objective: float
    shift: float  # what the objective and the exponents are measured from
    inflation: float  # how many times too large Σ was left; see LARGEST_EXPONENT
    by_levels: bool  # whether the search went by levels


@compiled
def minimize(
    work: Workspace,
    group: Group,
    limit: int,
    check_rank: bool,
    solvable: bool,
    resumed: bool,
    floor: float,
) -> Outcome:
    """Take at most `limit` damped steps from λ = 0.

    `solvable` says that a solution exists unless `check_rank` finds a constant
    column, and `resumed` that the exponents have an offset. Without a normal
    part, a top exponent down at `floor` proves that there is no solution.
    """
    for k in range(len(work.multiplier)):
        work.multiplier[k] = 0.0
    objective, top = evaluate(work, group, resumed)
    status, steps = Status.NOT_CONVERGED, 0
    decrement, previous = math.inf, math.inf
    while True:
        share = work.curvature[group.rows] / normalizer(work) if group.normal else 0.0
        sound = factorize(work, group, work.curvature, share)
        if not sound:
            floor_pivots(work)
            if check_rank and steps == 0:
                verdict = drop_redundant_column(work, group)
                if verdict == INFEASIBLE:
                    status = Status.NO_SOLUTION
                    break
                if verdict == DROPPED:
                    objective, top = evaluate(work, group, resumed)
                    continue

        for k in range(len(work.step)):
            work.step[k] = -work.gradient[k]
        solve_lower(work.factor, work.step)
        decrement = math.sqrt(dot(work.step, work.step))
        solve_upper(work.factor, work.step)

        error = decrement
        if decrement <= SETTLED or not sound:
            error = max(decrement, _reach(work, group, top))
        if not sound and (not solvable or share < LIGHT_SHARE):
            noise = rounding_reach(work, group, top)
            # EL's weights fade slowly, so this is the boundary. Tilting's go to `levels`.
            if noise > SETTLED and group.form == Form.EMPIRICAL:
                status = Status.NO_SOLUTION
            stalled = decrement <= (SETTLED if steps < PLAIN_STEPS else 10.0)
            if noise > SETTLED and (stalled if group.normal else error <= noise):
                break
        if error <= TOLERANCE or 0.5 * previous < error <= SETTLED:
            status = Status.CONVERGED
            break
        if steps == limit or not math.isfinite(error):
            break

        previous, steps = error, steps + 1
        _bend_path(work, group, share if resumed or steps > STRAIGHT_STEPS else 0.0)
        moved, objective, top = _search_line(
            work,
            group,
            objective,
            settled=error <= SETTLED,
            extrapolate=steps % 3 == 1,
            resumed=resumed,
            floor=floor,
        )
        if top <= floor and not group.normal:
            status = Status.NO_SOLUTION  # λ is the normal of a plane with no row beyond it
            break
        if not moved:
            break
        status = Status.NOT_CONVERGED
    return Outcome(status, steps, decrement, objective, shift=0.0, inflation=1.0, by_levels=False)


@inlined
def _reach(work: Workspace, group: Group, top: float) -> float:
    """Return the largest relative change that the step makes in a log probability."""
    mean_change = dot(work.step, work.gradient)
    worst = fill(0.0)
    for i in range(0, group.end, WIDTH):
        change = project(work.points, work.step, i)
        if group.form == Form.EMPIRICAL:
            change = change / load(work.denominator, i)
        else:
            change = (change - mean_change) / (1.0 + (top - load(work.exponent, i)))
        worst = maximum(worst, if_below(0.0, load(work.mass, i), absolute(change), 0.0))
    if not group.normal:
        return largest(worst)
    multiply_upper(work.root, work.step, work.first)  # K is quadratic, and may be level here
    rise = dot(work.first, work.first) / (1.0 + (top - work.exponent[group.rows]))
    return max(largest(worst), rise)


@inlined
def _bend_path(work: Workspace, group: Group, share: float) -> None:
    """Offset the normal part's quadratic rise, so that the search follows a curved valley.

    bend = H⁻¹ (gradient - μ - Σλ) · share · step'Σ step / 2
    """
    for k in range(len(work.bend)):
        work.bend[k] = 0.0
    if share > 0.0:
        multiply_upper(work.root, work.step, work.first)
        rise = 0.5 * share * dot(work.first, work.first)
        for k in range(len(work.bend)):
            work.bend[k] = rise * (work.gradient[k] - work.points[k, group.rows])
        solve_lower(work.factor, work.bend)
        solve_upper(work.factor, work.bend)


@inlined
def _search_line(
    work: Workspace,
    group: Group,
    start: float,
    settled: bool,
    extrapolate: bool,
    resumed: bool,
    floor: float,
) -> tuple[bool, float, float]:
    """Move along the step until the slope is nearly flat.

    Slopes keep their digits where the objective has lost them, so they steer; the
    objective only vetoes a clear increase. Lengths are squared on the way out and
    on the way back, as the right one can be many orders of magnitude from 1. Only
    with `extrapolate` does it go beyond 1: the directions that this overshoots then need a few
    plain steps to recover.
    """
    steepness = -dot(work.gradient, work.step)
    terms = 1.0 + abs(start)
    for k in range(len(work.step)):
        work.origin[k] = work.multiplier[k]
        terms += abs(work.origin[k]) * math.sqrt(work.squares[k])
    ceiling = start + 64.0 * EPSILON * terms

    length, short, long = 1.0, 0.0, math.inf
    for trial in range(MAX_TRIALS + 1):
        for k in range(len(work.step)):
            work.multiplier[k] = work.origin[k] + length * (work.step[k] + length * work.bend[k])
        objective, top = evaluate(work, group, resumed)
        slope = dot(work.gradient, work.step) + 2.0 * length * dot(work.gradient, work.bend)
        slope = slope if objective <= ceiling else math.nan
        flat = abs(slope) <= FLAT_ENOUGH * steepness
        if long == math.inf and slope < 0.0:
            flat = trial == 0 and (flat or not extrapolate)
        flat |= trial == 0 and steepness < SLOPE_NOISE and objective <= ceiling
        separated = top <= floor and not group.normal
        if flat or separated or (settled and math.isfinite(objective)) or length == short:
            break
        if slope < 0.0:
            short = length
        else:
            long = length
        if trial == MAX_TRIALS - 1:
            length = short
        elif long == math.inf:
            length = max(2.0, length * length)
        elif short == 0.0:
            length = min(0.5, length * length)
        elif long > 4.0 * short:
            length = math.sqrt(short) * math.sqrt(long)
        else:
            length = 0.5 * (short + long)
    return length > 0.0, objective, top if length > 0.0 else math.inf
