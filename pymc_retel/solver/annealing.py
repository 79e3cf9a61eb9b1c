"""The way to a solution when the normal part is too narrow for plain Newton steps."""

import math

from .jit import compiled
from .linalg import combine, dot
from .newton import Outcome, minimize
from .normal import stretch, tilt_normal
from .status import Status
from .tolerances import COOLING, FROZEN, STAGE_STEPS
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
    cooling = 1.0 / heat
    while True:
        stretch(work, 1.0 / math.sqrt(cooling))
        shift = _resume_from(work, group, cooling)
        stage = minimize(work, group, STAGE_STEPS, False, solvable, True)
        steps += stage.steps
        for k in range(len(work.mu)):
            work.multiplier[k] += work.reached[k]
            work.reached[k] = work.multiplier[k]
        if stage.status != Status.CONVERGED or heat == 1.0 or shift + stage.objective < -FROZEN:
            return Outcome(stage.status, steps, stage.decrement, stage.objective, shift, heat)
        cooling = min(heat, COOLING)
        heat /= cooling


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
