"""Widen the likelihood along the coefficients that few rows inform."""

import numpy as np
from scipy.linalg import qr
from scipy.special import stdtrit

from .leverage import Derivatives
from .linearization import Linearization
from .matrices import at_least

_UPPER_END = 0.975  # of the 95% interval, for which the rule is made
_POWER = 2 / 3  # the likelihood's own heavy tails supply the rest of the t ratio
_LEAST_FREEDOM = 1.5  # with fewer, a t quantile is useless
_LEAST_OBSERVED = 10.0  # the observed ν is noisy, and is smallest when the interval is wide already


def widen(
    variance: np.ndarray,
    derivatives: Derivatives,
    weights: np.ndarray,
    local: Linearization,
    freedom: float,
    *,
    bounded: bool,
) -> np.ndarray:
    """Multiply each coefficient's standard error by (t(ν) / t(n - 1))^(2/3).

    `variance` is that of the whitened moments' sum, and `freedom` is n - 1 less any strata.
    """
    cov = local.jacobian.T @ variance @ local.jacobian
    contrasts = _coefficients(local)
    n = weights.sum()
    nu = np.array([_freedom_of(x, cov, derivatives, weights, bounded) for x in contrasts])
    nu = 1 / (
        1 / nu + 1 / freedom - 1 / (n - 1)
    )  # what strata take adds as Satterthwaite's terms do
    nu = np.clip(nu, min(_LEAST_FREEDOM, freedom), freedom)
    factors = (stdtrit(nu, _UPPER_END) / stdtrit(freedom, _UPPER_END)) ** _POWER

    stretch = np.linalg.solve(contrasts, factors[:, None] * contrasts)
    added = at_least(cov, stretch @ cov @ stretch.T) - cov
    return variance + local.jacobian @ added @ local.jacobian.T


def _coefficients(local: Linearization) -> np.ndarray:
    """Return each coefficient as a unit contrast, or as many as the moments can tell apart."""
    lengths = np.linalg.norm(local.basis, axis=1, keepdims=True)
    contrasts = local.basis / np.where(lengths > 0, lengths, 1.0)
    if len(contrasts) == local.rank:
        return contrasts
    _, _, order = qr(contrasts.T, pivoting=True)
    return contrasts[order[: local.rank]]


def _freedom_of(
    contrast: np.ndarray,
    cov: np.ndarray,
    derivatives: Derivatives,
    weights: np.ndarray,
    bounded: bool,
) -> float:
    """Return ν, the degrees of freedom of one coefficient's variance."""
    expected = _effective_rows(abs(derivatives.expected_shares(contrast, cov @ contrast)), weights)
    observed = _effective_rows(derivatives.pulls(contrast) ** 2, weights)
    if bounded:  # a quantile's slopes lie in a few rows, but all the rows measure its variance
        return max(expected - 1, observed - 1, 1.0)
    unevenness = 1 / observed - 1 / weights.sum()
    satterthwaite = 2 / unevenness if unevenness > 0 else np.inf
    return min(max(expected - 1, 1.0), max(satterthwaite, _LEAST_OBSERVED))


def _effective_rows(shares: np.ndarray, weights: np.ndarray) -> float:
    """Return (Σ hᵢ)² / Σ hᵢ², or 1 if no row has a share."""
    squares = weights @ shares**2
    return (weights @ shares) ** 2 / squares if squares > 0 else 1.0
