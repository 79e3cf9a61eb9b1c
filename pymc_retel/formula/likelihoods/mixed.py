"""Join a formula's pooled terms to their likelihood."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from ...data.inputs import as_array
from ..groups import indicators
from ..predictor import Evidence, Predictor
from .cell_means import CellMeans
from .choice import has_one_intercept, pooled_likelihood
from .method import Method
from .regression import MomentRegression
from .working_model import score_and_information


class MixedLikelihood:
    """Fixed and pooled effects. `prior` has the scaled coefficients' default means and sds."""

    def __init__(
        self, predictor: Predictor, method: Method, prior: tuple[np.ndarray, np.ndarray]
    ) -> None:
        coarse_first = sorted(predictor.pooled, key=lambda term: len(term.groups))
        predictor = replace(predictor, pooled=tuple(coarse_first))
        self.terms = predictor.pooled
        self.first_stage = pd.Series(dtype=float, name="F")
        self.method = method
        self._family = predictor.family

        self.rows = pooled_likelihood(predictor, method, prior)
        self.pilot = self.rows.pilot
        has_cells = isinstance(self.rows, CellMeans)
        self.has_estimate = has_cells and has_one_intercept(predictor) and predictor.X.shape[1] > 0
        for term, positions in zip(self.terms, self._positions, strict=True):
            term.learn_prior([self._evidence(k) for k in positions])

    @property
    def regression(self) -> MomentRegression:
        """The regression that is left when the effects are integrated out."""
        if not self.has_estimate:
            raise ValueError(
                "`estimate` can integrate out only one (1 | group) in a linear model. For other "
                "pooled effects, use `fit` and `summary`. For robust errors without priors, drop "
                "the pooled terms and pass `design=pr.design.Clusters(group)`."
            )
        assert isinstance(self.rows, CellMeans)
        return self.rows.marginal

    def add_nodes(self, b: TensorVariable) -> None:
        """Add the terms' variables and the likelihoods to the enclosing model."""
        working_model = self.rows.working_model
        effects: list[TensorVariable] = []
        for term in self.terms:
            given = partial(score_and_information, working_model, self.pilot, b, effects)
            effects = [*effects, *term.add_variables(given)]
        if self.rows.within:
            self.rows.within.add_node(b)
        self.rows.add_node(working_model.predictor(b, effects))

    def initial_values(self) -> dict[str, np.ndarray]:
        """Start the pooled effects and their sds at the pilot."""
        values: dict[str, np.ndarray] = {}
        for term, positions in zip(self.terms, self._positions, strict=True):
            values |= term.initial_values(self.pilot.sds[positions])
        return values

    def log_likelihood(self, b: np.ndarray, effects: Any) -> np.ndarray:
        """Add up both nodes at (..., k) scaled coefficients and (..., G) effects, by name."""
        names = [name for term in self.terms for name in term.names]
        if effects is not None and not isinstance(effects, Mapping):
            effects = {names[0]: effects}
        if any(name not in (effects or {}) for name in names):
            raise ValueError(f"`intercepts` must give the pooled effects: {', '.join(names)}.")

        batch = b.shape[:-1]
        centered: list[np.ndarray] = []
        for term in self.terms:
            shape = (*batch, len(term.groups))
            original = [np.broadcast_to(as_array(x, effects[x]), shape) for x in term.names]
            flat = np.reshape(original, (len(original), -1, shape[-1]))
            centered.extend(np.tensordot(np.linalg.inv(term.to_original), flat, 1))
        b = b.reshape(math.prod(batch), b.shape[-1])
        eta = self.rows.working_model.predictor(b, centered)
        value = self.rows.log_likelihood(eta)
        if self.rows.within:
            value += self.rows.within.log_likelihood(b)
        return value.reshape(batch)

    def describe(self) -> dict[str, Any]:
        """Return its lines of the printed model."""
        return {
            "Family": f"{self._family.name}, {self._family.link.name} link",
            "Likelihood": self.rows.describe(),
            "Moments": f"{self._family.equation} has mean zero, given the terms and the groups",
        }

    @property
    def _positions(self) -> list[np.ndarray]:
        """Where each term's columns stand among those of all the terms."""
        ends = np.cumsum([len(term.names) for term in self.terms])
        return np.split(np.arange(ends[-1]), ends[:-1])

    def _evidence(self, k: int) -> Evidence:
        """Return the likelihood of column k's effects, with all the others at the pilot."""
        pilot = self.pilot
        working_model = self.rows.working_model
        column = working_model.columns[k]
        in_groups = indicators(column.codes, column.n_groups)

        def log_likelihood(grid: np.ndarray) -> np.ndarray:
            points = [[*pilot.effects[:k], u, *pilot.effects[k + 1 :]] for u in grid]
            etas = (working_model.predictor(pilot.b, effects) for effects in points)
            return np.array([self.rows.by_row(eta[None])[0] @ in_groups for eta in etas])

        information = (working_model.weights * column.values**2) @ in_groups
        return Evidence(log_likelihood, pilot.effects[k], information, pilot.sds[k])
