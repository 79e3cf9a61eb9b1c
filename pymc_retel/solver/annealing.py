"""The way to a solution of a tilting problem that resists plain Newton steps."""

import math

from .jit import compiled
from .levels import minimize_by_level
from .linalg import dot
from .newton import Outcome, minimize
from .normal import stretch
from .status import Status
from .tilting import move_origin
from .tolerances import COOLING, FROZEN, WARM_STEPS
from .workspace import Group, Workspace


@compiled
def anneal(work: Workspace, group: Group, solvable: bool, steps: int) -> Outcome:
    """Approach a narrow normal part through wider ones, going by levels once that is needed.

    When Σ is tiny beside the rows' spread, log c has a sharp curved valley, along
    which Newton's method crawls. A wide Σ rounds the valley off. Without a normal
    part, only the levels are left to try.
    """
    heat, graded = 1.0, not group.normal
    for k in range(len(work.mu)):
        work.reached[k], work.original_mu[k] = 0.0, work.mu[k]
    if group.normal:
        for k in range(len(work.mu)):
            rest = work.mu[k] - dot(work.first[:k], work.root[k])
            work.first[k] = rest / work.root[k, k] if work.root[k, k] > 0.0 else 0.0
        heat = max(1.0, dot(work.first, work.first))  # brings μ within one deviation of zero
        stretch(work, math.sqrt(heat))
    while True:
        if graded:
            stage = minimize_by_level(work, group)
            lowest = stage.shift
        else:
            shift = move_origin(work, group)
            stage = minimize(work, group, WARM_STEPS, False, solvable, True, 0.0)
            lowest = shift + stage.objective
        steps += stage.steps
        if stage.status != Status.CONVERGED and not graded:
            graded = True
            continue
        for k in range(len(work.mu)):
            work.reached[k] += 0.0 if graded else work.multiplier[k]
        if stage.status != Status.CONVERGED or heat == 1.0 or lowest < -FROZEN:
            break
        cooling = min(heat, COOLING)
        heat /= cooling
        stretch(work, 1.0 / math.sqrt(cooling))
        for k in range(len(work.mu)):
            work.reached[k] *= cooling

    objective = stage.objective
    if graded:  # weigh all the slots together again, and leave no step to take
        shift = move_origin(work, group)
        objective = minimize(work, group, 0, False, solvable, True, 0.0).objective
    for k in range(len(work.mu)):
        work.multiplier[k], work.step[k] = work.reached[k], 0.0 if graded else work.step[k]
    return Outcome(stage.status, steps, stage.decrement, objective, shift, heat, graded)
