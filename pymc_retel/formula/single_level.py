"""The likelihood of a formula without pooled effects: one regression."""

from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable
from scipy.linalg import null_space

from ..calibration.matrices import square_root
from ..data.checks import listing
from .instruments import first_stage
from .method import Method
from .predictor import Predictor
from .quantiles import as_quantile
from .regression import MomentRegression

_AT_A_BOUND = 1e-5  # a fitted mean this close to 0 or 1, relative to the average, has run off
_UNDETERMINED = 1e-6  # a singular value of the scaled covariates, and an entry of its vector
_RAN_FAR = 0.2  # of the largest scaled coefficient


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
            absorbed=predictor.absorbed.shares if predictor.absorbed else 0.0,
        )
        if quantile is not None:
            regression = as_quantile(
                regression, quantile, bandwidth, covariates.intercept, response
            )
        _refuse_separation(regression, covariates.names, response)
        regression.search.require(covariates.names)
        self.regression = regression
        self.first_stage = first_stage(regression.conditions, covariates, instruments)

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


def _refuse_separation(regression: MomentRegression, names: list[str], response: str) -> None:
    """Name the terms that run off to infinity, if that is why the search failed."""
    family = regression.family
    search = regression.search
    if family.link.name == "identity" or not (search.failure or search.unidentified().any()):
        return
    with np.errstate(all="ignore"):
        means = family.link.inverse(regression.predictor(search.params))
    at_a_bound = (regression.y == family.low) | (regression.y == family.high)
    separated = at_a_bound & (abs(regression.y - means) < _AT_A_BOUND * regression.y.mean())
    if not separated.any():
        return

    # The culprits are the terms that the other rows leave undetermined.
    if np.sum(~separated) >= len(names):
        root = square_root(regression.covariates[~separated])
        flagged = np.linalg.norm(null_space(root, _UNDETERMINED), axis=1) > _UNDETERMINED
    else:
        flagged = abs(search.params) > _RAN_FAR * abs(search.params).max()
    culprits = [
        name for name, flag in zip(names, flagged, strict=True) if flag and name != "Intercept"
    ]
    if culprits:
        raise ValueError(
            f"There is no finite estimate, because of separation: {listing(culprits)} can predict "
            f"'{response}' perfectly in {separated.sum()} rows, so the coefficients run off to "
            "infinity. Drop or merge those terms or levels, or pool them with (1 | group)."
        )
