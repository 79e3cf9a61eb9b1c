"""Empirical likelihood and its adjusted forms."""

from typing import Any

from ..data.sample import Sample
from ..solver.problem import Form
from .adjustments import balanced_pair, opposite_mean
from .base import Likelihood, Posed


class EL(Likelihood):
    """Empirical likelihood.

    It is ``-inf`` unless zero lies inside the convex hull of the rows, so samplers
    need `find_start`.

    Parameters
    ----------
    name, moments, weights, groups, dims
        As for `RETEL`.

    Examples
    --------
    >>> pr.EL.solve([-1.0, 0.0, 3.0]).probabilities.round(3)
    array([0.5  , 0.333, 0.167])
    """

    @staticmethod
    def _pose(sample: Sample) -> Posed:
        return Posed(Form.EMPIRICAL, sample.problem())


class AEL(Likelihood):
    """Adjusted empirical likelihood: EL with one more row, ``-a`` times the mean row.

    It is finite everywhere but bounded below, so the posterior has the prior's tails.

    Parameters
    ----------
    name, moments, weights, groups, dims
        As for `RETEL`.
    a : float or tensor, optional
        Positive. The default is ``log(n) / 2``.

    Examples
    --------
    >>> print(pr.AEL.solve([2.0], a=3.0).log_ratio.round(4))
    -0.2877
    """

    @staticmethod
    def _pose(sample: Sample, *, a: Any = None) -> Posed:
        return Posed(Form.EMPIRICAL, opposite_mean(sample, a))


class BAEL(Likelihood):
    """Balanced adjusted empirical likelihood: EL with two more rows that keep the mean.

    Parameters
    ----------
    name, moments, weights, groups, dims
        As for `RETEL`. Each group uses its own sample covariance.
    s : float or tensor, default 1.9
        How many standard deviations beyond zero the first new row lies.

    Examples
    --------
    >>> pr.BAEL.solve([1.0, 2.0, 4.0]).status
    <Status.CONVERGED: 0>
    """

    @staticmethod
    def _pose(sample: Sample, *, s: Any = 1.9) -> Posed:
        return Posed(Form.EMPIRICAL, balanced_pair(sample, s))
