"""The likelihood of a formula without pooled effects: one regression."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from ..calibration.absorption import NOTHING_ABSORBED
from ..calibration.freedom import how_informed
from ..calibration.leverage import derivatives_at
from ..calibration.roots import find_root
from ..calibration.tails import saturates
from .instruments import first_stage
from .method import Method
from .predictor import Predictor
from .quantiles import as_quantile
from .regression import MomentRegression
from .weak_terms import refuse_separation, warn_of_few_units


class SingleLevel:
    """Fixed and absorbed effects, in the moments of one `MomentRegression`."""

    has_estimate = True

    def __init__(
        self,
        predictor: Predictor,
        method: Method,
        quantile: float | None,
        bandwidth: float | None,
        response: str,
    ) -> None:
        covariates = predictor.covariates
        instruments = predictor.instruments
        assert covariates is not None
        assert instruments is not None
        self._instrument_names = instruments.names
        Z = instruments.values
        if method.has_units:
            Z = Z * instruments.spread + instruments.center
        regression = MomentRegression(
            y=predictor.y,
            covariates=covariates.values,
            instruments=Z,
            family=predictor.family,
            method=method,
            start=predictor.level * (np.array(covariates.names) == "Intercept"),
            offset=predictor.offset,
            weights=predictor.trials,
            absorbed=predictor.absorbed.absorption if predictor.absorbed else NOTHING_ABSORBED,
        )
        if quantile is not None:
            regression = as_quantile(
                regression, quantile, bandwidth, covariates.intercept, response
            )
        if method.design and method.calibrated:
            regression = _with_tuned_design(regression)
        refuse_separation(regression, covariates.names, response)
        regression.search.require(covariates.names)
        self.regression = regression
        self.method = regression.method
        self._covariates = covariates
        warn_of_few_units(regression, covariates.names)
        self.first_stage = first_stage(regression.conditions, covariates, instruments)

    @cached_property
    def freedom(self) -> np.ndarray:
        """The effective degrees of freedom of each coefficient's variance."""
        conditions = self.regression.conditions
        root = self.regression.root
        derivatives = derivatives_at(conditions, root.local)
        contrasts = self._covariates.to_original @ root.local.basis
        bounded = saturates(conditions, root)
        cov = np.eye(root.local.rank)
        return how_informed(conditions, root.local, derivatives, contrasts, cov, bounded).nu

    def add_nodes(self, b: TensorVariable) -> None:
        """Add the likelihood to the enclosing model."""
        self.regression.add_node("fit", b)

    def log_likelihood(self, b: np.ndarray, effects: object) -> np.ndarray:
        """Evaluate it at (..., k) scaled coefficients."""
        if effects is not None:
            raise ValueError("Give `intercepts` only if the model has pooled effects.")
        return self.regression.log_likelihood(b.reshape(-1, b.shape[-1])).reshape(b.shape[:-1])

    def describe(self) -> dict[str, Any]:
        """Return its lines of the printed model."""
        family = self.regression.family
        strengths = [f"F = {value:.1f} for {name}" for name, value in self.first_stage.items()]
        return {
            "Family": f"{family.name}, {family.link.name} link",
            "Likelihood": self.regression.method.describe(),
            "Moments": f"{family.equation}, times each of {', '.join(self._instrument_names)}",
            "First stage": ", ".join(strengths),
        }


def _with_tuned_design(regression: MomentRegression) -> MomentRegression:
    """Let the design choose its defaults from the moments at the estimate without it."""

    def moments() -> np.ndarray:
        independent = replace(regression, method=replace(regression.method, design=None))
        root = find_root(independent.conditions, regression.start)
        return independent.conditions.observations(independent.conditions(root.params))[0]

    assert regression.method.design is not None
    design = regression.method.design.tuned(moments)
    if design is regression.method.design:
        return regression
    return replace(regression, method=replace(regression.method, design=design))
