"""Name the terms that the data hardly determine, or do not determine at all."""

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ...calibration.conditions import Conditions
from ...calibration.matrices import square_root
from ...data.checks import listing, warn
from ...data.designs import TimeSeries
from ..scaling import Scaled
from .regression import MomentRegression

_WEAK = 10  # the usual rule of thumb for the first stage's F
_FEW_OBSERVATIONS = 10  # a t interval is then over 15% longer than a normal one
_SLID = 2  # a posterior sd over the standard error; widening alone gives less
_AT_A_BOUND = 1e-5  # a fitted mean this close to 0 or 1, relative to the average, has run off
_UNDETERMINED = 1e-6  # a singular value of the scaled covariates, and an entry of its vector
_RAN_FAR = 0.2  # of the largest scaled coefficient


def warn_of_few_units(regression: MomentRegression, names: list[str]) -> None:
    """Name the terms that a few rows or units determine, and say if a series is short."""
    sample = regression.conditions.sample
    is_series = isinstance(regression.method.design, TimeSeries)
    if is_series and sample.count.item() < _FEW_OBSERVATIONS:
        assert sample.units is not None
        warn(
            f"The series has {sample.units.describe()}, for {len(names)} terms. The intervals are "
            "wide because so few observations measure the variance. A shorter `block` narrows "
            "them, but is right only if the errors' dependence fades within it."
        )
        return
    informed = getattr(regression.criterion.calibration, "informed", None)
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


def refuse_separation(regression: MomentRegression, names: list[str], response: str) -> None:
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


def warn_of_sliding(names: list[str], beta: np.ndarray, errors: np.ndarray) -> None:
    """Warn of coefficients whose draws spread far beyond their standard errors."""
    slid = beta.std(axis=0) > _SLID * errors
    if slid.any():
        warn(
            f"The posterior of {listing(np.array(names)[slid].tolist())} is "
            f"over {_SLID} times as wide as its standard error. Few rows or events inform it, "
            "so the data cannot rule out a mean near its bound, and the prior decides how far "
            "the interval reaches. Give it an informative prior, or merge or pool its levels."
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
