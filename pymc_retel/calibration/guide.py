"""The covariance with which RETEL leads a search into the hull."""

import numpy as np

from ..ops.arrays import Grouping
from ..solver.problem import Problem


def guiding_covariance(problem: Problem) -> np.ndarray:
    """Return the rows' covariance within groups, made positive definite in any case."""
    grouping, rows = Grouping(problem.codes, problem.groups), problem.rows
    with np.errstate(all="ignore"):
        means = grouping.sum(rows) / np.maximum(grouping.sum(np.ones_like(rows)), 1)
        centered = (rows - grouping.spread(means)).reshape(-1, rows.shape[-1])
        cov = centered.T @ centered / len(centered)
        variance, square = np.diag(cov), np.mean(rows**2, axis=(0, 1))
        constant = variance <= 1e-28 * square
    return cov + np.diag(np.where(constant, np.where(square > 0, square, 1.0), 1e-8 * variance))
