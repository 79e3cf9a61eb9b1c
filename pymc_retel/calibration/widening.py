"""Widen the likelihood along the coefficients that few rows inform."""

import numpy as np
from scipy.special import stdtrit

from .linearization import Linearization
from .matrices import at_least

LEVEL = 0.95  # of the intervals for which the rule is made
_POWER = 2 / 3  # the likelihood's own heavy tails supply the rest of the t ratio
_FAR_MORE = 2.0  # times the largest factor
_SINGULAR = 1e10  # a condition number at which differences have no digits left


def t_quantile(freedom: np.ndarray | float) -> np.ndarray:
    """Return half the length of Student's interval."""
    return stdtrit(freedom, (1 + LEVEL) / 2)


def widening_factors(nu: np.ndarray, freedom: float) -> np.ndarray:
    """Return (t(ν) / t(n - 1))^(2/3), where `freedom` is n - 1 less any strata."""
    return (t_quantile(nu) / t_quantile(freedom)) ** _POWER


def can_widen(contrasts: np.ndarray, factors: np.ndarray) -> bool:
    """Tell whether each contrast can gain its own factor without others gaining far more.

    That fails for the coefficients of a nearly collinear basis, which all point the same way.
    """
    if np.linalg.cond(contrasts) > _SINGULAR:
        return False
    stretch = np.linalg.solve(contrasts, factors[:, None] * contrasts)
    return bool(np.linalg.norm(stretch, 2) < _FAR_MORE * factors.max())


def widen(
    variance: np.ndarray, local: Linearization, contrasts: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Enlarge the `variance` of the whitened sums, so each contrast's error gains its factor."""
    cov = local.jacobian.T @ variance @ local.jacobian
    stretch = np.linalg.solve(contrasts, factors[:, None] * contrasts)
    added = at_least(cov, stretch @ cov @ stretch.T) - cov
    return variance + local.jacobian @ added @ local.jacobian.T
