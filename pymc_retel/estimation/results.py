"""An estimate, with chi-square tests and intervals that profile out the rest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from numpy.typing import ArrayLike
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.stats import chi2

from ..calibration.roots import Root
from ..data.checks import level as check_level
from .criterion import Criterion, maximize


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
            such as ``"educ = exper, age = 0"``; or a value for each.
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
        matrix, targets = self._hypothesis(values, combinations)
        if not len(matrix) or not np.isfinite(targets).all():
            raise ValueError("Give a finite value for at least one parameter.")
        statistic, df = self._statistic(matrix, targets)
        return Test(statistic, df, float(chi2.sf(statistic, df)))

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
        (weights, constant), critical = self._combination(index), chi2.ppf(level, 1)
        center = weights @ self.params.ravel()
        error = np.linalg.norm(weights @ self._reported @ self._root.local.basis)

        def excess(errors: float) -> float:
            return (
                min(self._statistic(weights[None], np.array([center + errors * error]))[0], 1e3)
                - critical
            )

        low, high = (float(constant + center + error * _end(excess, side)) for side in (-1, 1))
        return low, high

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
        """Show the table and its notes."""
        return "\n".join([self.table.to_string(float_format="{:.6g}".format), *self._notes()])

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.6g}".format)
        return table + "".join(f"<p>{note}</p>" for note in self._notes())

    def _notes(self) -> list[str]:
        sample = self._criterion.conditions.sample
        corrected = ", corrected for leverage" * bool(self._criterion.options.get("calibrate"))
        notes = [
            f"{self._criterion.method.__name__} on {sample.n:,} {sample.noun}s, with robust "
            f"errors{corrected}."
        ]
        if self._root.df:
            notes.append(
                "Over-identification test: chi-square {:.3f} on {} df, p = {:.3g}.".format(
                    *self.test_moments()
                )
            )
        return [*notes, *self._remarks]

    def _combination(self, index: int | str | ArrayLike) -> tuple[np.ndarray, float]:
        """Return the weights of a linear combination, and the constant that is added to it."""
        k = self.params.size
        if isinstance(index, str) and index not in self.names:
            matrix, targets = self._parse(index)
            if len(matrix) == 1:
                return matrix[0], -targets[0]
        elif isinstance(index, str):
            return np.eye(k)[self.names.index(index)], 0.0
        elif isinstance(index, int | np.integer):
            if not -k <= index < k:
                raise IndexError(f"There is no parameter {index}; there are {k}.")
            return np.eye(k)[index], 0.0
        elif np.shape(index) == (k,) and np.any(index):
            return np.asarray(index, dtype=float), 0.0
        raise ValueError(f"Give one parameter or expression, or {k} weights that are not all zero.")

    def _parse(self, text: str) -> tuple[np.ndarray, np.ndarray]:
        try:
            parsed = LinearConstraints.from_spec(text, variable_names=list(self.names))
        except (FormulaicError, KeyError, RuntimeError) as error:
            raise ValueError(
                f"Cannot read {text!r} as linear in the parameters, which are "
                f"{', '.join(self.names)}. Put backticks around a name that has brackets or "
                "spaces."
            ) from error
        return np.array(parsed.constraint_matrix, float), np.array(parsed.constraint_values, float)

    def _hypothesis(
        self, values: Mapping[int | str, float] | str | ArrayLike, combinations: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray]:
        k = self.params.size
        if isinstance(values, str):
            return self._parse(values)
        if isinstance(values, pd.Series) and set(values.index) <= set(self.names):
            values = values.to_dict()
        if isinstance(values, Mapping):
            parts = [self._combination(key) for key in values]
            targets = np.array(list(values.values()), float) - [constant for _, constant in parts]
            return np.array([weights for weights, _ in parts]), targets
        matrix = (
            np.eye(k) if combinations is None else np.atleast_2d(np.asarray(combinations, float))
        )
        if matrix.shape != (np.size(values), k):
            raise ValueError(
                f"There are {k} parameters. Give a value for each, name some as in {{0: 1.5}}, or "
                f"give `combinations` a row of {k} weights for each value."
            )
        return matrix, np.ravel(values).astype(float)

    def _statistic(self, matrix: np.ndarray, targets: np.ndarray) -> tuple[float, int]:
        """Return twice the fall in the log ratio if ``matrix @ params = targets``, and the rank."""
        local, matrix = self._root.local, matrix @ self._reported
        in_errors, missing = matrix @ local.basis, targets - matrix @ self._best
        lengths = np.linalg.norm(in_errors, axis=1).clip(1e-300)
        in_errors, missing = in_errors / lengths[:, None], missing / lengths
        steps, _, df, _ = np.linalg.lstsq(in_errors, missing, rcond=1e-12)
        if not df or not np.allclose(in_errors @ steps, missing):
            raise ValueError("The hypotheses contradict each other, or restrict nothing.")
        free = local.basis @ null_space(in_errors, rcond=1e-12)
        best = maximize(self._criterion, local, self._best + local.basis @ steps, free)[1]
        return max(0.0, float(2 * (self.log_ratio - best))), int(df)


def _end(excess: Callable[[float], float], side: int) -> float:
    """Find, in standard errors, the farthest point on one side that is not rejected."""
    distances = side * np.array([0, 2, 4, 16, 256, 1e6])
    for outer in range(len(distances) - 1, 0, -1):
        if excess(distances[outer]) <= 0:
            break
    else:
        outer = 0
    if outer == len(distances) - 1:
        return side * np.inf
    return brentq(excess, distances[outer], distances[outer + 1], xtol=1e-9)
