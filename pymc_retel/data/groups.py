"""Group labels as integer codes."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable

from ..ops.arrays import Grouping
from ..solver.problem import Problem
from .checks import name_rows, warn
from .graphs import plain
from .inputs import Values, library_of
from .previews import preview
from .inputs import as_pandas

NO_GROUPS = Grouping(Problem._field_defaults["codes"], Problem._field_defaults["groups"])


def encode_groups(
    groups: Values | None, n: int | None
) -> tuple[Grouping, Grouping | None, pd.Index | None]:
    """Return the grouping, then its present value and labels where they are known."""
    if groups is None:
        return NO_GROUPS, NO_GROUPS, None
    if isinstance(groups, Constant):
        groups = groups.data
    if not isinstance(groups, Variable):
        grouping, labels = factorize("groups", groups, n)
        return grouping, grouping, labels
    codes = plain(groups)
    levels = pt.unique(codes)
    grouping = Grouping(pt.searchsorted(levels, codes), pt.arange(levels.shape[0], dtype="int64"))
    values = preview(codes).values
    if values is None:
        return grouping, None, None
    return grouping, *factorize("groups", values, n)


def factorize(
    name: str, labels: Values, n: int | None, needed: np.ndarray | bool = True
) -> tuple[Grouping, pd.Index]:
    """Check that every `needed` row has a label, and number the labels in their own order."""
    shape = (len(labels),) if isinstance(labels, list | pd.MultiIndex) else np.shape(labels)
    if len(shape) != 1 or n not in (None, shape[0]):
        raise ValueError(
            f"`{name}` has shape {shape}, but the moments have {n} rows. Give one label per row."
        )
    categorical = as_categorical(labels)
    missing = (categorical.codes < 0) & needed
    if missing.any():
        raise ValueError(f"`{name}` has no label in {name_rows(missing)}. Label them or drop them.")
    warn_of_double_spellings(name, categorical.categories)
    return Grouping.of(categorical.codes, len(categorical.categories)), categorical.categories


def warn_of_double_spellings(name: str, labels: pd.Index) -> None:
    """Warn of labels that differ only in type or in spaces, as pieces of one file can deliver."""
    kind = pd.api.types.infer_dtype(labels)
    if kind == "string":
        meanings = labels.str.strip()
    elif kind.startswith("mixed") and not any(isinstance(x, tuple) for x in labels):
        text = labels.map(str).str.strip()
        numbers = pd.to_numeric(text, errors="coerce")
        exact = abs(numbers) < 2**53  # longer ones would be rounded together
        meanings = text.where(~exact, numbers.astype(float).astype(str))
    else:
        return
    twice = meanings.duplicated()
    if twice.any():
        first, second, *_ = labels[meanings == meanings[twice][0]]
        warn(
            f"'{name}' has both {first!r} and {second!r}, which count as different labels. If they "
            "are the same, give the column one spelling, as `.astype(str).str.strip()` does."
        )


def as_categorical(labels: Values) -> pd.Categorical:
    """Convert a column of labels, keeping its type's order and its missing values."""
    if isinstance(getattr(labels, "dtype", None), pd.ArrowDtype):
        labels = pd.array(labels).__arrow_array__()
    labels = as_pandas(labels)
    if isinstance(labels, pd.MultiIndex):
        return pd.Categorical(labels.to_flat_index().where(labels.to_frame().notna().all(axis=1)))
    if not isinstance(labels, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list):
        masked = np.ma.asarray(labels)
        labels = masked.data.astype(masked.dtype.newbyteorder("="), copy=False)
        if np.ma.is_masked(masked):
            labels = np.ma.filled(masked.astype(object), np.nan)
    categorical = pd.Categorical(labels)
    # A nullable float can hold NaN beside its own missing value.
    if categorical.categories.dtype.kind == "f":
        return categorical.remove_categories([x for x in categorical.categories if np.isnan(x)])
    return categorical


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Tell whether rows with equal `inner` codes always have equal `outer` ones."""
    outer_of = np.zeros(inner.max() + 1, outer.dtype)
    outer_of[inner] = outer
    return bool((outer_of[inner] == outer).all())
