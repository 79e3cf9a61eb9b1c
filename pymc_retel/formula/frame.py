"""Evaluate a formula's expressions on a table. Fitting and prediction both read their rows here."""

import ast
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..data import checks
from ..data.groupings import Groups, Located
from ..data.inputs import LARGEST_EXACT, warn_of_double_spellings
from ..observed.predictive import HEAP
from .expressions import Evaluated, Expression, Reach, columns_in, parse_code, same, take
from .tables import Table, as_column, index_of, is_number, like_fitted, read_columns


@dataclass(frozen=True, eq=False)
class Rows:
    """The value of each expression, in the rows of a table that have them all."""

    values: Mapping[str, Any]  # by the expression's code
    kept: np.ndarray  # flags those rows in the table
    index: pd.Index  # of the whole table

    def __len__(self) -> int:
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
        if column.dtype == float and LARGEST_EXACT < abs(column).max() < np.inf:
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

    def digests(self, codes: Iterable[str]) -> np.ndarray:
        """Return a number for each row, which follows from its values of these expressions."""
        columns = [np.asarray(x) for code in codes for x in columns_in(self.values[code])]
        table = pd.DataFrame(dict(enumerate([np.zeros(len(self)), *columns])), copy=False)
        return pd.util.hash_pandas_object(table, index=False).to_numpy()

    def require_finite(self, matrix: np.ndarray, names: list[str]) -> None:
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
        self,
        expressions: Mapping[str, Expression],
        table: pd.DataFrame,
        index: pd.Index,
        namespace: Mapping[str, object],
    ) -> None:
        self.namespace = namespace
        self.expressions = expressions
        self.table = table
        self.complete = _complete({code: x.fit(table) for code, x in expressions.items()}, index)
        self.rows = self.complete  # of which cross-validation may hold some out
        if not len(self.rows):
            raise ValueError(
                "No row of the data is complete. Check the columns for missing values, and the "
                "transforms for values at which they are undefined."
            )

    def constant(self, code: str) -> Any:
        """Evaluate code that uses the author's variables, and no column."""
        try:
            return eval(code, dict(self.namespace))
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

    def new_rows(self, data: Table, codes: Sequence[str]) -> Rows:
        """Evaluate these expressions on new data, which may have no missing values."""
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


# The scale on which the response is modelled, and the way back to its own.

_INVERSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda x: 10.0**x,
    "sqrt": lambda x: np.maximum(x, 0.0) ** 2,
}
# Functions after which a response that is made from several columns is still in their units.
_SAME_UNITS = {"I", "np", "abs", "where", "maximum", "minimum", "clip", "round", "fillna"}
_SAME_UNITS |= {"astype", "float", "int", "lag", "shift", "mean", "sum"}
_TAIL = 1.0  # the range of normal scores whose slope is continued beyond an extreme
_LARGEST_SCORE = 8.0
_TABLE = 2**16  # scores at which the way back is tabulated; a search would be ten times slower


class Scale(NamedTuple):
    """The response on its own scale, and the function that leads there from the model's."""

    name: str
    values: np.ndarray  # of the fitted rows
    back: Callable[[np.ndarray], np.ndarray]


def scale_of(code: str, y: np.ndarray, frame: Frame) -> Scale | None:
    """Undo ``log(y)``, ``log(y + c)`` or ``sqrt(y)``. Return None for another transformation."""
    expression = frame.expressions[code]
    function, argument = ("", None) if expression.is_a_column else _call_in(code)
    if function not in _INVERSES or argument is None:
        is_plain = _is_in_own_units(expression) or np.isin(y, [0, 1]).all()
        return Scale(code.strip("`"), y, lambda x: x) if is_plain else None

    argument, shift = _without_constant(argument, frame)
    inner = Expression(ast.unparse(argument), list(frame.table), frame.namespace)
    if not _is_in_own_units(inner):
        return None
    name = inner.columns[0] if inner.is_a_column else inner.code
    # The inverse would not return a value that lies exactly on a poverty line.
    values = np.asarray(inner.fit(frame.table).value)[frame.rows.kept].astype(float)
    return Scale(name, values, lambda x: _INVERSES[function](x) - shift)


def normal_scores(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Callable]:
    """Replace each value by the normal quantile of its weighted rank. Ties share their middle."""
    counted = weights > 0
    values, codes, ties = np.unique(y[counted], return_inverse=True, return_counts=True)
    shares = np.bincount(codes, weights[counted]) / weights.sum()
    middles = np.cumsum(shares) - shares / 2
    scores = np.interp(y, values, ndtri(middles))

    # On the way back, tied rows fill the whole range of their ranks.
    half_range = shares * (1 - 1 / ties) / 2
    knots = ndtri(np.column_stack([middles - half_range, middles + half_range]).ravel())
    heights = np.repeat(values, 2)
    grid = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, _TABLE)
    table = np.interp(grid, knots, heights)
    for end, side in (0, -1), (-1, 1):
        if ties[end] < HEAP:
            slope = heights[end] - np.interp(knots[end] - side * _TAIL, knots, heights)
            table += slope / _TAIL * np.maximum(side * (grid - knots[end]), 0.0)
    if values[0] >= 0:
        table = np.maximum(table, 0.0)

    def back(z: np.ndarray) -> np.ndarray:
        positions = (z + _LARGEST_SCORE) * ((_TABLE - 1) / (2 * _LARGEST_SCORE)) + 0.5
        return table.take(positions.astype(np.intp), mode="clip")

    return scores, back


def _is_in_own_units(expression: Expression) -> bool:
    """Tell whether it is a column, or plain arithmetic on several, as income per head is."""
    is_arithmetic = expression.spellings <= _SAME_UNITS and "**" not in expression.code
    return expression.is_a_column or (len(expression.columns) > 1 and is_arithmetic)


def _call_in(code: str) -> tuple[str, ast.expr | None]:
    tree = parse_code(code)
    if not (isinstance(tree, ast.Call) and len(tree.args) == 1 and not tree.keywords):
        return "", None
    function = ast.unparse(tree.func).rpartition(".")[2]
    return _call_in(ast.unparse(tree.args[0])) if function == "I" else (function, tree.args[0])


def _without_constant(tree: ast.expr, frame: Frame) -> tuple[ast.expr, float]:
    """Split ``y + c`` into y and c."""
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
        adds = isinstance(tree.op, ast.Add)
        for rest, constant in [(tree.left, tree.right), (tree.right, tree.left)][: 1 + adds]:
            text = ast.unparse(constant)
            is_name = isinstance(constant, ast.Name) and text not in frame.table
            if isinstance(constant, ast.Constant) or is_name:
                return rest, float(frame.constant(text)) * (1 if adds else -1)
    return tree, 0.0
