"""Evaluate Python code on columns one operation at a time.

That lets a missing value stay missing through `x > 0`, lets a product of whole numbers grow
without overflow, and lets `x.mean()` be remembered for new rows.
"""

import ast
import copy
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .names import Resolved
from .operators import as_floats, kind_of, operands_for
from .values import has_rows, missing_in, spread_over, take

# Functions and methods that bring other rows' values to a row, which may itself have none.
SHIFTS = {"lag", "shift"}

# Python cannot evaluate the parts of these on their own.
_INDIVISIBLE = (
    ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.Slice | ast.Starred | ast.JoinedStr
)


class Evaluated(NamedTuple):
    """A value, and the rows in which it or something that went into it is missing."""

    value: Any
    missing: np.ndarray


@dataclass(eq=False)
class Operation:
    """One operation, whose operands are the steps that read columns."""

    node: ast.expr  # with `_operand_0`, `_operand_1`, ... in their places
    operands: list["Operation"]
    columns: dict[str, str]  # that the node reads by itself, by placeholder
    code: Resolved
    statistic: list[Any] = field(default_factory=list)  # holds the fit's value, if it is one
    state: dict[str, Any] = field(default_factory=dict)  # what a stateful transform has learnt
    whole: bool = False  # whether it is given the rows with missing values too

    @classmethod
    def of(cls, node: ast.expr, code: Resolved) -> "Operation":
        """Split code into steps."""
        splitter = _Splitter(code)
        node = copy.deepcopy(node)
        if not isinstance(node, _INDIVISIBLE):
            splitter.generic_visit(node)
        return cls(node, splitter.operands, _columns_in(node, code), code)

    def all_columns(self) -> list[str]:
        """List the columns that this step and its operands read."""
        of_operands = [name for step in self.operands for name in step.all_columns()]
        return list(dict.fromkeys([*self.columns.values(), *of_operands]))

    def row_columns(self) -> list[str]:
        """List those that a row needs itself, and not only through a remembered statistic."""
        steps = [step for step in self.operands if not step.statistic]
        of_operands = [name for step in steps for name in step.row_columns()]
        return list(dict.fromkeys([*self.columns.values(), *of_operands]))

    def learn(self, table: pd.DataFrame, whole: bool) -> None:
        """Remember statistics and states. Unless `whole`, each sees its own complete rows."""
        for step in self.operands:
            step.learn(table, whole)
        self.statistic.clear()
        self.state.clear()
        self.whole = whole
        if isinstance(self.node, ast.Name | ast.List | ast.Tuple | ast.Dict):
            return
        own = table[self.row_columns()]
        rows = own if whole else complete_rows(own)
        value = self.evaluate(rows).value
        is_summary = pd.api.types.is_scalar(value) or isinstance(
            value, np.ndarray | pd.Series | dict
        )
        if is_summary and not has_rows(value, len(rows)):
            self.statistic.append(value)

    def evaluate(self, table: pd.DataFrame) -> Evaluated:
        """Return the step's value on a table whose rows are numbered from 0."""
        n = len(table)
        missing = np.zeros(n, bool)
        if self.statistic:
            return Evaluated(self.statistic[0], missing)
        evaluated = [step.evaluate(table) for step in self.operands]
        operands = [x.value for x in evaluated]
        if self._may_shift():
            operands = [_with_gaps(x) for x in evaluated]
        else:
            for flags in [x.missing for x in evaluated]:
                missing |= flags
        for name in self.columns.values():
            missing |= table[name].isna().to_numpy()

        if getattr(self._function(), "__is_stateful_transform__", False):
            value = self._transform(operands, table, ~missing)
        else:
            value = self._without_overflow(operands_for(self.node, operands), table)
        if has_rows(value, n):
            missing |= missing_in(value)
        return Evaluated(value, missing)

    def _transform(self, operands: list[Any], table: pd.DataFrame, present: np.ndarray) -> Any:
        """Apply one of formulaic's stateful transforms, which would learn NaN from a gap."""
        if not present.all():
            operands = [take(x, present) if has_rows(x, len(table)) else x for x in operands]
        node = copy.deepcopy(self.node)
        assert isinstance(node, ast.Call)
        node.keywords.append(ast.keyword("_state", ast.Name("_state", ast.Load())))
        return spread_over(self._run(node, as_floats(operands), table), present)

    def _without_overflow(self, operands: list[Any], table: pd.DataFrame) -> Any:
        """Keep whole numbers, which name levels well, unless floats are needed to be right."""
        if self._function() is TRANSFORMS["C"]:  # a boolean column's levels are called 0.0 and 1.0
            bare = isinstance(self.operands[0].node, ast.Name) and kind_of(operands[0]) == "b"
            return self._run(self.node, as_floats(operands) if bare else operands, table)
        if not any(kind_of(x) in "biu" for x in operands):
            return self._run(self.node, operands, table)
        try:
            value = self._run(self.node, operands, table)
        except ValueError:  # NumPy refuses negative powers of whole numbers
            return self._run(self.node, as_floats(operands), table)
        half_precision = getattr(value, "dtype", None) == np.float16  # NumPy's for a boolean
        if kind_of(value) not in "iu" and not half_precision:
            return value
        try:
            in_floats = self._run(self.node, as_floats(operands), table)
        except (TypeError, IndexError):  # only whole numbers will do, as in `flags & 4`
            return value
        overflowed = (
            np.any(abs(in_floats) >= np.iinfo(value.dtype).max) if not half_precision else True
        )
        return in_floats if overflowed else value

    def _run(self, node: ast.expr, operands: list[Any], table: pd.DataFrame) -> Any:
        names = {placeholder: table[name] for placeholder, name in self.columns.items()}
        names |= {f"_operand_{k}": value for k, value in enumerate(operands)}
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        with np.errstate(all="ignore"):
            value = eval(code, {**self.code.objects, **names, "_state": self.state})
        is_list_of_rows = isinstance(value, list) and not isinstance(node, ast.List)
        return pd.Series(value) if is_list_of_rows else value

    def _function(self) -> object:
        if isinstance(self.node, ast.Call) and isinstance(self.node.func, ast.Name):
            return self.code.objects.get(self.node.func.id)
        return None

    def _may_shift(self) -> bool:
        """Tell whether this is a known shift, or the author's own function on a whole column."""
        if isinstance(self.node, ast.Call) and isinstance(self.node.func, ast.Attribute):
            return self.node.func.attr in SHIFTS
        function = self._function()
        is_formulaics = any(function is x for x in TRANSFORMS.values())
        is_authors = isinstance(function, FunctionType) and not is_formulaics
        return function is TRANSFORMS["lag"] or (self.whole and is_authors)


