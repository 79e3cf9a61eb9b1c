"""The likelihood of a formula with pooled effects: which of the two forms it takes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from ...data.designs import Clusters, Design, Survey
from ...data.inputs import as_array
from ...likelihoods.retel import RETEL
from ..frame import Rows
from ..groups import Groups, indicators
from ..method import Method
from ..predictor import Predictor
from ..regression import MomentRegression
from .cells import Cells
from .coordinates import add_effects
from .means import CellMeans
from .pilot import fit_pilot
from .quasi import QuasiRows
from .tails import Evidence, estimate_shape


class Multilevel:
    """Fixed and pooled effects. `prior` has the scaled coefficients' default means and sds."""

    def __init__(
        self, predictor: Predictor, rows: Rows, method: Method, prior: tuple[np.ndarray, np.ndarray]
    ) -> None:
        coarse_first = sorted(predictor.varying, key=lambda varying: len(varying.groups))
        predictor = replace(predictor, varying=tuple(coarse_first))
        self.terms = predictor.varying
        self.first_stage = pd.Series(dtype=float, name="F")
        self.method = method
        self._family = predictor.family

        cells = Cells(predictor, predictor.sampling_weights)
        intercepts_only = all(varying.terms == ["1"] for varying in self.terms)
        linear = predictor.family.link.name == "identity" and predictor.standard_errors is None
        self._one_intercept = linear and intercepts_only and len(self.terms) == 1
        if method.design and not (self._one_intercept and _is_one_way(method.design)):
            raise ValueError(
                f"The design {type(method.design).__name__} cannot be combined with these pooled "
                "effects. Only one-way Clusters and Survey can, with one (1 | group) in a "
                "linear model. Pool the clusters as one more grouping, and put what the weights "
                "depend on among the covariates."
            )

        self.likelihood: CellMeans | QuasiRows
        enough_rows = cells.freedom > 0 if self._one_intercept else cells.are_replicated
        if linear and intercepts_only and enough_rows:
            weights = predictor.sampling_weights / predictor.sampling_weights.mean()
            pilot = fit_pilot(predictor, predictor.family, weights, prior, known_dispersion=False)
            groups = self._groups_of(cells, rows)
            self.likelihood = CellMeans(predictor, groups, cells, method, pilot)
        else:
            _refuse_options(method)
            self.likelihood = QuasiRows(predictor, method, prior)
        self.pilot = self.likelihood.pilot
        for varying, positions in zip(self.terms, self._positions, strict=True):
            given = zip(varying.shapes, positions, strict=True)
            varying.shapes = [shape or estimate_shape(self._evidence(k)) for shape, k in given]

    @property
    def regression(self) -> MomentRegression:
        """The regression that is left when the effects are integrated out."""
        if not self.has_estimate:
            raise ValueError(
                "`estimate` can integrate out only one (1 | group) in a linear model. For other "
                "pooled effects, use `fit` and `summary`. For robust errors without priors, drop "
                "the pooled terms and pass `design=pr.design.Clusters(group)`."
            )
        assert isinstance(self.likelihood, CellMeans)
        return self.likelihood.marginal

    @property
    def has_estimate(self) -> bool:
        """Whether `regression` exists."""
        return self._one_intercept

    def add_nodes(self, b: TensorVariable) -> None:
        """Add the effects and the likelihoods to the enclosing model."""
        likelihood = self.likelihood
        linearized = likelihood.linearized
        effects = add_effects(self.terms, linearized, self.pilot, b)
        if likelihood.within:
            likelihood.within.add_node(b)
        likelihood.add_node(linearized.predictor(b, effects))

    def initial_values(self) -> dict[str, np.ndarray]:
        """Start the pooled effects and their sds at the pilot."""
        values: dict[str, np.ndarray] = {}
        for varying, positions in zip(self.terms, self._positions, strict=True):
            values |= varying.initial_values(self.pilot.sds[positions])
        return values

    def log_likelihood(self, b: np.ndarray, effects: Any) -> np.ndarray:
        """Add up both nodes at (..., k) scaled coefficients and (..., G) effects, by name."""
        names = [name for varying in self.terms for name in varying.names]
        if effects is not None and not isinstance(effects, Mapping):
            effects = {names[0]: effects}
        if any(name not in (effects or {}) for name in names):
            raise ValueError(f"`intercepts` must give the pooled effects: {', '.join(names)}.")

        batch = b.shape[:-1]
        centered: list[np.ndarray] = []
        for varying in self.terms:
            shape = (*batch, len(varying.groups))
            original = [np.broadcast_to(as_array(x, effects[x]), shape) for x in varying.names]
            flat = np.reshape(original, (len(original), -1, shape[-1]))
            centered.extend(np.tensordot(np.linalg.inv(varying.to_original), flat, 1))
        b = b.reshape(-1, b.shape[-1])
        value = self.likelihood.by_row(self.likelihood.linearized.predictor(b, centered)).sum(
            axis=1
        )
        if self.likelihood.within:
            value += self.likelihood.within.log_likelihood(b)
        return value.reshape(batch)

    def describe(self) -> dict[str, Any]:
        """Return its lines of the printed model."""
        return {
            "Family": f"{self._family.name}, {self._family.link.name} link",
            "Likelihood": self.likelihood.describe(),
            "Moments": f"{self._family.equation} has mean zero, given the terms and the groups",
        }

    @property
    def _positions(self) -> list[np.ndarray]:
        """Where each term's columns stand among those of all the terms."""
        ends = np.cumsum([len(varying.terms) for varying in self.terms])
        return np.split(np.arange(ends[-1]), ends[:-1])

    def _evidence(self, k: int) -> Evidence:
        """Return the likelihood of column k's effects, with all the others at the pilot."""
        pilot = self.pilot
        linearized = self.likelihood.linearized
        column = linearized.columns[k]
        in_groups = indicators(column.codes, column.n_groups)

        def log_likelihood(grid: np.ndarray) -> np.ndarray:
            points = [[*pilot.effects[:k], u, *pilot.effects[k + 1 :]] for u in grid]
            etas = (linearized.predictor(pilot.b, effects) for effects in points)
            return np.array([self.likelihood.by_row(eta[None])[0] @ in_groups for eta in etas])

        information = (linearized.weights * column.values**2) @ in_groups
        return Evidence(log_likelihood, pilot.effects[k], information, pilot.sds[k])

    def _groups_of(self, cells: Cells, rows: Rows) -> Groups:
        """Return the cells as groups. In a nested model, they are the finest grouping."""
        finest = self.terms[-1].groups
        if finest.is_nested_in(cells.codes):
            return finest
        name = " × ".join(varying.groups.name for varying in self.terms)
        factors = dict.fromkeys(code for varying in self.terms for code in varying.groups.factors)
        return Groups.of(name, list(factors), rows, finest.weights)


def _is_one_way(design: Design) -> bool:
    return isinstance(design, Survey) or (isinstance(design, Clusters) and design.second is None)


def _refuse_options(method: Method) -> None:
    chosen = [
        f"`{name}`" for name in method.options if name != "calibrate" or not method.calibrated
    ]
    if method.likelihood is not RETEL:
        chosen.insert(0, f"`likelihood=pr.{method.likelihood.__name__}`")
    if chosen:
        raise ValueError(
            f"{chosen[0]} cannot be combined with these pooled effects, which use a "
            "quasi-likelihood. It applies to pooled intercepts in a linear model with several "
            "rows in each group. Leave it out."
        )
