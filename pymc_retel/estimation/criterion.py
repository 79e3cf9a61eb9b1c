"""A likelihood as a NumPy function of the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import least_squares, minimize

from ..calibration.conditions import Conditions, Linearization
from ..calibration.learnt import LearntCalibration
from ..calibration.normal import NormalCalibration
from ..calibration.roots import Root
from ..calibration.rule import AnyCalibration
from ..data.sample import Sample
from ..likelihoods.auxiliary import Auxiliary, Normal
from ..likelihoods.base import Formulation, Likelihood
from ..likelihoods.calibrated import formulate_calibrated
from ..likelihoods.fast_route import FastRoute
from ..likelihoods.retel import RETEL, follows_the_rows
from ..ops.arrays import Grouping
from ..solver.problem import Form, Problem


@dataclass(frozen=True)
class Criterion:
    """The log ratio of a likelihood with its options, summed over groups."""

    conditions: Conditions
    method: type[Likelihood]
    options: Mapping[str, Any]
    calibration: AnyCalibration | None = None
    ceiling: "Criterion | None" = None  # half of this one is an upper bound
    onto: Callable[[np.ndarray], np.ndarray] | None = None  # moves θ onto a curved hypothesis

    def __call__(self, params: np.ndarray) -> float:
        """Return the log ratio, or -inf where the moments are unusable."""
        if self.onto:
            params = self.onto(params)
        if not np.isfinite(params).all():
            return -np.inf
        rare = self.calibration.rare if self.calibration else None
        values = self.conditions(params - rare.part_of(params) if rare else params)
        if self._fast_route:
            value = self._fast_route.log_ratio(values)
        else:
            value = float(self.at(self.conditions.observations(values)).sum())
        if rare:
            value += rare.log_normal(params)
        return min(value, self.ceiling(params) / 2) if self.ceiling else value

    @cached_property
    def _fast_route(self) -> FastRoute | None:
        instruments = self.conditions.instruments
        if instruments is None or not isinstance(self.calibration, NormalCalibration):
            return None
        return FastRoute.of(self.conditions.sample, instruments, self.calibration.for_tests)

    @np.errstate(all="ignore")
    def at(self, observations: np.ndarray) -> np.ndarray:
        """Return the (B, G) log ratios of (B, N, p) moments, with no charge for their spread."""
        if isinstance(self.calibration, LearntCalibration):
            value = self.calibration.log_ratios(self.calibration.gaps(observations))
        else:
            sample = self.conditions.sample
            sample = sample.with_rows(sample.arrange(observations))
            if self.calibration:
                formulation = formulate_calibrated(sample, self.calibration.for_tests)
            else:
                formulation = self.method._formulate(sample, **self.options)
            value, _ = formulation.solve()
        return np.where(np.isnan(value), -np.inf, value)


def criterion_at(
    conditions: Conditions,
    root: Root,
    method: type[Likelihood],
    options: Mapping[str, Any],
    calibration: AnyCalibration | None,
) -> Criterion:
    """Check the options against the moments at their solution, and make the criterion."""
    criterion = Criterion(conditions, method, options, calibration)
    if criterion.calibration:
        return criterion
    sample = conditions.sample
    values = conditions(root.params)
    pilot = conditions.observations(values).reshape(*sample.batch, -1, sample.p)
    method.solve(pilot, **sample.layout, **options)  # raises on bad input, unlike the search
    if method is not RETEL or not follows_the_rows(options):
        return criterion

    # The default RETEL levels off far from the estimate, so it would fail to reject values
    # there. Half the statistic with the covariance held is smaller nearby, and takes over.
    at_root = sample.with_rows(conditions.rows(values))
    problem = RETEL._formulate(at_root, **options).problem
    held = _Held(problem, guiding_covariance(at_root.problem()))
    return replace(criterion, ceiling=replace(criterion, options={**options, "auxiliary": held}))


@dataclass(frozen=True)
class _Held(Auxiliary):
    """The normal auxiliary of `problem`, with its covariance held."""

    problem: Problem
    cov: np.ndarray

    def _formulate(self, sample: Sample, form: Form, tau: np.ndarray) -> Formulation:
        return Formulation(form, self.problem._replace(rows=sample.rows, cov=self.cov[None, None]))


# Maximise a likelihood over a subspace, from a start that may be outside the hull.

_NARROWINGS = 100.0 ** -np.arange(5)  # of a guide's covariance
_FAR_FROM_ANY_HULL = -1e5  # a guide's log ratio hundreds of standard errors away
_HUGE = 1e50  # stands in for sums that overflow; its square is still a float
_GMM_EVALUATIONS = 50  # GMM gives only a start
_GUIDE_STEPS = 15  # and so does a guide
_WALL = 100  # the least by which the loss outside the support exceeds the start's

# The parameters are in standard errors, so these tolerances suit any units.
_GRADIENT_TOLERANCE = 1e-6
_NEARLY_STATIONARY = 1e-4  # a gradient that BFGS may leave when rounding stops it
_SIMPLEX_TOLERANCES = {"xatol": 1e-6, "fatol": 1e-9}


def maximize(
    criterion: Criterion,
    local: Linearization,
    start: np.ndarray,
    basis: np.ndarray,
    *,
    floor: float = -np.inf,
) -> tuple[np.ndarray, float]:
    """Maximise over ``start + basis @ steps``. Return the parameters and the log ratio.

    GMM's solution is near the maximum of a likelihood whose covariance is held, as a calibrated
    one's and a ceiling's are. If that is below `floor`, it will do.
    """
    if not basis.size:
        return start, criterion(start)
    conditions = criterion.conditions
    candidates = [(x, criterion(x)) for x in (_fit_gmm(conditions, local, start, basis), start)]
    start, height = max(candidates, key=lambda candidate: candidate[1])
    highest = criterion.ceiling(candidates[0][0]) / 2 if criterion.ceiling else height
    if (criterion.calibration or criterion.ceiling) and -np.inf < highest < floor:
        return start, height

    for narrowing in _NARROWINGS:  # ever narrower RETELs lead into the hull
        if np.isfinite(criterion(start)):
            break
        at_estimate = conditions.sample.with_rows(conditions.rows(conditions(local.params)))
        cov = narrowing * guiding_covariance(at_estimate.problem())
        guide = Criterion(conditions, RETEL, {"tau": 1, "auxiliary": Normal(cov=cov)})
        if narrowing == 1 and guide(start) < floor:
            break
        start, height = _climb(guide, start, basis, rough=True)
        if height < _FAR_FROM_ANY_HULL:
            break
    return _climb(criterion, start, basis, rough=False)


@np.errstate(all="ignore")
def _fit_gmm(
    conditions: Conditions, local: Linearization, start: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Minimise the weighted sums of the moments, with the weights of the estimate."""

    def residuals(steps: np.ndarray) -> np.ndarray:
        sums = local.weighting(conditions.sums(conditions(start + basis @ steps)))
        return np.clip(np.nan_to_num(sums, nan=_HUGE), -_HUGE, _HUGE)

    fit = least_squares(residuals, np.zeros(basis.shape[1]), max_nfev=_GMM_EVALUATIONS)
    return start + basis @ fit.x


