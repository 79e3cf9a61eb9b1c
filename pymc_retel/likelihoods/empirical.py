"""Empirical likelihood and its adjusted forms."""

from pytensor.tensor import TensorVariable

from ..data.designs import Design
from ..data.inputs import Values
from ..data.sample import Sample
from ..solver.problem import Form
from ..solver.solution import Solution
from .adjustments import Adjusted, balanced_pair, opposite_mean
from .base import Dims, Likelihood, explaining_options
from .formulation import Formulation
from .record import Arguments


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


class AEL(Adjusted):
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

    @explaining_options
    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        moments: Values | None = None,
        *,
        s: Values = 1.9,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
        dims: Dims = None,
    ) -> TensorVariable:
        """Add the likelihood to the enclosing model as a Potential, and return that."""
        return cls._node(name, dims, Arguments(moments, weights, groups, design, {"s": s}))

    @classmethod
    @explaining_options
    def log_ratio(
        cls,
        moments: Values,
        *,
        s: Values = 1.9,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
    ) -> TensorVariable:
        """Build the symbolic log ratio, without a model."""
        return cls._graph(Arguments(moments, weights, groups, design, {"s": s}))

    @classmethod
    @explaining_options
    def solve(
        cls,
        moments: Values,
        *,
        s: Values = 1.9,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
    ) -> Solution:
        """Evaluate the likelihood on numbers, and return a `Solution`."""
        return cls._solve(Arguments(moments, weights, groups, design, {"s": s}))

    @staticmethod
    def _formulate(sample: Sample, s: Values = 1.9) -> Formulation:
        return Formulation(Form.EMPIRICAL, balanced_pair(sample, s))
