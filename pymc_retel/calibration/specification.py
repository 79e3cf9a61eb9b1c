"""Whether the conditions hold, and whether the data inform each parameter enough."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import fdtrc

from ..data.checks import listing, warn
from ..data.designs import Absorption, TimeSeries
from ..data.sample import Sample
from ..ops.arrays import ratio_or_zero
from .conditions import Conditions, inverse_root, square_root, whitener_of
from .leverage import derivatives_at, is_score, sample_df
from .normal import NormalCalibration
from .one_sample import correct_for_leverage
from .roots import Root

# The test of the over-identifying moments.

_ROWS_PER_EQUATION = 4  # in groups with fewer, J is far from its distribution
_OVERLAP = 1.5  # blocks that overlap measure a variance as well as that many more separate ones
_NOTHING_LEFT = 1e-12  # of the rows' sum of squares, once their mean is taken out


class Test(NamedTuple):
    """The result of a test."""

    statistic: float
    df: int
    pvalue: float


def moment_test(conditions: Conditions, root: Root) -> Test | None:
    """Test that all the moments hold at once, if some are spare and there are rows enough.

    J is Hotelling's T² of the spare moments, so it has an F distribution (Hwang and Sun, 2018).
    """
    sample, local, q = conditions.sample, root.local, root.df
    if not q:
        return None
    rows = independent = root.count
    if local.weighting.by_group is not None:
        if rows < _ROWS_PER_EQUATION * root.equations:
            return None
        uncentered = local.misfit**2
    else:
        variance = correct_for_leverage(conditions, local, derivatives_at(conditions, local)).robust
        whitener = inverse_root(variance)
        spare = null_space((whitener @ local.jacobian).T, rcond=0)
        uncentered = np.sum((whitener @ local.residual @ spare) ** 2)
        if not sample.is_clustered:  # each effect or coefficient has used up a row
            rows = rows - np.sum(sample.absorption.leverage) - local.rank + 1
        independent = min(rows, sample_df(sample) + 1)
        if isinstance(sample.design, TimeSeries) and sample.is_clustered:
            independent *= _OVERLAP
    if independent <= q:
        return None
    statistic = uncentered / max(1 - uncentered / rows, _NOTHING_LEFT)
    f = statistic * (independent - q) / (independent * q)
    return Test(float(statistic), q, float(fdtrc(q, independent - q, f)))


# Parameters that few rows determine.

_FEW_OBSERVATIONS = 10  # a t interval is then over 15% longer than a normal one


def warn_of_few_units(sample: Sample, calibration: object, names: Sequence[str]) -> None:
    """Name the parameters that a few rows or units determine, and say if a series is short."""
    is_series = isinstance(sample.design, TimeSeries) and sample.grouping.single
    if is_series and sample.count.item() < _FEW_OBSERVATIONS:
        assert sample.units is not None
        warn(
            f"The series has {sample.units.describe()}, for {len(names)} terms. The intervals are "
            "wide because so few observations measure the variance. A shorter `block` narrows "
            "them, but is right only if the errors' dependence fades within it."
        )
        return
    if not isinstance(calibration, NormalCalibration) or calibration.by_few is None:
        return
    flagged = [x for x in np.array(names)[calibration.by_few] if x != "Intercept"]
    if flagged:
        few = f"three {sample.noun if sample.is_clustered else 'row'}s or fewer"
        if is_series:
            few = "a short stretch of time"
        warn(
            f"The estimate of {listing(flagged)} rests on {few}, whose own errors cannot be told "
            "from the effect. Its interval is widened, and may assume that those errors are of "
            "typical size. If it is a category's baseline that is rare, choose another."
        )


# The strength of instruments.

_WEAK = 10  # the usual rule of thumb for the first stage's F
_IN_THE_SPAN = 1e-8  # what rounding leaves of a covariate that is its own instrument
_MANY_EFFECTS = 0.02  # for each row; fewer change F by less than that, and it stays the usual one


def warn_if_weak(conditions: Conditions, root: Root, names: Sequence[str]) -> None:
    """Find the covariates of a linear regression from its residuals, and check its instruments."""
    Z, local = conditions.instruments, root.local
    if Z is None or local.weighting.by_group is not None or is_score(local):
        return
    if local.rank < len(names):
        return
    steps = np.diag(local.axis_steps / local.fraction)
    residuals = conditions(root.params)
    X = np.transpose([residuals - conditions(root.params + step) for step in steps])
    counted = conditions.sample.observation_weights > 0
    axes = Z[counted] @ whitener_of(square_root(Z[counted]))
    left = X[counted] - axes @ np.linalg.lstsq(axes, X[counted])[0]
    endogenous = np.linalg.norm(left, axis=0) > _IN_THE_SPAN * np.linalg.norm(X, axis=0)
    first_stage(conditions, X, names, endogenous)


def first_stage(
    conditions: Conditions, X: np.ndarray, names: Sequence[str], endogenous: np.ndarray
) -> pd.Series:
    """Return each endogenous term's robust F, given the others, and warn of any that is low.

    This is Sanderson and Windmeijer's (2016) conditional F.
    """
    strengths = pd.Series(np.nan, np.array(names)[endogenous].tolist(), name="F")
    if not endogenous.any():
        return strengths
    assert conditions.instruments is not None
    sample = conditions.sample
    counted = sample.observation_weights > 0
    whitener = whitener_of(square_root(conditions.instruments[counted]))
    Z = conditions.instruments @ whitener

    def cross_products(columns: np.ndarray) -> np.ndarray:
        return np.array([conditions.sums(column)[0, 0] @ whitener for column in columns.T]).T

    bread = np.linalg.inv(cross_products(Z))
    with_covariates = cross_products(X)
    excluded = null_space((bread @ with_covariates[:, ~endogenous]).T, rcond=0)
    for j in np.flatnonzero(endogenous).tolist():
        # Two-stage least squares takes out what the other endogenous terms can explain.
        others = np.delete(with_covariates, j, axis=1)
        root = np.linalg.cholesky(bread).T
        partialled = np.linalg.lstsq(root @ others, root @ with_covariates[:, j])[0]
        remainder = X[:, j] - np.delete(X, j, axis=1) @ partialled

        slopes = bread @ cross_products(remainder[:, None])[:, 0]
        errors = _with_effects_undone(sample, remainder - Z @ slopes, X[:, ~endogenous])
        cov = sample.squares(conditions.rows(errors) @ (whitener @ bread @ excluded))[0, 0]
        wald = slopes @ excluded @ np.linalg.lstsq(cov, slopes @ excluded)[0]
        strengths[names[j]] = wald / (len(cov) - endogenous.sum() + 1)

    given = ", given the other endogenous terms," if endogenous.sum() > 1 else ""
    for name, strength in strengths[strengths < _WEAK].items():
        warn(
            f"The instruments for '{name}' are weak: the first stage's F{given} is {strength:.1f}. "
            "Its posterior will depend on the prior, and its standard error is unreliable."
        )
    return strengths


def _with_effects_undone(sample: Sample, errors: np.ndarray, exogenous: np.ndarray) -> np.ndarray:
    """Give residuals back the variance that groups' effects took, as dummies or as absorbed."""
    weights = sample.observation_weights
    if sample.is_clustered:
        assert sample.units is not None
        return sample.absorption.inflate(errors, sample.units.of_observations, power=0.5)

    counted = exogenous[weights > 0]
    rounding = _IN_THE_SPAN * abs(counted).max(axis=0)
    to_an_end = np.minimum(counted - counted.min(axis=0), counted.max(axis=0) - counted)
    dummies = exogenous[:, (to_an_end <= rounding).all(axis=0)]
    leverage = np.sum((dummies @ whitener_of(square_root(dummies, weights))) ** 2, axis=1)
    frequencies = np.ones(len(weights)) if sample.units else weights
    leverage = ratio_or_zero(weights, frequencies) * leverage + sample.absorption.leverage
    if frequencies @ leverage <= 1 + _MANY_EFFECTS * frequencies.sum():
        return errors
    return errors * np.sqrt(Absorption(leverage).gains(None, len(errors)))
