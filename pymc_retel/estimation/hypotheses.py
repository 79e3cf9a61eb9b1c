"""Read a hypothesis as people write it, and find the parameter values that it allows."""

import ast
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import null_space
from scipy.optimize import minimize

# From (k, m) points, which may be complex, to (·, m) values.
Function: TypeAlias = Callable[[np.ndarray], np.ndarray]
Hypothesis: TypeAlias = Function  # its values are gaps, which are all zero where it holds

_IMAGINARY_STEP = 1e-30  # it gives a derivative with no error of rounding or of curvature


@np.errstate(all="ignore")
def _expand(function: Function, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a function's values and their Jacobian."""
    values = function(params[:, None] + 1j * _IMAGINARY_STEP * np.eye(len(params)))
    return function(params[:, None])[:, 0], values.imag / _IMAGINARY_STEP


class Quantity(NamedTuple):
    """A function of the parameters, as a fraction. Cleared of that, a ratio's test is linear."""

    parts: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # numerator and denominator

    def expand(self, params: np.ndarray) -> tuple[float, np.ndarray]:
        """Return its value and its gradient."""
        (value,), (gradient,) = _expand(lambda x: np.divide(*self.parts(x)), params)
        return value, gradient

    def equals(self, other: "Quantity | float") -> Hypothesis:
        def gaps(points: np.ndarray) -> np.ndarray:
            above, below = self.parts(points)
            if not isinstance(other, Quantity):
                return above - other * below
            other_above, other_below = other.parts(points)
            return above * other_below - other_above * below

        return gaps


# Reading.

_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}


def read_quantity(index: int | str | ArrayLike, names: Sequence[str]) -> Quantity:
    """Read a position, a name, an expression or a vector of weights."""
    k = len(names)
    if isinstance(index, str):
        (first, *sides), *equations = _parse(index, names)
        if not (sides or equations) and len(_expand(first.equals(0), np.ones(k))[0]) == 1:
            return first
    elif isinstance(index, int | np.integer):
        if not -k <= index < k:
            raise IndexError(f"There is no parameter {index}; there are {k}.")
        return _weighted(np.eye(k)[index])
    elif np.shape(index) == (k,) and np.any(index):
        return _weighted(np.asarray(index, dtype=float))
    raise ValueError(f"Give one parameter or expression, or {k} weights that are not all zero.")


def read_hypothesis(
    values: Mapping[int | str, float] | str | ArrayLike,
    combinations: ArrayLike | None,
    names: Sequence[str],
) -> Hypothesis:
    """Read equations, values by name or position, or values for the rows of a matrix."""
    if isinstance(values, pd.Series) and set(values.index) <= set(names):
        values = values.to_dict()
    if isinstance(values, list | tuple) and values and all(isinstance(x, str) for x in values):
        values = ", ".join(values)
    if combinations is not None and isinstance(values, str | Mapping):
        raise ValueError("`combinations` takes plain `values`, one for each of its rows.")
    if isinstance(values, str):
        equations = _parse(values, names)
        chained = [left.equals(right) for sides in equations for left, right in pairwise(sides)]
        return _all_of(chained + [sides[0].equals(0) for sides in equations if len(sides) == 1])

    if isinstance(values, Mapping):
        quantities = [read_quantity(key, names) for key in values]
        targets = np.array(list(values.values()), float)
    else:
        k = len(names)
        matrix = np.eye(k) if combinations is None else np.array(combinations, float, ndmin=2)
        if matrix.shape != (np.size(values), k):
            raise ValueError(
                f"There are {k} parameters. Give a value for each, name some as in {{0: 1.5}}, or "
                f"give `combinations` a row of {k} weights for each value."
            )
        quantities = list(map(_weighted, matrix))
        targets = np.ravel(values).astype(float)
    if not len(targets) or not np.isfinite(targets).all():
        raise ValueError("Give a finite value for at least one parameter.")
    return _all_of([x.equals(target) for x, target in zip(quantities, targets, strict=True)])


