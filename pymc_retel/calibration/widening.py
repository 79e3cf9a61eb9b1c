"""Widen the likelihood along the coefficients that few rows inform."""

import numpy as np
from scipy.linalg import qr
from scipy.special import stdtrit

from .leverage import RegressionSlopes, Slopes
from .roots import Root

# The likelihood's own tails are heavier than a normal's, and supply the rest of the t ratio.
_POWER = 2 / 3
# Floors on ν. The observed one is noisy, and is smallest when the interval is wide already.
_LEAST_EXPECTED, _LEAST_OBSERVED = 1.5, 10.0


def widen(
    variance: np.ndarray,
    slopes: Slopes | RegressionSlopes,
    weights: np.ndarray,
    root: Root,
    freedom: float,
    *,
    bounded: bool,
) -> np.ndarray:
    """Multiply each coefficient's standard error by (t(ν) / t(n - 1))^(2/3), at the 97.5% point.

    ν is one less than the effective number of rows that inform the coefficient, or the degrees
    of freedom of its observed variance if heavy tails make those fewer. What strata take is
    added as a reciprocal, as Satterthwaite's terms are.
    """
    frame, basis, n = root.local.frame, root.local.basis, weights.sum()
    contrasts = basis / np.linalg.norm(basis, axis=1, keepdims=True).clip(1e-300)
    if len(basis) > root.local.rank:
        contrasts = contrasts[qr(contrasts.T, pivoting=True)[2][: root.local.rank]]
    cov = frame.T @ variance @ frame

    def effective(shares: np.ndarray) -> float:
        return (weights @ shares) ** 2 / max(weights @ shares**2, 1e-300)

    nu = np.empty(len(contrasts))
    for j, contrast in enumerate(contrasts):
        nu[j] = max(effective(abs(slopes.partial(contrast, cov @ contrast))) - 1, 1.0)
        if not bounded:
            rows = effective(slopes.pulls(contrast) ** 2)
            nu[j] = min(nu[j], max(2 * rows / max(1 - rows / n, 1e-9), _LEAST_OBSERVED))
    nu = np.clip(1 / (1 / nu + 1 / freedom - 1 / (n - 1)), min(_LEAST_EXPECTED, freedom), freedom)
    factors = (stdtrit(nu, 0.975) / stdtrit(freedom, 0.975)) ** _POWER

    half = np.linalg.cholesky(cov)
    stretch = np.linalg.solve(contrasts @ half, factors[:, None] * contrasts @ half)
    added = frame @ half @ positive_part(stretch @ stretch.T - np.eye(len(cov))) @ half.T @ frame.T
    return variance + added


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """Set a symmetric matrix's negative eigenvalues to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT
