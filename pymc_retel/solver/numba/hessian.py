"""The gradient and the factored Hessian, from the points' weights."""

import math

import numpy as np

from ..problem import Form
from .linalg import cholesky, gram, gram_schmidt
from .lowlevel.compiler import compiled, inlined
from .lowlevel.lanes import WIDTH, fill, load, sqrt, store, total
from .lowlevel.memory import carve
from .workspace import Group, Workspace, padded


@inlined
def normalizer(work: Workspace) -> float:
    """Return the sum that turns ``curvature * denominator`` into probabilities."""
    p = len(work.gradient)
    return work.gram[p, p]


@inlined
def accumulate(work: Workspace, weights: np.ndarray, end: int) -> None:
    """Sum the points in one pass: their weighted mean is the `gradient`."""
    p, width = work.points.shape
    gram(carve(work.points, 0, (p + 1, width))[0], weights, end, work.gram)  # with `denominator`
    inverse = 1.0 / normalizer(work)
    for k in range(p):
        work.gradient[k] = work.gram[p, k] * inverse
        work.squares[k] = work.gram[k, k] * inverse


@inlined
def factorize(work: Workspace, group: Group, weights: np.ndarray, normal_share: float) -> bool:
    """Factor the Hessian, and tell whether it is well conditioned.

    It is the points' second moment under EL. Under tilting it is their covariance,
    plus the normal part's share of Σ.
    """
    centered = group.form != Form.EMPIRICAL
    inverse = 1.0 / normalizer(work)
    for j in range(len(work.factor)):
        mean = work.gradient[j] if centered else 0.0
        for k in range(j + 1):
            entry = work.gram[j, k] * inverse - mean * work.gradient[k]
            if normal_share > 0.0:
                entry += normal_share * work.sigma[j, k]
            work.factor[j, k] = entry
    if cholesky(work.factor, work.squares):
        return True
    _factorize_from_points(work, weights, group.end, centered, normal_share)
    return False


@compiled
def _factorize_from_points(
    work: Workspace, weights: np.ndarray, end: int, centered: bool, normal_share: float
) -> None:
    p = len(work.factor)
    inverse = 1.0 / normalizer(work)
    for k in range(p):
        line, mean, rest = work.points[k], 0.0, fill(0.0)
        if centered:
            # A second pass removes the mean's rounding error, which would pass for spread.
            mean = work.gradient[k]
            for i in range(0, end, WIDTH):
                rest += load(weights, i) * (load(line, i) - mean)
        correction = total(rest) * inverse
        for i in range(0, end, WIDTH):
            deviation = load(line, i) - mean - correction
            store(work.stack[k], i, sqrt(load(weights, i) * inverse) * deviation)
        for j in range(padded(p)):
            present = normal_share > 0.0 and j <= k
            work.stack[k, end + j] = math.sqrt(normal_share) * work.root[k, j] if present else 0.0
    gram_schmidt(work.stack, end + padded(p), work.factor)
