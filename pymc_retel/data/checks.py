"""Checks on known values, with messages that name the cause and the fix."""

import inspect
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from types import FrameType

import numpy as np

from ..solver.tolerances import SYMMETRY

_LISTED = 8  # names or positions in one message
_SINGULAR = 1e-7  # a pivot over its sd; a singular matrix can factor by rounding
_SHARES_OF_ONE = 1.1  # weights with a smaller sum were meant to sum to 1
_SURVEY_ROWS = 30  # fewer rows with large weights may well be a table of counts
_SURVEY_WEIGHT, _SURVEY_WEIGHT_IF_WHOLE = 10, 100  # larger means are seldom frequencies
_INSPECTED = 50  # members of a batch, or rows and columns, that are enough to see a mistake
_ADDITIVE = 1e-4  # of the variation; single precision leaves less
_SMALLEST_SQUARE, _SMALLEST_LOW_RANK = 4, 12  # a smaller table can be so by design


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


def is_ours(frame: FrameType) -> bool:
    """Tell whether a frame runs this package's code."""
    return Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parents[1])


def silenced() -> AbstractContextManager:
    return warnings.catch_warnings(action="ignore", category=DiagnosticWarning)


class Counts(np.ndarray):
    """Weights that are known to be frequencies, however large."""


def warn(message: str, category: type[Warning] = DiagnosticWarning) -> None:
    """Issue a warning that points at the user's own line."""
    frame = inspect.currentframe()
    depth = 1
    while frame and is_ours(frame):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)


def listing(names: Sequence[object]) -> str:
    listed = ", ".join(map(str, names[:_LISTED]))
    if len(names) <= _LISTED:
        return listed
    return f"{listed} and {len(names) - _LISTED} more"


def name_rows(flagged: np.ndarray, noun: str = "row") -> str:
    positions = np.flatnonzero(flagged).tolist()
    plural = "s" if len(positions) > 1 else ""
    return f"{noun}{plural} {listing(positions)} (counting from 0)"


def finite(name: str, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}` has missing or infinite values. Replace them with numbers.")


def positive(name: str, values: np.ndarray) -> None:
    if (values <= 0).any():
        advice = " For no regularization, use pr.ETEL." if name == "tau" else ""
        raise ValueError(f"`{name}` must be positive, but it is {values.min():g}.{advice}")


def probability(name: str, values: np.ndarray) -> None:
    if ((values < 0) | (values > 1)).any():
        raise ValueError(f"`{name}` is a probability, so it must lie between 0 and 1.")


def distribution(name: str, values: np.ndarray) -> None:
    """Require probabilities that sum to 1 along the last axis."""
    probability(name, values)
    if not np.allclose(values.sum(axis=-1), 1):
        raise ValueError(f"`{name}` must sum to 1. Divide it by its sum; `tau` sets the mass.")


def covariance(name: str, values: np.ndarray) -> None:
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
    if (pivots <= _SINGULAR * spread).any():
        raise ValueError(
            f"`{name}` must be symmetric positive definite, but it has an eigenvalue that is zero "
            "or negative. Drop redundant moments, or add a little to its diagonal."
        )


def frequencies(name: str, values: np.ndarray) -> None:
    if (values < 0).any():
        rows = name_rows((values < 0).reshape(-1, values.shape[-1]).any(axis=0))
        raise ValueError(
            f"`{name}` is negative in {rows}. They are frequencies: use 0 to drop a row."
        )
    if not values.any(axis=-1).all():
        raise ValueError(f"`{name}` is zero everywhere, which leaves no rows. Make some positive.")


def look_like_frequencies(values: np.ndarray, refuse: bool) -> None:
    """Object to weights that are probably shares of 1, or survey weights."""
    for weights in values.reshape(-1, values.shape[-1])[:_INSPECTED]:
        held = weights[weights > 0]
        if len(held) > 1 and held.sum() < _SHARES_OF_ONE:
            message = (
                f"The weights sum to {held.sum():.3g}, so all the rows count as that many "
                "observations. They are frequencies: scale them to sum to the sample size. For "
                "sampling weights, use `design=pr.design.Survey(weights)`."
            )
            if refuse:
                raise ValueError(message)
            return warn(message)
        whole = (held == held.round()).all()
        large = _SURVEY_WEIGHT_IF_WHOLE if whole else _SURVEY_WEIGHT
        if len(held) >= _SURVEY_ROWS and held.mean() >= large and np.ptp(held) > 0:
            return warn(
                f"`weights` are frequencies, so these {len(held)} rows count as {held.sum():,.0f} "
                "observations. If they are sampling weights, intervals will be far too narrow: "
                "use `design=pr.design.Survey(weights)` instead."
            )
    return None


def not_an_outer_difference(rows: np.ndarray) -> None:
    """Refuse the n × n table that comes of broadcasting a column against a vector."""
    n, p = rows.shape[-2:]
    if n != p or n < _SMALLEST_SQUARE:
        return
    table = rows.reshape(-1, n, n)[0, :_INSPECTED, :_INSPECTED]
    if not np.isfinite(table).all():
        return
    down = table[:, :1] - table[0, 0]
    across = table[:1] - table[0, 0]
    variation = min(np.ptp(down), np.ptp(across))
    additive = abs(table - table[0, 0] - down - across).max() < _ADDITIVE * variation
    # Such a difference has rank 2 or 3 even after it is multiplied by a covariate.
    low_rank = n >= _SMALLEST_LOW_RANK and variation > 0 and np.linalg.matrix_rank(table) in (2, 3)
    if additive or low_rank:
        raise ValueError(
            f"`moments` has shape ({n}, {n}), as if an ({n}, 1) column had been broadcast against "
            f"a vector of length {n}. Flatten the column with `.ravel()` or `[:, 0]`."
        )


def level(value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"`level` must lie strictly between 0 and 1, such as 0.95, not {value}.")
