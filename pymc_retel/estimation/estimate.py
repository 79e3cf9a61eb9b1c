"""Point estimates, and chi-square tests and intervals that profile out the rest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi2

from ..data.checks import level as check_level
from ..likelihoods.tilted import RETEL
from .maximize import Criterion, fit_gmm, fit_iterated_gmm, maximize


class Test(NamedTuple):
    """A likelihood-ratio test."""

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True)
class Estimate:
    """The maximum of a likelihood, as `estimate` returns it.

    Attributes
    ----------
    params : ndarray
        The point estimate, shaped like the start.
    log_ratio : float
        The log ratio there. It is 0 unless the model is over-identified.

    Examples
    --------
    >>> y = np.array([1.0, 2.0, 6.0])
    >>> print(pr.estimate(lambda theta: y - theta, 0.0).params.round(6))
    3.0
    """

    params: np.ndarray
    log_ratio: float
    _criterion: Criterion = field(repr=False)
    _basis: np.ndarray = field(repr=False)  # a root of the estimate's approximate covariance
    _cov: np.ndarray = field(repr=False)  # of the moments

    def test(self, values: Mapping[int, float] | Any) -> Test:
        """Test that parameters have given values, profiling out the others.

        Parameters
        ----------
        values : mapping or array_like
            A value by position for some parameters, or a value for each.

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
        if not isinstance(values, Mapping):
            if np.size(values) != self.params.size:
                raise ValueError(
                    f"There are {self.params.size} parameters. Give a value for each, or name "
                    "some by position, as in {0: 1.5}."
                )
            values = dict(enumerate(np.ravel(values)))
        fixed = {self._position(k): float(value) for k, value in values.items()}
        if not fixed or not np.isfinite(list(fixed.values())).all():
            raise ValueError("Give a finite value for at least one parameter.")
        statistic = self._statistic(fixed)
        return Test(statistic, len(fixed), float(chi2.sf(statistic, len(fixed))))

    def interval(self, index: int = 0, level: float = 0.95) -> tuple[float, float]:
        """Find the values of one parameter that `test` does not reject.

        Parameters
        ----------
        index : int, default 0
            The parameter's position.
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
        k, critical = self._position(index), chi2.ppf(level, 1)
        center, error = self.params.flat[k], np.linalg.norm(self._basis[k])

        def excess(errors: float) -> float:
            return min(self._statistic({k: center + errors * error}), 1e3) - critical

        return float(center + error * _end(excess, -1)), float(center + error * _end(excess, 1))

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
        criterion = self._criterion
        solution = criterion.method.solve(
            criterion.moments(self.params.ravel()), **criterion.options
        )
        df = int(np.sum(solution.df)) - self.params.size
        if df < 1:
            raise ValueError("There is nothing to test: it takes more moments than parameters.")
        statistic = max(0.0, -2 * self.log_ratio)
        return Test(statistic, df, float(chi2.sf(statistic, df)))

    def _position(self, index: int) -> int:
        if not -self.params.size <= index < self.params.size:
            raise IndexError(f"There is no parameter {index}; there are {self.params.size}.")
        return index % self.params.size

    def _statistic(self, fixed: dict[int, float]) -> float:
        params, held = self.params.flatten(), list(fixed)
        free = [k for k in range(params.size) if k not in fixed]
        cov = self._basis @ self._basis.T
        shift = np.array(list(fixed.values())) - params[held]
        params[free] += cov[np.ix_(free, held)] @ np.linalg.solve(cov[np.ix_(held, held)], shift)
        params[held] = list(fixed.values())

        def moments(nuisance: np.ndarray) -> Any:
            whole = params.copy()
            whole[free] = nuisance
            return self._criterion.moments(whole)

        criterion = replace(self._criterion, moments=moments)
        best = criterion(params[free])
        if free and np.isfinite(criterion.guide(self._cov)(params[free])):
            start, basis = fit_gmm(criterion, params[free], self._cov)
            start = start if criterion(start) >= best else params[free]
            best = maximize(criterion, start, basis, self._cov)[1]
        return max(0.0, float(2 * (self.log_ratio - best)))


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


def estimate(
    moments: Callable[[Any], Any], start: Any, *, method: Any = RETEL, **options: Any
) -> Estimate:
    """Maximise a likelihood, for frequentist tests and intervals.

    The search is local. It goes through the GMM estimate, so the start need not be
    inside the hull.

    Parameters
    ----------
    moments : callable
        Maps NumPy parameters, shaped like `start`, to an (n,) or (n, p) array.
    start : float or array_like
    method : likelihood class, default RETEL
    **options
        For ``method.solve``. The log ratios of groups are added up.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> y = np.array([1.2, 0.4, 3.1, 2.2, 0.9, 1.7])
    >>> fit = pr.estimate(lambda theta: y - theta, 0.0, method=pr.EL)
    >>> np.round(fit.interval(), 2)
    array([0.95, 2.33])
    """
    start = np.asarray(start, dtype=float)
    criterion = Criterion(lambda params: moments(params.reshape(start.shape)), method, options)
    first = method.solve(moments(start), **options)  # raises on bad input, unlike the search
    if first.multiplier.size < start.size:
        raise ValueError(
            f"{first.multiplier.size} moments cannot identify {start.size} parameters. Add moments."
        )
    params, basis, cov = fit_iterated_gmm(criterion, start.ravel())
    params, log_ratio = maximize(criterion, params, basis, cov)
    if log_ratio == -np.inf:
        raise RuntimeError(
            f"Found no parameter value at which {method.__name__} is finite: zero was never inside "
            "the convex hull of the moments. Try another start, or pr.RETEL, which needs no hull."
        )
    return Estimate(params.reshape(start.shape), log_ratio, criterion, basis, cov)
