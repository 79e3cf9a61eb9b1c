"""Checks on known values, with messages that name the cause and the fix."""

import numpy as np

from ..solver.tolerances import SYMMETRY


def name_rows(flagged: np.ndarray, noun: str = "row") -> str:
    """List the first few flagged positions."""
    positions = np.flatnonzero(flagged)
    listed = ", ".join(map(str, positions[:8]))
    more = f" and {len(positions) - 8} more" if len(positions) > 8 else ""
    return f"{noun}{'s' * (len(positions) > 1)} {listed}{more} (counting from 0)"


def finite(name: str, values: np.ndarray) -> None:
    """Require finite numbers."""
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}` has missing or infinite values. Replace them with numbers.")


def positive(name: str, values: np.ndarray) -> None:
    """Require positive numbers."""
    if (values <= 0).any():
        advice = " For no regularization, use pr.ETEL." if name == "tau" else ""
        raise ValueError(f"`{name}` must be positive, but it is {values.min():g}.{advice}")


def probability(name: str, values: np.ndarray) -> None:
    """Require numbers from 0 to 1."""
    if ((values < 0) | (values > 1)).any():
        raise ValueError(f"`{name}` is a probability, so it must lie between 0 and 1.")


def distribution(name: str, values: np.ndarray) -> None:
    """Require probabilities that sum to 1 along the last axis."""
    probability(name, values)
    if not np.allclose(values.sum(axis=-1), 1):
        raise ValueError(f"`{name}` must sum to 1. Divide it by its sum; `tau` sets the mass.")


def covariance(name: str, values: np.ndarray) -> None:
    """Require symmetric positive definite matrices."""
    spread = np.sqrt(abs(np.diagonal(values, axis1=-2, axis2=-1)))
    if (abs(values - values.mT) > SYMMETRY * spread[..., :, None] * spread[..., None, :]).any():
        raise ValueError(
            f"`{name}` must be symmetric positive definite, but it is not symmetric. If it is a "
            "Cholesky factor L, pass L @ L.T."
        )
    try:
        pivots = np.diagonal(np.linalg.cholesky(values), axis1=-2, axis2=-1)
    except np.linalg.LinAlgError:
        pivots = 0 * spread
    if (pivots <= 1e-7 * spread).any():  # a singular matrix can factor by rounding
        raise ValueError(
            f"`{name}` must be symmetric positive definite, but it has an eigenvalue that is zero "
            "or negative. Drop redundant moments, or add a little to its diagonal."
        )


def frequencies(name: str, values: np.ndarray) -> None:
    """Require weights that are not negative, nor all zero."""
    if (values < 0).any():
        rows = name_rows((values < 0).reshape(-1, values.shape[-1]).any(axis=0))
        raise ValueError(
            f"`{name}` is negative in {rows}. They are frequencies: use 0 to drop a row."
        )
    if not values.any(axis=-1).all():
        raise ValueError(f"`{name}` is zero everywhere, which leaves no rows. Make some positive.")


def level(value: float) -> None:
    """Require a confidence level."""
    if not 0 < value < 1:
        raise ValueError(f"`level` must lie strictly between 0 and 1, such as 0.95, not {value}.")
