"""ETEL, and the relatives that add rows to it."""

import numpy as np
from pytensor.tensor import TensorVariable
from scipy.special import ndtri
from scipy.stats import qmc

from ..data.designs import Design
from ..data.inputs import Values
from ..data.options import points
from ..data.sample import Sample
from ..ops.arrays import namespace, shape_of
from ..solver.problem import Form
from ..solver.solution import Solution
from .adjustments import Adjusted, opposite_mean
from .base import Dims, Likelihood, explaining_options
from .formulation import Formulation
from .record import Arguments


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


class AETEL(Adjusted):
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

    @explaining_options
    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        moments: Values | None = None,
        *,
        pseudo: Values | None = None,
        rescale: bool = False,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
        dims: Dims = None,
    ) -> TensorVariable:
        """Add the likelihood to the enclosing model as a Potential, and return that."""
        options = {"pseudo": pseudo, "rescale": rescale}
        return cls._node(name, dims, Arguments(moments, weights, groups, design, options))

    @classmethod
    @explaining_options
    def log_ratio(
        cls,
        moments: Values,
        *,
        pseudo: Values | None = None,
        rescale: bool = False,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
    ) -> TensorVariable:
        """Build the symbolic log ratio, without a model."""
        options = {"pseudo": pseudo, "rescale": rescale}
        return cls._graph(Arguments(moments, weights, groups, design, options))

    @classmethod
    @explaining_options
    def solve(
        cls,
        moments: Values,
        *,
        pseudo: Values | None = None,
        rescale: bool = False,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
    ) -> Solution:
        """Evaluate the likelihood on numbers, and return a `Solution`."""
        options = {"pseudo": pseudo, "rescale": rescale}
        return cls._solve(Arguments(moments, weights, groups, design, options))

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
