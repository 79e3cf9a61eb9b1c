"""A weighted linear model that is close to the likelihood, and what it says of each pooled effect.

The terms use that to write their effects in good coordinates. It changes no posterior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.linalg import splu

from ...data.groups import is_nested
from ...ops.arrays import Array, namespace
from ..groups import indicators
from ..predictor import Column
from .pilot import Pilot


class WorkingModel(NamedTuple):
    """A weighted linear model that is close to the likelihood: response ≈ Xb + Σ Zu."""

    response: np.ndarray
    weights: np.ndarray
    X: np.ndarray
    columns: list[Column]

    def predictor(self, b: Array, effects: Sequence[Array]) -> Array:
        """Return Xb + Σ Zu, for (..., k) coefficients and (..., G) effects."""
        eta = namespace(b).dot(b, self.X.T) if self.X.size else np.zeros(len(self.X))
        for column, effect in zip(self.columns, effects, strict=True):
            one_row_each = np.array_equal(column.codes, np.arange(len(self.X)))
            eta = eta + column.values * (effect if one_row_each else effect[..., column.codes])
        return eta


def score_and_information(
    model: WorkingModel,
    pilot: Pilot,
    b: TensorVariable,
    of_other_terms: list[TensorVariable],
    of_this_term: list[TensorVariable],
) -> tuple[TensorVariable, np.ndarray]:
    """Return each group's score at zero for the next column's effect, and its information.

    The earlier effects are given. Later ones are integrated out if they are nested in this one's
    groups, and otherwise held at the pilot.
    """
    earlier = [*of_other_terms, *of_this_term]
    k = len(earlier)
    column = model.columns[k]
    later = range(k + 1, len(model.columns))
    nested = [j for j in later if is_nested(model.columns[j].codes, column.codes)]
    response = model.response.copy()
    for j in set(later) - set(nested):
        response -= indicators(*model.columns[j]) @ pilot.effects[j]

    instrument = column.values - _explained(column.values, model, pilot, nested)
    summer = indicators(column.codes, column.n_groups, model.weights * instrument).T
    score = pt.as_tensor(summer @ response)
    if model.X.size:
        score = score - pt.dot(summer @ model.X, b)
    for other, effect in zip(model.columns, earlier, strict=False):
        overlap = (summer @ indicators(*other)).tocoo()
        score = score[overlap.row].inc(-overlap.data * effect[overlap.col])
    return score, np.maximum(summer @ column.values, 0.0)


def _explained(
    values: np.ndarray, model: WorkingModel, pilot: Pilot, chosen: list[int]
) -> np.ndarray | float:
    """Return the part of a column that the chosen columns' pooled effects could stand in for."""
    if not chosen:
        return 0.0
    blocks = [pilot.sds[j] * indicators(*model.columns[j]) for j in reversed(chosen)]
    Z = sparse.hstack(blocks, format="csr")
    precision = Z.T @ (sparse.diags_array(model.weights) @ Z) + sparse.eye_array(Z.shape[1])
    factor = splu(precision.tocsc(), "NATURAL", diag_pivot_thresh=0)
    return Z @ factor.solve(Z.T @ (model.weights * values))
