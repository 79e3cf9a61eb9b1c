"""The compiled function's outer layer: guards and memory."""

import numpy as np

from ..problem import Problem
from .batch import solve_all
from .loading import given
from .lowlevel.compiler import allocating, compiled, inlined
from .lowlevel.memory import floats
from .normal import has_pooled_covariance
from .packing import Output, result_sizes, view_details, view_gradients
from .workspace import lay_out, workspace_size


def solve_batch(
    problem: Problem, form: int, request: int, cotangent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the three arrays that `packing` describes.

    The gradients are those of ``sum(cotangent * log_ratio)``.
    """
    _check_shapes(problem)
    batch, n, p = problem.rows.shape
    groups = len(problem.groups)
    order, starts = _sort_rows(problem.codes, n, groups)
    points = n if has_pooled_covariance(problem) else 0
    for g in range(groups):
        points = max(points, starts[g + 1] - starts[g])
    points += problem.masses.shape[2] + 1

    width, rest = result_sizes(problem, request)
    values = floats(batch * groups).reshape((batch, groups))
    per_row, packed = floats(batch * n * width).reshape((batch, n, width)), floats(rest)
    memory = floats(workspace_size(points, p))
    _run(problem, form, request, cotangent, order, starts, memory, points, values, per_row, packed)
    return values, per_row, packed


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
    """View the results in both layouts; only the wanted one is written to."""
    p = problem.rows.shape[2]
    if request == Output.GRADIENTS:
        for k in range(len(packed)):
            packed[k] = 0.0
    gradients = view_gradients(problem, per_row, packed)
    details = view_details(values, p, per_row, packed)
    work = lay_out(memory, points, p)
    solve_all(work, problem, form, request, cotangent, order, starts, values, gradients, details)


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