def complete_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows with a missing value, after which no column needs a nullable type."""
    present = table.notna().all(axis=1).to_numpy()
    if not present.all():
        table = take(table, present)
    plain = {name: x.numpy_dtype for name, x in table.dtypes.items() if hasattr(x, "numpy_dtype")}
    return table.astype(plain) if plain else table


def _with_gaps(operand: Evaluated) -> Any:
    """Put the missing values back into a column, so that they move with it."""
    if not has_rows(operand.value, len(operand.missing)):
        return operand.value
    column = pd.Series(operand.value)
    if column.dtype == bool:
        column = column.astype(float)
    return column.mask(operand.missing)


def _columns_in(node: ast.AST, code: Resolved) -> dict[str, str]:
    names = [x.id for x in ast.walk(node) if isinstance(x, ast.Name)]
    return {name: code.columns[name] for name in names if name in code.columns}


class _Splitter(ast.NodeTransformer):
    """Replace the parts of one node that read columns by operands."""

    def __init__(self, code: Resolved) -> None:
        self.operands: list[Operation] = []
        self._code = code
        self._method: ast.AST | None = None

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            self._method = node.func  # its operand is the object, and not the bound method
        return super().generic_visit(node)

    def visit(self, node: ast.AST) -> ast.AST:
        if node is self._method or not isinstance(node, ast.expr):
            return super().generic_visit(node)
        if isinstance(node, _INDIVISIBLE) or not _columns_in(node, self._code):
            return node
        self.operands.append(Operation.of(node, self._code))
        return ast.Name(f"_operand_{len(self.operands) - 1}", ast.Load())
