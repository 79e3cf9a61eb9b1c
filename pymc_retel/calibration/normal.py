"""The constants of a calibrated RETEL whose auxiliary is normal.

Near the estimate, RETEL treats the sum of the rows as if its covariance were
n (C + τV) / (n + τ), where C is the rows' sum of squares and V the auxiliary's covariance.
The rule chooses C + τV, for any τ, and V follows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import chdtri, ndtri
from scipy.stats import qmc

from ..data.sample import Sample
from ..ops.arrays import Array, Splines, namespace
from ..ops.multiplier import charge
from ..solver import kernel
from ..solver.problem import Form
from .conditions import Conditions, Linearization, Weighting
from .defaults import default_scale, default_tau
from .rare import RareDirections
from .roots import Root


@dataclass(frozen=True)
class Options:
    """RETEL's own options, as far as the rule needs them."""

    tau: np.ndarray | None = None  # None for the default, and for a τ that is random
    scale: np.ndarray | None = None
    reduced: bool = False
    user_set: bool = False  # whether the user set τ or the scale, which are a normal auxiliary's
    random_tau: bool = False

    @property
    def form(self) -> Form:
        """Whether the auxiliary's own probability is in the product."""
        return Form.REDUCED if self.reduced else Form.FULL


@dataclass(frozen=True)
class Target:
    """C + τV as a function of τ, for each group: `base` + τ · scale · `row_cov`."""

    base: np.ndarray  # (1, G, r, r): what the rows count for
    row_cov: np.ndarray  # (1, G, r, r)
    n: np.ndarray  # (1, G)
    occupied: np.ndarray  # (1, G): n, less a survey's units that hold none of the group
    df: np.ndarray  # (1, G): of `row_cov`
    options: Options
    jointness: float = 1.0  # 0 gives the default scale for one moment, and 1 that for all of them

    def tau_for(self, n: np.ndarray, tau: Array | None = None) -> Array:
        """Return the given τ, or else the user's, or else the default."""
        if tau is None:
            tau = self.options.tau
        return default_tau(n) if tau is None else tau * np.ones_like(n)

    def total(self, tau: Array | None = None) -> Array:
        """Return C + τV."""
        own_tau = self.tau_for(self.occupied, tau)
        scale = self.options.scale
        if scale is None:
            df, reduced = self.df, self.options.reduced
            scale = default_scale(self.occupied, self.base.shape[-1], own_tau, df, reduced)
            if self.jointness < 1:
                single = default_scale(self.occupied, 1, own_tau, df, reduced)
                scale = single * (scale / single) ** self.jointness
        total = self.base + (own_tau * scale)[..., None, None] * self.row_cov
        if (self.occupied == self.n).all():
            return total
        # Empty units add to n, but not to what is known about the variance.
        ratio = self.occupied / (self.occupied + own_tau) / self.data_share(tau)
        return total * ratio.clip(1.0, np.inf)[..., None, None]

    def data_share(self, tau: Array | None = None) -> Array:
        """Return n / (n + τ)."""
        return self.n / (self.n + self.tau_for(self.n, tau))

    def variance(self) -> np.ndarray:
        """Return the covariance that RETEL gives the sum of the rows."""
        return self.total() * self.data_share()[..., None, None]

    def at_default_tau(self) -> "Target":
        return replace(self, options=replace(self.options, tau=None))

    def whitened(self, whitener: np.ndarray) -> "Target":
        """Return the target for the rows times `whitener`."""
        base = whitener.T @ self.base @ whitener
        return replace(self, base=base, row_cov=whitener.T @ self.row_cov @ whitener)


# Keep the likelihood falling where the moments saturate, as a logit's and a quantile's do.
#
# Once every fitted probability is 0 or 1, going farther changes no row. The likelihood is then
# flat, and a vague prior puts the posterior on that plateau, however low it is.

_OUTSIDE = 1e-9  # the share of a normal posterior that lies beyond the radius
_FAR = 1e9  # standard errors: moments that are linear in θ have grown about as much there
_LEVELLED_OFF = 1e3  # the growth by then of moments that have saturated


@dataclass(frozen=True, eq=False)
class Steepening:
    """Beyond a radius r from the estimate, a negative log likelihood is multiplied by d / r."""

    center: np.ndarray
    metric: np.ndarray  # maps θ - center to a vector of length d / r

    def __call__(self, value: Array, params: Array) -> Array:
        """Steepen the log likelihood `value` at (..., k) parameters."""
        xp = namespace(value, params)
        squared = (xp.dot(params - self.center, self.metric) ** 2).sum(axis=-1)
        return value + (xp.sqrt(xp.maximum(squared, 1.0)) - 1) * xp.minimum(value, 0.0)


def keep_falling(local: Linearization, target: Target, rare_steps: np.ndarray) -> Steepening:
    """Measure d in the standard errors that the default τ gives. Rare directions add nothing."""
    cov = local.jacobian.T @ target.at_default_tau().variance()[0, 0] @ local.jacobian
    radius = np.sqrt(chdtri(len(cov), _OUTSIDE))
    axes = np.hstack([radius * local.basis @ np.linalg.cholesky(cov), rare_steps])
    return Steepening(local.params, np.linalg.inv(axes)[: len(cov)].T)


