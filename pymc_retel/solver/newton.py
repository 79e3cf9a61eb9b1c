"""Newton's method for the multiplier: λ ← λ - length · H⁻¹ gradient, for tilting and EL."""

import math
from typing import NamedTuple

import numpy as np

from . import simd
from . import tolerances as limits
from .compiler import compiled, inlined
from .problem import Form, Problem, Status
from .simd import WIDTH, absolute, carve, fill, if_below, largest, load, maximum, store, total
from .tolerances import EPSILON, LEAST_PIVOT, SETTLED
from .workspace import (
    Group,
    Workspace,
    cholesky,
    combine,
    dot,
    given,
    gram,
    gram_schmidt,
    load_group,
    multiply_upper,
    padded,
    project,
    shared,
    solve_lower,
    solve_upper,
    tame_units,
)


class Outcome(NamedTuple):
    """Where the search ended. The workspace holds the last, untaken step."""

    status: Status
    steps: int = 0  # Numba ignores these defaults
    decrement: float = 0.0
    objective: float = 0.0
    shift: float = 0.0  # what the objective and the exponents are measured from
    inflation: float = 1.0  # how many times too large Σ was left; see LARGEST_EXPONENT
    by_levels: bool = False  # whether the search went by levels


@compiled
def minimize(
    work: Workspace, group: Group, limit: int, check_rank: bool, solvable: bool, resumed: bool
) -> Outcome:
    """Take at most `limit` damped steps from λ = 0.

    `solvable` says that a solution exists unless `check_rank` finds a constant
    column, and `resumed` that the exponents have an offset.
    """
    work.multiplier[:] = 0.0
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
        if not sound and (not solvable or share < limits.LIGHT_SHARE):
            noise = rounding_reach(work, group, top)
            # EL's weights fade slowly, so this is the boundary. Tilting's go to `levels`.
            if noise > SETTLED and group.form == Form.EMPIRICAL:
                status = Status.NO_SOLUTION
            stalled = decrement <= (SETTLED if steps < limits.PLAIN_STEPS else 10.0)
            if noise > SETTLED and (stalled if group.normal else error <= noise):
                break
        if error <= limits.TOLERANCE or 0.5 * previous < error <= SETTLED:
            status = Status.CONVERGED
            break
        if steps == limit or not math.isfinite(error):
            break

        previous, steps = error, steps + 1
        _bend_path(work, group, share if resumed or steps > limits.STRAIGHT_STEPS else 0.0)
        settled = error <= SETTLED
        moved, separated, objective, top = _search_line(
            work, group, objective, settled=settled, extrapolate=steps % 3 == 1, resumed=resumed
        )
        if not moved:
            break
        if separated:
            status = Status.NO_SOLUTION  # λ is the normal of a plane with no row beyond it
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
    work.bend[:] = 0.0
    if share > 0.0:
        multiply_upper(work.root, work.step, work.first)
        rise = 0.5 * share * dot(work.first, work.first)
        for k in range(len(work.bend)):
            work.bend[k] = rise * (work.gradient[k] - work.points[k, group.rows])
        solve_lower(work.factor, work.bend)
        solve_upper(work.factor, work.bend)


