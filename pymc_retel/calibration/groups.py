"""The calibration rule for any grouped moments: a normal auxiliary with a shrunk covariance."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, digamma, polygamma

from ..data import checks
from ..data.sample import Sample
from ..ops.arrays import ratio_or_zero
from ..ops.log_ratio import rank
from .conditions import Weighting, inverse_root, positive_part, square_root, whitener_of
from .normal import NormalCalibration, Options, Target
from .roots import Root

_NO_DF = 1e-6  # what rounding leaves of a group whose rows are all fitted
_ROWS_PER_SKEWNESS = 25  # Cochran's rule: a mean is nearly normal from 25 × skewness² rows on
_CLEAR_SKEWNESS = 4  # standard errors
_MANY_GROUPS = 5  # with fewer, pooling is slight, and so is the harm of wrong weights in it


def calibrate_groups(
    sample: Sample,
    rows: np.ndarray,
    leverage: np.ndarray | float,
    options: Options,
    root: Root | None = None,
) -> NormalCalibration:
    """Hold each group's covariance at the pilot's `rows`, shrunk toward the pooled one.

    A group's rows lose as many degrees of freedom as their `leverage`, and at least a mean's one.
    A group that has none left gets the other groups' covariance.
    """
    centered = sample.centered(rows)
    df = sample.occupied[0] - np.maximum(leverage, 1.0)
    df[df < _NO_DF] = 0.0
    whitener = whitener_of(square_root(centered, sample.weights)) * np.sqrt(df.sum())
    if not df.any() or whitener.shape[1] < rank(rows, sample.weights).item():
        raise ValueError(
            "`calibrate=True` needs the moments to vary within groups, but the groups are too "
            "small or their moments are constant. Leave out `calibrate`, and give "
            "`auxiliary=pr.auxiliary.Normal(cov=...)`."
        )
    _warn_if_skewed(sample, centered, df)
    white = sample.with_rows(centered @ whitener)
    squares = white.squares(white.rows)
    shrunk, shrunk_df = shrunk_covariances(white, squares[0], df)

    # The auxiliary also makes up for rows that happen to vary less than the shrunk estimate.
    shortfall = positive_part((sample.occupied - 1)[..., None, None] * shrunk - squares)
    target = Target(
        base=squares + shortfall,
        row_cov=shrunk[None],
        n=sample.divisor,
        occupied=sample.occupied,
        df=shrunk_df[None],
        options=options,
    )
    weighting = Weighting(whitener, inverse_root(target.variance()))
    return NormalCalibration(whitener, squares, target, weighting, root)


def leverage_of_groups(root: Root) -> np.ndarray:
    """Return how many of the parameters each group's conditions determine."""
    groups = root.local.slopes.shape[2]
    return np.sum(root.local.jacobian**2, axis=1).reshape(groups, -1).sum(axis=1)


def _warn_if_skewed(sample: Sample, centered: np.ndarray, df: np.ndarray) -> None:
    """Warn if the groups are too small for their skewness. The rule then weighs them wrongly."""
    variances = sample.average(centered**2)[0]
    usable = (df >= 2) & (variances > 0).all(axis=1)
    if usable.sum() < _MANY_GROUPS:
        return
    n = sample.occupied[0, usable, None]
    skewness = sample.average(centered**3)[0, usable] / variances[usable] ** 1.5
    skewness *= np.sqrt(n / sample.divisor[0, usable, None])  # a survey's empty units inflate it
    skewness *= np.sqrt(n * (n - 1)) / (n - 2)  # a small sample's is too near zero
    pooled = abs(np.average(skewness, axis=0, weights=n[:, 0])).max()

    clear = pooled > _CLEAR_SKEWNESS * np.sqrt(6 / n.sum())
    typical_size = np.median(sample.occupied[sample.count > 0])
    if clear and typical_size < _ROWS_PER_SKEWNESS * pooled**2:
        checks.warn(
            f"The moments are skewed within groups (skewness {pooled:.1f}, with about "
            f"{typical_size:.0f} {sample.noun}s in a group). A group that misses its rare large "
            "values then looks precise, so pooled estimates are biased and intervals too short. "
            "`calibrate=True` allows for that only if the moments are one column of data less "
            "something for each group, as in `y - mean[group]`, with no `tau` or `auxiliary`. "
            "Write them so, or use pr.Model."
        )


# Give each group its own variance, shrunk toward the others' by how much they differ.
#
# The groups' variances are taken to come from a scaled inverse chi-square, whose degrees of
# freedom are estimated from the spread of their logarithms (Smyth, 2004).

_NORMAL_KURTOSIS = 3.0
_SHOWS_KURTOSIS = 5  # degrees of freedom; a smaller sample cannot have a large kurtosis
_CONSTANT = 1e-8  # a variance, relative to the pooled one, that a search leaves of an exact fit
_ONLY_ROUNDING = 1e-24  # the same, for a group of many rows
_OWN_VARIANCE_SHOWS = 30  # degrees of freedom; fewer rows may have missed the rare large values
_BEYOND_DOUBT = 1e-3  # the chance that a variance exceeds its upper confidence limit
_LEAST_SHAPE = 0.5  # of the prior, so that it is worth at least one degree of freedom