def saturates(conditions: Conditions, root: Root) -> bool:
    """Tell whether the moments determine every parameter, and stop growing along one."""
    if root.local.rank < len(root.params):
        return False
    limit = _LEVELLED_OFF * conditions.sizes(conditions(root.params)).max()
    steps = np.diag(_FAR * np.linalg.norm(root.local.basis, axis=1))
    far_points = root.params + np.vstack([steps, -steps])
    return any(conditions.sizes(conditions(x)).max() < limit for x in far_points)


# The constants that reach the target.


@dataclass(frozen=True, eq=False)
class NormalCalibration:
    """What turns RETEL into its calibrated form. It applies to whitened rows."""

    whitener: np.ndarray  # (p, r)
    squares: np.ndarray  # (1, G, r, r): C at the pilot
    target: Target
    weighting: Weighting  # -2 log ratio is about the squared length of the sums under it
    root: Root | None = None  # None if θ cannot change the rows' spread
    row_shifts: np.ndarray | None = None  # (n, r): the correction for leverage
    residual_shifts: np.ndarray | None = None  # (n,): the same for a regression, in less memory
    instruments: np.ndarray | None = None
    sandwich: np.ndarray | None = None  # (k, k): the estimate's HC2 or CR2 covariance
    tails: Steepening | None = None
    rare: RareDirections | None = None  # the whitener leaves them out
    by_few: np.ndarray | None = None  # (k,): flags the parameters that rest on a few rows
    even: bool = False  # whether all residuals have one variance, as a quantile's do
    normalizer: Callable[[Array], Array] | None = None  # of a random τ, to be subtracted

    @property
    def rank(self) -> int:
        """The most parameters that the moments can determine."""
        if self.root:
            return self.root.local.rank
        return self.squares.shape[1] * self.squares.shape[2]

    @cached_property
    def tau(self) -> np.ndarray:
        """The τ of each group, unless it is random."""
        return self.target.tau_for(self.target.n)

    @cached_property
    def cov(self) -> np.ndarray:
        """The auxiliary's covariance V, unless τ is random."""
        return self.cov_at(None)

    @cached_property
    def for_tests(self) -> "NormalCalibration":
        """The same with the scale for joint regions, which likelihood-ratio tests need."""
        return replace(self, target=replace(self.target, jointness=1.0))

    def cov_at(self, tau: Array | None) -> Array:
        """Return V at a random τ."""
        excess = self.target.total(tau) - self.squares
        return (excess + excess.mT) / (2 * self.target.tau_for(self.target.n, tau)[..., None, None])

    def rows(self, rows: Array) -> Array:
        """Whiten (B, n, p) rows, and correct them for leverage."""
        white = rows @ self.whitener
        return white if self.shifts is None else white + self.shifts

    def charge(self, sample: Sample, tau: Array, cov: Array) -> Array | None:
        """Return -(p / 2) log of the spread of calibrated rows, relative to the pilot's.

        A likelihood ratio gains from wide residuals, since every other coefficient then has
        more room. This is the normalising term that a density for their mean would have.
        """
        if self.root is None:
            return None
        squares = sample.weighted(sample.centered(sample.rows) ** 2).sum(axis=-1)
        of_auxiliary = tau * _trace(cov)
        spread = sample.grouping.sum(squares) + of_auxiliary
        return charge(spread, _trace(self.squares) + of_auxiliary, self.whitener.shape[1])

    @cached_property
    def shifts(self) -> np.ndarray | None:
        if self.residual_shifts is None or self.instruments is None:
            return self.row_shifts
        return self.instruments @ self.whitener * self.residual_shifts[:, None]


def _trace(matrices: Array) -> Array:
    return matrices.diagonal(axis1=2, axis2=3).sum(axis=-1)


# Make a calibrated likelihood a density in τ, so that τ can have a prior.
#
# A ratio of likelihoods favours whichever τ makes it widest, once for each group. So each group's
# likelihood is divided by its integral over a shift of the moments. With the covariance held, that
# integral depends on τ alone, and is tabulated along log τ.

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
        return self.splines(namespace(tau).log(tau[0]) * np.ones(len(self.splines.knots)))[None]


def within_limits(tau: Array) -> Array:
    xp = namespace(tau)
    return xp.minimum(xp.maximum(tau, LEAST_TAU), GREATEST_TAU)


def with_normalizer(
    calibration: NormalCalibration, sample: Sample, rows: np.ndarray
) -> NormalCalibration:
    """Integrate the likelihood of the pilot's (1, n, p) `rows` at each τ."""
    white = sample.with_rows(sample.centered(calibration.rows(rows)))
    table = [_log_integrals(calibration, white, tau) for tau in np.exp(_LOG_TAUS)]
    values = np.transpose(table - _log_integrals(calibration, white, calibration.tau))
    slopes = CubicSpline(_LOG_TAUS, values, axis=1)(_LOG_TAUS, 1)
    splines = Splines.through(np.tile(_LOG_TAUS, (len(values), 1)), values, slopes)
    return replace(calibration, normalizer=TauNormalizer(splines))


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
