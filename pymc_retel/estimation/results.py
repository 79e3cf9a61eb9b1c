"""An estimate, with chi-square tests and intervals that profile out the rest."""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.stats import chi2

from .._runtime import shows_progress
from ..calibration.roots import CLOSE_ENOUGH, Root
from ..calibration.specification import Test
from ..data import checks
from .criterion import Criterion, maximize
from .hypotheses import Hypothesis, read_hypothesis, read_quantity, restrict

# In standard errors. A value that is accepted at the last makes the interval unbounded.
_TRIED_DISTANCES = np.array([0, 2, 4, 16, 256, 1e6])
_LARGEST_STATISTIC = 1e3  # stands in for inf, on which a root finder would stop
_HOPELESS = 25  # times the critical value; from GMM's solution, no climb gains that much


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
    _sums: np.ndarray  # of the moments there
    _moment_test: Test | None  # Hansen's, if the likelihood is calibrated
    _remarks: tuple[str, ...] = ()
    _again: Callable[[], "Estimate"] | None = None  # the public call that made it

    def __getstate__(self) -> dict[str, Any]:
        """Keep the results and that call, so that a pickle holds no private class."""
        public = {name: getattr(self, name) for name in ("params", "log_ratio", "names", "cov")}
        return public | {"call": vars(self).get("call") or cloudpickle.dumps(self._again)}

    def __getattr__(self, name: str) -> Any:
        """Estimate again when a loaded copy first needs more than its results."""
        if name not in {x.name for x in fields(self)} or "call" not in vars(self):
            raise AttributeError(f"'Estimate' object has no attribute '{name}'")
        with checks.silenced():  # the warnings were given before
            vars(self).update(vars(pickle.loads(vars(self)["call"])()) | vars(self))
        return vars(self)[name]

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
            such as ``"educ = exper = 0, age = -1"`` or ``"a * b = 1"``; or a value for each. A
            category's or a spline's name stands for all its coefficients, and a side by itself
            is set to zero, so ``"region"`` tests that the regions do not differ.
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
        self._require_the_same_moments()
        statistic, df = self._statistic(read_hypothesis(values, combinations, self.names))
        return Test(statistic, df, float(chi2.sf(statistic, df)))

    @shows_progress("Inverting the test")
    def interval(
        self, index: int | str | ArrayLike = 0, level: float = 0.95
    ) -> tuple[float, float]:
        """Find the values of a parameter, or of a function of several, that `test` accepts.

        Parameters
        ----------
        index : int, str or array_like, default 0
            The parameter's position or name; an expression such as ``"educ - exper"`` or
            ``"-a / (2 * b)"``; or a weight for each parameter.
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
        checks.level(level)
        self._require_the_same_moments()
        quantity = read_quantity(index, self.names)
        critical = chi2.ppf(level, 1)
        center, gradient = quantity.expand(self.params.ravel())
        error = np.linalg.norm(gradient @ self._reported @ self._root.local.basis)
        if not (np.isfinite(center) and 0 < error < np.inf):
            raise ValueError(f"{index!r} has no finite value, or does not vary, at the estimate.")

        @cache
        def excess(distance: float) -> float:
            hypothesis = quantity.equals(center + distance * error)
            statistic, _ = self._statistic(hypothesis, self.log_ratio - _HOPELESS * critical / 2)
            # The square root is nearly linear in the distance, so few steps find its crossing.
            return np.sqrt(min(statistic, _LARGEST_STATISTIC)) - np.sqrt(critical)

        low = center + error * _farthest_accepted(excess, side=-1)
        high = center + error * _farthest_accepted(excess, side=1)
        return float(low), float(high)

    def test_moments(self) -> Test:
        """Test the over-identifying restrictions: that all the moments can hold at once.

        With ``calibrate=True`` the statistic is Hansen's J, and its p-value allows for few rows or
        clusters. Otherwise it is minus twice the log ratio, against a chi-square.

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
        if self._moment_test:
            return self._moment_test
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
            name = "J =" if self._moment_test else "chi-square"
            notes.append(
                f"Over-identification test: {name} {test.statistic:.3f} on {test.df} df, "
                f"p = {test.pvalue:.3g}."
            )
        return [*notes, *self._remarks]

    def _statistic(self, hypothesis: Hypothesis, floor: float = -np.inf) -> tuple[float, int]:
        """Return twice the fall in the log ratio under the hypothesis, and its rank."""
        local = self._root.local

        def in_own_parameters(points: np.ndarray) -> np.ndarray:
            return hypothesis(self._reported @ points)

        found = restrict(in_own_parameters, self._best, local.basis)
        if found.start is None:
            return np.inf, found.df
        criterion = replace(self._criterion, onto=found.onto) if found.onto else self._criterion
        _, restricted = maximize(criterion, local, found.start, found.unrestricted, floor=floor)
        return max(0.0, float(2 * (self.log_ratio - restricted))), found.df

    def _require_the_same_moments(self) -> None:
        conditions = self._criterion.conditions
        change = conditions.sums(conditions(self._best)) - self._sums
        if not np.linalg.norm(self._root.local.weighting(change)) < CLOSE_ENOUGH:
            raise RuntimeError(
                "The moments have changed since this estimate was made, because data that their "
                "function uses were changed. Estimate again, or give the function its own copy."
            )


def _farthest_accepted(excess: Callable[[float], float], side: int) -> float:
    """Find, in standard errors, the farthest point on one side that is not rejected."""
    distances = side * _TRIED_DISTANCES
    if excess(distances[-1]) <= 0:
        return side * np.inf
    inner = len(distances) - 2
    while inner > 0 and excess(distances[inner]) > 0:
        inner -= 1
    return brentq(excess, distances[inner], distances[inner + 1], xtol=1e-7)
