"""Extended empirical likelihood, which stretches EL's support over all parameter values."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from ..calibration.conditions import square_root, whitener_of
from ..data.inputs import Values
from ..data.sample import Sample
from ..likelihoods.relatives import EL

_AT_THE_ROOT = 1e-6  # a statistic within a thousandth of a standard error


def eel(
    moments: Callable[[np.ndarray], Values],
    theta: ArrayLike,
    estimate: ArrayLike,
    *,
    order: int = 1,
) -> float:
    """Return the extended empirical log likelihood ratio at `theta`.

    It is EL's log ratio at the θ' for which ``theta = estimate + γ · (θ' - estimate)``.
    With l minus twice that log ratio, the first order has ``γ = 1 + l / (2n)`` and the
    second ``γ = 1 + (b / n) · l ** (1 / √n)``, where b is Bartlett's constant. It needs
    the moments along a line, so it is no node.

    Parameters
    ----------
    moments : callable
        Maps NumPy parameters to an (n,) or (n, p) array.
    theta : float or array_like
    estimate : float or array_like
        Where the moments' mean is zero. See `pymc_retel.estimate`.
    order : {1, 2}, default 1

    Returns
    -------
    float

    Examples
    --------
    >>> y = np.array([1.0, 2.0, 6.0])
    >>> bool(np.isfinite(pr.eel(lambda theta: y - theta, 10.0, y.mean())))
    True
    """
    if order not in (1, 2):
        raise ValueError(f"`order` must be 1 or 2, not {order!r}.")
    theta = np.asarray(theta, dtype=float)
    estimate = np.asarray(estimate, dtype=float)
    if theta.shape != estimate.shape or not np.isfinite(theta).all():
        raise ValueError(f"`theta` must be finite and have the estimate's shape, {estimate.shape}.")
    rows = Sample(moments(estimate)).rows[0]
    if not EL.solve(rows).statistic < _AT_THE_ROOT:
        raise ValueError(
            "The moments' mean is not zero at `estimate`. EEL needs as many moments as parameters, "
            "and their root: `pr.estimate(moments, start).params`."
        )
    n = len(rows)
    if order == 1:
        slope = 1 / (2 * n)
        power = 1.0
    else:
        slope = _bartlett(rows) / n
        power = n**-0.5

    def statistic(fraction: float) -> float:
        between = estimate + fraction * (theta - estimate)
        return max(0.0, float(EL.solve(moments(between)).statistic))

    # θ' is the fraction 1 / γ of the way; this form stays finite outside the hull.
    fraction = brentq(lambda t: t - 1 / (1 + slope * statistic(t) ** power), 0, 1, xtol=1e-300)
    if fraction > 0.5:
        return -statistic(fraction) / 2
    # Far out, θ' is within rounding of the hull's edge, and only γ still determines l.
    with np.errstate(over="ignore"):
        return float(-(np.float64((1 / fraction - 1) / slope) ** (1 / power)) / 2)


def _bartlett(rows: np.ndarray) -> float:
    """Estimate Bartlett's constant from the standardised third and fourth moments."""
    n = len(rows)
    z = np.sqrt(n) * rows @ whitener_of(square_root(rows))
    fourth = np.mean(np.sum(z**2, axis=1) ** 2)
    third = sum(np.sum(((z.T * column) @ z / n) ** 2) for column in z.T)
    return (fourth / 2 - third / 3) / max(z.shape[1], 1)
