"""Solve every group of every member of a batch."""

import math

import numpy as np

from ..problem import Details, Form, Gradients, Problem
from ..status import Status
from ..tolerances import MAX_STEPS, PLAIN_STEPS
from .fallback.continuation import continue_from_wide
from .gradients import differentiate_by_multiplier, pull_back
from .hessian import normalizer
from .linalg import dot
from .loading import given, load_group, member, tame_units
from .lowlevel.compiler import inlined
from .newton import Outcome, minimize
from .normal import has_pooled_covariance, pool, pull_back_pooled, read_normal, set_normal
from .objectives import empirical_log_ratio, tilted_log_ratio
from .packing import Output
from .workspace import Group, Workspace


@inlined
def solve_all(
    work: Workspace,
    problem: Problem,
    form: int,
    request: int,
    cotangent: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    gradients: Gradients,
    details: Details,
) -> None:
    """Fill in the log ratios, and the gradients or the details if they are wanted."""
    pooled = has_pooled_covariance(problem)
    definite = given(problem).cov
    solvable = given(problem).normal and (definite or not given(problem).mu)
    for b in range(values.shape[0]):
        df = pool(work, problem, form, b, order, starts) if pooled else math.inf
        for g in range(values.shape[1]):
            members = order[starts[g] : starts[g + 1]]
            group, valid = load_group(work, problem, form, b, g, members, starts[g + 1] - starts[g])
            empty = group.n == 0.0 and values.shape[1] > 1  # no data, so no information
            valid &= df > 0.0 and group.n > 0.0
            if valid and group.normal:
                valid = read_normal(work, problem, b, g)
            if valid:
                tame_units(work, group)
                valid = not group.normal or set_normal(work, group, problem, b, g)

            status = Status.CONVERGED if empty else Status.INVALID_INPUT
            outcome = Outcome(
                status,
                steps=0,
                decrement=0.0,
                objective=0.0,
                shift=0.0,
                inflation=1.0,
                by_levels=False,
            )
            if valid:
                limit = PLAIN_STEPS if group.normal else MAX_STEPS
                limit = 0 if request == Output.RANK else limit
                outcome = minimize(
                    work,
                    group,
                    limit=limit,
                    check_rank=not definite,
                    solvable=solvable,
                    resumed=False,
                    floor=0.0,
                )
                if request == Output.RANK:
                    values[b, g] = _count_columns(work)
                    continue
                if outcome.status == Status.NOT_CONVERGED and form != Form.EMPIRICAL:
                    outcome = continue_from_wide(work, group, solvable, outcome.steps)
            value, factors = (0.0 if empty else -math.inf), 0.0
            if valid and outcome.status == Status.CONVERGED:
                value, factors = _finish(work, group, outcome)
            solved = valid and math.isfinite(value)
            values[b, g] = value if math.isfinite(value) else -math.inf

            if request == Output.DETAILS:
                _describe(work, group, outcome, solved, empty, (b, g), members, details)
            elif request == Output.GRADIENTS and solved:
                pull_back(
                    work, group, problem, (b, g), members, factors, outcome, cotangent[b, g],
                    gradients,
                )  # fmt: skip
            elif request == Output.GRADIENTS:
                for i in range(group.rows):
                    for k in range(len(work.step)):
                        gradients.rows[b, member(members, i), k] = 0.0
        if pooled and request == Output.GRADIENTS and df > 0.0:
            pull_back_pooled(work, problem, b, order, starts, df, gradients.rows[b])


@inlined
def _count_columns(work: Workspace) -> float:
    """Count the columns that were not dropped as redundant."""
    count = 0.0
    for k in range(len(work.size)):
        count += work.size[k] > 0.0
    return count


@inlined
def _finish(work: Workspace, group: Group, outcome: Outcome) -> tuple[float, float]:
    """Take the last step, which is small enough for a first-order update of the value."""
    if group.form == Form.EMPIRICAL:
        value, factors = empirical_log_ratio(work, group), group.total
    else:
        value, factors = tilted_log_ratio(work, group, outcome.objective)
        differentiate_by_multiplier(work, group, factors)
        value += dot(work.sensitivity, work.step)
    for k in range(len(work.step)):
        work.multiplier[k] += work.step[k]
    return outcome.inflation * value, factors


@inlined
def _describe(
    work: Workspace,
    group: Group,
    outcome: Outcome,
    solved: bool,
    empty: bool,
    index: tuple[int, int],
    members: np.ndarray,
    out: Details,
) -> None:
    b, g = index
    unknown = 0.0 if empty else math.nan
    overflowed = outcome.status == Status.CONVERGED and not (solved or empty)
    out.status[b, g] = (Status.NOT_CONVERGED if overflowed else outcome.status).value
    out.iterations[b, g] = outcome.steps
    out.residual[b, g] = math.nan if outcome.status == Status.INVALID_INPUT else outcome.decrement
    out.log_normalizer[b, g] = (
        outcome.inflation * (outcome.shift + outcome.objective) if solved else 0.0
    )
    for k in range(len(work.multiplier)):
        multiplier = outcome.inflation * work.multiplier[k] * work.unit[k]
        out.multiplier[b, g, k] = multiplier if solved else unknown
        out.active[b, g, k] = solved and work.size[k] > 0.0
    inverse, added = 1.0 / normalizer(work), 0.0
    for i in range(group.rows + group.atoms + group.normal):
        probability = work.curvature[i] * work.denominator[i] * inverse if solved else unknown
        if i < group.rows:
            out.probabilities[b, member(members, i)] = probability
        else:
            added += probability
    out.auxiliary_probability[b, g] = added if solved else unknown
