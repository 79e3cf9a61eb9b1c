"""What every likelihood of pooled effects offers: its nodes, and a rough view of each effect.

That view comes from a weighted linear model that is close to the likelihood. A prior uses it to
write its effects in good coordinates, which changes no posterior, and to estimate their tails.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.linalg import splu

from ..data.groups import is_nested
from ..likelihoods.base import Dims
from ..likelihoods.components import Method
from ..ops.arrays import Array, indicator_matrix, namespace
from .cells import Within
from .pilot import MixedFit
from .response import EffectColumn


class WorkingModel(NamedTuple):
    """A weighted linear model that is close to the likelihood: response ≈ Xb + Σ Zu."""

    response: np.ndarray
    weights: np.ndarray
    X: np.ndarray
    columns: Sequence[EffectColumn]

    def predictor(self, b: Array, effects: Sequence[Array]) -> Array:
        """Return Xb + Σ Zu, for (..., k) coefficients and (..., G) effects."""
        eta = namespace(b).dot(b, self.X.T) if self.X.size else np.zeros(len(self.X))
        for column, effect in zip(self.columns, effects, strict=True):
            one_row_each = np.array_equal(column.codes, np.arange(len(self.X)))
            eta = eta + column.values * (effect if one_row_each else effect[..., column.codes])
        return eta


class Evidence(NamedTuple):
    """What the data say about one column's effects, with all the others at the pilot."""

    log_likelihood: Callable[[np.ndarray], np.ndarray]  # of each group, at (K, G) effects
    effects: np.ndarray  # (G,): the pilot's
    information: np.ndarray  # (G,)
    sd: float


class PooledLikelihood:
    """Base class. The node `within` may inform the slopes, and the node `fit` has the rest."""

    method: Method
    pilot: MixedFit
    working_model: WorkingModel
    within: Within | None = None

    def describe(self) -> str:
        """Name the likelihood."""
        raise NotImplementedError

    def by_row(self, eta: np.ndarray) -> np.ndarray:
        """Return each row's log likelihood, as if it stood alone, at the working model's η."""
        raise NotImplementedError

    def _fit_at(self, eta: np.ndarray) -> np.ndarray:
        """Evaluate the node `fit` at the working model's (m, rows) predictor."""
        raise NotImplementedError

    def _add_fit(self, eta: TensorVariable, tau: TensorVariable | None, dims: Dims) -> None:
        raise NotImplementedError

    def add_nodes(
        self,
        b: TensorVariable,
        effects: Sequence[TensorVariable],
        *,
        tau: TensorVariable | None = None,
        dims: Dims = None,
    ) -> None:
        """Add the likelihood to the enclosing model. `dims` names the cells, if `fit` has any."""
        if self.within:
            self.within.regression.component.add_node(
                "within", self.within.combinations @ b, tau=tau
            )
        self._add_fit(self.working_model.predictor(b, effects), tau, dims)

    def log_likelihood(self, b: np.ndarray, effects: Sequence[np.ndarray]) -> np.ndarray:
        """Add up both nodes at (m, k) coefficients, and each column's (m, G) effects."""
        value = self._fit_at(self.working_model.predictor(b, effects))
        return value + self.within.log_likelihood(b) if self.within else value

    def evidence(self, k: int) -> Evidence:
        """Return the likelihood of column k's effects, with all the others at the pilot."""
        pilot, model = self.pilot, self.working_model
        column = model.columns[k]
        in_groups = indicator_matrix(column.codes, len(column.groups))

        def log_likelihood(grid: np.ndarray) -> np.ndarray:
            points = [[*pilot.effects[:k], u, *pilot.effects[k + 1 :]] for u in grid]
            etas = (model.predictor(pilot.b, effects) for effects in points)
            return np.array([self.by_row(eta[None])[0] @ in_groups for eta in etas])

        information = (model.weights * column.values**2) @ in_groups
        return Evidence(log_likelihood, pilot.effects[k], information, pilot.sds[k])

    def score_and_information(
        self,
        b: TensorVariable,
        of_other_terms: list[TensorVariable],
        of_this_term: list[TensorVariable],
    ) -> tuple[TensorVariable, np.ndarray]:
        """Return each group's score at zero for the next column's effect, and its information.

        The earlier effects are given. Later ones are integrated out if they are nested in this
        one's groups, and otherwise held at the pilot.
        """
        model, pilot = self.working_model, self.pilot
        earlier = [*of_other_terms, *of_this_term]
        k = len(earlier)
        column = model.columns[k]
        later = range(k + 1, len(model.columns))
        nested = [j for j in later if is_nested(model.columns[j].codes, column.codes)]
        response = model.response.copy()
        for j in set(later) - set(nested):
            response -= model.columns[j].matrix @ pilot.effects[j]

        instrument = column.values - _explained(column.values, model, pilot, nested)
        summer = indicator_matrix(column.codes, len(column.groups), model.weights * instrument).T
        score = pt.as_tensor(summer @ response)
        if model.X.size:
            score = score - pt.dot(summer @ model.X, b)
        for other, effect in zip(model.columns, earlier, strict=False):
            overlap = (summer @ other.matrix).tocoo()
            score = score[overlap.row].inc(-overlap.data * effect[overlap.col])
        return score, np.maximum(summer @ column.values, 0.0)


def _explained(
    values: np.ndarray, model: WorkingModel, pilot: MixedFit, chosen: list[int]
) -> np.ndarray | float:
    """Return the part of a column that the chosen columns' pooled effects could stand in for."""
    if not chosen:
        return 0.0
    blocks = [pilot.sds[j] * model.columns[j].matrix for j in reversed(chosen)]
    Z = sparse.hstack(blocks, format="csr")
    precision = Z.T @ (sparse.diags_array(model.weights) @ Z) + sparse.eye_array(Z.shape[1])
    factor = splu(precision.tocsc(), "NATURAL", diag_pivot_thresh=0)
    return Z @ factor.solve(Z.T @ (model.weights * values))
