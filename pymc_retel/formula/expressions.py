"""One piece of a formula's Python code, which means the same on new rows as it did in the fit."""

import ast
import builtins
import copy
import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum, auto
from functools import reduce
from itertools import pairwise
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS

from ..data.checks import is_ours, listing, warn
from .tables import is_number, no_such_column

# Decide what each name in a formula's Python code stands for.

_STRING_OR_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


def lag(data: Any, k: int = 1, *, by: Any = None, time: Any = None) -> Any:
    """Return the value k rows earlier, or k units of `time` earlier, within each group of `by`."""
    if by is None and time is None:
        return TRANSFORMS["lag"](data, k)
    if isinstance(by, str) or isinstance(time, str):
        raise TypeError("`by` and `time` are columns. Write their names without quotes")
    values = pd.Series(data)
    units = np.zeros(len(values)) if by is None else by
    if time is None:
        return values.groupby(units, observed=True).shift(k)
    if not (is_number(pd.Series(time)) or isinstance(time.dtype, pd.PeriodDtype)):
        raise TypeError("`time` must count the periods. Convert dates, as by `.dt.to_period('M')`")
    rows = pd.DataFrame({"unit": units, "time": time, "value": values})
    rows = rows.dropna(subset=["unit", "time"])
    if rows.duplicated(["unit", "time"]).any():
        raise ValueError("several rows have the same `time`. Name their units with `by`")
    wanted = pd.DataFrame({"unit": units, "time": time - k})
    earlier = wanted.merge(rows, how="left")["value"]
    if earlier.isna().all():
        raise ValueError(
            f"no row has another whose `time` is {k} less. Give the step, as in lag(x, 2, ...)"
        )
    return earlier


_ALWAYS_KNOWN = {**vars(builtins), "pd": pd, "sqrt": np.sqrt, "log1p": np.log1p, **TRANSFORMS}
_ALWAYS_KNOWN["lag"] = lag


def callers_names(formula: str) -> dict[str, object]:
    """Return those variables of the formula's author that it may mean, besides columns."""
    frame = inspect.currentframe()
    while frame and is_ours(frame):
        frame = frame.f_back
    names = {**frame.f_globals, **frame.f_locals} if frame else {}
    words = set(re.findall(r"\w+", formula))
    return {name: value for name, value in names.items() if name in words}


def parse_code(code: str) -> ast.expr:
    """Parse Python code in which a name may stand in backticks."""
    quoted = _STRING_OR_BACKTICKS.sub(lambda x: x[1] or f"Q({x[2]!r})", code)
    try:
        return ast.parse(quoted.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read '{code}' in the formula: {error.msg}. Put backticks around a name that "
            "has spaces, or is one of Python's own words."
        ) from None


