"""Read columns from a pandas, polars or Arrow table, all in the same way."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..data.groups import as_categorical
from ..data.inputs import as_array, library_of

Table: TypeAlias = Any  # a pandas or polars data frame, an Arrow table, or a dict of columns


def as_table(data: Table) -> Table:
    """Return a pandas or polars data frame."""
    if library_of(data) == "pyarrow":
        return data.to_pandas()
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    if library_of(data) == "polars" and hasattr(data, "collect"):
        return data.collect()
    if not hasattr(data, "columns"):
        raise TypeError(f"`data` must be a pandas or polars data frame, not {type(data).__name__}.")
    return data


def column(data: Table, name: str) -> Table:
    """Return a column, or suggest the one that was meant."""
    names = list(data.columns)
    if name not in names:
        close = get_close_matches(name, list(map(str, names)), 1)
        advice = (
            f"Did you mean '{close[0]}'?"
            if close
            else f"Its columns are {', '.join(map(str, names[:20]))}."
        )
        raise ValueError(
            f"The data has no column '{name}'. {advice} Put backticks around a name with spaces."
        )
    if names.count(name) > 1:
        raise ValueError(f"The data has {names.count(name)} columns called '{name}'. Rename them.")
    return data[name]


class Columns:
    """Some columns of a table, as floats or categoricals, and which rows have them all."""

    def __init__(self, data: Table, names: Iterable[str]) -> None:
        self._values: dict[str, np.ndarray | pd.Categorical] = {}
        self._whole: set[str] = set()
        self.complete = np.ones(len(data), bool)
        for name in names:
            values = self._values[name] = self._read(name, column(data, name))
            self.complete &= ~pd.isna(values)

    def _read(self, name: str, values: Table) -> np.ndarray | pd.Categorical:
        kind = str(values.dtype).lower()
        if kind.startswith(("int", "uint")) and not kind.startswith("interval"):
            self._whole.add(name)  # so that a level is called 1981, not 1981.0
        elif kind == "object":
            kind = pd.api.types.infer_dtype(pd.Series(values).dropna())
        if name in self._whole or kind.startswith(
            ("float", "double", "bool", "decimal", "integer", "mixed-integer-f", "sparse")
        ):
            return as_array(name, values)
        return as_categorical(values)

    def frame(self, kept: np.ndarray) -> pd.DataFrame:
        """Return these rows, without the levels that they do not use."""
        frame = {}
        for name, values in self._values.items():
            values = values if kept.all() else values[kept]
            if isinstance(values, pd.Categorical):
                frame[name] = values.remove_unused_categories()
            else:
                frame[name] = values.astype(np.int64) if name in self._whole else values
        return pd.DataFrame(frame, index=pd.RangeIndex(kept.sum()), copy=False)
