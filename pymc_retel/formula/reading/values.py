"""The value of an expression: a column, or several, perhaps with formulaic's notes on coding it."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues


def unwrapped(value: Any) -> Any:
    """Drop formulaic's notes."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def rewrapped(value: Any, original: Any) -> Any:
    """Give a value the notes that the original has."""
    if isinstance(original, FactorValues):
        return FactorValues(value, metadata=original.__formulaic_metadata__)
    return value


def columns_in(value: Any) -> list[Any]:
    """List the vectors that make up a value."""
    value = unwrapped(value)
    if isinstance(value, dict):
        return [unwrapped(x) for key, x in value.items() if not str(key).startswith("__")]
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return list(value.T)
    return [value]


def has_rows(value: Any, n: int) -> bool:
    """Tell whether a value has an entry for each of n rows."""
    vectors = np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
    columns = columns_in(value)
    return bool(columns) and all(isinstance(x, vectors) and x.shape == (n,) for x in columns)


def missing_in(value: Any) -> np.ndarray:
    """Flag the rows in which any of a value's columns is missing."""
    return np.any([np.asarray(pd.isna(x)) for x in columns_in(value)], axis=0)


def take(value: Any, rows: np.ndarray | slice) -> Any:
    """Pick rows by position, and number them from 0."""
    inner = unwrapped(value)
    if isinstance(inner, dict):
        taken = {key: x if str(key).startswith("__") else take(x, rows) for key, x in inner.items()}
    elif isinstance(inner, pd.Series | pd.DataFrame):
        taken = inner.iloc[rows].reset_index(drop=True)
    else:
        taken = inner[rows]
    return rewrapped(taken, value)


def spread_over(value: Any, present: np.ndarray) -> Any:
    """Undo taking the `present` rows. Each of the others repeats a neighbour, and means nothing."""
    return value if present.all() else take(value, np.maximum(np.cumsum(present) - 1, 0))


def same(first: Any, second: Any) -> bool:
    """Tell whether two values are equal, up to rounding."""
    for a, b in zip(columns_in(first), columns_in(second), strict=True):
        a = np.asarray(a)
        b = np.asarray(b)
        if a.dtype.kind == b.dtype.kind == "f":
            size = abs(a[np.isfinite(a)]).max(initial=0)
            equal = np.isclose(a, b, rtol=0, atol=1e-10 * size, equal_nan=True)
        else:
            equal = a.astype(str) == b.astype(str)
        if not equal.all():
            return False
    return True