@inlined
def _search_line(
    work: Workspace, group: Group, start: float, settled: bool, extrapolate: bool, resumed: bool
) -> tuple[bool, bool, float, float]:
    """Move along the step until the slope is nearly flat.

    Slopes keep their digits where the objective has lost them, so they steer; the
    objective only vetoes a clear increase. Lengths are squared on the way out and
    on the way back, as the right one can be many orders of magnitude from 1. Only
    with `extrapolate` does it go beyond 1: the directions that this overshoots then need a few
    plain steps to recover.

    Return whether λ moved, whether it proves that there is no solution, and what `evaluate` gave.
    """
    steepness = -dot(work.gradient, work.step)
    terms = 1.0 + abs(start)
    for k in range(len(work.step)):
        work.origin[k] = work.multiplier[k]
        terms += abs(work.origin[k]) * math.sqrt(work.squares[k])
    ceiling = start + 64.0 * EPSILON * terms
    floor = 0.0  # without a normal part, a top exponent down here proves that there is no solution
    if resumed and not group.normal:
        for i in range(group.end):
            floor = min(floor, work.offset[i])

    length, short, long = 1.0, 0.0, math.inf
    for trial in range(limits.MAX_TRIALS + 1):
        for k in range(len(work.step)):
            work.multiplier[k] = work.origin[k] + length * (work.step[k] + length * work.bend[k])
        objective, top = evaluate(work, group, resumed)
        slope = dot(work.gradient, work.step) + 2.0 * length * dot(work.gradient, work.bend)
        slope = slope if objective <= ceiling else math.nan
        flat = abs(slope) <= limits.FLAT_ENOUGH * steepness
        if long == math.inf and slope < 0.0:
            flat = trial == 0 and (flat or not extrapolate)
        flat |= trial == 0 and steepness < limits.SLOPE_NOISE and objective <= ceiling
        separated = top <= floor and not group.normal
        if flat or separated or (settled and math.isfinite(objective)) or length == short:
            break
        if slope < 0.0:
            short = length
        else:
            long = length
        if trial == limits.MAX_TRIALS - 1:
            length = short
        elif long == math.inf:
            length = max(2.0, length * length)
        elif short == 0.0:
            length = min(0.5, length * length)
        elif long > 4.0 * short:
            length = math.sqrt(short) * math.sqrt(long)
        else:
            length = 0.5 * (short + long)
    return length > 0.0, separated, objective, top


# What λ minimises, and the log ratio at the minimum.
#
# Tilting:  log c = log Σ mass · exp(exponent),  log ratio = Σ mass · (exponent - log c)
# EL:       -Σ mass · log(1 + λ'g),              which is also the log ratio
#
# The exponent is λ'g for a row or an atom, and K(λ) for the normal part.


@inlined
def evaluate(work: Workspace, group: Group, resumed: bool) -> tuple[float, float]:
    """Weigh the points at λ. Return log(c / total mass) under tilting, and the top exponent."""
    if group.form == Form.EMPIRICAL:
        return _evaluate_empirical(work, group)
    combine(work.points, work.multiplier, group.end, work.exponent)
    if group.normal:
        work.exponent[group.rows] = tilt_normal(work, group.rows)
    if resumed:
        for i in range(0, group.end, WIDTH):
            store(work.exponent, i, load(work.exponent, i) + load(work.offset, i))
    highest = fill(-math.inf)
    for i in range(0, group.end, WIDTH):
        exponent = load(work.exponent, i)
        highest = maximum(highest, if_below(0.0, load(work.mass, i), exponent, -math.inf))
    top = largest(highest)
    for i in range(0, group.end, WIDTH):
        mass = load(work.mass, i)
        tilted = mass * simd.exp(load(work.exponent, i) - top)
        store(work.curvature, i, if_below(0.0, mass, tilted, 0.0))
    accumulate(work, work.curvature, group.end)
    return top + math.log(normalizer(work) / group.total), top


@inlined
def tilted_log_ratio(work: Workspace, group: Group, log_c: float) -> float:
    """Return the log ratio.

    `along_multiplier` receives the derivative of its factors' exponents by each exponent.
    """
    if group.n > 1e4:
        log_c = _refine(work, group, log_c)
    for i in range(0, group.end, WIDTH):
        store(work.along_multiplier, i, load(work.mass, i))
    first, last = group.rows, group.rows + group.atoms + group.normal
    if group.form != Form.TILTED:
        work.along_multiplier[first:last] = 0.0
    sums = fill(0.0)
    for i in range(0, group.end, WIDTH):
        sums += load(work.along_multiplier, i) * (load(work.exponent, i) - log_c)
    if group.form == Form.FULL:
        return total(sums) + (_auxiliary_cumulant(work, first, last) - log_c)
    return total(sums)


@inlined
def _auxiliary_cumulant(work: Workspace, first: int, last: int) -> float:
    """Return K(λ) for these points, leaving each one's tilted share in `along_multiplier`."""
    if last == first + 1:
        work.along_multiplier[first] = 1.0
        return work.exponent[first]
    top, mass, tilted = -math.inf, 0.0, 0.0
    for j in range(first, last):
        if work.mass[j] > 0.0:
            top = max(top, work.exponent[j])
    for j in range(first, last):
        work.along_multiplier[j] = work.mass[j] * math.exp(min(work.exponent[j] - top, 0.0))
        mass += work.mass[j]
        tilted += work.along_multiplier[j]
    for j in range(first, last):
        work.along_multiplier[j] /= tilted
    return top + math.log(tilted / mass)


