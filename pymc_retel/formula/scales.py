"""The scale on which the response is modelled, and the way back to its own."""

import ast
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .frame import Frame
from .reading.names import parse_code

_INVERSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda x: 10.0**x,
    "sqrt": lambda x: np.maximum(x, 0.0) ** 2,
}
_HEAP = 3  # rows at an extreme, from which it is taken for a bound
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
    if function in _INVERSES and argument is not None:
        argument, shift = _without_constant(argument, frame)
        inverse = _INVERSES[function]
        name = ast.unparse(argument) if len(expression.columns) > 1 else expression.columns[0]
        if len(expression.columns) > 1 or _is_a_name(argument):
            return Scale(name, inverse(y) - shift, lambda x: inverse(x) - shift)
        return None
    # What is made from several columns, or is true or false, has no other scale.
    if expression.is_a_column or len(expression.columns) > 1 or np.isin(y, [0, 1]).all():
        return Scale(code.strip("`"), y, lambda x: x)
    return None


def normal_scores(name: str, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Scale]:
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
        if ties[end] < _HEAP:
            slope = heights[end] - np.interp(knots[end] - side * _TAIL, knots, heights)
            table += slope / _TAIL * np.maximum(side * (grid - knots[end]), 0.0)
    if values[0] >= 0:
        table = np.maximum(table, 0.0)

    def back(z: np.ndarray) -> np.ndarray:
        positions = (z + _LARGEST_SCORE) * ((_TABLE - 1) / (2 * _LARGEST_SCORE)) + 0.5
        return table.take(positions.astype(np.intp), mode="clip")

    return scores, Scale(name, y, back)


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


def _is_a_name(tree: ast.expr) -> bool:
    return isinstance(tree, ast.Name | ast.Attribute) or ast.unparse(tree).startswith("Q(")
