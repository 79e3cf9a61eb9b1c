"""Give a column of new data the type that it had in the fit, so that equal labels are equal."""

import datetime
from collections.abc import Hashable
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd
from pandas.api import types

from .tables import LARGEST_EXACT, as_column, is_number


def like_fitted(name: str, new: pd.Series, fitted: pd.Series) -> pd.Series:
    """Convert a column. A label that the fit did not have is left as it is."""
    if is_number(fitted):
        return _as_numbers(name, new, fitted)
    if types.is_datetime64_any_dtype(fitted.dtype):
        dates = pd.to_datetime(new.astype(object))
        if fitted.dt.tz is not None and dates.dt.tz is None:
            return dates.dt.tz_localize(fitted.dt.tz)
        return dates

    known = pd.Categorical(fitted).categories
    given = pd.Categorical(new)
    labels = _known_spellings(name, given.categories, known)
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
        numbers = [_meaning(x) for x in labels.categories]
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
    if (abs(new) > LARGEST_EXACT).any():
        _refuse_rounded(name)
    return as_column(new.astype("Int64")) if (new.dropna() % 1 == 0).all() else new


def _known_spellings(name: str, given: pd.Index, known: pd.Index) -> list[Hashable]:
    """Replace each label by the known one that means the same, such as "7" for 7.0."""
    exact = {label: label for label in known}
    if types.infer_dtype(given) == types.infer_dtype(known):  # then "07" and "7" may well differ
        return [exact.get(x, x) for x in given]
    if types.is_float_dtype(given.dtype) and (abs(given) > LARGEST_EXACT).any():
        _refuse_rounded(name)
    by_meaning = {_meaning(label): label for label in known}
    by_text = {str(label): label for label in known}
    return [exact.get(x, by_text.get(str(x), by_meaning.get(_meaning(x), x))) for x in given]


def _meaning(label: Hashable) -> Hashable:
    """Return the exact number or the date that a label stands for, or else the label."""
    if isinstance(label, bool | np.bool_):
        return Decimal(int(label))
    if isinstance(label, datetime.date):
        return pd.Timestamp(label)
    try:
        number = Decimal(str(label))
    except InvalidOperation:
        return label
    return number if number.is_finite() else label


def _refuse_rounded(name: str) -> None:
    raise ValueError(
        f"The new data holds '{name}' as floats, which round numbers of 16 digits or more. Read "
        "it as integers or text, as it was in the fit."
    )
