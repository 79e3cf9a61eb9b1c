"""Exponential tilting: λ minimises log c, the log of Σ mass · exp(exponent)."""

import math

from .elementary import exp, small_expm1
from .hessian import accumulate, normalizer
from .jit import compiled, inlined
from .lanes import WIDTH, absolute, fill, if_below, largest, load, maximum, store, total
from .linalg import combine
from .normal import tilt_normal
from .problem import Form
from .workspace import Group, Workspace


@inlined
def weigh(work: Workspace, group: Group, resumed: bool) -> tuple[float, float]:
    """Evaluate at the multiplier. Return log(c / total mass) and the top exponent."""
    combine(work.slots, work.multiplier, group.end, work.exponent)
    if group.normal:
        work.exponent[group.rows] = tilt_normal(work, group.rows)
    if resumed:
        for i in range(0, group.end, WIDTH):
            store(work.exponent, i, load(work.exponent, i) + load(work.head_start, i))
    highest = fill(-math.inf)
    for i in range(0, group.end, WIDTH):
        exponent = load(work.exponent, i)
        highest = maximum(highest, if_below(0.0, load(work.mass, i), exponent, -math.inf))
    top = largest(highest)
    for i in range(0, group.end, WIDTH):
        mass = load(work.mass, i)
        store(work.curvature, i, if_below(0.0, mass, mass * exp(load(work.exponent, i) - top), 0.0))
    accumulate(work, work.curvature, group.end)
    return top + math.log(normalizer(work) / group.total), top


@compiled
def move_origin(work: Workspace, group: Group) -> float:
    """Measure λ from `reached`, and the exponents from their top there, which is returned.

    The exponents may be huge. Rounding them once, and not at each step, leaves Newton's
    method a smooth problem.
    """
    for k in range(len(work.mu)):
        work.multiplier[k], work.mu[k] = work.reached[k], work.original_mu[k]
    combine(work.slots, work.multiplier, group.end, work.head_start)
    if group.normal:
        work.head_start[group.rows] = tilt_normal(work, group.rows)
        for k in range(len(work.mu)):
            work.mu[k] = work.slots[k, group.rows]
    top = -math.inf
    for i in range(group.end):
        if work.mass[i] > 0.0:
            top = max(top, work.head_start[i])
    for i in range(group.end):
        work.head_start[i] -= top
    return top


@inlined
def score(work: Workspace, group: Group, log_c: float) -> tuple[float, float]:
    """Return the log ratio and the number of observations that it scores.

    `scratch` receives the derivative of the scored exponents' sum by each exponent.
    """
    if group.n > 1e4:
        log_c = _refine(work, group, log_c)
    for i in range(0, group.end, WIDTH):
        store(work.scratch, i, load(work.mass, i))
    first, last = group.rows, group.rows + group.atoms + group.normal
    if group.form != Form.TILTED:
        for j in range(first, last):
            work.scratch[j] = 0.0
    sums = fill(0.0)
    for i in range(0, group.end, WIDTH):
        sums += load(work.scratch, i) * (load(work.exponent, i) - log_c)
    if group.form == Form.TILTED:
        return total(sums), group.total
    if group.form == Form.REDUCED:
        return total(sums), group.n
    return total(sums) + (_auxiliary_cumulant(work, first, last) - log_c), group.n + 1.0


@inlined
def _auxiliary_cumulant(work: Workspace, first: int, last: int) -> float:
    """Return K(λ) for these slots, leaving each one's tilted share in `scratch`."""
    if last == first + 1:
        work.scratch[first] = 1.0
        return work.exponent[first]
    top, mass, tilted = -math.inf, 0.0, 0.0
    for j in range(first, last):
        if work.mass[j] > 0.0:
            top = max(top, work.exponent[j])
    for j in range(first, last):
        work.scratch[j] = work.mass[j] * math.exp(min(work.exponent[j] - top, 0.0))
        mass += work.mass[j]
        tilted += work.scratch[j]
    for j in range(first, last):
        work.scratch[j] /= tilted
    return top + math.log(tilted / mass)


@inlined
def _refine(work: Workspace, group: Group, log_c: float) -> float:
    """Recompute a small log c to full relative accuracy, since n multiplies its error."""
    excess, widest = fill(0.0), fill(0.0)
    for i in range(0, group.end, WIDTH):
        exponent = load(work.exponent, i)
        widest = maximum(widest, absolute(exponent))
        excess += load(work.mass, i) * small_expm1(exponent)
    return math.log1p(total(excess) / group.total) if largest(widest) < 0.35 else log_c
