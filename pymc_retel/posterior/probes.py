"""Look at a likelihood between and beyond the posterior draws."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy.special import softmax

from .nodes import Evaluator, Point

_RAYS = 24
_RADII = 2.0 ** np.arange(-6, 20.1, 0.25)


def _along(start: Point, end: Point, moving: Sequence[bool], t: float) -> Point:
    return [
        np.asarray(a + t * (b - a), a.dtype) if moves else a
        for a, b, moves in zip(start, end, moving, strict=True)
    ]


def _moving(evaluate: Evaluator) -> list[bool]:
    """Flag the continuous variables that the moments use directly."""
    variables = evaluate.model.free_RVs
    used = set(ancestors([evaluate.node.problem.rows], blockers=variables))
    return [x in used and x.dtype.startswith("float") for x in variables]


def _spaced(points: Sequence[Point]) -> list[Point]:
    return [points[k] for k in np.linspace(0, len(points) - 1, _RAYS).astype(int)]


def stepped_columns(evaluate: Evaluator, points: Sequence[Point]) -> np.ndarray:
    """Flag the moments that differ between draws, but not over a tiny part of the way."""
    moving, ends = _moving(evaluate), _spaced(points)
    tiny = 1e-3 if any(x.dtype == "float32" for x in points[0]) else 1e-7
    differs, stands_still = 0, 0
    for start, end in pairwise(ends):
        here, near, far = (evaluate(_along(start, end, moving, t))[1][0] for t in (0, tiny, 1))
        changed = (here != far).any(axis=(0, 1))
        differs += changed
        stands_still += changed & (here == near).all(axis=(0, 1))
    return np.asarray(stands_still > differs / 2)


def flat_share(evaluate: Evaluator, points: Sequence[Point], log_ratios: np.ndarray) -> float:
    """Estimate how much of the posterior lies where the likelihood has levelled off.

    The posterior is integrated along rays from the best draw through others, so the
    estimate also counts mass that the sampler never reached.
    """
    moving = _moving(evaluate)
    center = points[int(log_ratios.reshape(len(points), -1).sum(axis=1).argmax())]
    dimension = sum(x.size for x, moves in zip(center, moving, strict=True) if moves)
    shares = np.zeros(log_ratios[0].size)
    for end in _spaced(points):
        ray = [_along(center, end, moving, radius) for radius in _RADII]
        peak, far, farthest = (evaluate(x)[0].ravel() for x in (center, ray[-5], ray[-1]))
        with np.errstate(invalid="ignore"):  # -inf less -inf
            depth = peak - farthest
            levels_off = (abs(far - farthest) < 0.01 * depth) & (depth > 0.1)
        if not levels_off.any():
            continue
        values = np.array([evaluate(x)[0].ravel() for x in ray])[:, levels_off]
        density = np.nan_to_num([evaluate.log_density(x) for x in ray], nan=-np.inf)
        # Flat: within a fifth of the whole drop of its limit, or beyond the limit.
        flat = values < (farthest + 0.2 * np.where(levels_off, depth, 0))[levels_off]
        shares[levels_off] += softmax(density + dimension * np.log(_RADII)) @ flat / _RAYS
    return float(shares.max())
