"""How a solve ended."""

from enum import IntEnum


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
