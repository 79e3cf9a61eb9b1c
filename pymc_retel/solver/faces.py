"""RETEL when zero lies exactly on a face of the hull, as it can with dummy variables.

The rows on the face then hold nearly all the probability. The others, with the normal
part, are *light*: they alone determine λ across the face, yet their share can be far
below rounding. Scaling them all alike does not move that solution, so they are lifted
to a share that is still negligible but can be computed with.
"""

import math

from .jit import compiled
from .linalg import dot, solve_lower
from .tolerances import LIGHT_LEVERAGE, LIGHT_SHARE
from .workspace import Group, Workspace


@compiled
def mark_light(work: Workspace, group: Group) -> None:
    """Mark the normal part, and the rows that stick out where the Hessian vanishes."""
    for i in range(group.rows):
        for k in range(len(work.first)):
            work.first[k] = work.slots[k, i]
        solve_lower(work.factor, work.first)
        work.light[i] = not dot(work.first, work.first) <= LIGHT_LEVERAGE
    work.light[group.rows] = True


@compiled
def lift_light(work: Workspace, group: Group) -> None:
    """Raise the light slots' exponents, and record by how much."""
    lift = _log_sum(work, group, False) - _log_sum(work, group, True) + math.log(LIGHT_SHARE)
    for i in range(group.rows + 1):
        work.exponent[i] += work.light[i] * lift
    work.lift[0] = lift


@compiled
def _log_sum(work: Workspace, group: Group, light: bool) -> float:
    top, tilted = -math.inf, 0.0
    for summing in (False, True):
        for i in range(group.rows + 1):
            if work.mass[i] > 0.0 and work.light[i] == light:
                top = max(top, work.exponent[i])
                tilted += work.mass[i] * math.exp(work.exponent[i] - top) if summing else 0.0
    return top + math.log(tilted)


@compiled
def lower_light(work: Workspace, group: Group) -> bool:
    """Restore the exponents but not the weights, and tell whether the lift did no harm."""
    for i in range(group.rows + 1):
        work.exponent[i] -= work.light[i] * work.lift[0]
    harmless = work.lift[0] >= 0.0
    for k in range(len(work.first)):
        mean, magnitude = 0.0, 0.0
        for i in range(group.rows):
            term = (1.0 - work.light[i]) * work.curvature[i] * work.slots[k, i]
            mean, magnitude = mean + term, magnitude + abs(term)
        harmless &= abs(mean) <= math.sqrt(LIGHT_SHARE) * magnitude
    return harmless