@inlined
def _refine(work: Workspace, group: Group, log_c: float) -> float:
    """Recompute a small log c to full relative accuracy, since n multiplies its error."""
    excess, widest = fill(0.0), fill(0.0)
    for i in range(0, group.end, WIDTH):
        exponent = load(work.exponent, i)
        widest = maximum(widest, absolute(exponent))
        excess += load(work.mass, i) * simd.small_expm1(exponent)
    return math.log1p(total(excess) / group.total) if largest(widest) < 0.35 else log_c


@inlined
def _evaluate_empirical(work: Workspace, group: Group) -> tuple[float, float]:
    """Evaluate at the multiplier. Return 0, or inf out of the domain, and the top -λ'g.

    The objective is a barrier, so slopes alone can steer the line search, and no
    logarithm is taken until the end.
    """
    combine(work.points, work.multiplier, group.end, work.exponent)
    highest = fill(-math.inf)
    for i in range(0, group.end, WIDTH):
        mass, exponent = load(work.mass, i), load(work.exponent, i)
        highest = maximum(highest, if_below(0.0, mass, 0.0 - exponent, -math.inf))
        denominator = 1.0 + exponent
        store(work.denominator, i, denominator)
        store(work.curvature, i, mass / (denominator * denominator))
    top = largest(highest)
    if not top < 1.0:
        return math.inf, top
    accumulate(work, work.curvature, group.end)
    for k in range(len(work.gradient)):
        work.gradient[k] = -work.gradient[k]
        if abs(work.multiplier[k]) * work.size[k] > 1.0 / LEAST_PIVOT:
            top = 0.0  # beside such a λ, the rows beyond its plane are on it
    return 0.0, top


@inlined
def empirical_log_ratio(work: Workspace, group: Group) -> float:
    sums = fill(0.0)
    for i in range(0, group.end, WIDTH):
        sums -= load(work.mass, i) * simd.log1p(load(work.exponent, i))
    return total(sums)


# The gradient and the factored Hessian, from the points' weights.


@inlined
def normalizer(work: Workspace) -> float:
    """Return the sum that turns ``curvature * denominator`` into probabilities."""
    p = len(work.gradient)
    return work.gram[p, p]


@inlined
def accumulate(work: Workspace, weights: np.ndarray, end: int) -> None:
    """Sum the points in one pass: their weighted mean is the `gradient`."""
    p, width = work.points.shape
    gram(carve(work.points, 0, (p + 1, width))[0], weights, end, work.gram)  # with `denominator`
    inverse = 1.0 / normalizer(work)
    for k in range(p):
        work.gradient[k] = work.gram[p, k] * inverse
        work.squares[k] = work.gram[k, k] * inverse


@inlined
def factorize(work: Workspace, group: Group, weights: np.ndarray, normal_share: float) -> bool:
    """Factor the Hessian, and tell whether it is well conditioned.

    It is the points' second moment under EL. Under tilting it is their covariance,
    plus the normal part's share of Σ.
    """
    centered = group.form != Form.EMPIRICAL
    inverse = 1.0 / normalizer(work)
    for j in range(len(work.factor)):
        mean = work.gradient[j] if centered else 0.0
        for k in range(j + 1):
            entry = work.gram[j, k] * inverse - mean * work.gradient[k]
            if normal_share > 0.0:
                entry += normal_share * work.sigma[j, k]
            work.factor[j, k] = entry
    if cholesky(work.factor, work.squares):
        return True
    _factorize_from_points(work, weights, group.end, centered, normal_share)
    return False