class Resolved(ast.NodeTransformer):
    """Code whose `tree` has a placeholder for every name.

    A name is a function if it is called, and otherwise a column if there is one.
    """

    def __init__(self, code: str, names: list[str], namespace: Mapping[str, object]) -> None:
        tree = parse_code(f"Q({code!r})" if code in names else code)
        self.columns: dict[str, str] = {}  # the column for each placeholder that is one
        self.objects: dict[str, object] = {}  # the functions and constants for the others
        self.spellings: set[str] = set()  # of those, and of the methods, as the author wrote them
        self._names = names
        # The data must come from the table alone, or new rows could not be predicted.
        self._namespace = {
            name: x for name, x in namespace.items() if not isinstance(x, pd.DataFrame | pd.Series)
        }
        # The arguments of lambdas and the targets of comprehensions are the code's own.
        self._own = {x.arg for x in ast.walk(tree) if isinstance(x, ast.arg)}
        names_in_tree = (x for x in ast.walk(tree) if isinstance(x, ast.Name))
        self._own |= {x.id for x in names_in_tree if isinstance(x.ctx, ast.Store)}
        self.tree = self.visit(tree)
        del self._namespace  # what the code does not use may be large

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self._own:
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        function = self._namespace.get(name)
        if not callable(function):
            function = _ALWAYS_KNOWN.get(name)
        if not callable(function):
            raise ValueError(
                f"The formula calls '{name}', which is no function that it knows. Define or "
                "import it, or use NumPy's, as in np.sin(x)."
            )
        node.func = self._object(name, function)
        node.args = [self.visit(x) for x in node.args]
        node.keywords = [self.visit(x) for x in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self._names:  # R's names have dots
            return self._column(ast.unparse(node))
        self.spellings.add(node.attr)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._names:
            column = self._column(node.id)
            if node.id in self._own:  # Python's scoping then decides between the two
                self.columns[node.id] = self.columns.pop(column.id)
                return node
            return column
        if node.id in self._own:
            return node
        for scope in self._namespace, _ALWAYS_KNOWN:
            if node.id in scope:
                return self._object(node.id, scope[node.id])
        raise no_such_column(node.id, self._names)

    def _column(self, name: str) -> ast.Name:
        if name not in self._names:
            raise no_such_column(name, self._names)
        placeholder = f"_column_{self._names.index(name)}"
        self.columns[placeholder] = name
        return ast.Name(placeholder, ast.Load())

    def _object(self, name: str, value: object) -> ast.Name:
        placeholder = f"_{len(self.objects)}_{name}"
        self.objects[placeholder] = value
        self.spellings.add(name)
        return ast.Name(placeholder, ast.Load())


# Evaluate Python code on columns one operation at a time.
#
# That lets a missing value stay missing through `x > 0`, lets a product of whole numbers grow
# without overflow, and lets `x.mean()` be remembered for new rows.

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


class Operation(ast.NodeTransformer):
    """One operation, whose operands are the steps that read columns."""

    def __init__(self, node: ast.expr, code: Resolved) -> None:
        self.code = code
        self.node = copy.deepcopy(node)  # with `_operand_0`, `_operand_1`, ... in their places
        self.operands: list[Operation] = []
        self._called = self.node.func if isinstance(self.node, ast.Call) else None
        if not isinstance(node, _INDIVISIBLE):
            self.generic_visit(self.node)
        self.columns = _columns_in(self.node, code)  # that the node reads by itself, by placeholder
        self._function = code.objects.get(getattr(self._called, "id", ""))
        self.statistic: list[Any] = []  # holds the fit's value, if it is one
        self.state: dict[str, Any] = {}  # what a stateful transform has learnt
        self.whole = False  # whether it is given the rows with missing values too

    def visit(self, node: ast.AST) -> ast.AST:
        """Replace a part that reads columns by an operand. For a method, that is its object."""
        is_method = node is self._called and isinstance(node, ast.Attribute)
        if is_method or not isinstance(node, ast.expr):
            return self.generic_visit(node)
        if isinstance(node, _INDIVISIBLE) or not _columns_in(node, self.code):
            return node
        self.operands.append(Operation(node, self.code))
        return ast.Name(f"_operand_{len(self.operands) - 1}", ast.Load())

    def all_columns(self) -> list[str]:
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
        is_collection = isinstance(value, np.ndarray | pd.Series | dict)
        if (pd.api.types.is_scalar(value) or is_collection) and not has_rows(value, len(rows)):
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
            for operand in evaluated:
                missing |= operand.missing
        for name in self.columns.values():
            missing |= table[name].isna().to_numpy()

        if getattr(self._function, "__is_stateful_transform__", False):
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
        if self._function is TRANSFORMS["C"]:  # a boolean column's levels are called 0.0 and 1.0
            bare = isinstance(self.operands[0].node, ast.Name) and kind_of(operands[0]) == "b"
            return self._run(self.node, as_floats(operands) if bare else operands, table)
        if not any(kind_of(x) in "biu" for x in operands):
            return self._run(self.node, operands, table)
        try:
            value = self._run(self.node, operands, table)
        except ValueError:  # NumPy refuses negative powers of whole numbers
            return self._run(self.node, as_floats(operands), table)
        half_precision = kind_of(value) == "f" and value.dtype == np.float16  # as of a boolean
        if kind_of(value) not in "iu" and not half_precision:
            return value
        try:
            in_floats = self._run(self.node, as_floats(operands), table)
        except (TypeError, IndexError):  # only whole numbers will do, as in `flags & 4`
            return value
        overflowed = half_precision or np.any(abs(in_floats) >= np.iinfo(value.dtype).max)
        return in_floats if overflowed else value

    def _run(self, node: ast.expr, operands: list[Any], table: pd.DataFrame) -> Any:
        names = {placeholder: table[name] for placeholder, name in self.columns.items()}
        names |= {f"_operand_{k}": value for k, value in enumerate(operands)}
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        with np.errstate(all="ignore"):
            value = eval(code, {**self.code.objects, **names, "_state": self.state})
        is_list_of_rows = isinstance(value, list) and not isinstance(node, ast.List)
        return pd.Series(value) if is_list_of_rows else value

    def _may_shift(self) -> bool:
        """Tell whether this is a known shift, or the author's own function on a whole column."""
        if isinstance(self._called, ast.Attribute):
            return self._called.attr in SHIFTS
        function = self._function
        is_formulaics = any(function is x for x in TRANSFORMS.values())
        is_authors = isinstance(function, FunctionType) and not is_formulaics
        return function in (lag, TRANSFORMS["lag"]) or (self.whole and is_authors)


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


# An expression, with what it remembers of the fit.

# Code that uses one of these has its own plan for missing values.
_HANDLES_MISSING = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first", "groupby"),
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
        resolved = Resolved(code, column_names, namespace)
        self._step = Operation(ColumnLogic().visit(resolved.tree), resolved)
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
        warn(
            f"'{self.code}' depends on the whole column, and was computed from the new data alone, "
            "so it may not mean what it did in the fit. Make it a column of the data, or use "
            "center(), scale() or a statistic such as x.mean(), which are remembered."
        )
        return self._evaluate(table)

    @property
    def _needs_every_row(self) -> bool:
        return self._handles_missing or self.reach == Reach.ORDER

    def _learn(self, table: pd.DataFrame) -> Evaluated:
        whole = self._needs_every_row
        with self._explaining(table):
            self._step.learn(_with_nan(table) if whole else table, whole)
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
            note = f" Note that {listing(labels)} holds text or labels." if labels else ""
            raise ValueError(
                f"Cannot evaluate '{self.code}' in the formula: {str(error).rstrip('.')}.{note}"
            ) from error


def _with_nan(table: pd.DataFrame) -> pd.DataFrame:
    """Turn nullable columns into floats, whose missing values every function accepts."""
    nullable = {name: float for name, x in table.dtypes.items() if hasattr(x, "numpy_dtype")}
    return table.astype(nullable) if nullable else table


# Make Python's operators mean on columns what a statistician means by them.


class ColumnLogic(ast.NodeTransformer):
    """Rewrite `and`, `or`, `not` and `a < x < b`, which Python cannot apply to a column."""

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        """Leave a lambda alone, since it gets one value at a time."""
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined(operator, [self.visit(x) for x in node.values])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not):
            return ast.Compare(node.operand, [ast.Eq()], [ast.Constant(0)])
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        links = zip(node.ops, pairwise([node.left, *node.comparators]), strict=True)
        return _joined(ast.BitAnd(), [ast.Compare(a, [op], [b]) for op, (a, b) in links])


