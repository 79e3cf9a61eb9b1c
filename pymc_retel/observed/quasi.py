"""Pooled effects under a link, varying slopes, crossed groupings and known errors.

Here a cell has too few rows, or too many conditions, for a distribution to be learnt. Each row's
condition E[y - μ] = 0 is weighed by an estimated variance instead: a quasi-likelihood. Where the
variance is known and leaves nothing else open, that is the rows' exact likelihood.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import gammaln

from ..calibration.level import Level, RoughEffects, RoughFit, find_level
from ..data.graphs import mark_stable
from ..likelihoods.base import Dims
from ..likelihoods.components import Method
from ..ops.arrays import Array, ratio_or_zero
from .cells import Cells, Within
from .dispersion import Variances, estimate_variances, under_design
from .families import with_normal_errors
from .pilot import fit_pilot
from .pooled import PooledLikelihood, WorkingModel
from .response import Mean, Response

_SPARE_ROWS = 10  # beyond its terms, for the regression within cells to measure its own variance
_NEARLY_LINEAR = 0.3  # a standard error of η, over which a link hardly bends


class ExactLikelihood(PooledLikelihood):
    """Rows that are normal, Bernoulli, binomial or Poisson, because nothing else is left open."""

    def __init__(self, response: Response, mean: Mean, method: Method) -> None:
        self.method = method
        self._weights = response.row_trials
        if response.standard_errors is not None:
            self._weights = response.standard_errors**-2
            response = replace(response, family=with_normal_errors(response.family))
        self._response = response
        self.pilot = fit_pilot(response, mean, self._weights, known_dispersion=True)
        working = self.pilot.working
        self.working_model = WorkingModel(working.response, working.weights, mean.X, mean.effects)

    def describe(self) -> str:
        """Name the likelihood."""
        response = self._response
        if response.standard_errors is not None:
            return "normal, with the given standard errors"
        if response.is_binary:
            return "Bernoulli, which is exact for a response of 0 and 1"
        return f"{response.family.name}, since each group's effect is its one row's dispersion"

    def by_row(self, eta: Array) -> Array:
        """Return each row's log density, less its constant, at (..., n) predictors."""
        response = self._response
        return self._weights * response.family.quasi_likelihood(response.y, eta + response.offset)

    def log_densities(self, eta: np.ndarray) -> np.ndarray:
        """Return them with their constants, at (..., n) predictors that include the offset."""
        response = self._response
        y, trials = response.y, response.row_trials
        if response.standard_errors is not None:
            constants = np.log(self._weights / (2 * np.pi)) / 2
        elif response.family.name == "poisson":
            constants = -gammaln(y + 1)
        else:
            successes, failures = trials * y, trials * (1 - y)
            constants = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
        return constants + self._weights * response.family.quasi_likelihood(y, eta)

    def _fit_at(self, eta: Array) -> Array:
        return self.by_row(eta).sum(axis=-1)

    def _add_fit(self, eta: TensorVariable, tau: TensorVariable | None, dims: Dims) -> None:
        mark_stable(pm.Potential("fit", self._fit_at(eta)))


class QuasiLikelihood(PooledLikelihood):
    """The rows' quasi-likelihood with RETEL for their level, and where it can be, RETEL `within`.

    `weights` are given if row i is known to have the family's variance over ``weights[i]``.
    """

    def __init__(
        self, response: Response, mean: Mean, method: Method, weights: np.ndarray | None = None
    ) -> None:
        self.method = method
        self._are_estimated = weights is None
        if weights is None:
            variances = estimate_variances(response, mean)
        else:
            variances = Variances(response.family, weights, weights)
        response = replace(response, family=variances.family)
        if method.design:
            variances = under_design(variances, response, mean, method.design)
        self._response = response
        self._weights = variances.weights
        self.pilot = pilot = fit_pilot(response, mean, variances.weights, known_dispersion=True)
        self.level = self._find_level(mean)

        # What `within` accounts for is held at its estimate here, so as not to count it twice.
        self.within = self._regress_within(mean, variances) if weights is None else None
        X = mean.X - self.within.deviations if self.within else mean.X
        self._held = self.within.fitted if self.within else 0.0
        self.working_model = WorkingModel(
            pilot.working.response - self._held, pilot.working.weights, X, mean.effects
        )

    def describe(self) -> str:
        """Name the likelihood."""
        variances = "estimated variances" if self._are_estimated else "the family's own variance"
        if self._response.standard_errors is not None:
            variances = "smoothed standard errors"
        within = f"{self.method.describe()}, within cells; " if self.within else ""
        return f"quasi-likelihood, with {variances}; {within}RETEL for the overall level"

    def by_row(self, eta: Array) -> Array:
        """Return each row's quasi-likelihood, as if it stood alone, at (..., n) predictors."""
        response = self._response
        eta = eta + (response.offset + self._held)
        return self._weights * response.family.quasi_likelihood(response.y, eta)

    def _fit_at(self, eta: Array) -> Array:
        response = self._response
        shift = self.level.shift.part_of(eta + (self._held - self.pilot.fitted))
        means = response.family.link.inverse(eta + (response.offset + self._held))
        of_level = self.level.log_ratio(response.y - means)
        return self.by_row(eta - shift).sum(axis=-1) + of_level.sum(axis=-1)

    def _add_fit(self, eta: TensorVariable, tau: TensorVariable | None, dims: Dims) -> None:
        mark_stable(pm.Potential("fit", self._fit_at(eta)))

    def _find_level(self, mean: Mean) -> Level:
        response, pilot = self._response, self.pilot
        link = response.family.link
        eta = pilot.fitted + response.offset
        columns = zip(mean.effects, pilot.effects, pilot.sds, strict=True)
        return find_level(
            response.y,
            RoughFit(eta, link.inverse, link.slope(eta), pilot.working.weights),
            [RoughEffects(x.codes, x.values, effects, sd) for x, effects, sd in columns],
            response.sampling_weights,
            self.method.design,
            trials=response.row_trials,
        )

    def _regress_within(self, mean: Mean, variances: Variances) -> Within | None:
        """Regress the working response within cells, if that can be trusted to be robust."""
        working = self.pilot.working
        weights = ratio_or_zero(working.weights * variances.shared_weights, variances.weights)
        cells = Cells(mean, weights)
        # A design applies the sampling weights itself.
        unweighted = ratio_or_zero(weights, self._response.sampling_weights)
        within = Within.of(cells, mean.X, working.response, self.method, unweighted)
        if within is None or cells.df < len(within.combinations) + _SPARE_ROWS:
            return None
        if self._response.family.link.name == "identity":
            return within
        X = within.regression.covariates
        of_predictors = np.sum(X @ np.linalg.inv(X.T * weights @ X) * X, axis=1)
        return within if of_predictors.max() < _NEARLY_LINEAR**2 else None