@compiled
def _factorize_from_points(
    work: Workspace, weights: np.ndarray, end: int, centered: bool, normal_share: float
) -> None:
    p = len(work.factor)
    inverse = 1.0 / normalizer(work)
    for k in range(p):
        line, mean, rest = work.points[k], 0.0, fill(0.0)
        if centered:
            # A second pass removes the mean's rounding error, which would pass for spread.
            mean = work.gradient[k]
            for i in range(0, end, WIDTH):
                rest += load(weights, i) * (load(line, i) - mean)
        correction = total(rest) * inverse
        for i in range(0, end, WIDTH):
            deviation = load(line, i) - mean - correction
            store(work.stack[k], i, simd.sqrt(load(weights, i) * inverse) * deviation)
        for j in range(padded(p)):
            present = normal_share > 0.0 and j <= k
            work.stack[k, end + j] = math.sqrt(normal_share) * work.root[k, j] if present else 0.0
    gram_schmidt(work.stack, end + padded(p), work.factor)


# RETEL's normal part: its mean, its covariance and their derivatives.


@inlined
def has_own_covariance(problem: Problem) -> bool:
    return not given(problem).cov and len(problem.groups) == 1


@inlined
def has_pooled_covariance(problem: Problem) -> bool:
    return given(problem).normal and not given(problem).cov and len(problem.groups) > 1


@inlined
def read_normal(work: Workspace, group: Group, problem: Problem) -> bool:
    """Check what is given for μ and Σ, and let it count in the columns' sizes."""
    p, place = len(work.mu), group.place
    valid = 0.0 < problem.scale[shared(problem.scale, place)] < math.inf
    mu, cov = problem.mu[shared(problem.mu, place)], problem.cov[shared(problem.cov, place)]
    for k in range(len(mu)):
        valid &= math.isfinite(mu[k])
        work.size[k] = max(work.size[k], abs(mu[k]))
    if given(problem).cov:
        for j in range(p):
            work.first[j] = 0.0
            for k in range(j + 1):
                spread = math.sqrt(cov[j, j]) * math.sqrt(cov[k, k])
                valid &= abs(cov[j, k] - cov[k, j]) <= limits.SYMMETRY * spread
                work.root[j, k] = 0.5 * cov[j, k] + 0.5 * cov[k, j]
        valid &= cholesky(work.root, work.first)
    if not has_own_covariance(problem):
        for j in range(p):
            for k in range(j + 1):
                if not given(problem).cov:
                    work.root[j, k] = work.pooled_root[j, k]
                work.size[j] = max(work.size[j], abs(work.root[j, k]))
    return valid


@inlined
def set_normal(work: Workspace, group: Group, problem: Problem) -> bool:
    """Set μ and Σ in the workspace's units, and tell whether there are enough rows."""
    mu = problem.mu[shared(problem.mu, group.place)]
    scale = problem.scale[shared(problem.scale, group.place)]
    own = has_own_covariance(problem)
    accumulate(work, work.mass, group.end)
    if own:
        factorize(work, group, work.mass, 0.0)
        scale *= group.n / (group.n - 1.0)
    for j in range(len(work.mu)):
        work.mu[j] = mu[j] * work.unit[j] if given(problem).mu else work.gradient[j]
        for k in range(j + 1):
            work.root[j, k] = work.factor[j, k] if own else work.root[j, k] * work.unit[j]
    stretch(work, math.sqrt(scale))
    work.mass[group.rows] = problem.tau[shared(problem.tau, group.place)]
    return not own or group.n > 1.0 + limits.LEAST_DF


@inlined
def stretch(work: Workspace, by: float) -> None:
    """Multiply the normal part's standard deviations."""
    for j in range(len(work.root)):
        for k in range(j + 1):
            work.root[j, k] *= by
            work.sigma[j, k] = dot(work.root[k, : k + 1], work.root[j])


@inlined
def tilt_normal(work: Workspace, point: int) -> float:
    """Put the tilted mean μ + Σλ into the point, and return the cumulant K(λ)."""
    multiply_upper(work.root, work.multiplier, work.first)
    for k in range(len(work.mu)):
        work.points[k, point] = work.mu[k] + dot(work.root[k, : k + 1], work.first)
    return dot(work.multiplier, work.mu) + 0.5 * dot(work.first, work.first)


