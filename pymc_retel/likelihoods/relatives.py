"""RETEL's relatives: ETEL and EL, and their forms that add rows to the sample."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..data import checks
from ..data.inputs import Values
from ..data.sample import Sample, option, points, require_covariance
from ..ops.arrays import Array, held_fixed, namespace, shape_of, solve
from ..solver.problem import Form, Problem
from .base import Formulation, Likelihood


def opposite_mean(sample: Sample, a: Values | None) -> Problem:
    """Add the row -a · mean, which brings zero into the hull."""
    if a is None:
        xp = namespace(sample.divisor)
        a = xp.maximum(0.0, xp.log(sample.divisor) / 2)
    else:
        a = option(sample, "a", a, check=checks.positive)
    row = -a[..., None] * sample.average(sample.rows)
    return sample.problem(atoms=row[:, :, None], masses=np.ones((1, 1, 1)))


class ETEL(Likelihood):
    """Exponentially tilted empirical likelihood.

    It is ``-inf`` unless zero lies inside the convex hull of the rows, so sample it
    with `sample`. It is due to Schennach (2005).

    Parameters
    ----------
    name, moments, weights, groups, design, dims
        As for `RETEL`.

    Examples
    --------
    >>> print(pr.ETEL.solve([-1.0, 3.0]).log_ratio.round(4), pr.ETEL.solve([1.0, 3.0]).log_ratio)
    -0.2877 -inf
    """

    _bounded = True

    @staticmethod
    def _formulate(sample: Sample) -> Formulation:
        return Formulation(Form.TILTED, sample.problem())


class AETEL(Likelihood):
    """Adjusted ETEL: ETEL with one more row, ``-a`` times the mean row.

    It is finite everywhere but bounded below, so the posterior has the prior's tails.

    Parameters
    ----------
    name, moments, weights, groups, design, dims
        As for `RETEL`.
    a : float or tensor, optional
        Positive. The default is ``log(n) / 2``.

    References
    ----------
    Zhu and others (2009).

    Examples
    --------
    >>> print(pr.AETEL.solve([1.0, 3.0], a=1.0).log_ratio.round(4))
    -0.1563
    """

    @staticmethod
    def _formulate(sample: Sample, a: Values | None = None) -> Formulation:
        return Formulation(Form.TILTED, opposite_mean(sample, a))


class WETEL(Likelihood):
    """Weighted ETEL: ETEL with m pseudo-rows that together weigh as much as one row.

    Parameters
    ----------
    name, moments, weights, groups, design, dims
        As for `RETEL`.
    pseudo : array_like or tensor, shape (m,) or (m, p)
        The pseudo-rows, in the moments' units. See `normal_quantiles`.
    rescale : bool, default False
        As published, the log ratio has a factor ``(n + m) / (n + 1)``, which makes the
        posterior far too sharp when m is large. True removes that factor.

    References
    ----------
    Kim, MacEachern and Peruggia (2023), doi:10.48550/arXiv.2312.17015.

    Examples
    --------
    >>> pseudo = pr.normal_quantiles(100)
    >>> pr.WETEL.solve([-5.0, -1.0], pseudo=pseudo, rescale=True).status
    <Status.CONVERGED: 0>
    """

    _bounded = True

    @staticmethod
    def _formulate(
        sample: Sample, pseudo: Values | None = None, rescale: bool = False
    ) -> Formulation:
        if pseudo is None:
            raise TypeError("WETEL needs pseudo-rows, such as `pseudo=pr.normal_quantiles(20, p)`.")
        atoms = points(sample, "pseudo", pseudo)
        m = shape_of(atoms)[2]
        masses = namespace(m).ones((1, 1, m), dtype="float64") / m
        factor = None if rescale else (sample.count + m) / (sample.count + 1)
        return Formulation(Form.TILTED, sample.problem(atoms=atoms, masses=masses), factor)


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


class EL(Likelihood):
    """Empirical likelihood.

    It is ``-inf`` unless zero lies inside the convex hull of the rows, so sample it
    with `sample`. It is due to Owen (1988), and to Qin and Lawless (1994).

    Parameters
    ----------
    name, moments, weights, groups, design, dims
        As for `RETEL`.

    Examples
    --------
    >>> pr.EL.solve([-1.0, 0.0, 3.0]).probabilities.round(3)
    array([0.5  , 0.333, 0.167])
    """

    _bounded = True

    @staticmethod
    def _formulate(sample: Sample) -> Formulation:
        return Formulation(Form.EMPIRICAL, sample.problem())


class AEL(Likelihood):
    """Adjusted empirical likelihood: EL with one more row, ``-a`` times the mean row.

    It is finite everywhere but bounded below, so the posterior has the prior's tails.
    It is due to Chen, Variyath and Abraham (2008).

    Parameters
    ----------
    name, moments, weights, groups, design, dims
        As for `RETEL`.
    a : float or tensor, optional
        Positive. The default is ``log(n) / 2``.

    Examples
    --------
    >>> print(pr.AEL.solve([2.0], a=3.0).log_ratio.round(4))
    -0.2877
    """

    @staticmethod
    def _formulate(sample: Sample, a: Values | None = None) -> Formulation:
        return Formulation(Form.EMPIRICAL, opposite_mean(sample, a))


class BAEL(Likelihood):
    """Balanced adjusted empirical likelihood: EL with two more rows that keep the mean.

    Parameters
    ----------
    name, moments, weights, groups, design, dims
        As for `RETEL`. Each group uses its own sample covariance.
    s : float or tensor, default 1.9
        How many standard deviations beyond zero the first new row lies.

    References
    ----------
    Emerson and others (2009).

    Examples
    --------
    >>> pr.BAEL.solve([1.0, 2.0, 4.0]).status
    <Status.CONVERGED: 0>
    """

    @staticmethod
    def _formulate(sample: Sample, s: Values = 1.9) -> Formulation:
        """Add a row s standard deviations beyond zero, and its mirror image in the mean."""
        s = option(sample, "s", s, check=checks.positive)
        require_covariance(sample, "use pr.AEL or pr.RETEL", pooled=False)
        mean = sample.average(sample.rows)
        r = s[..., None] * _unit_vector(sample, mean)
        atoms = namespace(r).stack([-r, 2 * mean + r], axis=2)
        return Formulation(Form.EMPIRICAL, sample.problem(atoms=atoms, masses=np.ones((1, 1, 2))))


def _unit_vector(sample: Sample, mean: Array) -> Array:
    """Scale the mean to Mahalanobis length 1. Zero stays zero: it needs no tilt either way."""
    xp, grouping = namespace(mean), sample.grouping

    def nonzero(x: Array) -> Array:
        return x + (x <= 0)

    centered = sample.rows - grouping.spread(mean)
    unit = held_fixed(nonzero(sample.average(abs(centered))))
    centered = centered / grouping.spread(unit)
    direction = mean / unit
    direction = direction / held_fixed(nonzero(abs(direction).sum(axis=-1, keepdims=True)))
    df = nonzero(sample.count - 1)[..., None]
    cov = grouping.sum_products(sample.weighted(centered), centered) / df[..., None]
    # The ridge admits redundant columns. The length is then written as a maximum over
    # x, so that the error in x enters it only squared.
    ridge = held_fixed(1e-14 * xp.eye(sample.p, dtype="float64") * (1 + cov))
    x = solve(cov + ridge, direction)
    along = (centered * grouping.spread(x)).sum(axis=-1, keepdims=True)
    squared = 2 * (direction * x).sum(axis=-1, keepdims=True)
    squared = squared - grouping.sum(sample.weighted(along**2)) / df
    return unit * direction / xp.sqrt(nonzero(squared))
