"""The likelihood of a formula without pooled effects: one regression."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from ...calibration.absorption import NOTHING_ABSORBED
from ...calibration.freedom import coefficient_df
from ...calibration.leverage import derivatives_at
from ...calibration.roots import find_root
from ...calibration.saturation import saturates
from ...data.checks import Counts
from ..predictor import Predictor
from .method import Method
from .quantiles import as_quantile
from .regression import MomentRegression
from .weak_terms import first_stage, refuse_separation, warn_of_few_units

_INDEPENDENT_TRIALS = "taken as independent, since the table has a term for each row"


class SingleLevelLikelihood:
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
        self.instrument_names = instruments.names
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
        if predictor.trials is not None and len(covariates.names) == predictor.counted.sum():
            regression = _trial_by_trial(regression, predictor.trials)
        if quantile is not None:
            regression = as_quantile(
                regression, quantile, bandwidth, covariates.intercept, response, predictor.counted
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
        return coefficient_df(conditions, root.local, derivatives, contrasts, cov, bounded).nu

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
            "Moments": f"{family.equation}, times each of {', '.join(self.instrument_names)}",
            "Trials": "" if self.regression.frequencies is None else _INDEPENDENT_TRIALS,
            "First stage": ", ".join(strengths),
        }


def _trial_by_trial(table: MomentRegression, trials: np.ndarray) -> MomentRegression:
    """Split each row into its successes and its failures. A saturated table has no residuals."""
    if table.method.design:
        raise ValueError(
            "The table has a term for each row of trials, so its design has no variation to "
            "measure. Leave out `design`, or give one row for each cluster's trials."
        )
    twice = np.tile(np.arange(len(trials)), 2)
    return replace(
        table,
        y=np.repeat([1.0, 0.0], len(trials)),
        covariates=table.covariates[twice],
        instruments=table.instruments[twice],
        offset=np.broadcast_to(table.offset, trials.shape)[twice],
        weights=None,
        frequencies=(np.r_[table.y, 1 - table.y] * trials[twice]).view(Counts),
    )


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
