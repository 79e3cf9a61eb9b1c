"""The likelihood as a function of the whole predictor, which is all that a PyMC model gives us.

A formula hands over its coefficients. Here they are read off the predictor by least squares. If
the mean is not linear, some of it is left over, and that part gets a quasi-likelihood.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc

from ..data.designs import Design
from ..data.graphs import may_overflow, parameters_of, stabilized, value_of
from ..likelihoods.base import still_equals, while_fresh
from ..likelihoods.components import Method
from ..ops.arrays import Array, namespace
from ..ops.marker import Marker
from .choice import likelihood_for
from .families import Family
from .pooled import PooledLikelihood, working_at
from .response import Mean, Response

_ROUNDING = 1e-6  # of a change in the predictor: what inexact derivatives leave over
_DRAWS = 8  # of the fit, which stand in for posterior draws
_LARGEST_ERROR = 1.0  # of a row's fit under a link; a normal error that is larger means nothing


class WholeLikelihood:
    """What `likelihood_for` chooses, taking each row's η, with the offset in it."""

    def __init__(self, response: Response, mean: Mean, method: Method) -> None:
        self.response = response
        self.chosen = chosen = likelihood_for(response, mean, method)
        self._pooled = chosen if isinstance(chosen, PooledLikelihood) else None
        if isinstance(chosen, PooledLikelihood):
            self._fitted = chosen.pilot.fitted + response.offset
            self._df = chosen.pilot.df
            self.regression = chosen.within and chosen.within.regression
            self._columns = chosen.within.regression.covariates if chosen.within else mean.X[:, :0]
        else:
            self._fitted = mean.X @ chosen.root.params + response.offset
            self._df = response.counted.sum() - mean.X.shape[1] - np.sum(mean.absorption.leverage)
            self.regression = chosen
            self._columns = mean.X

        self._working = working_at(response, response.population_weights, self._fitted)
        within = self._pooled and self._pooled.within
        roots = np.sqrt(within.weights if within else self._working.weights)
        self._to_coefficients = np.linalg.pinv(roots[:, None] * self._columns) * roots

    def terms(self, eta: TensorVariable, with_rest: bool) -> dict[str, TensorVariable]:
        """Return the log likelihood's terms, by name."""
        eta = eta - self.response.offset if np.ndim(self.response.offset) else eta
        found = {}
        if self.regression:
            b = pt.dot(self._to_coefficients, eta)
            found["within" if self._pooled else "fit"] = self.regression.component.at(b)
        if self._pooled:
            within = self._pooled.within
            between = eta - pt.dot(within.accounted, b) if within else eta
            found["fit"] = self._pooled.fit_of_rows(between)
        if with_rest:
            found["rest"] = self._quasi_likelihood(self._fitted + self._left_over(eta))
        return found

    def regressed(self, eta: Array) -> Array:
        """Return the part of a predictor that RETEL's regression sees."""
        if not self.regression:
            return 0 * eta
        xp = namespace(eta)
        return xp.dot(self._columns, xp.dot(self._to_coefficients, eta))

    def misses(self, change: np.ndarray) -> bool:
        """Tell whether a change in the predictor leaves something over."""
        return not np.linalg.norm(self._left_over(change)) <= _ROUNDING * np.linalg.norm(change)

    def draws_of_fit(self) -> np.ndarray:
        """Scatter the fit by its average error, so that its residuals are as large as errors."""
        leverage = 1 - self._df / self.response.counted.sum()
        family = self.response.family
        variances = family.variance(self._working.means) / family.link.slope(self._fitted) ** 2
        errors = np.sqrt(leverage * self._dispersion * variances / self.response.row_trials)
        if family.link.name != "identity":
            errors = np.fmin(errors, _LARGEST_ERROR)
        noise = np.random.default_rng(0).normal(size=(_DRAWS, len(errors)))
        return self._fitted + errors * noise

    def _left_over(self, eta: Array) -> Array:
        rest = eta - self.regressed(eta)
        return self._pooled.unseen(rest) if self._pooled else rest

    def _quasi_likelihood(self, eta: TensorVariable) -> TensorVariable:
        """Count the rows for their effective number, at the pilot's dispersion."""
        response = self.response
        sampling = response.sampling_weights
        weights = response.population_weights * sampling.sum() / (sampling @ sampling)
        by_row = response.family.quasi_likelihood(response.y, eta)
        return (weights / self._dispersion * by_row).sum()

    @cached_property
    def _dispersion(self) -> float:
        response, means = self.response, self._working.means
        if response.is_binary:
            return 1.0
        squares = response.row_trials * (response.y - means) ** 2 / response.family.variance(means)
        average = np.average(squares, weights=response.sampling_weights)
        return float(average * response.counted.sum() / max(self._df, 1))