def _weighted(weights: np.ndarray) -> Quantity:
    return Quantity(lambda points: (weights[None] @ points, np.ones(1)))


def _all_of(parts: list[Hypothesis]) -> Hypothesis:
    return lambda points: np.vstack([gaps(points) for gaps in parts])


def _parse(text: str, names: Sequence[str]) -> list[list[Quantity]]:
    """Return the sides of each equation between commas. ``a = b = 0`` has three."""
    spellings = _spellings(names)
    # A parameter's name may hold commas, signs and brackets, so it becomes a plain one first.
    code = text
    positions: dict[str, list[int]] = {}
    for spelling in sorted(spellings, key=len, reverse=True):
        plain = f"θ{len(positions)}"
        positions[plain] = spellings[spelling]
        code = re.sub(rf"(?<![\w.]){_loosely(spelling)}(?![\w.])", plain, code)
    try:
        sides = [re.split("==?", x) for x in code.replace("^", "**").split(",")]
        trees = [[ast.parse(x.strip(), mode="eval").body for x in each] for each in sides]
        equations = [[Quantity(partial(_fraction, x, positions)) for x in each] for each in trees]
        for each in equations:
            for left, right in pairwise([*each, 0.0]):
                _expand(left.equals(right), np.ones(len(names)))  # type: ignore[attr-defined]
    except (SyntaxError, ValueError) as error:
        raise ValueError(
            f"Cannot read {text!r}. It may have numbers, + - * / ** and {', '.join(_FUNCTIONS)}, "
            f"and the parameters, which are {', '.join(names)}."
        ) from error
    return equations


def _loosely(name: str) -> str:
    """Return a pattern for a name that a formula has tidied, as it turns x^2 into x ** 2."""
    parts = [re.escape(x).replace(r"\*\*", r"(?:\*\*|\^)") for x in name.split(" ")]
    return re.sub("['\"]", "['\"]", " ?".join(parts))


def _spellings(names: Sequence[str]) -> dict[str, list[int]]:
    """Give the positions that each name stands for. ``C(g)`` and ``g`` have all g's levels."""
    terms = defaultdict(list)
    for j, name in enumerate(names):
        term = re.sub(r"\[.*?\](?=:|$)", "", name)
        for spelling in {term, re.sub(r"\bC\(([^,()]+)[^:]*\)", r"\1", term)} - {""}:
            terms[spelling].append(j)
    found = terms | {name: [j] for j, name in enumerate(names)}
    return found | {f"`{spelling}`": positions for spelling, positions in found.items()}


