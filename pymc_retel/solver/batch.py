"""Solve every group of every member of a batch."""

import math

import numpy as np

from . import empirical, tilting
from .annealing import anneal
from .derivatives import differentiate_by_multiplier, pull_back
from .hessian import normalizer
from .jit import allocating, compiled, inlined
from .linalg import dot
from .loading import load_group, member, tame_units
from .newton import Outcome, minimize
from .normal import has_pooled_covariance, pool, pull_back_pooled, read_normal, set_normal
from .problem import Details, Form, Gradients, Problem
from .status import Status
from .tolerances import MAX_STEPS, PLAIN_STEPS
from .workspace import Group, Workspace, allocate

VALUE, GRADIENTS, DETAILS = range(3)


def solve_batch(
    problem: Problem, form: int, wanted: int, cotangent: np.ndarray
) -> tuple[np.ndarray, Gradients, Details]:
    """Return the log ratios, and their gradients or details if `wanted` says so.

    The gradients are those of ``sum(cotangent * log_ratio)``. What is not wanted
    comes back empty.
    """
    _check_shapes(problem)
    batch, n, p = problem.rows.shape
    groups = len(problem.groups)
    order, starts = _sort_rows(problem.codes, n, groups)
    largest = n if has_pooled_covariance(problem) else 0
    for g in range(groups):
        largest = max(largest, starts[g + 1] - starts[g])
    work = allocate(largest + problem.masses.shape[2] + 1, p)

    values = np.empty((batch, groups))
    keep = wanted == GRADIENTS
    gradients = Gradients(
        _zeros(problem.rows, keep),
        _zeros(problem.atoms, keep),
        _zeros(problem.masses, keep),
        _zeros(problem.tau, keep),
        _zeros(problem.scale, keep),
        _zeros(problem.mu, keep),
        _zeros(problem.cov, keep),
    )
    kept = batch if wanted == DETAILS else 0
    vectors, scalars = np.empty((2, kept, groups, p)), np.empty((5, kept, groups))
    details = Details(
        vectors[0], vectors[1], np.empty((kept, n)),
        scalars[0], scalars[1], scalars[2], scalars[3], scalars[4],
    )  # fmt: skip
    _solve_all(work, problem, form, wanted, cotangent, order, starts, values, gradients, details)
    return values, gradients, details


@allocating
def _zeros(like: np.ndarray, keep: bool) -> np.ndarray:
    return np.zeros((len(like) * keep,) + like.shape[1:])  # noqa: RUF005  (Numba needs the sum)


@inlined
def _fits(shape: tuple[int, ...], batch: int, groups: int) -> bool:
    return (shape[0] == 1 or shape[0] == batch) and (shape[1] == 1 or shape[1] == groups)


@compiled
def _check_shapes(problem: Problem) -> None:
    """Guard the unchecked indexing below against data that was resized only in part."""
    batch, n, p = problem.rows.shape
    groups, weights = len(problem.groups), problem.weights.shape
    if len(problem.codes) != n and (len(problem.codes) > 0 or groups != 1):
        raise ValueError("`groups` needs one label per row of the moments; set both together.")
    if weights[1] > 0 and not _fits((weights[0], 1), batch, 1) or 0 < weights[1] != n:
        raise ValueError("`weights` needs one entry per row of the moments; set both together.")
    atoms, masses = problem.atoms.shape, problem.masses.shape
    mu, cov = problem.mu.shape, problem.cov.shape
    fits = _fits(atoms, batch, groups) and _fits(masses, batch, groups) and atoms[2] == masses[2]
    fits &= _fits(mu, batch, groups) and _fits(cov, batch, groups)
    fits &= (atoms[2] == 0 or atoms[3] == p) and (mu[2] == 0 or mu[2] == p)
    fits &= cov[2] == cov[3] and (cov[3] == 0 or cov[3] == p)
    if problem.tau.shape[1] > 0:
        fits &= _fits(problem.tau.shape, batch, groups)
        fits &= _fits(problem.scale.shape, batch, groups)
    if not fits:
        raise ValueError(
            "An option of the likelihood no longer fits the number of moments, groups or "
            "batch members; set it together with the data."
        )


