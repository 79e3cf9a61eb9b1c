"""What λ minimises, and the log ratio at the minimum.

Tilting:  log c = log Σ mass · exp(exponent),  log ratio = Σ mass · (exponent - log c)
EL:       -Σ mass · log(1 + λ'g),              which is also the log ratio

The exponent is λ'g for a row or an atom, and K(λ) for the normal part.
"""

import math

from ..problem import Form
from ..tolerances import LEAST_PIVOT
from .hessian import accumulate, normalizer
from .linalg import combine
from .lowlevel.compiler import inlined
from .lowlevel.elementary import exp, log1p, small_expm1
from .lowlevel.lanes import WIDTH, absolute, fill, if_below, largest, load, maximum, store, total
from .normal import tilt_normal
from .workspace import Group, Workspace


@inlined
def evaluate(work: Workspace, group: Group, resumed: bool) -> tuple[float, float]:
    """Weigh the points at λ. Return the objective and the top exponent."""
    if group.form == Form.EMPIRICAL:
        return _evaluate_empirical(work, group)
    return _evaluate_tilting(work, group, resumed)


@inlined
def _evaluate_tilting(work: Workspace, group: Group, resumed: bool) -> tuple[float, float]:
    """Evaluate at the multiplier. Return log(c / total mass) and the top exponent."""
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
        store(work.curvature, i, if_below(0.0, mass, mass * exp(load(work.exponent, i) - top), 0.0))
    accumulate(work, work.curvature, group.end)
    return top + math.log(normalizer(work) / group.total), top


@inlined
def tilted_log_ratio(work: Workspace, group: Group, log_c: float) -> tuple[float, float]:
    """Return the log ratio and the number of factors in its product.

    `along_multiplier` receives the derivative of those factors' exponents by each exponent.
    """
    if group.n > 1e4:
        log_c = _refine(work, group, log_c)
    for i in range(0, group.end, WIDTH):
        store(work.along_multiplier, i, load(work.mass, i))
    first, last = group.rows, group.rows + group.atoms + group.normal
    if group.form != Form.TILTED:
        for j in range(first, last):
            work.along_multiplier[j] = 0.0
    sums = fill(0.0)
    for i in range(0, group.end, WIDTH):
        sums += load(work.along_multiplier, i) * (load(work.exponent, i) - log_c)
    if group.form == Form.TILTED:
        return total(sums), group.total
    if group.form == Form.REDUCED:
        return total(sums), group.n
    return total(sums) + (_auxiliary_cumulant(work, first, last) - log_c), group.n + 1.0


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
        excess += load(work.mass, i) * small_expm1(exponent)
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
    """Return the log ratio."""
    sums = fill(0.0)
    for i in range(0, group.end, WIDTH):
        sums -= load(work.mass, i) * log1p(load(work.exponent, i))
    return total(sums)
