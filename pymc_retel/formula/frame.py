"""Evaluate a formula's expressions on a table. Fitting and prediction both read their rows here."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data import checks
from .reading.expressions import Expression, Reach
from .reading.matching import like_fitted
from .reading.rows import Rows
from .reading.steps import Evaluated
from .reading.tables import Table, index_of, read_columns


class Frame:
    """A formula's expressions, with the table that they were fitted on.

    Every expression sees its whole columns, and incomplete rows are dropped afterwards.
    """

    def __init__(
        self,
        expressions: Mapping[str, Expression],
        table: pd.DataFrame,
        index: pd.Index,
        namespace: Mapping[str, object],
    ) -> None:
        self._namespace = namespace
        self.expressions = expressions
        self.table = table
        self.rows = _complete({code: x.fit(table) for code, x in expressions.items()}, index)
        if not len(self.rows):
            raise ValueError(
                "No row of the data is complete. Check the columns for missing values, and the "
                "transforms for values at which they are undefined."
            )

    def constant(self, code: str) -> Any:
        """Evaluate code that uses the author's variables, and no column."""
        try:
            return eval(code, dict(self._namespace))
        except NameError as error:
            raise ValueError(
                f"The formula uses '{error.name}', which is not defined where the model is made."
            ) from None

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
