"""Give each group its own covariance, shrunk toward the others' by how much they differ.

The groups' variances are taken to come from a scaled inverse chi-square, whose degrees of
freedom are estimated from the spread of their logarithms (Smyth, 2004).
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from ..data.sample import Sample
from .conditions import square_root, whitener_of


def shrunk_covariances(
    sample: Sample, squares: np.ndarray, freedom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's (p, p) covariance and its degrees of freedom.

    The sample's rows are centred within groups, `squares` holds their (G, p, p) sums of
    squares, and the pooled covariance is the identity.
    """
    p = squares.shape[-1]
    variances = np.diagonal(squares, axis1=1, axis2=2) / np.maximum(freedom, 1e-9)[:, None]
    # Heavy tails make a variance noisier than its degrees of freedom say.
    worth = freedom * 2 / (_kurtosis(sample, variances, freedom) - 1)
    worth = np.maximum(worth, np.minimum(freedom, 1.0))
    prior_freedom, center = _prior(variances, worth)
    share = (worth / (worth + prior_freedom))[:, None]
    spread = np.sqrt(share * variances + (1 - share) * center)

    lengths = np.sqrt(np.maximum(np.diagonal(squares, axis1=1, axis2=2), 1e-300))
    correlation = squares / lengths[:, :, None] / lengths[:, None, :]
    correlation *= (worth / (worth + prior_freedom + p))[:, None, None]
    correlation[:, range(p), range(p)] = 1.0
    total = np.minimum(freedom + prior_freedom, freedom.sum())
    return correlation * spread[:, :, None] * spread[:, None, :], total


def _kurtosis(sample: Sample, variances: np.ndarray, freedom: np.ndarray) -> float:
    """Average the kurtosis of the larger groups, relative to a normal sample's of that size."""
    count, large = sample.divisor[0], (freedom >= 5) & (variances > 1e-12).all(axis=1)
    if not large.any():
        return 3.0
    second, fourth = (sample.average(sample.rows**power)[0, large] for power in (2, 4))
    ratio = (fourth / second**2).mean(axis=1) * ((count + 1) / (count - 1 + 1e-9))[large]
    if sample.units and sample.units.occupied is not None:
        ratio = ratio * (sample.units.occupied[0] / count)[large]
    return max(3.0, float(np.average(ratio, weights=freedom[large])))


def _prior(variances: np.ndarray, freedom: np.ndarray) -> tuple[float, np.ndarray]:
    """Estimate the degrees of freedom of the variances' distribution, and its scale by column."""
    usable = (freedom >= 1) & (variances > 1e-12).all(axis=1)
    pooled = max(float(freedom.sum()), 1.0), np.ones(variances.shape[1])
    if usable.sum() < 2:
        return pooled
    half = freedom[usable] / 2
    logs = np.log(variances[usable]) - (digamma(half) - np.log(half))[:, None]
    noise = polygamma(1, half)
    # DerSimonian and Laird's estimate of the variance between groups.
    precision = 1 / noise
    scatter = np.mean(precision @ (logs - np.average(logs, 0, precision)) ** 2)
    between = (scatter - len(half) + 1) / (
        precision.sum() - precision @ precision / precision.sum()
    )
    if between <= polygamma(1, pooled[0] / 2):
        return pooled
    shape = 0.5
    if between < polygamma(1, shape):
        shape = brentq(lambda x: polygamma(1, x) - between, 0.5, pooled[0] / 2)
    center = np.exp(np.average(logs, 0, 1 / (noise + between)) + digamma(shape) - np.log(shape))
    return 2 * shape, np.maximum(center, 1 - 1 / shape)  # its mean is at least the pooled one


def variance_ratios(sample: Sample) -> np.ndarray:
    """Return each group's shrunk variances over the pooled ones, with shape (G, p)."""
    centered = sample.rows - sample.grouping.spread(sample.average(sample.rows))
    freedom = np.maximum(sample.count[0] - 1, 0.0)
    white = sample.with_rows(
        centered @ whitener_of(square_root(centered, sample.weights)) * np.sqrt(freedom.sum())
    )
    squares = sample.grouping.sum_products(sample.weighted(white.rows), white.rows)
    return np.diagonal(shrunk_covariances(white, squares[0], freedom)[0], axis1=1, axis2=2)