def operands_for(node: ast.expr, operands: list[Any]) -> list[Any]:
    """Count true as 1 in arithmetic, and 1 as true in logic."""
    if not isinstance(node, ast.BinOp | ast.UnaryOp):
        return operands
    if not isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert):
        return [x.astype(np.int64) if kind_of(x) == "b" else x for x in operands]
    if all(kind_of(x) in "bif" and np.isin(x[x == x], [0, 1]).all() for x in operands):
        return [x == 1 for x in operands]
    if isinstance(node.op, ast.BitXor):
        raise TypeError('in Python ^ means "exclusive or". Write a power with **')
    return operands


def as_floats(operands: list[Any]) -> list[Any]:
    return [x.astype(float) if kind_of(x) in "biu" else x for x in operands]


def kind_of(value: Any) -> str:
    """Return NumPy's letter for the type of a column or an array, or "?" for anything else."""
    return getattr(getattr(value, "dtype", None), "kind", "?")


def _joined(operator: ast.operator, parts: list[Any]) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, operator, right), parts)


# The value of an expression: a column, or several, perhaps with formulaic's notes on coding it.


def unwrapped(value: Any) -> Any:
    """Drop formulaic's notes."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def rewrapped(value: Any, original: Any) -> Any:
    """Give a value the notes that the original has."""
    if isinstance(original, FactorValues):
        return FactorValues(value, metadata=original.__formulaic_metadata__)
    return value


def columns_in(value: Any) -> list[Any]:
    value = unwrapped(value)
    if isinstance(value, dict):
        return [unwrapped(x) for key, x in value.items() if not str(key).startswith("__")]
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return list(value.T)
    return [value]


def has_rows(value: Any, n: int) -> bool:
    vectors = np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
    columns = columns_in(value)
    return bool(columns) and all(isinstance(x, vectors) and x.shape == (n,) for x in columns)


def missing_in(value: Any) -> np.ndarray:
    return np.any([np.asarray(pd.isna(x)) for x in columns_in(value)], axis=0)


def take(value: Any, rows: np.ndarray | slice) -> Any:
    """Pick rows by position, and number them from 0."""
    inner = unwrapped(value)
    if isinstance(inner, dict):
        taken = {key: x if str(key).startswith("__") else take(x, rows) for key, x in inner.items()}
    elif isinstance(inner, pd.Series | pd.DataFrame):
        taken = inner.iloc[rows].reset_index(drop=True)
    else:
        taken = inner[rows]
    return rewrapped(taken, value)


def spread_over(value: Any, present: np.ndarray) -> Any:
    """Undo taking the `present` rows. Each of the others repeats a neighbour, and means nothing."""
    return value if present.all() else take(value, np.maximum(np.cumsum(present) - 1, 0))


def same(first: Any, second: Any) -> bool:
    for a, b in zip(columns_in(first), columns_in(second), strict=True):
        a = np.asarray(a)
        b = np.asarray(b)
        # Python's max(x, 0) gives whole numbers in a subset that has no positive x.
        if {a.dtype.kind, b.dtype.kind} in ({"f"}, {"f", "i"}):
            size = abs(a[np.isfinite(a)]).max(initial=0)
            equal = np.isclose(a, b, rtol=0, atol=1e-10 * size, equal_nan=True)
        else:
            equal = a.astype(str) == b.astype(str)
        if not equal.all():
            return False
    return True