def _climb(
    criterion: Criterion, start: np.ndarray, basis: np.ndarray, rough: bool
) -> tuple[np.ndarray, float]:
    """Use BFGS, and then Nelder and Mead's simplex if the criterion has steps or kinks."""
    height = criterion(start)
    if height == -np.inf:
        return start, height

    def loss(steps: np.ndarray) -> float:
        # Line searches cannot back away from inf, so the support ends in a finite wall.
        return min(-criterion(start + basis @ steps), _WALL + 2 * abs(height))

    origin = np.zeros(basis.shape[1])
    settings = {"gtol": _GRADIENT_TOLERANCE, "maxiter": _GUIDE_STEPS if rough else None}
    fit = minimize(loss, origin, method="BFGS", jac="3-point", options=settings)

    on_a_step = fit.nit == 0 and not fit.jac.any()
    stationary = fit.success or abs(fit.jac).max() < _NEARLY_STATIONARY * (1 + abs(height))
    if on_a_step or not (rough or stationary):
        simplex = {"initial_simplex": fit.x + np.vstack([origin, np.eye(len(origin))])}
        fit = minimize(loss, fit.x, method="Nelder-Mead", options=simplex | _SIMPLEX_TOLERANCES)
    return start + basis @ fit.x, -float(fit.fun)


# The covariance with which RETEL leads a search into the hull.

_CONSTANT = 1e-28  # a variance this small beside the mean square is rounding error
_RIDGE = 1e-8  # of each variance; it makes collinear moments invertible


def guiding_covariance(problem: Problem) -> np.ndarray:
    """Return the rows' covariance within groups, made positive definite in any case."""
    grouping = Grouping(problem.codes, problem.groups)
    rows = problem.rows
    with np.errstate(all="ignore"):
        means = grouping.sum(rows) / np.maximum(grouping.sum(np.ones_like(rows)), 1)
        centered = (rows - grouping.spread(means)).reshape(-1, rows.shape[-1])
        cov = centered.T @ centered / len(centered)
        variances = np.diag(cov)
        mean_squares = np.mean(rows**2, axis=(0, 1))
        constant = variances <= _CONSTANT * mean_squares
    if_constant = np.where(mean_squares > 0, mean_squares, 1.0)
    return cov + np.diag(np.where(constant, if_constant, _RIDGE * variances))
