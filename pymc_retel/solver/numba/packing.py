"""The layout of the kernel's results, which both sides of the call read from here.

The kernel returns three arrays, since each one that crosses into Python costs a quarter
of a small solve: a value per problem, an array with a line per row, and all the rest in
one vector.
"""

from enum import IntEnum

import numpy as np
from numba.extending import register_jitable

from ..problem import Details, Gradients, Problem
from .lowlevel.compiler import NO_COUNTING
from .lowlevel.memory import carve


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
