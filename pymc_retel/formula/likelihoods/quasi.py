"""Pooled effects under a link, varying slopes, crossed groupings and known errors.

Here a cell has too few rows, or too many conditions, for a distribution to be learnt. Each row's
condition E[y - μ] = 0 is weighed by an estimated variance instead: a quasi-likelihood.
"""

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import gammaln

from ...ops.arrays import Array
from ...posterior.nodes import vouched_for
from ..families import with_normal_errors
from ..predictor import Predictor
from .cells import Cells, Within, too_few_rows
from .direct import smoothed_precisions
from .dispersion import Variances, fit_variances
from .method import Method
from .pilot import Pilot, fit_pilot
from .survey import AreaWeights, level_of_rows
from .working_model import WorkingModel

_SPARE_ROWS = 10  # beyond its terms, for the regression within cells to measure its own variance
_NEARLY_LINEAR = 0.3  # a standard error of η, over which a link hardly bends


class QuasiLikelihood:
    """The rows' quasi-likelihood in the node `fit`, and where it can be, RETEL in `within`."""

    def __init__(
        self, predictor: Predictor, method: Method, prior: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self._predictor = predictor
        self._method = method
        self._columns = predictor.columns
        self._known = _known_variances(predictor)
        self._variances = self._known or self._estimate_variances(prior)
        if method.design:
            self._variances = self._with_design(prior)
        family, weights, _ = self._variances
        self.pilot = fit_pilot(predictor, family, weights, prior, known_dispersion=True)
        is_exact = self._known and not method.design and predictor.standard_errors_df is None
        self._level = None if is_exact else level_of_rows(predictor, self.pilot, method.design)

        # What `within` accounts for is held at its estimate here, so as not to count it twice.
        self.within = None if self._known else self._regress_within(self.pilot)
        self._X = predictor.X - self.within.deviations if self.within else predictor.X
        self._held = self.within.fitted if self.within else 0.0

    @property
    def working_model(self) -> WorkingModel:
        """The pilot's working model."""
        working = self.pilot.working
        return WorkingModel(working.response - self._held, working.weights, self._X, self._columns)

    def add_node(self, eta: TensorVariable) -> None:
        """Add the rows' likelihood to the enclosing model."""
        vouched_for(pm.Potential("fit", self.log_likelihood(eta)))

    def log_likelihood(self, eta: Array) -> Array:
        """Evaluate that node at the working model's (..., n) predictor."""
        if self._level is None:
            return self.by_row(eta).sum(axis=-1)
        predictor = self._predictor
        shift = self._level.shift.part_of(eta + (self._held - self.pilot.fitted))
        means = predictor.family.link.inverse(eta + (predictor.offset + self._held))
        of_level = self._level.log_ratio(predictor.y - means)
        return self.by_row(eta - shift).sum(axis=-1) + of_level.sum(axis=-1)

    def by_row(self, eta: Array) -> Array:
        """Return each row's quasi-likelihood there, as if it stood alone."""
        family, weights, _ = self._variances
        eta = eta + (self._predictor.offset + self._held)
        return weights * family.quasi_likelihood(self._predictor.y, eta)

    @property
    def is_a_density(self) -> bool:
        """Whether the rows are exactly normal, binomial or Poisson."""
        return self._level is None

    def log_densities(self, eta: np.ndarray) -> np.ndarray:
        """Return that distribution's, for (..., n) whole linear predictors."""
        predictor = self._predictor
        family, weights, _ = self._variances
        y, trials = predictor.y, predictor.row_trials
        if predictor.standard_errors is not None:
            constants = np.log(weights / (2 * np.pi)) / 2
        elif family.name == "poisson":
            constants = -gammaln(y + 1)
        else:
            constants = (
                gammaln(trials + 1) - gammaln(trials * y + 1) - gammaln(trials * (1 - y) + 1)
            )
        return constants + weights * family.quasi_likelihood(y, eta)

    def describe(self) -> str:
        """Name the likelihood."""
        predictor = self._predictor
        if predictor.standard_errors_df is not None:
            return "quasi-likelihood, with smoothed standard errors; RETEL for the overall level"
        if predictor.standard_errors is not None:
            return "normal, with the given standard errors"
        if predictor.is_binary and not self._method.design:
            return "Bernoulli, which is exact for a response of 0 and 1"
        if self.is_a_density:
            return f"{predictor.family.name}, since each group's effect is its one row's dispersion"
        variances = "the family's own variance" if self._known else "estimated variances"
        parts = [f"quasi-likelihood, with {variances}"]
        parts += [f"{self._method.describe()}, within cells"] * bool(self.within)
        return "; ".join(parts + ["RETEL for the overall level"] * bool(self._level))

    def _estimate_variances(self, prior: tuple[np.ndarray, np.ndarray]) -> Variances:
        predictor = self._predictor
        trials = predictor.row_trials
        weights = trials * AreaWeights.of(predictor).relative
        first = fit_pilot(predictor, predictor.family, weights, prior, known_dispersion=False)
        return fit_variances(predictor, trials, first, Cells(predictor, first.working.weights))

    def _with_design(self, prior: tuple[np.ndarray, np.ndarray]) -> Variances:
        """Count each area for its effective sample size."""
        assert self._method.design is not None
        family, weights, shared = self._variances
        areas = AreaWeights.of(self._predictor)
        relative = areas.relative
        first = fit_pilot(self._predictor, family, weights * relative, prior, known_dispersion=True)
        precisions = first.working.weights / np.where(relative > 0, relative, np.inf)
        factors = areas.effective(self._method.design, np.sqrt(precisions) * first.residuals)
        return Variances(family, weights * factors, shared * factors)

    def _regress_within(self, pilot: Pilot) -> Within | None:
        """Regress the working response within cells, if that can be trusted to be robust."""
        predictor = self._predictor
        _, own, shared = self._variances
        weights = pilot.working.weights * shared / np.where(own > 0, own, np.inf)
        cells = Cells(predictor, weights)
        # A design applies the sampling weights itself.
        unweighted = weights / np.where(predictor.counted, predictor.sampling_weights, np.inf)
        within = Within.of(cells, predictor.X, pilot.working.response, self._method, unweighted)
        if within is None or cells.freedom < len(within.combinations) + _SPARE_ROWS:
            return None
        if self._predictor.family.link.name == "identity":
            return within
        X = within.regression.covariates
        variances = np.sum(X @ np.linalg.inv(X.T * weights @ X) * X, axis=1)
        return within if variances.max() < _NEARLY_LINEAR**2 else None


def _known_variances(predictor: Predictor) -> Variances | None:
    """Return the variances if they are given, or cannot be other than the family's."""
    family = predictor.family
    trials = predictor.row_trials
    known = Variances(family, trials, trials)
    if predictor.standard_errors_df is not None:
        weights = smoothed_precisions(predictor)
        return Variances(family, weights, weights)
    if predictor.standard_errors is not None:
        weights = predictor.standard_errors**-2
        return Variances(with_normal_errors(family), weights, weights)
    if predictor.is_binary:
        return known  # the mean of a 0 or 1 fixes its whole distribution
    for term in predictor.pooled:
        same_groups = [x for x in predictor.pooled if x.groups.name == term.groups.name]
        effects = len(term.groups) * sum(len(x.names) for x in same_groups)
        if effects < len(predictor.y):
            continue
        are_counts = family.name == "poisson" and (predictor.y % 1 == 0).all()
        if are_counts or predictor.trials is not None:
            return known  # the effects are the overdispersion
        raise too_few_rows(term.groups.name, effects, len(predictor.y))
    return None
