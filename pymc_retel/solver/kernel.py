"""The solver's compiled entry point, as Python calls it.

The arrays must have the types and ranks that `Problem` lists.
"""

import math
from enum import IntEnum
from functools import cache
from pathlib import Path

import numba
import numpy as np
from numba import types
from numba.core.compiler import CompileResult
from numba.extending import register_jitable

from . import newton
from .compiler import (
    NO_COUNTING,
    allocating,
    call_by_symbol,
    compile_entry,
    compiled,
    inlined,
    source_digest,
)
from .fallback import continue_from_wide
from .gradients import differentiate_by_multiplier, pull_back, pull_back_pooled
from .newton import Outcome
from .problem import Details, Form, Gradients, Problem, Status
from .simd import carve, floats
from .tolerances import MAX_STEPS, PLAIN_STEPS
from .workspace import (
    Group,
    Workspace,
    dot,
    given,
    lay_out,
    load_group,
    member,
    tame_units,
    workspace_size,
)

DIGEST = source_digest(*(x for x in Path(__file__).parent.glob("*.py") if x.stem != "regression"))
NO_COTANGENT = np.empty((0, 0))


def _any_array(dtype: types.Type, ndim: int) -> types.Array:
    return types.Array(dtype, ndim, "A", readonly=True)


_FIELDS = [_any_array(types.float64, 3)] + [
    _any_array(numba.from_dtype(x.dtype), x.ndim) for x in Problem._field_defaults.values()
]
_RESULTS = types.Tuple([types.float64[:, ::1], types.float64[:, :, ::1], types.float64[::1]])
_SIGNATURE = _RESULTS(
    types.NamedTuple(_FIELDS, Problem), types.intp, types.intp, _any_array(types.float64, 2)
)


@cache
def load_kernel() -> CompileResult:
    """Compile `solve_batch` for one signature, which serves every caller."""
    return compile_entry(solve_batch, _SIGNATURE, DIGEST)


solve_by_symbol = call_by_symbol(load_kernel, _SIGNATURE, f"pymc_retel_{DIGEST}")


def log_ratios(problem: Problem, form: Form) -> np.ndarray:
    return load_kernel().entry_point(problem, form, Output.VALUE, NO_COTANGENT)[0]


def ranks(problem: Problem) -> np.ndarray:
    """Count the columns that are not redundant; -inf stands for invalid rows."""
    return load_kernel().entry_point(problem, Form.TILTED, Output.RANK, NO_COTANGENT)[0]


