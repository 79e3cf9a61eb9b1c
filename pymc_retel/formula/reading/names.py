"""Decide what each name in a formula's Python code stands for."""

import ast
import builtins
import inspect
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...data.checks import is_ours
from .tables import no_such_column

_STRING_OR_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_ALWAYS_KNOWN = {**vars(builtins), "pd": pd, "sqrt": np.sqrt, "log1p": np.log1p, **TRANSFORMS}


def callers_names(formula: str) -> dict[str, object]:
    """Return those variables of the formula's author that it may mean, besides columns."""
    frame = inspect.currentframe()
    while frame and is_ours(frame):
        frame = frame.f_back
    names = {**frame.f_globals, **frame.f_locals} if frame else {}
    words = set(re.findall(r"\w+", formula))
    return {name: value for name, value in names.items() if name in words}


class Resolved(NamedTuple):
    """Code in which every name has been replaced by a placeholder."""

    tree: ast.expr
    columns: dict[str, str]  # the column for each placeholder that is one
    objects: dict[str, object]  # the functions and constants for the others
    spellings: set[str]  # of those, and of the methods, as the author wrote them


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


def resolve(code: str, columns: list[str], namespace: Mapping[str, object]) -> Resolved:
    """Look up each name: a function if it is called, and otherwise a column if there is one."""
    tree = parse_code(f"Q({code!r})" if code in columns else code)
    resolver = _Resolver(tree, columns, namespace)
    tree = resolver.visit(tree)
    return Resolved(tree, resolver.columns, resolver.objects, resolver.spellings)


class _Resolver(ast.NodeTransformer):
    def __init__(self, tree: ast.expr, names: list[str], namespace: Mapping[str, object]) -> None:
        self.columns: dict[str, str] = {}
        self.objects: dict[str, object] = {}
        self.spellings: set[str] = set()
        self._names = names
        # The data must come from the table alone, or new rows could not be predicted.
        self._namespace = {
            name: x for name, x in namespace.items() if not isinstance(x, pd.DataFrame | pd.Series)
        }
        # The arguments of lambdas and the targets of comprehensions are the code's own.
        self._own = {x.arg for x in ast.walk(tree) if isinstance(x, ast.arg)}
        names_in_tree = (x for x in ast.walk(tree) if isinstance(x, ast.Name))
        self._own |= {x.id for x in names_in_tree if isinstance(x.ctx, ast.Store)}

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
