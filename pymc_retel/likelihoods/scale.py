"""The default multiple of the sample covariance."""

from ..ops.arrays import Array


def default_scale(n: Array, p: Array, tau: Array, freedom: Array, reduced: bool) -> Array:
    """Return the square root of p."""
    return (p + 0.0 * n) ** 0.5
