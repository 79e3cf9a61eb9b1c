"""The way to a solution when the normal part is too narrow for plain Newton steps."""

import math

from .faces import lower_light, mark_light
from .jit import compiled
from .linalg import combine, dot
from .newton import Outcome, minimize
from .normal import stretch, tilt_normal
from .status import Status
from .tolerances import COOLING, FROZEN, LIGHT_SHARE, STAGE_STEPS
from .workspace import Group, Workspace


@compiled
def anneal(work: Workspace, group: Group, solvable: bool, steps: int) -> Outcome:
    """Approach a narrow normal part through wider ones.

    When Σ is tiny beside the rows' spread, log c has a sharp curved valley, along
    which Newton's method crawls. A wide Σ rounds the valley off.
    """
    for k in range(len(work.mu)):
        work.reached[k], work.original_mu[k] = 0.0, work.mu[k]
        rest = work.mu[k] - dot(work.first[:k], work.root[k])
        work.first[k] = rest / work.root[k, k] if work.root[k, k] > 0.0 else 0.0
    heat = max(1.0, dot(work.first, work.first))  # brings μ within one deviation of zero
    stretch(work, math.sqrt(heat))
    cooling, work.lift[0] = 1.0, 0.0
    for i in range(group.end):
        work.light[i] = False
    while True:
        shift = _resume_from(work, group, cooling)
        stage = minimize(work, group, STAGE_STEPS, False, solvable, True)
        steps += stage.steps
        if stage.status == Status.NO_SOLUTION and not work.light[group.rows]:
            mark_light(work, group)
            cooling = 1.0
            continue
        for k in range(len(work.mu)):
            work.multiplier[k] += work.reached[k]
            work.reached[k] = work.multiplier[k]
        frozen = shift + stage.objective - work.lift[0] < -FROZEN
        if stage.status != Status.CONVERGED or heat == 1.0 or frozen:
            break
        cooling = min(heat, COOLING)
        heat /= cooling
        stretch(work, 1.0 / math.sqrt(cooling))

    converged, objective = stage.status == Status.CONVERGED, stage.objective
    if work.light[group.rows]:
        converged &= lower_light(work, group)
        objective += LIGHT_SHARE * (work.lift[0] - 1.0)
    status = Status.CONVERGED if converged else Status.NOT_CONVERGED
    return Outcome(status, steps, stage.decrement, objective, shift, heat)


@compiled
def _resume_from(work: Workspace, group: Group, cooling: float) -> float:
    """Move the origin to where the next solution is expected, and return its top exponent.

    The exponents may be huge there. Rounding them once, and not at each step, leaves
    Newton's method a smooth problem.
    """
    for k in range(len(work.mu)):
        work.reached[k] *= cooling
        work.multiplier[k], work.mu[k] = work.reached[k], work.original_mu[k]
    combine(work.slots, work.multiplier, group.end, work.head_start)
    top = work.head_start[group.rows] = tilt_normal(work, group.rows)
    for k in range(len(work.mu)):
        work.mu[k] = work.slots[k, group.rows]
    for i in range(group.rows):
        if work.mass[i] > 0.0:
            top = max(top, work.head_start[i])
    for i in range(group.end):
        work.head_start[i] -= top
    return top
