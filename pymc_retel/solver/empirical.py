"""Empirical likelihood: λ minimises -Σ mass · log(1 + λ'g)."""

import math

from .elementary import log1p
from .hessian import accumulate
from .jit import inlined
from .lanes import WIDTH, fill, if_below, largest, load, maximum, store, total
from .linalg import combine
from .tolerances import LEAST_PIVOT
from .workspace import Group, Workspace


@inlined
def weigh(work: Workspace, group: Group) -> tuple[float, float]:
    """Evaluate at the multiplier. Return 0, or inf out of the domain, and the top -λ'g.

    The objective is a barrier, so slopes alone can steer the line search, and no
    logarithm is taken until the end.
    """
    combine(work.slots, work.multiplier, group.end, work.exponent)
    highest = fill(-math.inf)
    for i in range(0, group.end, WIDTH):
        mass, exponent = load(work.mass, i), load(work.exponent, i)
        highest = maximum(highest, if_below(0.0, mass, 0.0 - exponent, -math.inf))
        lead = 1.0 + exponent
        store(work.lead, i, lead)
        store(work.curvature, i, mass / (lead * lead))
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
def score(work: Workspace, group: Group) -> float:
    """Return the log ratio."""
    sums = fill(0.0)
    for i in range(0, group.end, WIDTH):
        sums -= load(work.mass, i) * log1p(load(work.exponent, i))
    return total(sums)
