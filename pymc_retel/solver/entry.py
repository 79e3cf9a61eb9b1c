"""The compiled function's outer layer: guards, memory and the layout of its results."""

import numpy as np

from .batch import DETAILS, GRADIENTS, solve_all
from .jit import allocating, compiled, inlined
from .memory import carve, floats
from .normal import has_pooled_covariance
from .problem import Details, Gradients, Problem
from .workspace import lay_out, workspace_size


def solve_batch(
    problem: Problem, form: int, wanted: int, cotangent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the log ratios, an array with an entry for each row, and the rest packed.

    For GRADIENTS, those of ``sum(cotangent * log_ratio)``, these are the derivative by
    the rows and the other derivatives. For DETAILS they are the probabilities and the
    other details. Each array that crosses into Python costs a quarter of a small solve.
    """
    _check_shapes(problem)
    batch, n, p = problem.rows.shape
    groups = len(problem.groups)
    order, starts = _sort_rows(problem.codes, n, groups)
    slots = n if has_pooled_covariance(problem) else 0
    for g in range(groups):
        slots = max(slots, starts[g + 1] - starts[g])
    slots += problem.masses.shape[2] + 1

    width, rest = 0, 0
    if wanted == GRADIENTS:
        width, rest = p, problem.atoms.size + problem.masses.size + problem.tau.size
        rest += problem.scale.size + problem.mu.size + problem.cov.size
    elif wanted == DETAILS:
        width, rest = 1, (2 * p + 5) * batch * groups
    values = floats(batch * groups).reshape((batch, groups))
    per_row, packed = floats(batch * n * width).reshape((batch, n, width)), floats(rest)
    memory = floats(workspace_size(slots, p))
    _run(problem, form, wanted, cotangent, order, starts, memory, slots, values, per_row, packed)
    return values, per_row, packed


@compiled
def _run(
    problem: Problem,
    form: int,
    wanted: int,
    cotangent: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    memory: np.ndarray,
    slots: int,
    values: np.ndarray,
    per_row: np.ndarray,
    packed: np.ndarray,
) -> None:
    """View the results in both layouts; only the wanted one is written to."""
    (batch, groups), (_, n, p) = values.shape, problem.rows.shape
    atoms, end = carve(packed, 0, problem.atoms.shape)
    masses, end = carve(packed, end, problem.masses.shape)
    tau, end = carve(packed, end, problem.tau.shape)
    scale, end = carve(packed, end, problem.scale.shape)
    mu, end = carve(packed, end, problem.mu.shape)
    cov, end = carve(packed, end, problem.cov.shape)
    if wanted == GRADIENTS:
        for k in range(end):
            packed[k] = 0.0
    gradients = Gradients(per_row, atoms, masses, tau, scale, mu, cov)

    vectors, end = carve(packed, 0, (np.intp(2), batch, groups, p))
    scalars, end = carve(packed, end, (np.intp(5), batch, groups))
    details = Details(
        vectors[0], vectors[1], carve(per_row, 0, (batch, n))[0],
        scalars[0], scalars[1], scalars[2], scalars[3], scalars[4],
    )  # fmt: skip
    work = lay_out(memory, slots, p)
    solve_all(work, problem, form, wanted, cotangent, order, starts, values, gradients, details)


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
    if (weights[1] > 0 and not _fits((weights[0], 1), batch, 1)) or 0 < weights[1] != n:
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
