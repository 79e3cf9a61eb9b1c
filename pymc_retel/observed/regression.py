"""A regression without pooled effects: its conditions, their solution and its node."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ..calibration.conditions import Conditions, square_root
from ..calibration.leverage import coefficient_df, derivatives_at
from ..calibration.normal import saturates
from ..calibration.roots import Root, find_root
from ..data.checks import Counts, listing, warn
from ..data.designs import NOTHING_ABSORBED, Design, TimeSeries
from ..data.sample import Sample
from ..likelihoods.components import Component, Method
from ..likelihoods.relatives import WETEL, normal_quantiles
from ..ops.arrays import Array, namespace
from .families import Family, quantile_family
from .response import Mean, Response, Scaled

_PSEUDO_ROWS = 10  # of WETEL for each moment, which is enough to look normal


@dataclass(frozen=True, eq=False)
class Regression:
    """The moments zᵢ · weightᵢ · residual(yᵢ, xᵢ'b + offsetᵢ), on scaled matrices."""

    y: np.ndarray
    covariates: np.ndarray
    instruments: np.ndarray
    family: Family
    method: Method
    start: np.ndarray
    offset: np.ndarray | float = 0.0
    weights: np.ndarray | None = None  # precisions, such as trials; a design has its own
    frequencies: np.ndarray | None = None

    def predictor(self, b: Array) -> Array:
        """Return the (..., n) linear predictor for (..., k) coefficients."""
        predictor = b @ self.covariates.T if b.ndim > 1 else namespace(b).dot(self.covariates, b)
        return predictor + self.offset if np.ndim(self.offset) else predictor

    def residual(self, b: Array) -> Array:
        """Return the (..., n) weighted residuals."""
        residual = self.family.residual(self.y, self.predictor(b))
        return residual if self.weights is None else self.weights * residual

    @cached_property
    def search(self) -> Root:
        """Where the search for a solution ended, whether or not it found one."""
        return find_root(self._conditions, self.start)

    @cached_property
    def component(self) -> Component:
        return Component(
            lambda b: self.instruments * self.residual(b)[:, None],
            self.search.require().params,
            replace(self.method, options=self.options),
            weights=self.frequencies,
        )

    @cached_property
    def options(self) -> Mapping[str, Any]:
        """The likelihood's options, with any that depend on the data filled in."""
        return with_pseudo_rows(self.method, lambda: self.search).options

    @property
    def calibration(self) -> Any:
        return self.component.record.calibration if self.method.calibrated else None

    @property
    def root(self) -> Root:
        return self.calibration.root if self.calibration else self.search.require()

    @cached_property
    def conditions(self) -> Conditions:
        """The moment conditions, under the design with any defaults that calibration chose."""
        if not self.calibration:
            return self._conditions
        design = self.component.record.arguments.design
        return self._conditions if design is self.method.design else self._conditions_under(design)

    @cached_property
    def _conditions(self) -> Conditions:
        return self._conditions_under(self.method.design)

    def _conditions_under(self, design: Design | None) -> Conditions:
        # The instruments lend the moments their shape, which saves forming those.
        sample = Sample(self.instruments, self.frequencies, design=design).emptied()
        return Conditions(self.residual, sample, self.instruments)

    def df_of(self, contrasts: np.ndarray) -> np.ndarray:
        """Return the effective degrees of freedom of the variance of each contrast of b."""
        conditions, local = self.conditions, self.root.local
        derivatives = derivatives_at(conditions, local)
        bounded = saturates(conditions, self.root)
        cov = np.eye(local.rank)
        return coefficient_df(
            conditions, local, derivatives, contrasts @ local.basis, cov, bounded
        ).nu


def with_pseudo_rows(method: Method, solve: Callable[[], Root]) -> Method:
    """Give WETEL pseudo-rows that vary as the moments do at their root, unless it has some."""
    if method.likelihood is not WETEL or "pseudo" in method.options:
        return method
    root = solve()
    to_moments = np.linalg.pinv(root.local.weighting.whitener) / np.sqrt(root.count)
    p = len(to_moments)
    pseudo = normal_quantiles(_PSEUDO_ROWS * p, p) @ to_moments
    return replace(method, options={"pseudo": pseudo, "rescale": True, **method.options})


def fit_regression(response: Response, mean: Mean, method: Method) -> Regression:
    """Solve the conditions, and say by name what the data cannot determine."""
    covariates, names = mean.covariates, mean.covariates.names
    instruments = mean.instruments.values
    if "auxiliary" in method.options or "pseudo" in method.options:  # those have the data's units
        instruments = instruments * mean.instruments.spread + mean.instruments.center
    if mean.absorption is not NOTHING_ABSORBED:
        method = method.with_absorbed(mean.absorption)
    regression = Regression(
        y=response.y,
        covariates=covariates.values,
        instruments=instruments,
        family=response.family,
        method=method,
        start=response.level * (np.array(names) == "Intercept"),
        offset=response.offset,
        weights=response.trials,
    )
    if response.trials is not None and len(names) == response.counted.sum():
        regression = _trial_by_trial(regression, response.trials)
    if response.quantile is not None:
        regression = _as_quantile(regression, response, covariates.intercept)
    _refuse_separation(regression, names, response.name)
    regression.search.require(names)
    _warn_of_few_units(regression, names)
    return regression


def _trial_by_trial(table: Regression, trials: np.ndarray) -> Regression:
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


# Terms that the data hardly determine, or do not determine at all

_WEAK = 10  # the usual rule of thumb for the first stage's F
_FEW_OBSERVATIONS = 10  # a t interval is then over 15% longer than a normal one
_AT_A_BOUND = 1e-5  # a fitted mean this close to 0 or 1, relative to the average, has run off
_UNDETERMINED = 1e-6  # a singular value of the scaled covariates, and an entry of its vector
_RAN_FAR = 0.2  # of the largest scaled coefficient


def _warn_of_few_units(regression: Regression, names: list[str]) -> None:
    """Name the terms that a few rows or units determine, and say if a series is short."""
    sample = regression.conditions.sample
    is_series = isinstance(sample.design, TimeSeries)
    if is_series and sample.count.item() < _FEW_OBSERVATIONS:
        assert sample.units is not None
        warn(
            f"The series has {sample.units.describe()}, for {len(names)} terms. The intervals are "
            "wide because so few observations measure the variance. A shorter `block` narrows "
            "them, but is right only if the errors' dependence fades within it."
        )
        return
    informed = getattr(regression.calibration, "informed", None)
    if informed is None:
        return
    flagged = [x for x, few in zip(names, informed.by_few, strict=True) if few and x != "Intercept"]
    if flagged:
        few = f"one or two {sample.noun}s" if sample.units else "three rows or fewer"
        if is_series:
            few = "a short stretch of time"
        warn(
            f"The estimate of {listing(flagged)} rests on {few}, whose own errors cannot be told "
            "from the effect. Its interval is widened, and may assume that those errors are of "
            "typical size. See `df` in the summary."
        )


def _refuse_separation(regression: Regression, names: list[str], response: str) -> None:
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


def first_stage(conditions: Conditions, covariates: Scaled, instruments: Scaled) -> pd.Series:
    """Return each endogenous term's robust F, given the others (Sanderson and Windmeijer, 2016)."""
    endogenous = [j for j, name in enumerate(covariates.names) if name not in instruments.names]
    strengths = pd.Series(np.nan, [covariates.names[j] for j in endogenous], name="F")
    if not endogenous:
        return strengths
    X = covariates.values
    Z = instruments.values
    excluded = ~np.isin(instruments.names, covariates.names)

    def cross_products(columns: np.ndarray) -> np.ndarray:
        return np.array([conditions.sums(column)[0, 0] for column in columns.T]).T

    bread = np.linalg.inv(cross_products(Z))
    with_covariates = cross_products(X)
    for j in endogenous:
        # Two-stage least squares takes out what the other endogenous terms can explain.
        others = np.delete(with_covariates, j, axis=1)
        weighted = others.T @ bread
        partialled = np.linalg.lstsq(weighted @ others, weighted @ with_covariates[:, j])[0]
        remainder = X[:, j] - np.delete(X, j, axis=1) @ partialled

        slopes = bread @ conditions.sums(remainder)[0, 0]
        influence = conditions.rows(remainder - Z @ slopes) @ bread
        cov = conditions.sample.squares(influence)[0, 0][np.ix_(excluded, excluded)]
        wald = slopes[excluded] @ np.linalg.lstsq(cov, slopes[excluded])[0]
        strengths[covariates.names[j]] = wald / (excluded.sum() - len(endogenous) + 1)

    given = ", given the other endogenous terms," if len(endogenous) > 1 else ""
    for name, strength in strengths[strengths < _WEAK].items():
        warn(
            f"The instruments for '{name}' are weak: the first stage's F{given} is {strength:.1f}. "
            "Its posterior will depend on the prior, and its standard error is unreliable."
        )
    return strengths


# A smoothed quantile in place of the mean

_REFITS = 5
_MUCH_NARROWER = 1.5  # a bandwidth that shrinks by less at the new fit is kept
_NO_SPREAD = 1e-9  # of the mean deviation: the median one is then that of tied rows
_WINDOW = 3  # bandwidths around the fit, in which the smoothed indicator is far from 0 and 1
_TIE, _TIE_ROWS = 0.05, 10  # a value is tied if that share of the rows have it, and that many
_MANY_TIES = 0.1  # the share of tied rows in the window from which the bias shows
_TOO_MANY_TIES = 0.25  # on one value: the smoothing's bias is then many standard errors


def _as_quantile(mean: Regression, response: Response, intercept: int | None) -> Regression:
    """Start from least squares, and choose the bandwidth unless it is given."""
    q, bandwidth, counted = response.quantile, response.bandwidth, response.counted
    assert q is not None
    if not 0 < q < 1:
        raise ValueError(
            f"`quantile` must lie strictly between 0 and 1, not {q}. The median is 0.5."
        )
    if bandwidth is not None and not bandwidth > 0:
        raise ValueError(f"`bandwidth` must be positive, not {bandwidth}.")
    y = mean.y[counted]

    def errors_at(b: np.ndarray) -> np.ndarray:
        return mean.residual(b)[counted]

    Z = mean.instruments * counted[:, None]
    b = np.linalg.lstsq(Z.T @ mean.covariates, Z.T @ (mean.y - mean.offset))[0]
    for _ in range(_REFITS):  # outliers can spoil least squares, and with it the bandwidth
        errors = errors_at(b)
        if intercept is not None:
            b[intercept] += np.quantile(errors, q)
        width = bandwidth or default_bandwidth(errors)
        regression = replace(mean, family=quantile_family(q, width), start=b)
        b = regression.search.params.copy()
        _check_ties(y, errors_at(b), width, response.name, refuse=bandwidth is None)
        if bandwidth or default_bandwidth(errors_at(b)) > width / _MUCH_NARROWER:
            break
    _warn_of_ties(y, errors_at(b), width, response.name)
    return regression


def default_bandwidth(errors: np.ndarray) -> float:
    """Return the errors' median absolute deviation over ∛n: the bias falls faster than noise."""
    deviations = abs(errors - np.median(errors))
    spread = np.median(deviations)
    if spread <= _NO_SPREAD * deviations.mean():
        spread = deviations.mean()
    return float(spread / len(errors) ** (1 / 3))


def _ties_near_the_fit(
    y: np.ndarray, errors: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the tied values, and the share of all rows that have each and lie in the window."""
    values, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
    shares = np.bincount(codes, abs(errors) <= _WINDOW * width) / len(y)
    return values, np.where(counts >= max(_TIE * len(y), _TIE_ROWS), shares, 0.0)


def _check_ties(y: np.ndarray, errors: np.ndarray, width: float, name: str, refuse: bool) -> None:
    values, shares = _ties_near_the_fit(y, errors, width)
    if refuse and shares.max() > _TOO_MANY_TIES:
        value = values[shares.argmax()]
        raise ValueError(
            f"'{name}' is tied at {value:g} in {np.mean(y == value):.0%} of the rows, and the "
            "quantile lies on that value. It then hardly moves with the covariates, and smoothing "
            "over the ties would show effects that are not there. Model the chance of exceeding "
            f'it, as in I({name} > {value:g}) with family="binomial", or the mean.'
        )


def _warn_of_ties(y: np.ndarray, errors: np.ndarray, width: float, name: str) -> None:
    _, shares = _ties_near_the_fit(y, errors, width)
    if shares.sum() > _MANY_TIES:
        warn(
            f"'{name}' has ties at its quantile: {shares.sum():.0%} of the rows lie on a few "
            "values there. The results describe a smoothed quantile, and effects smaller than the "
            "gaps between those values may be artefacts. Consider modelling the mean, or the "
            "chance of exceeding a value."
        )
