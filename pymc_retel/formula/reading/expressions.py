"""One piece of a formula's Python code, which means the same on new rows as it did in the fit."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum, auto

import numpy as np
import pandas as pd

from ...data import checks
from .names import resolve
from .operators import ColumnLogic
from .steps import SHIFTS, Evaluated, Operation, complete_rows
from .tables import is_number
from .values import has_rows, missing_in, same, spread_over, take

# Code that uses one of these has its own plan for missing values.
_HANDLES_MISSING = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first"),
}
_PROBED_ROWS = 20  # in each of the subsets on which code is tried again


class Reach(Enum):
    """What a row's value depends on, once the statistics in the code are held."""

    ROW = auto()
    COLUMN = auto()  # on the other rows too, as a rank does
    ORDER = auto()  # on the rows' order too, as a lag does


class Expression:
    """Code such as ``log(x - x.min())``, with what it has learnt from the fitted rows."""

    def __init__(self, code: str, column_names: list[str], namespace: Mapping[str, object]) -> None:
        self.code = code
        resolved = resolve(code, column_names, namespace)
        self._step = Operation.of(ColumnLogic().visit(resolved.tree), resolved)
        self.columns = self._step.all_columns()
        if not self.columns:
            raise ValueError(f"'{code}' in the formula uses no column of the data.")
        self.spellings = resolved.spellings
        self.is_a_column = not resolved.spellings and not self._step.operands
        self.reach = Reach.ORDER if resolved.spellings & SHIFTS else Reach.ROW
        self._handles_missing = bool(resolved.spellings & _HANDLES_MISSING)
        self._fitted: tuple[pd.DataFrame, Evaluated] | None = None

    def fit(self, table: pd.DataFrame) -> Evaluated:
        """Evaluate the code on the whole table, and remember what new rows will need."""
        table = table[self.columns]
        if self.is_a_column:
            return self._evaluate(table)
        fitted = self._learn(table)
        if self.reach == Reach.ROW:
            self.reach = self._find_reach(table, fitted)
            if self.reach == Reach.ORDER:
                return self._learn(table)
        if self.reach == Reach.COLUMN:
            self._fitted = table, fitted
        return fitted

    def repeat(self, table: pd.DataFrame) -> Evaluated:
        """Evaluate the code on new rows."""
        table = table[self.columns]
        if self._fitted is None:
            return self._evaluate(table)
        fitted_table, fitted = self._fitted
        distinct = np.flatnonzero(~fitted_table.duplicated())
        known = pd.MultiIndex.from_frame(fitted_table.iloc[distinct])
        positions = known.get_indexer(pd.MultiIndex.from_frame(table))
        if (positions >= 0).all():
            rows = distinct[positions]
            return Evaluated(take(fitted.value, rows), fitted.missing[rows])
        checks.warn(
            f"'{self.code}' depends on the whole column, and was computed from the new data alone, "
            "so it may not mean what it did in the fit. Make it a column of the data, or use "
            "center(), scale() or a statistic such as x.mean(), which are remembered."
        )
        return self._evaluate(table)

    @property
    def _needs_every_row(self) -> bool:
        return self._handles_missing or self.reach == Reach.ORDER

    def _learn(self, table: pd.DataFrame) -> Evaluated:
        with self._explaining(table):
            self._step.learn(
                _with_nan(table) if self._needs_every_row else table, self._needs_every_row
            )
        return self._evaluate(table)

    def _evaluate(self, table: pd.DataFrame) -> Evaluated:
        table = table[self._step.row_columns()]
        present = np.ones(len(table), bool)
        if self._needs_every_row:
            rows = _with_nan(table)
        else:
            present = table.notna().all(axis=1).to_numpy()
            rows = complete_rows(table)
        with self._explaining(table):
            value, undefined = self._step.evaluate(rows)
        if not has_rows(value, len(rows)):
            raise ValueError(f"'{self.code}' in the formula does not give one value for each row.")
        missing = ~present
        missing[present] = missing_in(value) if self._handles_missing else undefined
        return Evaluated(spread_over(value, present), missing)

    def _find_reach(self, table: pd.DataFrame, fitted: Evaluated) -> Reach:
        """Try the code on two small subsets, and if they differ, on all the rows shuffled."""
        shuffled = np.random.default_rng(0).permutation(len(table))
        usable = shuffled[~fitted.missing[shuffled]]
        size = min(_PROBED_ROWS, len(usable) // 2)

        def agrees_on(rows: np.ndarray) -> bool:
            try:
                again = self._evaluate(take(table, rows))
            except ValueError:
                return False
            compared = ~fitted.missing[rows]
            return same(take(again.value, compared), take(fitted.value, rows[compared]))

        if size == 0 or (agrees_on(usable[:size]) and agrees_on(usable[-size:])):
            return Reach.ROW
        return Reach.COLUMN if agrees_on(shuffled) else Reach.ORDER

    @contextmanager
    def _explaining(self, table: pd.DataFrame) -> Iterator[None]:
        """Name the code in any error that it raises, and the columns that are not numbers."""
        for name, column in table.items():
            if column.isna().all() and not self._handles_missing:
                raise ValueError(f"'{name}' is missing in every row.")
        try:
            yield
        except Warning:
            raise
        except Exception as error:
            labels = [f"'{name}'" for name, column in table.items() if not is_number(column)]
            note = f" Note that {checks.listing(labels)} holds text or labels." if labels else ""
            raise ValueError(
                f"Cannot evaluate '{self.code}' in the formula: {str(error).rstrip('.')}.{note}"
            ) from error


def _with_nan(table: pd.DataFrame) -> pd.DataFrame:
    """Turn nullable columns into floats, whose missing values every function accepts."""
    nullable = {name: float for name, x in table.dtypes.items() if hasattr(x, "numpy_dtype")}
    return table.astype(nullable) if nullable else table
