"""Make Python's operators mean on columns what a statistician means by them."""

import ast
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np


class ColumnLogic(ast.NodeTransformer):
    """Rewrite `and`, `or`, `not` and `a < x < b`, which Python cannot apply to a column."""

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        """Leave a lambda alone, since it gets one value at a time."""
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        """Use `&` or `|`."""
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined(operator, [self.visit(x) for x in node.values])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        """Compare with zero in place of `not`."""
        self.generic_visit(node)
        if isinstance(node.op, ast.Not):
            return ast.Compare(node.operand, [ast.Eq()], [ast.Constant(0)])
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Join a chain of comparisons with `&`."""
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
    """Convert the whole numbers and booleans among the operands."""
    return [x.astype(float) if kind_of(x) in "biu" else x for x in operands]


def kind_of(value: Any) -> str:
    """Return NumPy's letter for the type of a column or an array, or "?" for anything else."""
    return getattr(getattr(value, "dtype", None), "kind", "?")


def _joined(operator: ast.operator, parts: list[Any]) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, operator, right), parts)
