"""Where the posterior lies and what shape it has, by a normal approximation.

Each likelihood is replaced by GMM's quadratic form in the sums of its moments, which has
no plateau and no hull. Gauss–Newton then finds the mode with the priors included.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..calibration.conditions import Conditions
from ..calibration.differences import Weighting
from ..calibration.roots import Root, find_root
from .density import Density
from .nodes import Node

_LARGEST = 1500  # dimensions; beyond that, dense matrices cost more than tuning does
_STEP = 1e-3  # of a difference, in standard deviations


class Quadratic(NamedTuple):
    """A node's stand-in: -½ |residual(x)|²."""

    conditions: Conditions
    positions: np.ndarray  # of its parameters in x
    weighting: Weighting
    root: Root | None

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return the moments' sums in standard units."""
        with np.errstate(all="ignore"):
            return self.weighting(self.conditions.sums(self.conditions(x[self.positions])))


class _Newton(NamedTuple):
    x: np.ndarray
    factor: np.ndarray  # F, with covariance FF'
    information: list[np.ndarray]  # each node's share of the precision, in F's coordinates
    converged: bool


@dataclass(frozen=True)
class Geometry:
    """The approximation. Hyperparameters are held, since a joint mode collapses variances."""

    mode: np.ndarray
    solution: np.ndarray  # of the moment conditions alone
    factor: np.ndarray  # (K, K), with covariance factor @ factor.T
    determined: np.ndarray  # flags the entries of x that the moments pin down
    complete: bool  # whether those are all that the moments use, and there is no hierarchy
    quadratics: dict[Node, Quadratic]
    information: dict[Node, np.ndarray]


@np.errstate(all="ignore")  # trial points can be wild
def find_geometry(density: Density) -> Geometry | None:
    """Approximate the posterior, unless it is too large or undefined at the initial point."""
    x, held = density.start.copy(), density.hyperparameters
    if not 0 < len(x) <= _LARGEST:
        return None
    quadratics, scales = {}, np.ones(len(x))
    used, determined = np.zeros((2, len(x)), bool)
    for node in density.nodes:
        if (found := density.conditions(node)) is None:
            continue
        (conditions, positions), calibration, root = found, node.record.calibration, None
        used[positions] = True
        if not calibration or calibration.root or held.any():
            if not np.isfinite(conditions(start := _moderate(conditions, x[positions]))).all():
                continue
            root = find_root(conditions, start)
            if not root.failure:
                x[positions] = root.params
                scales[positions] = np.minimum(
                    abs(root.local.axes) / root.local.fraction / root.count**0.5, 1e30
                )
                determined[positions] |= ~root.unidentified()
            elif not calibration:
                continue
        weighting = calibration.weighting if calibration else root.local.weighting  # type: ignore[union-attr]
        quadratics[node] = Quadratic(
            conditions, positions, weighting, root if root and not root.failure else None
        )
    solution, stand_ins = x.copy(), list(quadratics.values())
    # Where the moments leave θ free, their solution can be one that the priors rule out.
    strayed = not determined[used].all() and _height(density, stand_ins, x) < _height(
        density, stand_ins, density.start
    )
    if strayed or not np.isfinite(density.rest(x)[1]).all():
        x = density.start
    if not quadratics or not np.isfinite(density.rest(x)[1]).all():
        return None

    factor = np.diag(np.where(determined, scales, np.minimum(scales, 1.0)))
    upper = _newton(density, [], x, factor[:, held], moves=bool(determined[used].all()))
    lower = _newton(density, stand_ins, upper.x, factor[:, ~held])
    factor[:, held], factor[:, ~held] = upper.factor, lower.factor
    for j in np.flatnonzero(held):  # a flat prior has no curvature where its children are at rest
        fall = density.rest(lower.x)[0] - min(
            density.rest(lower.x + s * factor[:, j])[0] for s in (-1, 1)
        )
        factor[:, j] /= 1.0 if fall < 100 else max(1.0, np.linalg.norm(factor[:, j]))
    information = {}
    for node, share in zip(quadratics, lower.information, strict=True):
        information[node] = np.zeros_like(factor)
        information[node][np.ix_(~held, ~held)] = share
    complete = (
        lower.converged and determined[used].all() and not (held.any() and determined.sum() > 1)
    )
    return Geometry(lower.x, solution, factor, determined, bool(complete), quadratics, information)


def _moderate(conditions: Conditions, start: np.ndarray) -> np.ndarray:
    """Move off an initial point at which the moments are undefined, if a nearby one will do."""
    for shift in 0.0, 0.1, -0.1:
        if np.isfinite(conditions(start + shift)).all():
            return start + shift
    return start


def _height(density: Density, stand_ins: list[Quadratic], x: np.ndarray) -> float:
    return density.rest(x)[0] - sum(np.sum(one.residual(x) ** 2) for one in stand_ins) / 2


def _newton(
    density: Density,
    stand_ins: list[Quadratic],
    x: np.ndarray,
    factor: np.ndarray,
    moves: bool = True,
) -> _Newton:
    """Climb along the columns of `factor`, and rescale them until they whiten the curvature."""
    height = partial(_height, density, stand_ins)
    information: list[np.ndarray] = []
    for _ in range(40 if factor.size else 0):
        gradient, residuals = density.rest(x)[1], [one.residual(x) for one in stand_ins]
        moved = x + _STEP * factor.T
        bend = (
            np.nan_to_num([gradient - density.rest(y)[1] for y in moved], posinf=0, neginf=0)
            @ factor
            / _STEP
        )
        slopes = [
            np.nan_to_num([one.residual(y) - now for y in moved], posinf=0, neginf=0) / _STEP
            for one, now in zip(stand_ins, residuals, strict=True)
        ]
        values, vectors = np.linalg.eigh((bend + bend.T) / 2)
        precision = sum((s @ s.T for s in slopes), vectors * np.maximum(values, 0) @ vectors.T)
        values, vectors = np.linalg.eigh(precision)
        values = np.maximum(values, max(1e-4, 1e-14 * values.max()))
        turn = vectors / np.sqrt(values)
        pull = (
            gradient @ factor - sum(s @ now for s, now in zip(slopes, residuals, strict=True))
        ) @ turn
        factor, information = factor @ turn, [turn.T @ s @ s.T @ turn for s in slopes]
        here, length = height(x), float(moves)
        while length > 1e-12 and not height(x + length * factor @ pull) >= here:
            length /= 2
        x = x + (length > 1e-12) * length * factor @ pull
        distance = np.linalg.norm(pull) / max(1.0, np.sqrt(len(pull)) / 4)
        # Within these limits the differences were of a usable size, so the factor is right.
        if length * distance < 0.3 and values.max() < 1e4 and values.min() > 1e-3:
            return _Newton(x, factor, information, not moves or distance < 1)
        if abs(factor).max() > 1e12 * (1 + abs(x).max()):  # nothing bounds some direction
            break
    return _Newton(x, factor, information, not factor.size)
