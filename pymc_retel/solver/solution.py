"""What `.solve` returns."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from .status import Status


class ConvergenceWarning(RuntimeWarning):
    """A solve ended without the right value or a proof that it is ``-inf``.

    It also announces second derivatives that are lost to rounding.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=pr.ConvergenceWarning):
    ...     pr.ETEL.solve([[[-1.0], [2.0]], [[-1.0], [np.nan]]]).status
    array([0, 3], dtype=int8)
    """


@dataclass(frozen=True)
class Solution:
    """A likelihood evaluated at given moments.

    A field has the shape of the batch, followed by an axis of groups if there are
    groups; for one problem it is a scalar. Where the status is not ``CONVERGED``,
    the log ratio is ``-inf`` and the multiplier and probabilities are NaN.

    Attributes
    ----------
    log_ratio
        The log likelihood ratio, which is 0 when no tilt is needed.
    multiplier
        λ, with a last axis of moments. It is 0 for a redundant column.
    probabilities
        Each row's probability, in the order given, with shape ``(..., n)``. A row's
        weight is included.
    auxiliary_probability
        What the auxiliary distribution or the added rows hold. With the group's
        `probabilities` it sums to 1.
    status
        A `Status`, or an array of their values.
    iterations
        The number of Newton steps.
    residual
        The weighted mean of the moments before the last step, in standard deviations.
    df
        The number of moments that are not redundant.

    Examples
    --------
    >>> solution = pr.EL.solve([-1.0, 3.0])
    >>> solution.probabilities
    array([0.75, 0.25])
    >>> print(f"{solution.statistic:.3f} {solution.pvalue:.3f}")
    0.575 0.448
    """

    log_ratio: float | np.ndarray
    multiplier: np.ndarray
    probabilities: np.ndarray
    auxiliary_probability: float | np.ndarray
    status: Status | np.ndarray
    iterations: int | np.ndarray
    residual: float | np.ndarray
    df: int | np.ndarray

    @property
    def statistic(self) -> float | np.ndarray:
        """Minus twice the log ratio, or NaN where the solve failed."""
        known = np.isin(self.status, [Status.CONVERGED, Status.NO_SOLUTION])
        return np.where(known, -2.0 * self.log_ratio, np.nan)[()]

    @property
    def pvalue(self) -> float | np.ndarray:
        """The statistic's upper tail under a chi-square with `df` degrees of freedom."""
        return chdtrc(np.maximum(self.df, 1), np.maximum(self.statistic, 0.0))
