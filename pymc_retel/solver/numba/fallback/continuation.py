"""Continuation: solve with Σ inflated, then deflate it in stages, each begun at the last λ."""

import math

from ...status import Status
from ...tolerances import DEFLATION, LARGEST_EXPONENT, WARM_STEPS
from ..linalg import dot
from ..lowlevel.compiler import compiled
from ..newton import Outcome, minimize
from ..normal import stretch
from ..workspace import Group, Workspace
from .basis import move_origin
from .levels import minimize_by_level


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
                work,
                group,
                limit=WARM_STEPS,
                check_rank=False,
                solvable=solvable,
                resumed=True,
                floor=0.0,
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
        objective = minimize(
            work, group, limit=0, check_rank=False, solvable=solvable, resumed=True, floor=0.0
        ).objective
    for k in range(len(work.mu)):
        work.multiplier[k], work.step[k] = work.reached[k], 0.0 if by_levels else work.step[k]
    return Outcome(stage.status, steps, stage.decrement, objective, shift, inflation, by_levels)