def _fraction(
    node: ast.expr, positions: Mapping[str, list[int]], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an expression's numerator and denominator."""
    one = np.ones((1, points.shape[1]))
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return number * one, one
        case ast.Name(name) if name in positions:
            return points[positions[name]], one
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            above, below = _fraction(operand, positions, points)
            return (-above if isinstance(sign, ast.USub) else above), below
        case ast.Call(function, [argument], []):
            name = ast.unparse(function).removeprefix("np.")
            if name in _FUNCTIONS:
                return _FUNCTIONS[name](np.divide(*_fraction(argument, positions, points))), one
        case ast.BinOp(first, operator, second):
            a, b = _fraction(first, positions, points)
            c, d = _fraction(second, positions, points)
            match operator:
                case ast.Add():
                    return a * d + c * b, b * d
                case ast.Sub():
                    return a * d - c * b, b * d
                case ast.Mult():
                    return a * c, b * d
                case ast.Div() if c.any():
                    return a * d, b * c
                case ast.Pow():
                    return (a / b) ** (c / d), one
    raise ValueError(ast.unparse(node))


# The values that a hypothesis allows. All distances are in standard errors.

_DEPENDENT = 1e-12  # the singular value at which an equation repeats the others
_STRAIGHT = 1e-9  # a relative change in the Jacobian that is only rounding
_MET = 1e-7  # a gap that is small enough
_OTHER_STARTS = 3.0  # away from the estimate, since a * b = 0 has two branches
_NEWTON_STEPS = 30


class Restriction(NamedTuple):
    """The allowed values are ``onto(start + unrestricted @ steps)``."""

    start: np.ndarray | None  # the one nearest the estimate, if any was found
    unrestricted: np.ndarray
    onto: Callable[[np.ndarray], np.ndarray] | None  # a linear hypothesis needs none
    df: int


@np.errstate(all="ignore")  # a function may overflow far from the estimate
def restrict(hypothesis: Hypothesis, estimate: np.ndarray, basis: np.ndarray) -> Restriction:
    """Find where a hypothesis holds. The columns of `basis` are steps of one standard error."""

    def in_errors(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Put each equation in its own standard errors, so that its rank is free of units."""
        gaps, jacobian = _expand(hypothesis, estimate + basis @ steps)
        errors = np.linalg.norm(jacobian @ basis, axis=1).clip(np.finfo(float).tiny)
        return gaps / errors, jacobian @ basis / errors[:, None]

    origin = np.zeros(basis.shape[1])
    gaps, equations = in_errors(origin)
    moved = _expand(hypothesis, estimate + basis @ np.cos(1 + np.arange(len(origin))))[1]
    if not (np.isfinite(gaps).all() and np.isfinite(equations).all()):
        raise ValueError(
            "The hypothesis has no finite value at the estimate, or restricts nothing."
        )
    steps, _, df, _ = np.linalg.lstsq(equations, -gaps, rcond=_DEPENDENT)
    if not df or not np.allclose(equations @ steps, -gaps):
        raise ValueError("The hypotheses contradict each other, or restrict nothing.")
    if np.allclose(moved, _expand(hypothesis, estimate)[1], _STRAIGHT, atol=0):
        along = null_space(equations, rcond=_DEPENDENT)
        return Restriction(estimate + basis @ steps, basis @ along, None, int(df))

    nearest = _nearest(in_errors, basis, np.flatnonzero(moved.any(axis=0)))
    if nearest is None:
        return Restriction(None, basis, None, int(df))
    start = estimate + basis @ nearest
    along = null_space(in_errors(nearest)[1], rcond=_DEPENDENT)
    return Restriction(start, basis @ along, partial(_onto, hypothesis, basis), int(df))


def _nearest(
    in_errors: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    basis: np.ndarray,
    used: np.ndarray,
) -> np.ndarray | None:
    """Return the shortest steps to where the gaps are zero, moving each `used` parameter first."""
    moves = _OTHER_STARTS * basis[used] / np.linalg.norm(basis[used], axis=1, keepdims=True)
    constraint = {"type": "eq", "fun": lambda x: in_errors(x)[0], "jac": lambda x: in_errors(x)[1]}
    found = []
    for start in 0 * moves[0], *moves, *-moves:
        fit = minimize(lambda x: (x @ x / 2, x), start, jac=True, constraints=constraint)
        if abs(in_errors(fit.x)[0]).max() < np.sqrt(_MET):
            found.append(fit.x)
    return min(found, key=np.linalg.norm, default=None)


@np.errstate(all="ignore")
def _onto(hypothesis: Hypothesis, basis: np.ndarray, params: np.ndarray) -> np.ndarray:
    """Take Newton's shortest steps to where the hypothesis holds. Return NaN if they fail."""
    for _ in range(_NEWTON_STEPS):
        gaps, jacobian = _expand(hypothesis, params)
        if not np.isfinite(np.c_[gaps, jacobian]).all():
            break
        steps = np.linalg.lstsq(jacobian @ basis, -gaps)[0]
        params = params + basis @ steps
        if np.linalg.norm(steps) < _MET:
            return params
    return np.full(len(params), np.nan)
