"""An estimate, with chi-square tests and intervals that profile out the rest."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.stats import chi2

from .._runtime import shows_progress
from ..calibration.roots import Root
from ..data.checks import level as check_level
from .criterion import Criterion, maximize

# Read linear hypotheses and combinations of parameters, in any of the ways they may be written.


class Hypothesis(NamedTuple):
    """``matrix @ params = targets``."""

    matrix: np.ndarray
    targets: np.ndarray


class Combination(NamedTuple):
    """``weights @ params + constant``."""

    weights: np.ndarray
    constant: float = 0.0


def read_combination(index: int | str | ArrayLike, names: Sequence[str]) -> Combination:
    """Read a position, a name, an expression or a vector of weights."""
    k = len(names)
    if isinstance(index, str):
        if index in names:
            return Combination(np.eye(k)[names.index(index)])
        matrix, targets = _parse(index, names)
        if len(matrix) == 1:
            return Combination(matrix[0], -targets[0])
    elif isinstance(index, int | np.integer):
        if not -k <= index < k:
            raise IndexError(f"There is no parameter {index}; there are {k}.")
        return Combination(np.eye(k)[index])
    elif np.shape(index) == (k,) and np.any(index):
        return Combination(np.asarray(index, dtype=float))
    raise ValueError(f"Give one parameter or expression, or {k} weights that are not all zero.")


def read_hypothesis(
    values: Mapping[int | str, float] | str | ArrayLike,
    combinations: ArrayLike | None,
    names: Sequence[str],
) -> Hypothesis:
    """Read equations, values by name or position, or values for the rows of a matrix."""
    if isinstance(values, str):
        return _parse(values, names)
    if isinstance(values, pd.Series) and set(values.index) <= set(names):
        values = values.to_dict()
    if isinstance(values, Mapping):
        parts = [read_combination(key, names) for key in values]
        targets = np.array(list(values.values()), float) - [x.constant for x in parts]
        return Hypothesis(np.array([x.weights for x in parts]), targets)

    k = len(names)
    matrix = np.eye(k) if combinations is None else np.atleast_2d(np.asarray(combinations, float))
    if matrix.shape != (np.size(values), k):
        raise ValueError(
            f"There are {k} parameters. Give a value for each, name some as in {{0: 1.5}}, or "
            f"give `combinations` a row of {k} weights for each value."
        )
    return Hypothesis(matrix, np.ravel(values).astype(float))


def _parse(text: str, names: Sequence[str]) -> Hypothesis:
    """Read equations between commas. ``a = b = 0`` is two of them, and a bare ``a`` is a = 0."""
    spellings = {
        **{x: j for j, x in enumerate(names)},
        **{f"`{x}`": j for j, x in enumerate(names)},
    }
    longest_first = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    # A parameter's name may hold commas, signs and brackets, so it becomes a plain one first.
    code = re.sub(rf"(?<![\w.])({longest_first})(?![\w.])", lambda x: f"θ[{spellings[x[0]]}]", text)
    rows: list[np.ndarray] = []
    try:
        for equation in code.split(","):
            trees = [ast.parse(side.strip(), mode="eval").body for side in equation.split("=")]
            sides = [_linear_form(tree, len(names)) for tree in trees]
            if len(sides) == 1:
                sides.append(np.zeros(len(names) + 1))
            rows += [left - right for left, right in pairwise(sides)]
    except (SyntaxError, ZeroDivisionError, _NotLinear) as error:
        raise ValueError(
            f"Cannot read {text!r} as linear in the parameters, which are {', '.join(names)}."
        ) from error
    table = np.array(rows)
    return Hypothesis(table[:, :-1], -table[:, -1])


class _NotLinear(Exception):
    pass


def _linear_form(node: ast.expr, k: int) -> np.ndarray:
    """Return an expression's weights on the k parameters, and then its constant."""
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return np.r_[np.zeros(k), number]
        case ast.Subscript(ast.Name("θ"), ast.Constant(int(position))) if position < k:
            return np.eye(k + 1)[position]
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return _linear_form(operand, k) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(first, operator, second):
            left, right = _linear_form(first, k), _linear_form(second, k)
            if isinstance(operator, ast.Add):
                return left + right
            if isinstance(operator, ast.Sub):
                return left - right
            if isinstance(operator, ast.Mult) and not left[:-1].any():
                return left[-1] * right
            if isinstance(operator, ast.Mult) and not right[:-1].any():
                return left * right[-1]
            if isinstance(operator, ast.Div) and not right[:-1].any():
                return left * (1 / float(right[-1]))
    raise _NotLinear


