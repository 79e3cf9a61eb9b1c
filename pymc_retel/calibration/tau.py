"""Make a calibrated likelihood a density in τ, so that τ can have a prior.

A ratio of likelihoods favours whichever τ makes it widest, once for each group. So each group's
likelihood is divided by its integral over a shift of the moments. With the covariance held, that
integral depends on τ alone, and is tabulated along log τ.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtri
from scipy.stats import qmc

from ..data.sample import Sample
from ..ops.arrays import Array, namespace
from ..ops.spline import Splines
from ..solver.numba import kernel
from .normal import NormalCalibration

# Beyond these, τ acts as the nearer one. The likelihood is then flat in τ, so that any proper
# prior gives a proper posterior.
LEAST_TAU, GREATEST_TAU = 1e-4, 1e5

_LOG_TAUS = np.linspace(np.log(LEAST_TAU), np.log(GREATEST_TAU), 36)
_DIRECTIONS = 128  # for several moments. Many rows make the likelihood round, and get fewer.
_ENTRIES = 2**15  # of the moments, over all the directions
_LOG_STEP = 0.25  # between radii, for one moment
_INNERMOST = 4.0  # the log of the first radius lies that far below the typical one, for one moment
_NEGLIGIBLE = 20.0  # the fall in a shell's log mass at which the integral ends


@dataclass(frozen=True, eq=False)
class TauNormalizer:
    """The log of each group's integral as a function of τ. It is 0 at the default τ."""

    splines: Splines

    def __call__(self, tau: Array) -> Array:
        """Evaluate it at a (1, G) or (1, 1) τ that is within the limits."""
        return self.splines(namespace(tau).log(tau[0]) * np.ones(len(self.splines.knots)))[None]


def within_limits(tau: Array) -> Array:
    """Clip τ to the range of the table."""
    xp = namespace(tau)
    return xp.minimum(xp.maximum(tau, LEAST_TAU), GREATEST_TAU)


def tabulate_normalizer(
    calibration: NormalCalibration, sample: Sample, rows: np.ndarray
) -> TauNormalizer:
    """Integrate the likelihood of the pilot's (1, n, p) `rows` at each τ."""
    white = sample.with_rows(sample.centered(calibration.rows(rows)))
    table = [_log_integrals(calibration, white, tau) for tau in np.exp(_LOG_TAUS)]
    values = np.transpose(table - _log_integrals(calibration, white, calibration.tau))
    slopes = CubicSpline(_LOG_TAUS, values, axis=1)(_LOG_TAUS, 1)
    return TauNormalizer(Splines.through(np.tile(_LOG_TAUS, (len(values), 1)), values, slopes))


def _log_integrals(calibration: NormalCalibration, sample: Sample, tau: np.ndarray) -> np.ndarray:
    """Integrate each group's likelihood over spherical shells, evenly spaced in the log radius."""
    target = calibration.target
    tau = tau * np.ones_like(target.n)
    cov = calibration.cov_at(tau)
    form = target.options.form
    variance = target.total(tau) * (target.data_share(tau) / target.n**2)[..., None, None]
    standard_errors = np.linalg.cholesky(variance[0])
    p = sample.p
    shifts = np.einsum("gij,dj->dgi", standard_errors, _directions(p, sample.rows.size))
    shifts = sample.grouping.spread(shifts)
    occupied = sample.count[0] > 0

    # The shells that hold the mass are thinner in more dimensions.
    step = min(_LOG_STEP, 1 / np.sqrt(2 * p))
    first = np.log(p) / 2 - _INNERMOST / np.sqrt(p)
    shells: list[np.ndarray] = []
    for log_radius in count(first, step):
        shifted = sample.with_rows(sample.rows + np.exp(log_radius) * shifts)
        heights = kernel.log_ratios(shifted.problem(tau=tau, scale=np.ones((1, 1)), cov=cov), form)
        heights = np.where(np.isfinite(heights), heights, -np.finfo(float).max / 4)
        shells.append(np.logaddexp.reduce(heights) + p * log_radius)
        if (shells[-1] <= np.max(shells, axis=0) - _NEGLIGIBLE)[occupied].all():
            break
        if log_radius > first + _NEGLIGIBLE * 2:  # only if no solve succeeds
            break
    # Within the first shell the likelihood is flat, so the masses form a geometric series.
    inner = shells[0] - np.log(np.expm1(p * step))
    log_volumes = np.linalg.slogdet(standard_errors)[1]
    return np.where(occupied, np.logaddexp.reduce([inner, *shells]) + log_volumes, 0.0)


def _directions(p: int, entries: int) -> np.ndarray:
    """Return unit vectors that are spread evenly, with their opposites."""
    half = 1 if p == 1 else int(np.clip(_ENTRIES // entries, 2, _DIRECTIONS)) // 2
    if p == 2:
        angles = np.pi * (np.arange(half) + 0.5) / half
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        directions = ndtri(qmc.Halton(p, seed=0).random(half))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return np.vstack([directions, -directions])
