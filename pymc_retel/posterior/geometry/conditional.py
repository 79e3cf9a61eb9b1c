"""Write a regression's coefficients around their normal approximation given the hyperparameters.

Under a hierarchical prior, as on a Gaussian process's basis, the data fix combinations of the
coefficients that move with the hyperparameters. NUTS can only creep along such a curved ridge.
Here each coefficient is its conditional mean plus an offset in conditional standard deviations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.replace import vectorize_graph

from ...calibration.matrices import positive_part
from ...data.graphs import interpret, replaced
from ...ops.arrays import Array
from ..density import Density
from .approximation import Geometry

_MOST_COEFFICIENTS = 150  # each gradient takes a Cholesky factor of that size
_STIFF = 100  # the ratio of the ridge's length to its width from which that repays compiling
_DIFFERENCE = 1e-3  # of a standard deviation


@dataclass(frozen=True, eq=False)
class ConditionalMap:
    """The map to x from w, in which the free entries are offsets and the others are x's own."""

    w: Variable
    x: Variable
    log_jacobian: Variable

    def __call__(self, w: Array) -> Array:
        """Return x."""
        return (
            replaced([self.x], {self.w: w})[0]
            if isinstance(w, Variable)
            else self._on_numbers(w)[0]
        )

    @cached_property
    def _on_numbers(self) -> Callable[[np.ndarray], list[np.ndarray]]:
        return interpret([self.w], [self.x])


def find_conditional(density: Density, geometry: Geometry) -> ConditionalMap | None:
    """Return the map if one likelihood without groups makes a ridge that scales cannot undo."""
    if len(density.nodes) != 1:
        return None
    (node,) = density.nodes
    if node.record.pilot is None or node.labels is not None:
        return None
    free = np.flatnonzero(geometry.free)
    if geometry.determined[free].all() or len(free) > _MOST_COEFFICIENTS:
        return None
    precision_root = np.linalg.inv(geometry.factor[free])
    sds = 1 / np.linalg.norm(precision_root, axis=0)
    if np.linalg.cond(precision_root * sds) < _STIFF:
        return None

    # The moments in standard errors, and their slopes, as functions of the hyperparameters.
    mode = geometry.mode
    w = pt.vector(shape=mode.shape, dtype="float64")
    offsets = pt.vector(shape=free.shape, dtype="float64")
    at_mode = w[free].set(mode[free])
    x = w[free].set(mode[free] + sds * offsets)
    (distance,) = density.in_terms_of(x, density.by_values([node.distance]), [w, offsets])
    steps = np.vstack([np.zeros(len(free)), np.eye(len(free))])
    distances = vectorize_graph(distance, {offsets: pt.constant(steps)})
    slopes = distances[1:] - distances[0]

    # The prior's slope and curvature are held at the mode.
    gradient = density.rest(mode)[1]
    moved = mode + _DIFFERENCE * (np.eye(len(mode))[free] * sds[:, None])
    curvature = np.array([gradient - density.rest(x)[1] for x in moved])[:, free] * sds
    prior_precision = positive_part((curvature + curvature.T) / (2 * _DIFFERENCE))

    root = pt.linalg.cholesky(prior_precision + slopes @ slopes.T)
    score = sds * gradient[free] - slopes @ distances[0]
    center = pt.linalg.solve_triangular(root, score, lower=True)
    step = pt.linalg.solve_triangular(root.T, center + w[free], lower=False)
    return ConditionalMap(w, at_mode[free].inc(sds * step), -pt.log(pt.diag(root)).sum())
