"""A likelihood as a function of the parameters, and the search for its maximum."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares, minimize

from ..calibration.conditions import Conditions
from ..calibration.differences import Linearization
from ..calibration.guide import guiding_covariance
from ..data.graphs import preview
from ..likelihoods.auxiliary import Normal
from ..likelihoods.base import Likelihood
from ..likelihoods.retel import RETEL


@dataclass(frozen=True)
class Criterion:
    """The log ratio of a likelihood with its options, summed over groups."""

    conditions: Conditions
    method: type[Likelihood]
    options: Mapping[str, Any]
    ceiling: "Criterion | None" = None  # half of this one is an upper bound

    def __call__(self, params: np.ndarray) -> float:
        """Return the log ratio, or -inf where the moments are unusable."""
        values = self.conditions(params)
        value = float(self.at(self.conditions.observations(values), charged=False).sum())
        return min(value, self.ceiling(params) / 2) if self.ceiling else value

    def at(self, observations: np.ndarray, charged: bool) -> np.ndarray:
        """Return the (B, G) log ratios of (B, N, p) moments, with or without the charge."""
        sample = self.conditions.sample
        with np.errstate(all="ignore"):
            formulation = self.method._formulate(
                sample.with_rows(sample.arrange(observations)), **self.options
            )
            inputs = (preview(x).values for x in (*formulation.problem, *formulation.parameters))
            value = formulation.op.solve(*inputs)[0]
            value = (formulation if charged else replace(formulation, charge=None)).finish(value)
        return np.where(np.isnan(value), -np.inf, value)

    def guide(self, cov: np.ndarray) -> "Criterion":
        """Return RETEL on the same moments, with this covariance."""
        return Criterion(self.conditions, RETEL, {"tau": 1, "auxiliary": Normal(cov=cov)})


def maximize(
    criterion: Criterion, local: Linearization, start: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, float]:
    """Maximise over ``start + basis @ steps``, from a start that may be outside the hull."""
    if not basis.size:
        return start, criterion(start)
    start = max(
        start,
        _fit_gmm(criterion.conditions, local, start, basis),
        key=lambda x: (criterion(x), x is not start),
    )
    rows = criterion.conditions.rows(criterion.conditions(local.params))
    for narrowing in 100.0 ** -np.arange(5):  # ever narrower RETELs lead into the hull
        if np.isfinite(criterion(start)):
            break
        cov = narrowing * guiding_covariance(criterion.conditions.sample.with_rows(rows).problem())
        start, height = _climb(criterion.guide(cov), start, basis, rough=True)
        if height < -1e5:  # hundreds of standard errors from any hull
            break
    return _climb(criterion, start, basis)


def _fit_gmm(
    conditions: Conditions, local: Linearization, start: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Minimise the weighted sums of the moments, with the weights of the estimate."""

    def residuals(steps: np.ndarray) -> np.ndarray:
        sums = local.weighting(conditions.sums(conditions(start + basis @ steps)))
        return np.clip(np.nan_to_num(sums, nan=1e50), -1e50, 1e50)

    with np.errstate(all="ignore"):
        return start + basis @ least_squares(residuals, np.zeros(basis.shape[1]), max_nfev=50).x


def _climb(
    criterion: Criterion, start: np.ndarray, basis: np.ndarray, rough: bool = False
) -> tuple[np.ndarray, float]:
    height = criterion(start)
    if height == -np.inf:
        return start, height

    def loss(steps: np.ndarray) -> float:
        # Line searches cannot back away from inf, so the support ends in a finite wall.
        return min(-criterion(start + basis @ steps), 100 + 2 * abs(height))

    origin = np.zeros(basis.shape[1])
    settings: dict[str, object] = {"gtol": 1e-6, "maxiter": 15 if rough else None}
    fit = minimize(loss, origin, method="BFGS", jac="3-point", options=settings)
    stepped = fit.nit == 0 and not fit.jac.any()
    if stepped or not (rough or fit.success or abs(fit.jac).max() < 1e-4 * (1 + abs(height))):
        simplex = fit.x + np.vstack([origin, np.eye(len(origin))])
        settings = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-9}
        fit = minimize(loss, fit.x, method="Nelder-Mead", options=settings)
    return start + basis @ fit.x, -float(fit.fun)
