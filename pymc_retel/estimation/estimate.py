"""Maximise a likelihood, by way of the solution of its moment conditions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import CellType, FunctionType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._runtime import shows_progress
from ..calibration.conditions import Conditions, as_regression
from ..calibration.learnt import LearntCalibration
from ..calibration.normal import NormalCalibration
from ..calibration.roots import Root, find_root, share_of_rows_undetermined
from ..calibration.rule import (
    Calibration,
    calibrate_at,
    calibrate_shifts,
    only_shifts,
    require_pilot,
    tuned_design,
)
from ..calibration.specification import moment_test, warn_if_weak, warn_of_few_units
from ..data.checks import warn
from ..data.designs import Design
from ..data.inputs import Values, as_array, rows_first
from ..data.sample import MissingMoments, Sample
from ..likelihoods.base import Likelihood
from ..likelihoods.calibrated import options_for
from ..likelihoods.retel import RETEL
from .criterion import Criterion, criterion_at, maximize
from .results import Estimate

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
) -> tuple[Conditions, Calibration]:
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
        warn(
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