def predictor_of(mean: Variable, family: Family) -> TensorVariable:
    """Return η. If the mean was written as its inverse link, that is undone and loses no digits."""
    link, op = family.link.name, mean.owner and mean.owner.op
    if link == "identity":
        return mean
    step = type(getattr(op, "scalar_op", op)).__name__
    if isinstance(op, Alloc):
        return op(predictor_of(mean.owner.inputs[0], family), *mean.owner.inputs[1:])
    if step in ("Identity", "ViewOp", "SpecifyShape"):  # as a Deterministic is
        return predictor_of(mean.owner.inputs[0], family)
    if step == {"log": "Exp", "logit": "Sigmoid"}[link]:
        return mean.owner.inputs[0]
    return pt.log(mean) if link == "log" else pt.log(mean) - pt.log1p(-mean)


# What an `Observed` variable carries. Its marker's inputs are its mean, a test that the data behind
# that are unchanged, and its trials.

_CHANGED = (
    "The data changed after pr.Observed was calibrated, so it can predict but not be fitted. Call "
    "pr.robustify(model) for a copy that is calibrated for the new data."
)


@dataclass(frozen=True, eq=False)
class MeanRecord:
    """The notes on that marker."""

    likelihood: WholeLikelihood
    has_rest: bool  # whether the mean leaves anything over
    y: np.ndarray  # as it was given
    kept: np.ndarray  # flags the entries of the flattened response that count
    design: Design | None  # as it was given
    has_trials: bool
    start: Mapping[str, np.ndarray]  # the pilot, by the variables' names
    coefficients: Sequence[str] | None  # if there are pooled effects, the variables to whiten
    description: str

    def log_density(self, marker: Apply, value: Variable) -> TensorVariable:
        """Return the log likelihood for PyMC. It raises if the data change after it is compiled."""
        total = sum(x.sum() for x in self.terms(marker, value).values())
        return while_fresh(total, self._is_fresh(marker, value), _CHANGED)

    def terms(self, marker: Apply, value: Variable) -> dict[str, TensorVariable]:
        """Return its terms, in a model that has this `value` as its response."""
        fresh = self._is_fresh(marker, value)
        if not parameters_of(fresh) and not value_of(fresh):  # compiled code would lose the message
            raise ValueError(_CHANGED)
        eta = predictor_of(marker.inputs[0], self.likelihood.response.family)
        if may_overflow(eta):
            (eta,) = stabilized([eta])
        eta = pt.specify_shape(eta, self.y.shape).ravel()
        eta = eta if self.kept.all() else eta[np.flatnonzero(self.kept)]
        return self.likelihood.terms(eta, self.has_rest)

    def before_gradient(self, value: Variable, fresh: Variable) -> None:
        """Do nothing, since `terms` has made the checks."""

    def _is_fresh(self, marker: Apply, value: Variable) -> Variable:
        return marker.inputs[1] & still_equals(value, self.y)


def marker_of(rv: Variable) -> Apply | None:
    """Return the marker of an `Observed` variable, and None for any other."""
    owners = (x.owner for x in rv.owner.inputs if x.owner and isinstance(x.owner.op, Marker))
    return next((x for x in owners if isinstance(x.op.notes, MeanRecord)), None)