@allocating
def _sort_rows(codes: np.ndarray, n: int, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort by counting. Group g is ``order[starts[g] : starts[g + 1]]``."""
    memory = np.empty(len(codes) + groups + 2, np.int64)
    order, starts = memory[: len(codes)], memory[len(codes) :]
    for g in range(groups + 2):
        starts[g] = 0
    for i in range(len(codes)):
        if not 0 <= codes[i] < groups:
            raise ValueError("`groups` has missing labels; give every row one.")
        starts[codes[i] + 2] += 1
    for g in range(groups):
        starts[g + 2] += starts[g + 1]
    for i in range(len(codes)):
        order[starts[codes[i] + 1]] = i
        starts[codes[i] + 1] += 1
    starts[groups] = n
    return order, starts[: groups + 1]


@compiled
def _solve_all(
    work: Workspace,
    problem: Problem,
    form: int,
    wanted: int,
    cotangent: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    gradients: Gradients,
    details: Details,
) -> None:
    pooled = has_pooled_covariance(problem)
    definite = problem.cov.shape[3] > 0
    solvable = problem.tau.shape[1] > 0 and (definite or problem.mu.shape[2] == 0)
    for b in range(values.shape[0]):
        freedom = pool(work, problem, form, b, order, starts) if pooled else math.inf
        for g in range(values.shape[1]):
            members = order[starts[g] : starts[g + 1]]
            group, valid = load_group(work, problem, form, b, g, members, starts[g + 1] - starts[g])
            empty = group.count == 0.0 and values.shape[1] > 1  # no data, so no information
            valid &= freedom > 0.0 and group.count > 0.0
            if valid and group.normal:
                valid = read_normal(work, problem, b, g)
            if valid:
                tame_units(work, group)
                valid = not group.normal or set_normal(work, group, problem, b, g)

            status = Status.CONVERGED if empty else Status.INVALID_INPUT
            outcome = Outcome(status, 0, 0.0, 0.0, 0.0, 1.0)
            if valid:
                limit = PLAIN_STEPS if group.normal else MAX_STEPS
                outcome = minimize(work, group, limit, not definite, solvable, np.bool_(False))
                if group.normal and outcome.status == Status.NOT_CONVERGED:
                    outcome = anneal(work, group, solvable, outcome.steps)
            value, scored = (0.0 if empty else -math.inf), 0.0
            if valid and outcome.status == Status.CONVERGED:
                value, scored = _finish(work, group, outcome)
            solved = valid and math.isfinite(value)
            values[b, g] = value if math.isfinite(value) else -math.inf

            if wanted == DETAILS:
                _describe(work, group, outcome, solved, empty, (b, g), members, details)
            elif wanted == GRADIENTS and solved:
                pull_back(
                    work, group, problem, (b, g), members, scored,
                    outcome.objective, outcome.heat, cotangent[b, g], gradients,
                )  # fmt: skip
        if pooled and wanted == GRADIENTS and freedom > 0.0:
            pull_back_pooled(work, problem, b, order, starts, freedom, gradients.rows[b])


@inlined
def _finish(work: Workspace, group: Group, outcome: Outcome) -> tuple[float, float]:
    """Take the last step, which is small enough for a first-order update of the value."""
    if group.form == Form.EMPIRICAL:
        value, scored = empirical.score(work, group), group.total
    else:
        value, scored = tilting.score(work, group, outcome.objective)
        differentiate_by_multiplier(work, group, scored)
        value += dot(work.origin, work.step)
    for k in range(len(work.step)):
        work.multiplier[k] += work.step[k]
    return outcome.heat * value, scored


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
    out.log_normalizer[b, g] = outcome.heat * (outcome.shift + outcome.objective) if solved else 0.0
    for k in range(len(work.multiplier)):
        multiplier = outcome.heat * work.multiplier[k] * work.unit[k]
        out.multiplier[b, g, k] = multiplier if solved else unknown
        out.active[b, g, k] = solved and work.size[k] > 0.0
    inverse, added = 1.0 / normalizer(work), 0.0
    for i in range(group.rows + group.atoms + group.normal):
        probability = work.curvature[i] * work.lead[i] * inverse if solved else unknown
        if i < group.rows:
            out.probabilities[b, member(members, i)] = probability
        else:
            added += probability
    out.auxiliary_probability[b, g] = added if solved else unknown
