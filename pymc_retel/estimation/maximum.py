"""Maximise a likelihood over a subspace, from a start that may be outside the hull."""

import numpy as np
from scipy.optimize import least_squares, minimize

from ..calibration.conditions import Conditions
from ..calibration.guide import guiding_covariance
from ..calibration.linearization import Linearization
from ..likelihoods.auxiliary import Normal
from ..likelihoods.retel import RETEL
from .criterion import Criterion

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
    criterion: Criterion, local: Linearization, start: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, float]:
    """Maximise over ``start + basis @ steps``. Return the parameters and the log ratio."""
    if not basis.size:
        return start, criterion(start)
    conditions = criterion.conditions
    start = max(_fit_gmm(conditions, local, start, basis), start, key=criterion)

    for narrowing in _NARROWINGS:  # ever narrower RETELs lead into the hull
        if np.isfinite(criterion(start)):
            break
        at_estimate = conditions.sample.with_rows(conditions.rows(conditions(local.params)))
        cov = narrowing * guiding_covariance(at_estimate.problem())
        guide = Criterion(conditions, RETEL, {"tau": 1, "auxiliary": Normal(cov=cov)})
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
