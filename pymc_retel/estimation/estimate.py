"""The maximum of a likelihood, with chi-square tests and intervals that profile out the rest."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from types import CellType, FunctionType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.stats import chi2

from .._runtime import shows_progress
from ..calibration.conditions import Conditions, as_regression
from ..calibration.learnt import LearntCalibration
from ..calibration.normal import NormalCalibration
from ..calibration.roots import CLOSE_ENOUGH, Root, find_root, share_of_rows_undetermined
from ..calibration.rule import (
    AnyCalibration,
    calibrate_at,
    calibrate_shifts,
    only_shifts,
    require_pilot,
    tuned_design,
)
from ..calibration.specification import Test, moment_test, warn_if_weak, warn_of_few_units
from ..data import checks
from ..data.designs import Design
from ..data.inputs import Values, as_array, rows_first
from ..data.sample import MissingMoments, Sample
from ..likelihoods.base import Likelihood
from ..likelihoods.calibrated import options_for
from ..likelihoods.retel import RETEL
from .criterion import Criterion, criterion_at, maximize
from .hypotheses import Hypothesis, read_hypothesis, read_quantity, restrict

# In standard errors. A value that is accepted at the last makes the interval unbounded.
_TRIED_DISTANCES = np.array([0, 2, 4, 16, 256, 1e6])
_LARGEST_STATISTIC = 1e3  # stands in for inf, on which a root finder would stop
_HOPELESS = 25  # times the critical value; from GMM's solution, no climb gains that much
_SAME_LOG_RATIO = 1e-5  # a move of 0.005 standard errors from the maximum costs more
_SAME_TABLE = 0.1  # standard errors; a smaller correction changes no reading of the table


class _CannotRepeat(RuntimeError):
    """A loaded estimate has its results, but the call that made it fails or has other data."""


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
    _peak: float  # the log ratio there; a loaded copy's `log_ratio` may predate a correction
    _reported: np.ndarray  # the matrix that maps `_best` to `params`
    _sums: np.ndarray  # of the moments there
    _moment_test: Test | None  # Hansen's, if the likelihood is calibrated
    _remarks: tuple[str, ...] = ()
    _again: Callable[[], "Estimate"] | None = None  # the public call that made it

    def __getstate__(self) -> dict[str, Any]:
        """Keep the results and that call, so that a pickle holds no private class."""
        public = {name: x for name, x in vars(self).items() if not name.startswith("_")}
        return public | {"call": vars(self).get("call") or cloudpickle.dumps(self._again)}

    def __getattr__(self, name: str) -> Any:
        """Estimate again when a loaded copy first needs more than its results."""
        if name not in {x.name for x in fields(self)} or not vars(self):
            raise AttributeError(f"'Estimate' object has no attribute '{name}'")
        try:
            fresh, at_stored = self._made_again()
        except Exception as error:  # the user's function can fail in any way
            raise _CannotRepeat(
                "This stored estimate gives no tests or intervals, because it cannot be made "
                f"again: {error!r}. Data that its moments' function uses may have changed after "
                "it was made, as in a loop, or may not have been stored. Estimate again."
            ) from error
        vars(self).update(vars(fresh) | vars(self))
        self._warn_if_outdated(fresh, at_stored)
        return vars(self)[name]

    def _warn_if_outdated(self, fresh: "Estimate", at_stored: float) -> None:
        squared_distance = 2 * (fresh.log_ratio - at_stored)  # in standard errors
        errors_differ = abs(fresh.stderr - self.stderr) > _SAME_TABLE * fresh.stderr
        if squared_distance > _SAME_TABLE**2 or errors_differ.any():
            remark = (
                "Estimating again gives another table than this stored one, as it may after a "
                "correction (see Upgrading, in the manual). Tests and intervals use the new one."
            )
            vars(self)["_remarks"] = (*self._remarks, remark)
            checks.warn(remark)

    def _made_again(self) -> tuple["Estimate", float]:
        """Repeat the call. Return its estimate, and its log ratio at the stored one."""
        again = self._again or pickle.loads(vars(self)["call"])
        with checks.silenced():  # the warnings were given before
            fresh = again()
        stored = np.linalg.solve(fresh._reported, self.params.ravel())
        at_stored = fresh._criterion(stored)
        # Only a calibration with spare moments can correct that value.
        is_fixed = not (fresh._criterion.calibration and fresh._root.df)
        if is_fixed and not abs(at_stored - self.log_ratio) < _SAME_LOG_RATIO:
            raise ValueError("the moments have changed")
        return fresh, at_stored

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
        center, gradient = quantity.expand(self._reported @ self._best)
        error = np.linalg.norm(gradient @ self._reported @ self._root.local.basis)
        if not (np.isfinite(center) and 0 < error < np.inf):
            raise ValueError(f"{index!r} has no finite value, or does not vary, at the estimate.")

        @cache
        def excess(distance: float) -> float:
            hypothesis = quantity.equals(center + distance * error)
            statistic, _ = self._statistic(hypothesis, self._peak - _HOPELESS * critical / 2)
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
        statistic = max(0.0, -2 * self._peak)
        return Test(statistic, self._root.df, float(chi2.sf(statistic, self._root.df)))

    def __repr__(self) -> str:
        table, notes = self._printed()
        return "\n".join([table.to_string(float_format="{:.6g}".format), *notes])

    def _repr_html_(self) -> str:
        table, notes = self._printed()
        return table.to_html(float_format="{:.6g}".format) + "".join(f"<p>{x}</p>" for x in notes)

    def _printed(self) -> tuple[pd.DataFrame, list[str]]:
        try:
            return self.table, self._notes()
        except _CannotRepeat as error:  # what was stored is still right, and can be shown
            bare = pd.DataFrame({"estimate": self.params.ravel()})
            return (self.table if "cov" in vars(self) else bare), [str(error)]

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
        return max(0.0, float(2 * (self._peak - restricted))), found.df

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


# Find the maximum, by way of the solution of the moment conditions.

_NO_TILT = 1e-10  # a log ratio this near 0 is the maximum already
_SOLVED = 1e-6  # standard errors, which account for a log ratio of 1e-12
_TILT = 1e-3  # far more than that, or than the solver's own rounding


@shows_progress("Estimating")
def estimate(
    moments: Callable[[np.ndarray], Values],
    start: ArrayLike,
    *,
    method: type[Likelihood] = RETEL,
    names: Sequence[str] | None = None,
    weights: Values | None = None,
    groups: Values | None = None,
    design: Design | None = None,
    **options: Any,
) -> Estimate:
    """Maximise a likelihood, for frequentist estimates, tests and intervals.

    It first solves the moment conditions, so the start need not be near the estimate or
    inside the hull, and the data need not be scaled.

    Parameters
    ----------
    moments : callable
        Maps NumPy parameters, shaped like `start`, to an (n,) or (n, p) array.
    start : float or array_like
        Any point at which the moments are finite. Zeros usually do.
    method : likelihood class, default RETEL
    names : sequence of str, optional
        The parameters' names. The default is the index of `start`, if it has one.
    weights, groups, design
        As for `RETEL`. The log ratios of groups are added up.
    **options
        The likelihood's own. With RETEL, ``calibrate=True`` corrects the standard errors,
        tests and intervals for small samples.

    Returns
    -------
    Estimate

    Raises
    ------
    ValueError
        If there is no unique, finite estimate. The message says why.

    Examples
    --------
    >>> y = np.array([1.2, 0.4, 3.1, 2.2, 0.9, 1.7])
    >>> fit = pr.estimate(lambda theta: y - theta, 0.0, method=pr.EL)
    >>> np.round(fit.interval(), 2)
    array([0.95, 2.33])
    """
    origin = as_array("start", start)
    names = _names_for(start, names, origin.size)

    if options.get("given") is not None:
        raise TypeError("`given` takes a model's variables. Here, make their values constants.")

    def function(params: np.ndarray) -> np.ndarray:
        values = moments(params.reshape(origin.shape))
        return as_array("moments", rows_first(values, weights, groups))

    if "likelihood" in options:  # it is what `Model` calls this argument
        raise TypeError("`estimate` has no option `likelihood`. Use `method`, as in method=pr.EL.")
    with np.errstate(all="ignore"):
        at_start = moments(origin)
    try:
        sample = Sample(at_start, weights, groups, design)
    except MissingMoments as error:
        raise ValueError(
            f"The moments are not finite at `start`; try another. Otherwise: {error}"
        ) from None
    equations = sample.p * len(sample.grouping.groups) * len(sample.rows)
    if equations < origin.size:
        raise ValueError(
            f"{equations} moments cannot identify {origin.size} parameters. Add moments."
        )

    conditions = Conditions(function, sample.frozen())
    calibration = None
    if options.get("calibrate"):
        if method is not RETEL:
            raise TypeError(f"{method.__name__} has no option `calibrate`. Use pr.RETEL.")
        conditions, calibration = _calibrated(conditions, origin.ravel(), options)
    root = (calibration and calibration.root) or find_root(conditions, origin.ravel())
    criterion = criterion_at(conditions, root.require(names), method, options, calibration)
    if calibration:
        warn_of_few_units(conditions.sample, calibration, names)
        if conditions.instruments is not None and conditions.are_linear(root.params):
            warn_if_weak(conditions, root, names)
    found = estimate_from(criterion, root, names, np.eye(origin.size), origin.shape)
    moments = _with_todays_variables(moments)  # `function` calls this one from now on
    again = partial(estimate, moments, origin, method=method, names=names, **sample.layout)
    return replace(found, _again=partial(again, **options))


def _with_todays_variables(function: Callable) -> Callable:
    """Copy a function, so that its names keep their values when a loop moves on."""
    if not isinstance(function, FunctionType):
        return function
    try:
        cells = tuple(CellType(cell.cell_contents) for cell in function.__closure__ or ())
    except ValueError:  # one of its variables has no value yet
        return function
    copy = FunctionType(
        function.__code__, dict(function.__globals__), None, function.__defaults__, cells
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _names_for(start: ArrayLike, names: Sequence[str] | None, k: int) -> list[str]:
    if names is None and isinstance(start, pd.Series):
        names = start.index
    if names is None:
        return [f"theta{j}" for j in range(k)]
    if len(set(map(str, names))) != k:
        raise ValueError(f"`names` must have {k} different names, one for each parameter.")
    return list(map(str, names))


def _calibrated(
    conditions: Conditions, start: np.ndarray, options: Mapping[str, Any]
) -> tuple[Conditions, AnyCalibration]:
    """Calibrate as a node would. Return the conditions under the design that this settles on."""
    sample = conditions.sample
    known = options_for(
        sample, options.get("tau"), options.get("auxiliary"), options.get("reduced", False)
    )
    if not sample.grouping.single and only_shifts(conditions, start):
        # Where the parameters are all equal, the moments are the data less one constant.
        candidates = [conditions(x)[0] for x in (np.zeros_like(start), np.ones_like(start), start)]
        data = next(x for x in candidates if np.isfinite(x).all())
        design, calibration = calibrate_shifts(sample, data, known)
        if isinstance(calibration, LearntCalibration):
            # Nothing is pooled here, and tests need the peak to be at the groups' own means.
            calibration = replace(calibration, held_shift=0.0)
        return replace(conditions, sample=sample.with_design(design)), calibration

    root = require_pilot(find_root(conditions, start))
    if share_of_rows_undetermined(conditions, root):
        root.require()
    settled = as_regression(conditions, root.local)
    design = tuned_design(settled, root.params)
    if settled is not conditions or design is not sample.design:
        conditions = replace(settled, sample=sample.with_design(design))
        root = require_pilot(find_root(conditions, root.params))
    return conditions, calibrate_at(conditions, root, known)


def estimate_from(
    criterion: Criterion,
    root: Root,
    names: Sequence[str],
    reported: np.ndarray,
    shape: tuple[int, ...],
) -> Estimate:
    """Climb from the root. The estimate that is reported is the matrix `reported` times it."""
    best = root.params
    is_solved = root.df == 0 and isinstance(criterion.calibration, NormalCalibration)
    log_ratio = 0.0 if is_solved else criterion(best)
    # The default RETEL is 0 at a solution, unless some moment is nothing but rounding error there.
    is_default = criterion.ceiling and criterion.options.get("auxiliary") is None
    is_exact = root.df == 0 and root.local.misfit < _SOLVED
    if is_default and is_exact and -np.inf < log_ratio < -_TILT:
        checks.warn(
            "Some moment is fitted exactly, as is that of a level with one row or cluster. Its "
            "variance is then zero, so tests and intervals that involve it are far too sure. "
            "Pass calibrate=True, or merge that level with another."
        )
    elif root.df or not abs(log_ratio) < _NO_TILT:
        best, log_ratio = maximize(criterion, root.local, best, root.local.basis)
    if log_ratio == -np.inf:
        raise RuntimeError(
            f"Found no parameter value at which {criterion.method.__name__} is finite: zero was "
            "never inside the convex hull of the moments. They may contradict each other. "
            "pr.RETEL needs no hull."
        )
    cov = getattr(criterion.calibration, "sandwich", None)
    if cov is None:
        cov = _sandwich(criterion.conditions, root)
    return Estimate(
        params=(reported @ best).reshape(shape),
        log_ratio=log_ratio,
        names=tuple(names),
        cov=reported @ cov @ reported.T,
        _criterion=criterion,
        _root=root,
        _best=best,
        _peak=log_ratio,
        _reported=reported,
        _moment_test=moment_test(criterion.conditions, root) if criterion.calibration else None,
        _sums=criterion.conditions.sums(criterion.conditions(best)),
    )


def _sandwich(conditions: Conditions, root: Root) -> np.ndarray:
    """Return G C G', where C is the rows' sum of squares and G maps their sum to the estimate."""
    local = root.local
    if local.weighting.by_group is None:  # the weighting has made C the identity
        return local.basis @ local.basis.T
    white = conditions.rows(conditions(root.params)) @ local.weighting.whitener
    squares = conditions.sample.squares(white)
    influence = local.weighting.by_group.mT @ local.jacobian.reshape(*squares.shape[:3], -1)
    return local.basis @ (influence.mT @ squares @ influence).sum(axis=(0, 1)) @ local.basis.T
