"""What an ill-conditioned Hessian means: redundant columns, or the hull's boundary."""

import math

from ..problem import Form
from ..tolerances import CONSTANT, EPSILON, LEAST_PIVOT, REDUNDANT, UNDERFLOW
from .hessian import normalizer
from .linalg import dot, solve_lower, solve_upper
from .lowlevel.compiler import compiled
from .workspace import Group, Workspace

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
        if spread + abs(mean) <= REDUNDANT * terms + 2.0 * LEAST_PIVOT * work.size[k]:
            work.size[k] = work.mu[k] = 0.0
            for i in range(group.end):
                work.points[k, i] = 0.0
            for j in range(len(work.factor)):
                work.root[k, j] = work.sigma[k, j] = work.sigma[j, k] = 0.0
            return DROPPED
        if spread <= CONSTANT * terms:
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
        noise[k] = EPSILON * magnitude / normalizer(work) + UNDERFLOW * work.size[k]
    worst = 0.0
    for i in range(group.end):
        for k in range(p):
            response[k] = work.points[k, i]
        solve_lower(work.factor, response)
        solve_upper(work.factor, response)
        change = 0.0
        for k in range(p):
            change += abs(response[k]) * noise[k]
        slack = (
            work.denominator[i]
            if group.form == Form.EMPIRICAL
            else 1.0 + abs(top - work.exponent[i])
        )
        worst = max(worst, change / slack)
    return worst
