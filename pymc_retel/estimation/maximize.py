"""Maximise a log ratio over parameters, from a start that may be outside its support."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares, minimize

from ..data.sample import Sample
from ..likelihoods.auxiliary import Normal
from ..likelihoods.tilted import RETEL
from ..solver.solution import ConvergenceWarning
from .guide import guiding_covariance

Function = Callable[[np.ndarray], Any]


@dataclass(frozen=True)
class Criterion:
    """A likelihood, with its options, as a function of the parameters."""

    moments: Function
    method: Any
    options: dict[str, Any]

    def __call__(self, params: np.ndarray) -> float:
        """Return the log ratio, or -inf where the moments are unusable."""
        with np.errstate(all="ignore"):
            moments = self.moments(params)
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                return float(np.sum(self.method.solve(moments, **self.options).log_ratio))
        except ValueError:  # not finite, or constant
            return -np.inf

    def sample(self, params: np.ndarray) -> Sample:
        """Lay out the moments with their weights and groups."""
        with np.errstate(all="ignore"):
            return Sample(self.moments(params), **self._layout)

    def guide(self, cov: np.ndarray) -> "Criterion":
        """Return RETEL on the same moments, with this covariance."""
        return Criterion(
            self.moments, RETEL, self._layout | {"tau": 1, "auxiliary": Normal(cov=cov)}
        )

    @property
    def _layout(self) -> dict[str, Any]:
        return {name: self.options.get(name) for name in ("weights", "groups")}


def fit_gmm(
    criterion: Criterion, start: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the GMM estimate for this covariance, and a root of its sampling covariance."""
    whiten = np.linalg.inv(np.linalg.cholesky(cov)).T

    def residuals(params: np.ndarray) -> np.ndarray:
        try:
            sample = criterion.sample(params)
        except ValueError:  # not finite; least_squares then shortens its step
            return np.full_like(residuals(start), np.inf)
        return (np.sqrt(sample.count)[..., None] * sample.average(sample.rows) @ whiten).ravel()

    with np.errstate(all="ignore"):
        fit = least_squares(residuals, start, x_scale="jac", gtol=1e-12)
    lengths = np.linalg.norm(fit.jac, axis=0)
    if lengths.all() and np.isfinite(lengths).all():
        _, singular, directions = np.linalg.svd(fit.jac / lengths, full_matrices=False)
        if len(singular) == len(start) and singular[-1] > 1e-7:
            return fit.x, directions.T / singular / lengths[:, None]
    # Without a derivative, as for indicators, the parameters' size is the only scale.
    return fit.x, np.diag(0.1 * np.maximum(abs(fit.x), 1.0))


def fit_iterated_gmm(criterion: Criterion, start: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the estimate, a root of its sampling covariance, and the moments' covariance."""
    for _ in range(4):
        cov = guiding_covariance(criterion.sample(start).problem())
        start, basis = fit_gmm(criterion, start, cov)
    return start, basis, cov


def maximize(
    criterion: Criterion, start: np.ndarray, basis: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, float]:
    """Climb from `start`, letting ever narrower RETELs lead into the hull if need be."""
    for narrowing in 100.0 ** -np.arange(5):
        if np.isfinite(criterion(start)):
            break
        start, height = _climb(criterion.guide(narrowing * cov), start, basis, rough=True)
        if height < -1e5:  # hundreds of standard errors from any hull
            break
    return _climb(criterion, start, basis)


def _climb(
    criterion: Criterion, start: np.ndarray, basis: np.ndarray, rough: bool = False
) -> tuple[np.ndarray, float]:
    height = criterion(start)
    if height == -np.inf:
        return start, height

    def loss(steps: np.ndarray) -> float:
        # Line searches cannot back away from inf, so the support ends in a finite wall.
        return min(-criterion(start + basis @ steps), 100 + 2 * abs(height))

    origin = np.zeros(len(start))
    settings: dict[str, Any] = {"gtol": 1e-6, "maxiter": 15 if rough else None}
    fit = minimize(loss, origin, method="BFGS", jac="3-point", options=settings)
    stepped = fit.nit == 0 and not fit.jac.any()
    if stepped or not (rough or fit.success or abs(fit.jac).max() < 1e-4 * (1 + abs(height))):
        simplex = fit.x + np.vstack([origin, np.eye(len(start))])
        settings = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-9}
        fit = minimize(loss, fit.x, method="Nelder-Mead", options=settings)
    return start + basis @ fit.x, -float(fit.fun)
