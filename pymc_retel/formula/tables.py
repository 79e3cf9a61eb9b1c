"""Read columns from a pandas, polars or Arrow table, into a few plain types.

Those are floats, whole numbers, booleans, text, categories and dates.
"""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from difflib import get_close_matches
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from ..data.checks import listing
from ..data.inputs import (
    LARGEST_EXACT,
    as_array,
    as_categorical,
    as_pandas,
    known_spellings,
    library_of,
    meaning,
    refuse_rounded,
)

Table: TypeAlias = Any  # a pandas or polars data frame, an Arrow table, or a dict of columns

_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal"}  # as pandas infers them


def as_table(data: Table) -> Table:
    if library_of(data) == "pyarrow":
        return as_pandas(data)
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    if library_of(data) == "polars" and hasattr(data, "collect"):
        return data.collect()
    if not hasattr(data, "columns"):
        raise TypeError(f"`data` must be a pandas or polars data frame, not {type(data).__name__}.")
    return data


def names_of(data: Table) -> list[str]:
    """List the columns' names, as a formula would write them."""
    return list(map(str, data.columns))


def index_of(data: Table) -> pd.Index:
    """Return the rows' labels, as one unnamed level."""
    return getattr(data, "index", pd.RangeIndex(len(data))).to_flat_index().rename(None)


def no_such_column(name: str, names: list[str]) -> ValueError:
    close = get_close_matches(name, names, 1)
    advice = f"Did you mean '{close[0]}'?" if close else f"Its columns are {listing(names)}."
    return ValueError(
        f"The data has no column '{name}'. {advice} Put backticks around a name with spaces."
    )


def read_columns(data: Table, wanted: Iterable[str]) -> pd.DataFrame:
    """Return these columns in plain types, with the rows numbered from 0."""
    names = names_of(data)
    columns = {}
    for name in dict.fromkeys(wanted):
        if name not in names:
            raise no_such_column(name, names)
        if names.count(name) > 1:
            raise ValueError(
                f"The data has {names.count(name)} columns called '{name}'. Rename them."
            )
        columns[name] = as_column(data[data.columns[names.index(name)]])
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)), copy=False)


def as_column(values: Any) -> pd.Series:
    """Convert a vector to a plain type. Only one with missing values gets a nullable type."""
    column = pd.Series(as_pandas(values)).reset_index(drop=True)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype) or "dictionary" in str(column.dtype):
        return pd.Series(as_categorical(column))

    kind = types.infer_dtype(column.dropna()) if column.dtype == object else None
    if types.is_bool_dtype(column.dtype) or kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if types.is_integer_dtype(column.dtype) or _holds_long_numbers(column, kind):
        return _whole_numbers(column)
    if types.is_float_dtype(column.dtype) and isinstance(column.dtype, np.dtype):
        return column.astype(float)
    if types.is_numeric_dtype(column.dtype) or kind in _NUMBERS:
        return pd.Series(as_array(str(column.name), column))
    if types.is_string_dtype(column.dtype):
        return column.astype(object).where(column.notna(), None)
    return column


def is_number(column: pd.Series) -> bool:
    return types.is_numeric_dtype(column.dtype)


def _holds_long_numbers(column: pd.Series, kind: str | None) -> bool:
    if kind not in ("integer", "decimal"):
        return False
    present = column.dropna()
    return abs(present).max() > LARGEST_EXACT and all(x == int(x) for x in present)


def _whole_numbers(column: pd.Series) -> pd.Series:
    """Use 64 signed bits, in which a difference can be negative. Longer numbers are labels."""
    if column.dtype == object:
        column = pd.Series([None if pd.isna(x) else int(x) for x in column], dtype=object)
    present = column.dropna()
    if len(present) and max(int(present.max()), -int(present.min())) > np.iinfo(np.int64).max:
        return pd.Series(pd.Categorical(column.astype(object)))
    return column.astype("Int64" if column.hasnans else np.int64)


# Give a column of new data the type that it had in the fit, so that equal labels are equal.


def like_fitted(name: str, new: pd.Series, fitted: pd.Series) -> pd.Series:
    """Convert a column. A label that the fit did not have is left as it is."""
    if is_number(fitted):
        return _as_numbers(name, new, fitted)
    if types.is_datetime64_any_dtype(fitted.dtype) or isinstance(fitted.dtype, pd.PeriodDtype):
        return _as_times(name, new, fitted)

    known = pd.Categorical(fitted).categories
    given = pd.Categorical(new)
    labels = known_spellings(name, given.categories, known)
    if not isinstance(fitted.dtype, pd.CategoricalDtype):
        if types.infer_dtype(known) == "string":
            labels = list(map(str, labels))
        return as_column(pd.Series([*labels, None], dtype=object).iloc[given.codes])
    categories = list(dict.fromkeys([*known, *labels]))
    position = {label: k for k, label in enumerate(categories)}
    codes = np.array([*(position[x] for x in labels), -1])[given.codes]
    levels = pd.Index(categories, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=fitted.cat.ordered))


def _as_numbers(name: str, new: pd.Series, fitted: pd.Series) -> pd.Series:
    if not is_number(new):
        labels = pd.Categorical(new)
        numbers = [meaning(x) for x in labels.categories]
        for label, number in zip(labels.categories, numbers, strict=True):
            if not isinstance(number, Decimal):
                raise ValueError(
                    f"'{name}' held numbers in the fit, but the new data has {label!r} there."
                )
        new = as_column(pd.Series([*numbers, None], dtype=object).iloc[labels.codes])
    if types.is_bool_dtype(fitted.dtype) and new.dropna().isin([0, 1]).all():
        return new.astype("boolean" if new.hasnans else bool)
    if not types.is_integer_dtype(fitted.dtype):
        return new.astype(float)
    if types.is_integer_dtype(new.dtype):
        return new
    new = new.astype(float)
    refuse_rounded(name, new)
    return as_column(new.astype("Int64")) if (new.dropna() % 1 == 0).all() else new


def _as_times(name: str, new: pd.Series, fitted: pd.Series) -> pd.Series:
    """Read dates or periods. Text must be unambiguous, as 01.06.2020 is not."""
    is_period = isinstance(fitted.dtype, pd.PeriodDtype)
    if new.dtype == fitted.dtype:
        return new
    try:
        if is_number(new) or isinstance(new.dtype, pd.PeriodDtype):
            raise ValueError
        if is_period:
            known = pd.Series(new.astype(object), dtype=fitted.dtype)
            if (known.astype(str) == new.astype(str)).all():
                return known
        dates = pd.to_datetime(new.astype(object), format="ISO8601")
    except (ValueError, TypeError):
        raise ValueError(
            f"'{name}' held {fitted.dtype} in the fit, but the new data has "
            f"{new.dropna().head(1).tolist()}, which could be read in several ways. Convert the "
            "column, as with pd.to_datetime(..., format=...) or .dt.to_timestamp()."
        ) from None
    if is_period:
        return dates.dt.to_period(fitted.dt.freq)
    if fitted.dt.tz is not None and dates.dt.tz is None:
        return dates.dt.tz_localize(fitted.dt.tz)
    return dates