def log_ratios_and_gradients(
    problem: tuple[np.ndarray, ...], form: Form, cotangent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the log ratios and the packed gradients of their sum, weighted by `cotangent`."""
    return load_kernel().entry_point(problem, form, Output.GRADIENTS, cotangent)


def log_ratios_and_details(problem: Problem, form: Form) -> tuple[np.ndarray, Details]:
    values, *rest = load_kernel().entry_point(problem, form, Output.DETAILS, NO_COTANGENT)
    return values, view_details(values, problem.rows.shape[2], *rest)


# The compiled function's outer layer: guards and memory.


def solve_batch(
    problem: Problem, form: int, request: int, cotangent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the three arrays that are described above `Output`.

    The gradients are those of ``sum(cotangent * log_ratio)``.
    """
    _check_shapes(problem)
    batch, n, p = problem.rows.shape
    groups = len(problem.groups)
    order, starts = _sort_rows(problem.codes, n, groups)
    points = n if newton.has_pooled_covariance(problem) else 0
    for g in range(groups):
        points = max(points, starts[g + 1] - starts[g])
    points += problem.masses.shape[2] + 1

    width, rest = result_sizes(problem, request)
    values = floats(batch * groups).reshape((batch, groups))
    per_row, packed = floats(batch * n * width).reshape((batch, n, width)), floats(rest)
    memory = floats(workspace_size(points, p))
    _run(problem, form, request, cotangent, order, starts, memory, points, values, per_row, packed)
    return values, per_row, packed


@inlined
def _fits(shape: tuple[int, ...], batch: int, groups: int) -> bool:
    return (shape[0] == 1 or shape[0] == batch) and (shape[1] == 1 or shape[1] == groups)


@compiled
def _check_shapes(problem: Problem) -> None:
    """Guard the unchecked indexing below against data that was resized only in part."""
    batch, n, p = problem.rows.shape
    groups, weights = len(problem.groups), problem.weights.shape
    if len(problem.codes) != n and (given(problem).codes or groups != 1):
        raise ValueError("`groups` needs one label per row of the moments; set both together.")
    if given(problem).weights and not (_fits((weights[0], 1), batch, 1) and weights[1] == n):
        raise ValueError("`weights` needs one entry per row of the moments; set both together.")
    atoms, masses = problem.atoms.shape, problem.masses.shape
    mu, cov = problem.mu.shape, problem.cov.shape
    fits = _fits(atoms, batch, groups) and _fits(masses, batch, groups) and atoms[2] == masses[2]
    fits &= _fits(mu, batch, groups) and _fits(cov, batch, groups)
    fits &= (not given(problem).atoms or atoms[3] == p) and (not given(problem).mu or mu[2] == p)
    fits &= cov[2] == cov[3] and (not given(problem).cov or cov[3] == p)
    if given(problem).normal:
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
    starts[:] = 0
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


# Solve every group of every member of a batch.

_UNSOLVED = Outcome(Status.INVALID_INPUT)


@compiled
def _run(
    problem: Problem,
    form: int,
    request: int,
    cotangent: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    memory: np.ndarray,
    points: int,
    values: np.ndarray,
    per_row: np.ndarray,
    packed: np.ndarray,
) -> None:
    """Fill in the log ratios, and the gradients or the details if they are wanted."""
    p = problem.rows.shape[2]
    work = lay_out(memory, points, p)
    gradients = view_gradients(problem, per_row, packed)
    details = view_details(values, p, per_row, packed)  # only the wanted view is written to
    if request == Output.GRADIENTS:
        packed[:] = 0.0

    pooled = newton.has_pooled_covariance(problem)
    for b in range(values.shape[0]):
        df = newton.pool(work, problem, form, b, order, starts) if pooled else math.inf
        for g in range(values.shape[1]):
            members = order[starts[g] : starts[g + 1]]
            n = starts[g + 1] - starts[g]
            group, valid = load_group(work, problem, form, (b, g), members, n)
            outcome = _UNSOLVED
            if valid and df > 0.0 and group.n > 0.0:
                outcome = _search(work, group, problem, request)
            if request == Output.RANK and outcome.status != Status.INVALID_INPUT:
                values[b, g] = _count_columns(work)
                continue

            value = 0.0 if group.empty else -math.inf
            if outcome.status == Status.CONVERGED:
                value = _finish(work, group, outcome)
            solved = outcome.status == Status.CONVERGED and math.isfinite(value)
            values[b, g] = value if math.isfinite(value) else -math.inf

            if request == Output.DETAILS:
                _describe(work, group, outcome, solved, members, details)
            elif request == Output.GRADIENTS and solved:
                pull_back(work, group, problem, members, outcome, cotangent[b, g], gradients)
            elif request == Output.GRADIENTS:
                for i in range(group.rows):
                    gradients.rows[b, member(members, i), :] = 0.0
        if pooled and request == Output.GRADIENTS and df > 0.0:
            pull_back_pooled(work, problem, b, order, starts, df, gradients.rows[b])


@inlined
def _search(work: Workspace, group: Group, problem: Problem, request: int) -> Outcome:
    """Set the units and any normal part, and look for λ. The rank needs no step."""
    if group.normal and not newton.read_normal(work, group, problem):
        return _UNSOLVED
    tame_units(work, group)
    if group.normal and not newton.set_normal(work, group, problem):
        return _UNSOLVED

    definite = given(problem).cov
    solvable = group.normal and (definite or not given(problem).mu)
    limit = PLAIN_STEPS if group.normal else MAX_STEPS
    limit = 0 if request == Output.RANK else limit
    outcome = newton.minimize(
        work, group, limit=limit, check_rank=not definite, solvable=solvable, resumed=False
    )
    if outcome.status == Status.NOT_CONVERGED and group.form != Form.EMPIRICAL and limit > 0:
        return continue_from_wide(work, group, solvable, outcome.steps)
    return outcome


@inlined
def _count_columns(work: Workspace) -> float:
    count = 0.0
    for k in range(len(work.size)):
        count += work.size[k] > 0.0
    return count


@inlined
def _finish(work: Workspace, group: Group, outcome: Outcome) -> float:
    """Take the last step, which is small enough for a first-order update of the value."""
    if group.form == Form.EMPIRICAL:
        value = newton.empirical_log_ratio(work, group)
    else:
        value = newton.tilted_log_ratio(work, group, outcome.objective)
        differentiate_by_multiplier(work, group)
        value += dot(work.sensitivity, work.step)
    for k in range(len(work.step)):
        work.multiplier[k] += work.step[k]
    return outcome.inflation * value


@inlined
def _describe(
    work: Workspace, group: Group, outcome: Outcome, solved: bool, members: np.ndarray, out: Details
) -> None:
    b, g = group.place
    unknown = 0.0 if group.empty else math.nan
    status = outcome.status
    if group.empty:
        status = Status.CONVERGED
    elif status == Status.CONVERGED and not solved:  # the value overflowed
        status = Status.NOT_CONVERGED
    out.status[b, g] = status.value
    out.iterations[b, g] = outcome.steps
    out.residual[b, g] = math.nan if status == Status.INVALID_INPUT else outcome.decrement
    log_c = outcome.inflation * (outcome.shift + outcome.objective)
    out.log_normalizer[b, g] = log_c if solved else 0.0
    for k in range(len(work.multiplier)):
        multiplier = outcome.inflation * work.multiplier[k] * work.unit[k]
        out.multiplier[b, g, k] = multiplier if solved else unknown
        out.active[b, g, k] = solved and work.size[k] > 0.0
    inverse, added = 1.0 / newton.normalizer(work), 0.0
    for i in range(group.rows + group.atoms + group.normal):
        probability = work.curvature[i] * work.denominator[i] * inverse if solved else unknown
        if i < group.rows:
            out.probabilities[b, member(members, i)] = probability
        else:
            added += probability
    out.auxiliary_probability[b, g] = added if solved else unknown


# The layout of the kernel's results, which both sides of the call read from here.
#
# The kernel returns three arrays, since each one that crosses into Python costs a quarter
# of a small solve: a value per problem, an array with a line per row, and all the rest in
# one vector.


class Output(IntEnum):
    """What the kernel is asked for, beside the log ratios."""

    VALUE = 0
    GRADIENTS = 1
    DETAILS = 2
    RANK = 3  # the number of independent columns, in place of the log ratios


@register_jitable
def result_sizes(problem: Problem, request: int) -> tuple[int, int]:
    """Return the number of results for each row, and the length of the packed vector."""
    batch, _, p = problem.rows.shape
    if request == Output.GRADIENTS:
        size = problem.atoms.size + problem.masses.size + problem.tau.size
        return p, size + problem.scale.size + problem.mu.size + problem.cov.size
    if request == Output.DETAILS:
        return 1, (2 * p + 5) * batch * len(problem.groups)
    return 0, 0


@register_jitable(nogil=True, **NO_COUNTING)
def view_gradients(problem: Problem, per_row: np.ndarray, packed: np.ndarray) -> Gradients:
    """View the results as derivatives, which lie in the order of their fields."""
    atoms, end = carve(packed, 0, problem.atoms.shape)
    masses, end = carve(packed, end, problem.masses.shape)
    tau, end = carve(packed, end, problem.tau.shape)
    scale, end = carve(packed, end, problem.scale.shape)
    mu, end = carve(packed, end, problem.mu.shape)
    cov, end = carve(packed, end, problem.cov.shape)
    return Gradients(per_row, atoms, masses, tau, scale, mu, cov)


@register_jitable(nogil=True, **NO_COUNTING)
def view_details(values: np.ndarray, p: int, per_row: np.ndarray, packed: np.ndarray) -> Details:
    """View the results as details. In compiled code the views do not keep their memory alive."""
    batch, groups = values.shape
    multiplier, end = carve(packed, 0, (batch, groups, p))
    active, end = carve(packed, end, (batch, groups, p))
    share, end = carve(packed, end, values.shape)
    log_c, end = carve(packed, end, values.shape)
    status, end = carve(packed, end, values.shape)
    iterations, end = carve(packed, end, values.shape)
    residual, end = carve(packed, end, values.shape)
    probabilities, _ = carve(per_row, 0, per_row.shape[:2])
    return Details(multiplier, active, probabilities, share, log_c, status, iterations, residual)


@register_jitable
def copy_details(values: np.ndarray, p: int, per_row: np.ndarray, packed: np.ndarray) -> Details:
    """Copy the details, for compiled code that outlives the packed arrays."""
    a, b, c, d, e, f, g, h = view_details(values, p, per_row, packed)
    return Details(a.copy(), b.copy(), c.copy(), d.copy(), e.copy(), f.copy(), g.copy(), h.copy())
