"""Checks on known values, with messages that name the cause and the fix."""

import inspect
import warnings
from pathlib import Path

import numpy as np

from ..solver.tolerances import SYMMETRY


class DiagnosticWarning(UserWarning):
    """A sign that an analysis is wrong, with its remedy: from `diagnose`, or from building a model.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     solution = pr.EL.solve([-1.0, 0.0, 3.0], weights=[0.5, 0.25, 0.25])
    >>> caught[0].category is pr.DiagnosticWarning
    True
    """


def warn(message: str) -> None:
    """Issue a `DiagnosticWarning` that points at the user's own line."""
    package, frame, depth = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, DiagnosticWarning, stacklevel=depth)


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


def look_like_frequencies(values: np.ndarray, refuse: bool) -> None:
    """Object to weights that are probably shares of 1, or survey weights."""
    for weights in values.reshape(-1, values.shape[-1])[:100]:
        held = weights[weights > 0]
        if len(held) > 1 and held.sum() < 1.1:
            message = (
                f"The weights sum to {held.sum():.3g}, so all the rows count as that many "
                "observations. They are frequencies: scale them to sum to the sample size. For "
                "sampling weights, use `design=pr.design.Survey(weights)`."
            )
            if refuse:
                raise ValueError(message)
            return warn(message)
        whole = (held == held.round()).all()
        if len(held) >= 30 and held.mean() >= (100 if whole else 10) and np.ptp(held) > 0:
            return warn(
                f"`weights` are frequencies, so these {len(held)} rows count as {held.sum():,.0f} "
                "observations. If they are sampling weights, intervals will be far too narrow: "
                "use `design=pr.design.Survey(weights)` instead."
            )
    return None


def not_an_outer_difference(rows: np.ndarray) -> None:
    """Refuse the n × n table that comes of broadcasting a column against a vector."""
    n, p = rows.shape[-2:]
    if n != p or n < 4 or not np.isfinite(table := rows.reshape(-1, n, n)[0, :50, :50]).all():
        return
    down, across = table[:, :1] - table[0, 0], table[:1] - table[0, 0]
    variation = min(np.ptp(down), np.ptp(across))
    additive = abs(table - table[0, 0] - down - across).max() < 1e-4 * variation
    if additive or (n >= 12 and variation > 0 and np.linalg.matrix_rank(table) in (2, 3)):
        raise ValueError(
            f"`moments` has shape ({n}, {n}), as if an ({n}, 1) column had been broadcast against "
            f"a vector of length {n}. Flatten the column with `.ravel()` or `[:, 0]`."
        )


def level(value: float) -> None:
    """Require a confidence level."""
    if not 0 < value < 1:
        raise ValueError(f"`level` must lie strictly between 0 and 1, such as 0.95, not {value}.")
