"""Evaluate a formula's expressions on a table. Fitting and prediction both read their rows here."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import checks
from .reading.expressions import Expression, Reach
from .reading.matching import like_fitted
from .reading.steps import Evaluated
from .reading.tables import LARGEST_EXACT, Table, as_column, index_of, is_number, read_columns
from .reading.values import columns_in, take


@dataclass(frozen=True, eq=False)
class Rows:
    """The value of each expression, in the rows of a table that have them all."""

    values: Mapping[str, Any]  # by the expression's code
    kept: np.ndarray  # flags those rows in the table
    index: pd.Index  # of the whole table

    def __len__(self) -> int:
        """Count the rows."""
        return int(self.kept.sum())

    def numbers(self, code: str, role: str) -> np.ndarray:
        """Return an expression that must be one column of finite numbers."""
        columns = columns_in(self.values[code])
        if len(columns) != 1:
            raise ValueError(f"The {role} '{code}' must be one column, but it is {len(columns)}.")
        column = as_column(columns[0])
        if not is_number(column):
            raise ValueError(
                f"The {role} '{code}' is text or categorical, but it must be numeric. Convert "
                'numbers with pd.to_numeric, and write a binary outcome as in I(answer == "yes").'
            )
        values = column.to_numpy(float)
        self.require_finite(values[:, None], [code])
        return values

    def labels(self, code: str) -> pd.Categorical:
        """Return an expression as labels, without the levels that no row has."""
        column = as_column(columns_in(self.values[code])[0])
        if column.dtype == float and abs(column).max() > LARGEST_EXACT:
            checks.warn(
                f"'{code}' holds labels of 16 digits or more as floats, which may have merged some "
                "of them. Read the column as integers or text."
            )
        if column.dtype == bool and code.strip("`").isidentifier():
            column = column.astype(float)
        return pd.Categorical(column).remove_unused_categories()

    def require_finite(self, matrix: np.ndarray, names: list[str]) -> None:
        """Raise if any of a matrix's named columns is infinite."""
        infinite = np.isinf(matrix)
        if infinite.any():
            name = names[infinite.any(axis=0).argmax()]
            raise ValueError(
                f"'{name}' is infinite in {self.name(infinite.any(axis=1))}, as the log of 0 is. "
                "Drop those rows, or use another transform."
            )

    def name(self, flagged: np.ndarray) -> str:
        """List flagged rows by their positions in the table."""
        in_table = np.zeros(len(self.kept), bool)
        in_table[self.kept] = flagged
        return checks.name_rows(in_table)

    def only(self, chosen: np.ndarray) -> "Rows":
        """Keep the flagged rows."""
        if chosen.all():
            return self
        kept = self.kept.copy()
        kept[self.kept] = chosen
        return replace(self, values={k: take(x, chosen) for k, x in self.values.items()}, kept=kept)


class Frame:
    """A formula's expressions, with the table that they were fitted on.

    Every expression sees its whole columns, and incomplete rows are dropped afterwards.
    """

    def __init__(
        self, expressions: Mapping[str, Expression], table: pd.DataFrame, index: pd.Index
    ) -> None:
        self.expressions = expressions
        self.table = table
        self.rows = _complete({code: x.fit(table) for code, x in expressions.items()}, index)
        if not len(self.rows):
            raise ValueError(
                "No row of the data is complete. Check the columns for missing values, and the "
                "transforms for values at which they are undefined."
            )

    def columns_of(self, codes: Iterable[str], lagged: bool = True) -> list[str]:
        """List the columns that these expressions use, with or without those that they lag."""
        expressions = [self.expressions[code] for code in codes]
        chosen = [x for x in expressions if lagged or x.reach != Reach.ORDER]
        return list(dict.fromkeys(name for x in chosen for name in x.columns))

    def new_table(self, data: Table, codes: Iterable[str]) -> pd.DataFrame:
        """Read the columns that these expressions use, in the types that they had in the fit."""
        table = read_columns(data, self.columns_of(codes))
        columns = {name: like_fitted(name, x, self.table[name]) for name, x in table.items()}
        return pd.DataFrame(columns, index=table.index, copy=False)

    def new_rows(self, data: Table, codes: Iterable[str]) -> Rows:
        """Evaluate these expressions on new data, which may have no missing values."""
        codes = list(codes)
        table = self.new_table(data, codes)
        for name, column in table.items():
            if column.isna().all():
                raise ValueError(f"The new data has no values of '{name}'. Fill them in.")
        rows = self.evaluate(table, codes, index_of(data))
        for name in self.columns_of(codes, lagged=False):
            flagged = table[name].isna().to_numpy() & ~rows.kept
            if flagged.any():
                raise ValueError(
                    f"The new data has missing values of '{name}' in {checks.name_rows(flagged)}. "
                    "Fill or drop them."
                )
        return rows

    def evaluate(self, table: pd.DataFrame, codes: Iterable[str], index: pd.Index) -> Rows:
        """Evaluate these expressions as in the fit, on a table in the fit's types."""
        return _complete({code: self.expressions[code].repeat(table) for code in codes}, index)


def _complete(evaluated: Mapping[str, Evaluated], index: pd.Index) -> Rows:
    missing = np.zeros(len(index), bool)
    for result in evaluated.values():
        missing |= result.missing
    values = {code: result.value for code, result in evaluated.items()}
    return Rows(values, np.ones(len(index), bool), index).only(~missing)
