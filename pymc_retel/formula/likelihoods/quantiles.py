"""Turn a linear regression into a smoothed quantile regression."""

from dataclasses import replace

import numpy as np

from ...data import checks
from ..families import quantile_family
from .regression import MomentRegression

_REFITS = 5
_MUCH_NARROWER = 1.5  # a bandwidth that shrinks by less at the new fit is kept
_NO_SPREAD = 1e-9  # of the mean deviation: the median one is then that of tied rows
_WINDOW = 3  # bandwidths around the fit, in which the smoothed indicator is far from 0 and 1
_TIE, _TIE_ROWS = 0.05, 10  # a value is tied if that share of the rows have it, and that many
_MANY_TIES = 0.1  # the share of tied rows in the window from which the bias shows
_TOO_MANY_TIES = 0.25  # on one value: the smoothing's bias is then many standard errors


def as_quantile(
    mean: MomentRegression,
    q: float,
    bandwidth: float | None,
    intercept: int | None,
    response: str,
    counted: np.ndarray,
) -> MomentRegression:
    """Start from least squares, and choose the bandwidth unless it is given."""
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
        _check_ties(y, errors_at(b), width, response, refuse=bandwidth is None)
        if bandwidth or default_bandwidth(errors_at(b)) > width / _MUCH_NARROWER:
            break
    _warn_of_ties(y, errors_at(b), width, response)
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
        checks.warn(
            f"'{name}' has ties at its quantile: {shares.sum():.0%} of the rows lie on a few "
            "values there. The results describe a smoothed quantile, and effects smaller than the "
            "gaps between those values may be artefacts. Consider modelling the mean, or the "
            "chance of exceeding a value."
        )
