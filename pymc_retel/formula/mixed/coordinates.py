"""Write each pooled effect around its rough conditional posterior.

This is for the sampler, and changes no prior. An effect is center + width × offset, where the
centre and the width follow the coefficients, the sds and the coarser effects. NUTS then meets no
funnel, whether a group's data say much or little.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.linalg import splu

from ...data.groups import is_nested
from ...data.labels import storable
from ...ops.arrays import Array, namespace
from ...posterior.naming import label
from ..groups import indicators
from .pilot import Pilot
from .varying import Column, Varying


class Linearized(NamedTuple):
    """A weighted linear model that is close to the likelihood: response ≈ Xb + Σ Zu."""

    response: np.ndarray
    weights: np.ndarray
    X: np.ndarray
    columns: list[Column]

    def predictor(self, b: Array, effects: Sequence[Array]) -> Array:
        """Return Xb + Σ Zu, for (..., k) coefficients and (..., G) effects."""
        eta = namespace(b).dot(b, self.X.T)
        for column, effect in zip(self.columns, effects, strict=True):
            one_row_each = np.array_equal(column.codes, np.arange(len(self.X)))
            eta = eta + column.values * (effect if one_row_each else effect[..., column.codes])
        return eta


def add_effects(
    terms: Sequence[Varying], model: Linearized, pilot: Pilot, b: TensorVariable
) -> list[TensorVariable]:
    """Add the terms, which run from coarse to fine. Return the effects of their centred columns."""
    effects: list[TensorVariable] = []
    for varying in terms:
        pm.modelcontext(None).add_coord(varying.dimension, storable(varying.groups.labels))
        factor = varying.add_hyperparameters()
        standardized: list[TensorVariable] = []
        for name, shape, (*loadings, sd) in zip(varying.names, varying.shapes, factor, strict=True):
            prior_mean = sum(x * e for x, e in zip(loadings, standardized, strict=True))
            information, score = _evidence(model, pilot, b, effects)
            shrinkage = 1 / (1 + sd**2 * information)
            width = sd * pt.sqrt(shrinkage)
            center = prior_mean + width**2 * (score - information * prior_mean)

            mean = (prior_mean - center) / width
            offset = shape.add(f"{name}_offset", mean, sd / width, varying.dimension)
            effects.append(center + width * label(offset, f"{name}[{{}}]"))
            standardized.append((effects[-1] - prior_mean) / sd)
        varying.add_effects(effects[-len(factor) :])
    return effects


def _evidence(
    model: Linearized, pilot: Pilot, b: TensorVariable, earlier: list[TensorVariable]
) -> tuple[np.ndarray, TensorVariable]:
    """Return each group's information on the next column's effect, and its score at zero.

    The earlier effects are given. Later ones are integrated out if they are nested in this one's
    groups, and otherwise held at the pilot.
    """
    k = len(earlier)
    column = model.columns[k]
    later = range(k + 1, len(model.columns))
    nested = [j for j in later if is_nested(model.columns[j].codes, column.codes)]
    response = model.response.copy()
    for j in set(later) - set(nested):
        response -= indicators(*model.columns[j]) @ pilot.effects[j]

    instrument = column.values - _explained(column.values, model, pilot, nested)
    summer = indicators(column.codes, column.n_groups, model.weights * instrument).T
    score = summer @ response - pt.dot(summer @ model.X, b)
    for other, effect in zip(model.columns, earlier, strict=False):
        overlap = (summer @ indicators(*other)).tocoo()
        score = score[overlap.row].inc(-overlap.data * effect[overlap.col])
    return np.maximum(summer @ column.values, 0.0), score


def _explained(
    values: np.ndarray, model: Linearized, pilot: Pilot, chosen: list[int]
) -> np.ndarray | float:
    """Return the part of a column that the chosen columns' pooled effects could stand in for."""
    if not chosen:
        return 0.0
    blocks = [pilot.sds[j] * indicators(*model.columns[j]) for j in reversed(chosen)]
    Z = sparse.hstack(blocks, format="csr")
    precision = Z.T @ (sparse.diags_array(model.weights) @ Z) + sparse.eye_array(Z.shape[1])
    factor = splu(precision.tocsc(), "NATURAL", diag_pivot_thresh=0)
    return Z @ factor.solve(Z.T @ (model.weights * values))