# The estimate and its tests.

# In standard errors. A value that is accepted at the last makes the interval unbounded.
_TRIED_DISTANCES = np.array([0, 2, 4, 16, 256, 1e6])
_LARGEST_STATISTIC = 1e3  # stands in for inf, on which a root finder would stop
_HOPELESS = -1e7  # a log ratio thousands of errors out; climbing there is slow, and accepts nothing
_DEPENDENT = 1e-12  # the singular value at which an equation repeats the others


class Test(NamedTuple):
    """A likelihood-ratio test."""

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True, repr=False)
class Estimate:
    """The maximum of a likelihood, as `estimate` returns it. Print it for a table.

    Attributes
    ----------
    params : ndarray
        The point estimate, shaped like the start.
    log_ratio : float
        The log ratio there. It is 0 unless the model is over-identified.
    names : tuple of str
        A name for each parameter.
    cov : ndarray, shape (k, k)
        The sandwich covariance. With ``calibrate=True`` it is corrected for leverage, as
        HC2 and CR2 are.

    Examples
    --------
    >>> y = np.array([1.0, 2.0, 6.0])
    >>> fit = pr.estimate(lambda theta: y - theta, 0.0)
    >>> print(fit.params.round(6), fit.stderr.round(3))
    3.0 1.247
    """

    params: np.ndarray
    log_ratio: float
    names: tuple[str, ...]
    cov: np.ndarray
    _criterion: Criterion
    _root: Root
    _best: np.ndarray  # the estimate, in the criterion's own parameters
    _reported: np.ndarray  # the matrix that maps those to `params`
    _remarks: tuple[str, ...] = ()

    @property
    def stderr(self) -> np.ndarray:
        """The standard errors, shaped like `params`."""
        return np.sqrt(np.diag(self.cov)).reshape(self.params.shape)

    @property
    def table(self) -> pd.DataFrame:
        """The estimates and their standard errors, by name."""
        columns = {"estimate": self.params.ravel(), "std. error": self.stderr.ravel()}
        return pd.DataFrame(columns, index=list(self.names))

    @shows_progress("Testing")
    def test(
        self,
        values: Mapping[int | str, float] | str | ArrayLike,
        *,
        combinations: ArrayLike | None = None,
    ) -> Test:
        """Test that parameters have given values, profiling out the others.

        Parameters
        ----------
        values : mapping, str or array_like
            A value by position or name for some parameters; equations in their names,
            such as ``"educ = exper = 0, age = -1"``; or a value for each.
        combinations : array_like, shape (m, k), optional
            Test ``combinations @ params = values`` instead.

        Returns
        -------
        statistic, df, pvalue
            As a named tuple.

        Examples
        --------
        >>> y = np.array([-1.0, 3.0])
        >>> test = pr.estimate(lambda theta: y - theta, 0.5, method=pr.EL).test(0.0)
        >>> round(test.statistic, 3), round(test.pvalue, 3)
        (0.575, 0.448)
        """
        hypothesis = read_hypothesis(values, combinations, self.names)
        if not len(hypothesis.matrix) or not np.isfinite(hypothesis.targets).all():
            raise ValueError("Give a finite value for at least one parameter.")
        statistic, df = self._statistic(hypothesis)
        return Test(statistic, df, float(chi2.sf(statistic, df)))

    @shows_progress("Inverting the test")
    def interval(
        self, index: int | str | ArrayLike = 0, level: float = 0.95
    ) -> tuple[float, float]:
        """Find the values of a parameter, or of a linear combination, that `test` does not reject.

        Parameters
        ----------
        index : int, str or array_like, default 0
            The parameter's position or name; an expression such as ``"educ - exper"``; or a
            weight for each parameter.
        level : float, default 0.95

        Returns
        -------
        low, high : float
            An end is infinite if values far out on that side are not rejected.

        Examples
        --------
        >>> y = np.array([1.0, 2.0, 6.0])
        >>> pr.estimate(lambda theta: y - theta, 0.0, method=pr.AEL).interval()
        (-inf, inf)
        """
        check_level(level)
        weights, constant = read_combination(index, self.names)
        critical = chi2.ppf(level, 1)
        center = weights @ self.params.ravel()
        error = np.linalg.norm(weights @ self._reported @ self._root.local.basis)

        def excess(distance: float) -> float:
            hypothesis = Hypothesis(weights[None], np.array([center + distance * error]))
            statistic, _ = self._statistic(hypothesis, floor=_HOPELESS)
            return min(statistic, _LARGEST_STATISTIC) - critical

        low = center + error * _farthest_accepted(excess, side=-1)
        high = center + error * _farthest_accepted(excess, side=1)
        return float(constant + low), float(constant + high)

    def test_moments(self) -> Test:
        """Test the over-identifying restrictions: that all the moments can hold at once.

        Returns
        -------
        statistic, df, pvalue
            As a named tuple.

        Examples
        --------
        >>> y = np.array([0.0, 1.0, 1.0, 2.0, 3.0, 5.0])
        >>> fit = pr.estimate(lambda rate: pr.moments.mean_variance(y, rate, rate), 1.0)
        >>> fit.test_moments().df
        1
        """
        if self._root.df < 1:
            raise ValueError("There is nothing to test: it takes more moments than parameters.")
        statistic = max(0.0, -2 * self.log_ratio)
        return Test(statistic, self._root.df, float(chi2.sf(statistic, self._root.df)))

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(float_format="{:.6g}".format), *self._notes()])

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.6g}".format)
        return table + "".join(f"<p>{note}</p>" for note in self._notes())

    def _notes(self) -> list[str]:
        sample = self._criterion.conditions.sample
        likelihood = self._criterion.method.__name__
        corrected = ", corrected for leverage" if self._criterion.calibration else ""
        rows = sample.units.describe() if sample.units else f"{sample.n:,} rows"
        notes = [f"{likelihood} on {rows}, with robust errors{corrected}."]
        if self._root.df:
            test = self.test_moments()
            notes.append(
                f"Over-identification test: chi-square {test.statistic:.3f} on {test.df} df, "
                f"p = {test.pvalue:.3g}."
            )
        return [*notes, *self._remarks]

    def _statistic(self, hypothesis: Hypothesis, floor: float = -np.inf) -> tuple[float, int]:
        """Return twice the fall in the log ratio under the hypothesis, and its rank."""
        local = self._root.local
        matrix = hypothesis.matrix @ self._reported
        # Each equation is put in standard errors, so that its rank is judged free of units.
        errors = np.linalg.norm(matrix @ local.basis, axis=1).clip(np.finfo(float).tiny)
        equations = matrix @ local.basis / errors[:, None]
        gaps = (hypothesis.targets - matrix @ self._best) / errors
        steps, _, df, _ = np.linalg.lstsq(equations, gaps, rcond=_DEPENDENT)
        if not df or not np.allclose(equations @ steps, gaps):
            raise ValueError("The hypotheses contradict each other, or restrict nothing.")

        start = self._best + local.basis @ steps
        unrestricted = local.basis @ null_space(equations, rcond=_DEPENDENT)
        _, restricted = maximize(self._criterion, local, start, unrestricted, floor=floor)
        return max(0.0, float(2 * (self.log_ratio - restricted))), int(df)


def _farthest_accepted(excess: Callable[[float], float], side: int) -> float:
    """Find, in standard errors, the farthest point on one side that is not rejected."""
    distances = side * _TRIED_DISTANCES
    if excess(distances[-1]) <= 0:
        return side * np.inf
    inner = len(distances) - 2
    while inner > 0 and excess(distances[inner]) > 0:
        inner -= 1
    return brentq(excess, distances[inner], distances[inner + 1], xtol=1e-9)
