"""Maximise a likelihood, by way of the solution of its moment conditions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..calibration.conditions import Conditions
from ..calibration.guide import guiding_covariance
from ..calibration.roots import Root, find_root
from ..calibration.rule import Calibration, calibrate
from ..data.designs import Design
from ..data.inputs import Values, as_array
from ..data.labels import rows_first
from ..data.sample import Sample
from ..likelihoods.auxiliary import Auxiliary
from ..likelihoods.base import Likelihood
from ..likelihoods.calibrated import options_for
from ..likelihoods.formulation import Formulation
from ..likelihoods.retel import RETEL, follows_the_rows
from ..solver.problem import Form, Problem
from .criterion import Criterion, maximize
from .results import Estimate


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
    if names is None and isinstance(start, pd.Series):
        names = start.index
    origin = as_array("start", start)
    names = [f"theta{k}" for k in range(origin.size)] if names is None else list(map(str, names))
    if len(set(names)) != origin.size:
        raise ValueError(
            f"`names` must have {origin.size} different names, one for each parameter."
        )

    def function(params: np.ndarray) -> np.ndarray:
        return as_array(
            "moments", rows_first(moments(params.reshape(origin.shape)), weights, groups)
        )

    with np.errstate(all="ignore"):
        first = moments(origin)
    try:
        sample = Sample(first, weights, groups, design)
    except ValueError as error:
        if "missing or infinite in" not in str(error):
            raise
        raise ValueError(
            f"The moments are not finite at `start`; try another. Otherwise: {error}"
        ) from None
    if (equations := sample.p * len(sample.grouping.groups) * len(sample.rows)) < origin.size:
        raise ValueError(
            f"{equations} moments cannot identify {origin.size} parameters. Add moments."
        )
    conditions = Conditions(function, sample.frozen())
    if options.get("calibrate") and method is not RETEL:
        raise TypeError(f"{method.__name__} has no option `calibrate`. Use pr.RETEL.")
    if options.get("calibrate"):
        given = options_for(
            sample, options.get("tau"), options.get("auxiliary"), options.get("reduced", False)
        )
        options["calibrate"] = calibrate(conditions, origin.ravel(), given)
    root = getattr(options.get("calibrate"), "root", None) or find_root(conditions, origin.ravel())
    criterion = criterion_at(conditions, root.require(names), method, options)
    return fit(criterion, root, names, np.eye(origin.size), origin.shape)


def criterion_at(
    conditions: Conditions, root: Root, method: type[Likelihood], options: Mapping[str, Any]
) -> Criterion:
    """Check the options against the moments at their solution, and make the criterion."""
    sample = conditions.sample
    if isinstance(options.get("calibrate"), Calibration):
        return Criterion(conditions, method, options)
    pilot = conditions.observations(conditions(root.params)).reshape(*sample.batch, -1, sample.p)
    method.solve(pilot, **sample.layout, **options)  # raises on bad input, unlike the search
    if method is not RETEL or not follows_the_rows(options):
        return Criterion(conditions, method, options)
    # The default RETEL levels off far from the estimate, so it would fail to reject values
    # there. Half the statistic with the covariance held is smaller nearby, and takes over.
    at_root = sample.with_rows(conditions.rows(conditions(root.params)))
    held = _Held(
        RETEL._formulate(at_root, **options).problem, guiding_covariance(at_root.problem())
    )
    return Criterion(
        conditions, method, options, Criterion(conditions, method, {**options, "auxiliary": held})
    )


@dataclass(frozen=True)
class _Held(Auxiliary):
    """The normal auxiliary of `problem`, with its covariance held."""

    problem: Problem
    cov: np.ndarray

    def _formulate(self, sample: Sample, form: Form, tau: np.ndarray) -> Formulation:
        return Formulation(form, self.problem._replace(rows=sample.rows, cov=self.cov[None, None]))


def fit(
    criterion: Criterion,
    root: Root,
    names: Sequence[str],
    reported: np.ndarray,
    shape: tuple[int, ...],
) -> Estimate:
    """Climb from the root. The estimate that is reported is the matrix `reported` times it."""
    best, log_ratio = root.params, criterion(root.params)
    if root.df or not abs(log_ratio) < 1e-10:
        best, log_ratio = maximize(criterion, root.local, best, root.local.basis)
    if log_ratio == -np.inf:
        raise RuntimeError(
            f"Found no parameter value at which {criterion.method.__name__} is finite: zero was "
            "never inside the convex hull of the moments. They may contradict each other. "
            "pr.RETEL needs no hull."
        )
    calibration = criterion.options.get("calibrate")
    cov = (
        calibration.sandwich
        if calibration and calibration.sandwich is not None
        else _sandwich(criterion.conditions, root)
    )
    params = (reported @ best).reshape(shape)
    return Estimate(
        params,
        log_ratio,
        tuple(names),
        reported @ cov @ reported.T,
        criterion,
        root,
        best,
        reported,
    )


def _sandwich(conditions: Conditions, root: Root) -> np.ndarray:
    """Return G C G', where C is the rows' sum of squares and G maps their sum to the estimate."""
    local, sample = root.local, conditions.sample
    if local.weighting.by_group is None:  # the weighting has made C the identity
        return local.basis @ local.basis.T
    white = conditions.rows(conditions(root.params)) @ local.weighting.whitener
    squares = sample.grouping.sum_products(sample.weighted(white), white)
    influence = local.weighting.by_group.mT @ local.frame.reshape(*squares.shape[:3], -1)
    return local.basis @ (influence.mT @ squares @ influence).sum(axis=(0, 1)) @ local.basis.T