@compiled
def pool(
    work: Workspace, problem: Problem, form: int, b: int, order: np.ndarray, starts: np.ndarray
) -> float:
    """Factor the covariance pooled within groups. Return its degrees of freedom, or 0."""
    everyone, valid = load_group(work, problem, form, (b, 0), order, len(order))
    if not valid:
        return 0.0
    tame_units(work, everyone)
    df = everyone.n
    for g in range(len(starts) - 1):
        mass = work.mass[starts[g] : starts[g + 1]]
        count = dot(mass, work.denominator)
        if count > 0.0:
            df -= 1.0
            for k in range(len(work.mu)):
                line = work.points[k, starts[g] : starts[g + 1]]
                for _ in range(2):  # the second pass removes the first's rounding error
                    mean = dot(mass, line) / count
                    for i in range(len(line)):
                        line[i] -= mean
    if not df > limits.LEAST_DF:
        return 0.0
    accumulate(work, work.mass, everyone.end)
    factorize(work, everyone, work.mass, 0.0)
    unbias = math.sqrt(everyone.n / df)
    for j in range(len(work.mu)):
        work.pooled_unit[j] = work.unit[j]
        for k in range(len(work.mu)):
            work.pooled_root[j, k] = unbias * work.factor[j, k] / work.unit[j] if k <= j else 0.0
            work.pooled_gradient[j, k] = 0.0
    return df


# What an ill-conditioned Hessian means: redundant columns, or the hull's boundary.

INDEPENDENT, DROPPED, INFEASIBLE = range(3)


@compiled
def floor_pivots(work: Workspace) -> None:
    """Raise pivots that are only rounding noise, so that Newton's step is finite."""
    for k in range(len(work.factor)):
        least = LEAST_PIVOT * work.size[k] if work.size[k] > 0.0 else 1.0
        noise = EPSILON * math.sqrt(work.squares[k])
        work.factor[k, k] = max(work.factor[k, k], noise, least)


@compiled
def drop_redundant_column(work: Workspace, group: Group) -> int:
    """Look at λ = 0 for a column that the earlier ones determine.

    If what they leave of it is zero, it is dropped. If that is any other constant,
    no distribution can give it mean zero.
    """
    for k in range(len(work.factor)):
        if work.size[k] == 0.0:
            continue
        regression = work.first[:k]
        for j in range(k):
            regression[j] = work.factor[k, j]
        solve_upper(work.factor, regression)
        terms = math.sqrt(work.squares[k]) + (work.sigma[k, k] ** 0.5 if group.normal else 0.0)
        for j in range(k):
            terms += abs(regression[j]) * math.sqrt(work.squares[j])
        spread = work.factor[k, k]
        mean = work.gradient[k] - dot(regression, work.gradient)
        if spread + abs(mean) <= limits.REDUNDANT * terms + 2.0 * LEAST_PIVOT * work.size[k]:
            work.size[k] = work.mu[k] = 0.0
            work.points[k, : group.end] = 0.0
            work.root[k, :] = work.sigma[k, :] = work.sigma[:, k] = 0.0
            return DROPPED
        if spread <= limits.CONSTANT * terms:
            return INFEASIBLE
    return INDEPENDENT


@compiled
def rounding_reach(work: Workspace, group: Group, top: float) -> float:
    """Bound the relative change in a log probability that rounding alone can cause.

    It grows without limit toward the hull's boundary, where the decrement vanishes
    and so cannot tell a solution from a multiplier that is running off.
    """
    noise, response, p = work.first, work.second, len(work.factor)
    for k in range(p):
        magnitude = 0.0
        for i in range(group.end):
            magnitude += work.curvature[i] * work.denominator[i] * abs(work.points[k, i])
        noise[k] = EPSILON * magnitude / normalizer(work) + limits.UNDERFLOW * work.size[k]
    worst = 0.0
    for i in range(group.end):
        for k in range(p):
            response[k] = work.points[k, i]
        solve_lower(work.factor, response)
        solve_upper(work.factor, response)
        change = 0.0
        for k in range(p):
            change += abs(response[k]) * noise[k]
        slack = 1.0 + abs(top - work.exponent[i])
        if group.form == Form.EMPIRICAL:
            slack = work.denominator[i]
        worst = max(worst, change / slack)
    return worst
