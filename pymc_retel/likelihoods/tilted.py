"""The likelihoods that tilt exponentially."""

from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..data import checks
from ..data.sample import Sample
from ..ops.arrays import namespace, shape_of
from ..solver.problem import Form
from .adjustments import opposite_mean
from .auxiliary import Auxiliary, Normal
from .base import Likelihood, Posed


class RETEL(Likelihood):
    """Regularized exponentially tilted empirical likelihood.

    The rows share their probability with an auxiliary distribution. With the
    default, a normal, the likelihood is finite for every parameter value.

    Calling the class adds a Potential to the model and returns it. `log_ratio` and
    `solve` take the same arguments without `name` and `dims`.

    Parameters
    ----------
    name : str
        The Potential's name.
    moments : array_like or tensor, shape (n,) or (..., n, p)
        The estimating function, one row per observation. Leading axes are a batch of
        independent problems.
    tau : float or tensor, optional
        The auxiliary's mass, in observations. The default is ``max(1, log n)``.
    auxiliary : optional
        A distribution from `pymc_retel.auxiliary`. The default is ``Normal()``.
    reduced : bool, default False
        Leave the auxiliary's own probability out of the product.
    weights : array_like, shape (n,), optional
        Frequencies: 3 means three copies of the row, and 0 drops it.
    groups : array_like, shape (n,), optional
        A label for each row. Each group is tilted separately, and the result has one
        entry per group, in sorted order or a categorical's order.
    dims : str or sequence of str, optional
        Names for the result's axes: the batch, then the groups.

    Examples
    --------
    >>> y = np.array([1.2, 0.4, 3.1, 2.2, 0.9])
    >>> with pm.Model():
    ...     theta = pm.Normal("theta", 0, 10)
    ...     fit = pr.RETEL("fit", y - theta)
    >>> bool(np.isfinite(pr.RETEL.solve(y - 100).log_ratio))
    True
    """

    @staticmethod
    def _pose(
        sample: Sample,
        *,
        tau: Any = None,
        auxiliary: Auxiliary | None = None,
        reduced: bool = False,
    ) -> Posed:
        if tau is None:
            xp = namespace(sample.divisor)
            tau = xp.maximum(1.0, xp.log(sample.divisor))
        else:
            tau = sample.option("tau", tau, check=checks.positive)
        if not isinstance(auxiliary, Auxiliary | None):
            raise TypeError(
                f"`auxiliary` must be an instance, like pr.auxiliary.Normal(), not {auxiliary!r}."
            )
        return (auxiliary or Normal())._pose(sample, Form.REDUCED if reduced else Form.FULL, tau)


class ETEL(Likelihood):
    """Exponentially tilted empirical likelihood.

    It is ``-inf`` unless zero lies inside the convex hull of the rows, so samplers
    need `find_start`.

    Parameters
    ----------
    name, moments, weights, groups, dims
        As for `RETEL`.

    Examples
    --------
    >>> print(pr.ETEL.solve([-1.0, 3.0]).log_ratio.round(4), pr.ETEL.solve([1.0, 3.0]).log_ratio)
    -0.2877 -inf
    """

    @staticmethod
    def _pose(sample: Sample) -> Posed:
        return Posed(Form.TILTED, sample.problem())


class AETEL(Likelihood):
    """Adjusted ETEL: ETEL with one more row, ``-a`` times the mean row.

    It is finite everywhere but bounded below, so the posterior has the prior's tails.

    Parameters
    ----------
    name, moments, weights, groups, dims
        As for `RETEL`.
    a : float or tensor, optional
        Positive. The default is ``log(n) / 2``.

    Examples
    --------
    >>> print(pr.AETEL.solve([1.0, 3.0], a=1.0).log_ratio.round(4))
    -0.1563
    """

    @staticmethod
    def _pose(sample: Sample, *, a: Any = None) -> Posed:
        return Posed(Form.TILTED, opposite_mean(sample, a))


class WETEL(Likelihood):
    """Weighted ETEL: ETEL with m pseudo-rows that together weigh as much as one row.

    Parameters
    ----------
    name, moments, weights, groups, dims
        As for `RETEL`.
    pseudo : array_like or tensor, shape (m,) or (m, p)
        The pseudo-rows, in the moments' units. See `normal_quantiles`.
    rescale : bool, default False
        As published, the log ratio has a factor ``(n + m) / (n + 1)``, which makes the
        posterior far too sharp when m is large. True removes that factor.

    Examples
    --------
    >>> pseudo = pr.normal_quantiles(100)
    >>> pr.WETEL.solve([-5.0, -1.0], pseudo=pseudo, rescale=True).status
    <Status.CONVERGED: 0>
    """

    @staticmethod
    def _pose(sample: Sample, *, pseudo: Any = None, rescale: bool = False) -> Posed:
        if pseudo is None:
            raise TypeError("WETEL needs pseudo-rows, such as `pseudo=pr.normal_quantiles(20, p)`.")
        atoms = sample.points("pseudo", pseudo)
        m = shape_of(atoms)[2]
        masses = namespace(m).ones((1, 1, m), dtype="float64") / m
        factor = None if rescale else (sample.count + m) / (sample.count + 1)
        return Posed(Form.TILTED, sample.problem(atoms=atoms, masses=masses), factor)


def normal_quantiles(m: int, p: int = 1) -> np.ndarray:
    """Make pseudo-rows for `WETEL` that imitate a standard normal.

    Parameters
    ----------
    m : int
        The number of rows. Each column holds the quantiles at ``k / (m + 1)``.
    p : int, default 1
        The number of moments. Further columns are ordered by a fixed low-discrepancy
        sequence, so that they are nearly uncorrelated.

    Returns
    -------
    ndarray, shape (m, p)
        Shift and scale it to suit the moments.

    Examples
    --------
    >>> pr.normal_quantiles(3).round(3).ravel()
    array([-0.674,  0.   ,  0.674])
    """
    if not (int(m) == m >= 1 and int(p) == p >= 1):
        raise ValueError(f"`m` and `p` must be positive whole numbers, not {m} and {p}.")
    points = qmc.Halton(int(p), seed=0).random(int(m))
    ranks = points[np.argsort(points[:, 0])].argsort(axis=0).argsort(axis=0)
    return ndtri((ranks + 1) / (m + 1))
