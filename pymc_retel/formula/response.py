"""The response, with its trials or its standard errors, checked against the family."""

import numpy as np

from .families import Family
from .reading.rows import Rows


def read_response(
    rows: Rows, code: str, name: str, family: Family, trials: np.ndarray | None, counted: np.ndarray
) -> np.ndarray:
    """Return the response, as a proportion if there are trials."""
    y = rows.numbers(code, "response")
    if trials is not None:
        if (y % 1 != 0).any() and y.max() <= 1 < trials.min():
            raise ValueError(
                f"With `trials`, the response counts the successes, but '{name}' looks like a "
                "proportion. Multiply it by the trials."
            )
        y = y / trials

    if not counted.all():  # whatever stands in a row of weight zero must decide nothing
        y = np.where(counted, y, np.median(y[counted]))

    outside = (y < family.low) | (y > family.high)
    if outside.any():
        raise ValueError(
            f"The response '{name}' is outside the {family.name} family's range in "
            f"{rows.name(outside)}. It must {_allowed(family, trials)}. Otherwise choose another "
            "`family`."
        )
    if np.ptp(y) == 0:
        raise ValueError(
            f"The response '{name}' is {y[0]:g} in every row, so there is nothing to estimate."
        )
    return y


def read_positive(rows: Rows, code: str | None, role: str) -> np.ndarray | None:
    """Return the trials or the standard errors, if the model has them."""
    if code is None:
        return None
    values = rows.numbers(code, f"`{role}` column")
    if (values <= 0).any():
        raise ValueError(
            f"`{role}` must be positive, but '{code.strip('`')}' is not in "
            f"{rows.name(values <= 0)}. Drop those rows, or correct them."
        )
    return values


def _allowed(family: Family, trials: np.ndarray | None) -> str:
    if family.high == np.inf:
        return "not be negative"
    if trials is None:
        return "lie between 0 and 1: for counts, name their `trials`"
    return "lie between 0 and its trials"
