"""The covariance with which RETEL leads a search into the hull."""

import numpy as np

from ..ops.arrays import Grouping
from ..solver.problem import Problem

_CONSTANT = 1e-28  # a variance this small beside the mean square is rounding error
_RIDGE = 1e-8  # of each variance; it makes collinear moments invertible


def guiding_covariance(problem: Problem) -> np.ndarray:
    """Return the rows' covariance within groups, made positive definite in any case."""
    grouping = Grouping(problem.codes, problem.groups)
    rows = problem.rows
    with np.errstate(all="ignore"):
        means = grouping.sum(rows) / np.maximum(grouping.sum(np.ones_like(rows)), 1)
        centered = (rows - grouping.spread(means)).reshape(-1, rows.shape[-1])
        cov = centered.T @ centered / len(centered)
        variances = np.diag(cov)
        mean_squares = np.mean(rows**2, axis=(0, 1))
        constant = variances <= _CONSTANT * mean_squares
    if_constant = np.where(mean_squares > 0, mean_squares, 1.0)
    return cov + np.diag(np.where(constant, if_constant, _RIDGE * variances))
