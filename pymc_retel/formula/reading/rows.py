"""The values of a formula's expressions, in the rows that have them all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...data import checks
from ...data.groupings import Groups, Located
from ...data.groups import warn_of_double_spellings
from .tables import LARGEST_EXACT, as_column, is_number
from .values import columns_in, same, take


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
        labels = pd.Categorical(column).remove_unused_categories()
        warn_of_double_spellings(code.strip("`"), labels.categories)
        return labels

    def groups(self, name: str, codes: Sequence[str], weights: np.ndarray) -> Groups:
        """Make a group of each combination of these expressions' labels."""
        return Groups.of(name, {code: self.labels(code) for code in codes}, weights)

    def locate(self, groups: Groups) -> Located:
        """Find these rows among the groups of others."""
        return groups.locate([self.labels(code) for code in groups.factors])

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

    def are_among(self, other: "Rows") -> bool:
        """Tell whether these are the other's rows, in the expressions that these have."""
        return len(self) == len(other) and all(
            x is other.values[code] or same(x, other.values[code])
            for code, x in self.values.items()
        )

    def only(self, chosen: np.ndarray) -> "Rows":
        """Keep the flagged rows."""
        if chosen.all():
            return self
        kept = self.kept.copy()
        kept[self.kept] = chosen
        return replace(self, values={k: take(x, chosen) for k, x in self.values.items()}, kept=kept)
