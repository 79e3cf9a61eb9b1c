"""The response, with its trials or its standard errors, checked against the family."""

import numpy as np

from ..observed.families import Family
from .reading.rows import Rows
from .reading.sums import quoted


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


def read_positive(
    rows: Rows, code: str | None, role: str, or_zero: bool = False
) -> np.ndarray | None:
    """Return the trials or the standard errors, if the model has them."""
    if code is None:
        return None
    values = rows.numbers(code, f"`{role}` column")
    flagged = values < 0 if or_zero else values <= 0
    if flagged.any():
        advice = (
            " If the errors are estimates, give `se_df`." if role == "se" and not or_zero else ""
        )
        raise ValueError(
            f"`{role}` must be positive, but '{code.strip('`')}' is not in "
            f"{rows.name(flagged)}. Drop those rows, or correct them.{advice}"
        )
    return values


def read_df(rows: Rows, given: str | float | None) -> np.ndarray | None:
    """Return the standard errors' degrees of freedom, from a column or one number."""
    if given is None:
        return None
    if np.ndim(given):
        raise TypeError("`se_df` takes one number, or the name of a column.")
    is_column = isinstance(given, str)
    df = rows.numbers(quoted(given), "`se_df` column") if is_column else np.full(len(rows), given)  # type: ignore[arg-type]
    if not (np.isfinite(df).all() and (df >= 0).all() and df.any()):
        raise ValueError("`se_df` must count each area's sampling units less one, as in 3 for 4.")
    return df.astype(float)


def _allowed(family: Family, trials: np.ndarray | None) -> str:
    if family.high == np.inf:
        return "not be negative"
    if trials is None:
        return "lie between 0 and 1: for counts, name their `trials`"
    return "lie between 0 and its trials"
