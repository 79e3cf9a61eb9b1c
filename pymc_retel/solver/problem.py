"""What every backend is asked to solve, and what it answers.

Two words are ours. An *atom* is a weighted row that a likelihood adds to the data. The
*normal part* is RETEL's normal auxiliary, with mass τ, mean μ and covariance Σ.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from scipy.special import chdtrc

if TYPE_CHECKING:
    import jax
    from pytensor.tensor import TensorVariable

Field: TypeAlias = "np.ndarray | TensorVariable | jax.Array"


class Form(IntEnum):
    """Which likelihood is made of the parts of a problem."""

    EMPIRICAL = 0  # EL; atoms count as rows
    TILTED = 1  # ETEL; atoms count as rows
    REDUCED = 2  # RETEL; atoms or the normal part are the auxiliary, and no factor of the product
    FULL = 3  # RETEL; the auxiliary is one more factor


class Problem(NamedTuple):
    """A batch of B sets of N rows, each split into the same G groups.

    Axes marked ``b`` and ``g`` have length B and G, or length 1 to be shared. Compiled
    code needs an array in every field, so ask `given` which of them a caller supplied.
    """

    rows: Field  # (B, N, p)
    weights: Field = np.empty((1, 0))  # (b, N); by default ones
    atoms: Field = np.empty((1, 1, 0, 0))  # (b, g, m, p)
    masses: Field = np.empty((1, 1, 0))  # (b, g, m): the atoms' weights
    tau: Field = np.empty((1, 0))  # (b, g): the mass of the normal part, if any
    scale: Field = np.empty((1, 0))  # (b, g): multiplies cov
    mu: Field = np.empty((1, 1, 0))  # (b, g, p); by default the group's mean
    cov: Field = np.empty((1, 1, 0, 0))  # (b, g, p, p); by default pooled within groups
    codes: Field = np.empty(0, np.int64)  # (N,): each row's group, from 0 to G - 1
    groups: Field = np.zeros(1, np.int64)  # (G,): only its length matters

    def differentiable(self) -> "Gradients":
        """Pick the fields by which the kernel differentiates."""
        return Gradients(*(getattr(self, name) for name in Gradients._fields))


INTEGER_FIELDS = ("codes", "groups")


class Given(NamedTuple):
    """Which optional parts a problem has."""

    weights: bool
    atoms: bool
    normal: bool
    mu: bool
    cov: bool
    codes: bool


def given(problem: Problem) -> Given:
    """Tell the parts that were supplied from the empty defaults that stand in for the rest."""
    return Given(
        weights=problem.weights.shape[-1] != 0,
        atoms=problem.masses.shape[-1] != 0,
        normal=problem.tau.shape[-1] != 0,
        mu=problem.mu.shape[-1] != 0,
        cov=problem.cov.shape[-1] != 0,
        codes=problem.codes.shape[-1] != 0,
    )


def has_auxiliary(form: int) -> bool:
    return form == Form.REDUCED or form == Form.FULL


class Gradients(NamedTuple):
    """Derivatives with respect to the fields of a problem, in their shapes."""

    rows: Field
    atoms: Field
    masses: Field
    tau: Field
    scale: Field
    mu: Field
    cov: Field


class Details(NamedTuple):
    """What a solve finds besides the log ratio."""

    multiplier: Field  # (B, G, p)
    active: Field  # (B, G, p): false for redundant columns
    probabilities: Field  # (B, N)
    auxiliary_probability: Field  # (B, G)
    log_normalizer: Field  # (B, G): log(c / total mass)
    status: Field  # (B, G)
    iterations: Field  # (B, G)
    residual: Field  # (B, G)


class Status(IntEnum):
    """How the search for the multiplier ended.

    The log ratio is ``-inf`` under every status but ``CONVERGED``.

    Attributes
    ----------
    CONVERGED
        The multiplier was found.
    NO_SOLUTION
        No distribution on the rows has mean zero: zero is outside their convex
        hull, or on its boundary to within rounding. ``-inf`` is the right value.
    NOT_CONVERGED
        Newton's method gave up. The right value is unknown.
    INVALID_INPUT
        A value is not finite, a weight is negative, ``tau`` or ``scale`` is not
        positive, or a given covariance is not symmetric positive definite.

    Examples
    --------
    >>> pr.ETEL.solve([1.0, 2.0, 3.0]).status
    <Status.NO_SOLUTION: 1>
    """

    CONVERGED = 0
    NO_SOLUTION = 1
    NOT_CONVERGED = 2
    INVALID_INPUT = 3


class ConvergenceWarning(RuntimeWarning):
    """A solve ended without the right value or a proof that it is ``-inf``.

    It also announces second derivatives that are lost to rounding.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=pr.ConvergenceWarning):
    ...     pr.ETEL.solve([[[-1.0], [2.0]], [[-1.0], [np.nan]]]).status
    array([0, 3], dtype=int8)
    """


@dataclass(frozen=True)
class Solution:
    """A likelihood evaluated at given moments.

    A field has the shape of the batch, followed by an axis of groups if there are
    groups; for one problem it is a scalar. Where the status is not ``CONVERGED``,
    the log ratio is ``-inf`` and the multiplier and probabilities are NaN.

    Attributes
    ----------
    log_ratio
        The log likelihood ratio, which is 0 when no tilt is needed.
    multiplier
        λ, with a last axis of moments. It is 0 for a redundant column.
    probabilities
        Each row's probability, in the order given, with shape ``(..., n)``. A row's
        weight is included.
    auxiliary_probability
        What the auxiliary distribution or the added rows hold. With the group's
        `probabilities` it sums to 1.
    status
        A `Status`, or an array of their values.
    iterations
        The number of Newton steps.
    residual
        The weighted mean of the moments before the last step, in standard deviations.
    df
        The number of moments that are not redundant.

    Examples
    --------
    >>> solution = pr.EL.solve([-1.0, 3.0])
    >>> solution.probabilities
    array([0.75, 0.25])
    >>> print(f"{solution.statistic:.3f} {solution.pvalue:.3f}")
    0.575 0.448
    """

    log_ratio: float | np.ndarray
    multiplier: np.ndarray
    probabilities: np.ndarray
    auxiliary_probability: float | np.ndarray
    status: Status | np.ndarray
    iterations: int | np.ndarray
    residual: float | np.ndarray
    df: int | np.ndarray

    @property
    def statistic(self) -> float | np.ndarray:
        """Minus twice the log ratio, or NaN where the solve failed."""
        known = np.isin(self.status, [Status.CONVERGED, Status.NO_SOLUTION])
        return np.where(known, -2.0 * self.log_ratio, np.nan)[()]

    @property
    def pvalue(self) -> float | np.ndarray:
        """The statistic's upper tail under a chi-square with `df` degrees of freedom."""
        return chdtrc(np.maximum(self.df, 1), np.maximum(self.statistic, 0.0))