class Shrunk(NamedTuple):
    """The groups' variances after shrinkage."""

    variances: np.ndarray
    prior_df: float  # Smyth's ν: what the other groups are worth to each


def shrink_variances(variances: np.ndarray, df: np.ndarray) -> Shrunk:
    """Shrink (G, p) variances, whose pooled value is 1, given each group's degrees of freedom."""
    prior_df, prior_scale = _variance_prior(variances, df)
    own_share = (df / (df + prior_df))[:, None]
    shrunk = own_share * variances + (1 - own_share) * prior_scale
    return Shrunk(np.minimum(shrunk, upper_limits(variances, df[:, None])), prior_df)


def upper_limits(variances: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the largest variances that the groups' own rows allow, relative to the pooled one.

    Even a small share of a variance that is thousands of times larger would swamp a group's own.
    """
    known = (df >= _OWN_VARIANCE_SHOWS) & (variances > _ONLY_ROUNDING)
    return np.where(known, variances * df / chdtri(np.maximum(df, 1), 1 - _BEYOND_DOUBT), np.inf)


def effective_df(df: np.ndarray, sizes: np.ndarray, kurtoses: np.ndarray) -> np.ndarray:
    """Lower the variances' degrees of freedom, which heavy tails make noisier.

    `kurtoses` has each group's sample kurtosis, or NaN if its rows are all equal.
    """
    shown = (df >= _SHOWS_KURTOSIS) & np.isfinite(kurtoses)
    if not shown.any():
        return df
    # A normal sample's kurtosis averages 3 (n - 1) / (n + 1).
    unbiased = kurtoses[shown] * (sizes[shown] + 1) / (sizes[shown] - 1)
    kurtosis = max(np.average(unbiased, weights=df[shown]), _NORMAL_KURTOSIS)
    return np.maximum(2 * df / (kurtosis - 1), np.minimum(df, 1.0))


def shrunk_covariances(
    sample: Sample, squares: np.ndarray, df: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's (p, p) covariance and its degrees of freedom.

    The sample's rows are centred within groups, `squares` holds their (G, p, p) sums of
    squares, and the pooled covariance is the identity.
    """
    p = squares.shape[-1]
    diagonal = np.diagonal(squares, axis1=1, axis2=2)
    variances = ratio_or_zero(diagonal, df[:, None])
    second = np.where(variances > _CONSTANT, sample.average(sample.rows**2)[0], np.nan)
    kurtoses = (sample.average(sample.rows**4)[0] / second**2).mean(axis=1)  # over the moments
    kurtoses *= (sample.occupied / sample.divisor)[0]  # a survey's empty units inflate them
    effective = effective_df(df, sample.divisor[0], kurtoses)
    shrunk, prior_df = shrink_variances(variances, effective)

    lengths = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    correlations = squares / lengths[:, :, None] / lengths[:, None, :]
    correlations *= (effective / (effective + prior_df + p))[:, None, None]
    correlations[:, range(p), range(p)] = 1.0

    sds = np.sqrt(shrunk)
    covariances = correlations * sds[:, :, None] * sds[:, None, :]
    return covariances, np.minimum(df + prior_df, df.sum())


def variance_ratios(sample: Sample) -> np.ndarray:
    """Return each group's shrunk variances over the pooled ones, with shape (G, p)."""
    centered = sample.centered(sample.rows)
    df = np.maximum(sample.count[0] - 1, 0.0)
    whitener = whitener_of(square_root(centered, sample.weights)) * np.sqrt(df.sum())
    white = sample.with_rows(centered @ whitener)
    covariances, _ = shrunk_covariances(white, white.squares(white.rows)[0], df)
    return np.diagonal(covariances, axis1=1, axis2=2)


def _variance_prior(variances: np.ndarray, df: np.ndarray) -> tuple[float, np.ndarray]:
    """Estimate the degrees of freedom of the variances' distribution, and its scale by column."""
    pooled_df = max(float(df.sum()), 1.0)
    all_alike = pooled_df, np.ones(variances.shape[1])
    usable = (df >= 1) & (variances > _CONSTANT).all(axis=1)
    if usable.sum() < 2:
        return all_alike

    # The log of a chi-square over its degrees of freedom has this bias and this variance.
    shapes = df[usable] / 2
    logs = np.log(variances[usable]) - (digamma(shapes) - np.log(shapes))[:, None]
    noise = polygamma(1, shapes)
    between = _variance_between(logs, noise)
    if between <= polygamma(1, pooled_df / 2):
        return all_alike

    shape = _LEAST_SHAPE
    if between < polygamma(1, shape):
        shape = brentq(lambda x: polygamma(1, x) - between, shape, pooled_df / 2)
    mean_log = np.average(logs, axis=0, weights=1 / (noise + between))
    scale = np.exp(mean_log + digamma(shape) - np.log(shape))
    return 2 * shape, np.maximum(scale, 1 - 1 / shape)  # its mean is at least the pooled variance


def _variance_between(estimates: np.ndarray, noise: np.ndarray) -> float:
    """Return DerSimonian and Laird's variance between groups, averaged over the columns."""
    precision = 1 / noise
    deviations = estimates - np.average(estimates, axis=0, weights=precision)
    excess = np.mean(precision @ deviations**2) - (len(noise) - 1)
    return excess / (precision.sum() - precision @ precision / precision.sum())
