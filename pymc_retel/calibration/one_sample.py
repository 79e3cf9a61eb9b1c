"""The calibration rule for rows without groups, in the steps of ``docs/calibration.md``."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import polar
from scipy.optimize import brentq
from scipy.special import betainc, softmax

from ..data.sample import Sample
from ..ops.multiplier import charge
from ..solver import kernel
from .conditions import Conditions, Linearization, Weighting, as_regression, at_least, inverse_root
from .leverage import (
    LEVEL,
    Derivatives,
    ResidualDerivatives,
    can_widen,
    coefficient_df,
    coefficients,
    contrasts_in,
    derivatives_at,
    loadings_if_even,
    sample_df,
    t_quantile,
    widen,
    widening_factors,
)
from .normal import NormalCalibration, Options, Target, keep_falling, saturates
from .rare import separate
from .roots import Root

_OFF_CENTER = 1.03  # a credible interval is not centred on the estimate, which costs coverage
_MOSTLY = 0.5  # of a coefficient's standard error, from which it rests on the rare directions
_FITTED_EXACTLY = 1e-3  # a variance of the whitened sums; the others are at least about 1


class Corrected(NamedTuple):
    """The rows after the correction for leverage. The matrices are for whitened rows."""

    shifts: np.ndarray  # what is added to each row, or to each residual of a regression
    squares: np.ndarray  # C: the shifted rows' centred sum of squares
    robust: np.ndarray  # HC2's or CR2's covariance of the rows' sum
    variance: np.ndarray  # that, enlarged where the rows themselves vary more


def calibrate_one_sample(conditions: Conditions, root: Root, options: Options) -> NormalCalibration:
    """Apply the rule at the pilot. One more step, `NormalCalibration.charge`, depends on θ."""
    sample = conditions.sample
    local = root.local
    derivatives = derivatives_at(conditions, local)
    bounded = saturates(conditions, root)
    even = bounded and loadings_if_even(conditions, local, derivatives) is not None
    df = sample_df(sample)
    corrected = correct_for_leverage(conditions, local, derivatives)
    regression = as_regression(conditions, local)
    weights = coefficients(regression, local)

    rare = None
    rare_steps = np.empty((len(local.params), 0))
    if separated := separate(regression, local, derivatives, corrected.robust, even):
        everything = local
        rare, local, kept, whole = separated
        root = replace(root, local=whole)
        rare_steps = rare.directions
        corrected = correct_for_leverage(conditions, everything, derivatives, kept)
        derivatives = derivatives_at(conditions, local)
    errors = np.linalg.norm(weights @ root.local.basis, axis=1)
    by_few = np.linalg.norm(weights @ rare_steps, axis=1) > _MOSTLY * errors

    chosen, coefficient_axes = contrasts_in(local, weights, errors)
    contrasts = coefficient_axes
    cov = local.jacobian.T @ corrected.variance @ local.jacobian
    nu, nearly_rare = coefficient_df(conditions, local, derivatives, contrasts, cov, bounded)
    by_few[chosen] |= nearly_rare
    if not can_widen(contrasts, widening_factors(nu, df)):
        contrasts = polar(contrasts)[0]  # the nearest that are orthogonal
        nu = coefficient_df(conditions, local, derivatives, contrasts, cov, bounded).nu
    factors = widening_factors(nu, df)
    variance = widen(corrected.variance, local, contrasts, factors)
    target = hold_at_pilot(variance, sample.divisor, np.full((1, 1), df), options)
    if options.scale is None and local.rank > 1:
        half_length = _OFF_CENTER * np.mean(t_quantile(nu) / factors)  # in widened errors
        target = match_the_t_interval(
            target, sample, local, derivatives, corrected, coefficient_axes, half_length
        )
    tails = keep_falling(local, target, rare_steps) if bounded else None

    # The solver's fast route needs units in which C + τV is the identity.
    rewhitener = inverse_root(target.total()[0, 0]).T
    whitener = local.weighting.whitener @ rewhitener
    of_rare = root.local.weighting.whitener[:, len(rewhitener) :]
    influence = local.basis @ local.jacobian.T
    calibration = NormalCalibration(
        whitener=whitener,
        squares=(rewhitener.T @ corrected.squares @ rewhitener)[None, None],
        target=target.whitened(rewhitener),
        weighting=Weighting(np.hstack([whitener / np.sqrt(target.data_share().item()), of_rare])),
        root=root,
        sandwich=influence @ corrected.robust @ influence.T + rare_steps @ rare_steps.T,
        tails=tails,
        rare=rare,
        by_few=by_few,
        even=even,
    )
    if isinstance(derivatives, ResidualDerivatives):
        instruments = derivatives.instruments
        return replace(calibration, residual_shifts=corrected.shifts, instruments=instruments)
    return replace(calibration, row_shifts=sample.recenter(corrected.shifts[None])[0] @ rewhitener)


def hold_at_pilot(variance: np.ndarray, n: np.ndarray, df: np.ndarray, options: Options) -> Target:
    """Make a row's covariance the sum's `variance` over n, whatever θ is."""
    row_cov = (variance / n)[None, None]
    return Target((n - 1) * row_cov, row_cov, n, n, df, options)


def correct_for_leverage(
    conditions: Conditions,
    local: Linearization,
    derivatives: Derivatives,
    kept: np.ndarray | None = None,
) -> Corrected:
    """Turn each row into √(1 - 1/n) (I - Hᵢ)^(-1/2) gᵢ, recentred to leave the estimate alone.

    `kept` may give (r, ·) combinations of the whitened moments, which are all that is wanted.
    """
    sample = conditions.sample
    n = sample.count.item()

    def only_kept(rows: np.ndarray) -> np.ndarray:
        return rows if kept is None or rows.ndim == 1 else rows @ kept

    def rows_of(values: np.ndarray) -> np.ndarray:
        return only_kept(_rows(sample, local, derivatives, values[None]))

    repeats = sample.units.repeats if sample.units else 1
    inflated = derivatives.inflated(sample.row_weights / repeats)
    robust = sample.squares(rows_of(inflated.values))[0, 0]
    own, axes = np.linalg.eigh(sample.squares(rows_of(derivatives.values))[0, 0])
    exact = axes[:, own < _FITTED_EXACTLY]
    typical = only_kept(only_kept(local.weighting.typical).T)
    robust = _allow_for_exact_fits(robust, exact, typical, bool(sample.units))

    rows = rows_of(inflated.recentered)
    mean = sample.average(rows)[0, 0]
    squares = sample.squares(rows)[0, 0] - n * np.outer(mean, mean)

    # The default scale allows for a fitted mean, so the rows get only the leverage beyond that.
    beyond_a_mean = 1 - 1 / n
    return Corrected(
        shifts=only_kept(np.sqrt(beyond_a_mean) * inflated.recentered - derivatives.values),
        squares=beyond_a_mean * squares,
        robust=robust,
        variance=at_least(robust, squares),
    )


def _rows(
    sample: Sample, local: Linearization, derivatives: Derivatives, values: np.ndarray
) -> np.ndarray:
    """Turn a batch of totals, or of a regression's residuals, into (m, n, r) whitened rows."""
    if isinstance(derivatives, ResidualDerivatives):
        white = (derivatives.instruments @ local.weighting.whitener)[None]
        # One set of rows may be as large as the data, so it is made in place.
        return np.multiply(white, values[..., None], out=white if len(values) == 1 else None)
    return sample.recenter(values)


def _allow_for_exact_fits(
    squares: np.ndarray, exact: np.ndarray, typical: np.ndarray, clustered: bool
) -> np.ndarray:
    """Give a row of leverage 1, whose residual is always zero, one of typical size."""
    if not exact.size:
        return squares
    others = np.eye(len(squares)) - exact @ exact.T
    squares = others @ squares @ others  # in the `exact` directions, only rounding was inflated
    if clustered:  # `typical` is for independent observations, so take the largest design effect
        design_effects = np.linalg.eigvals(np.linalg.pinv(typical) @ squares).real
        typical = typical * max(design_effects.max(), 1.0)
    covariances = typical @ exact
    return squares + covariances @ np.linalg.pinv(exact.T @ covariances) @ covariances.T


# Choose the auxiliary's scale for single coefficients' intervals, and not for joint regions.
#
# The default scale grows with the number of moments, so that regions for all the coefficients at
# once cover. Here it is lowered toward the scale for one moment, until the marginal posterior's
# interval is as long as the t interval. The posterior is taken as elliptical, so that only its fall
# with the distance from the pilot has to be measured.

_NEGLIGIBLE = 1.04  # a ratio of variances between the two scales; the lengths then differ by 2%
_DIRECTIONS = 12  # and their opposites
_RADII = np.linspace(0.05, 1, 11)  # shares of the farthest
_BEYOND_TYPICAL = 2.5  # the farthest radius is √k plus that many t quantiles
_FINE_RADII = 200
_CHUNK = 2**22  # floats of rows that are held at once


def match_the_t_interval(
    target: Target,
    sample: Sample,
    local: Linearization,
    derivatives: Derivatives,
    corrected: Corrected,
    contrasts: np.ndarray,
    half_length: float,
) -> Target:
    """Lower the scale until a coefficient's marginal interval has this half length."""
    # The coefficients' own order makes the directions independent of the moments' basis.
    variance = (target.n * target.row_cov)[0, 0]
    root = np.linalg.cholesky(local.jacobian.T @ variance @ local.jacobian)
    rotation, triangle = np.linalg.qr((contrasts @ root).T)
    to_steps = (root @ rotation * np.where(np.diag(triangle) < 0, -1, 1)).T

    def rows_at(steps: np.ndarray) -> np.ndarray:
        """Return the (m, n, r) calibrated rows at (m, k) standardised steps from the pilot."""
        values = derivatives.values + corrected.shifts + derivatives.moved(steps @ to_steps)
        return _rows(sample, local, derivatives, values)

    joint = target.at_default_tau()  # so that any τ gets the same
    single = replace(joint, jointness=0.0)
    if np.trace(joint.total()[0, 0]) < _NEGLIGIBLE * np.trace(single.total()[0, 0]):
        return target

    k = local.rank
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, k))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions = np.vstack([directions, -directions])
    radii = _RADII * (np.sqrt(k) + _BEYOND_TYPICAL * half_length)
    at_pilot = rows_at(np.zeros((1, k)))
    count = min(1 + len(directions) * at_pilot.size // _CHUNK, len(directions))
    batches = np.array_split(directions, count)

    def excess(jointness: float) -> float:
        trial = replace(joint, jointness=jointness)
        heights = []
        for r in radii:
            values = [_log_likelihood(trial, sample, rows_at(r * x), at_pilot) for x in batches]
            heights.append(np.logaddexp.reduce(np.concatenate(values)))
        return np.log(_half_length(radii, heights, k) / half_length)

    if_joint = excess(1.0)
    if if_joint <= 0:
        return target
    if_single = excess(0.0)
    if if_single >= 0:
        return replace(target, jointness=0.0)
    # The log length is close to a parabola in the jointness.
    parabola = np.polynomial.Polynomial.fit([0, 0.5, 1], [if_single, excess(0.5), if_joint], 2)
    return replace(target, jointness=brentq(parabola, 0, 1))


def _log_likelihood(
    target: Target, sample: Sample, rows: np.ndarray, at_pilot: np.ndarray
) -> np.ndarray:
    """Evaluate the calibrated likelihood of (m, n, r) rows, with its charge."""
    whitener = inverse_root(target.total()[0, 0]).T
    r = len(whitener)
    tau = target.tau_for(target.n)
    pilot_squares = sample.squares(sample.centered(at_pilot @ whitener))
    rows = rows @ whitener
    problem = sample.with_rows(rows).problem(
        tau=tau, scale=np.ones((1, 1)), cov=(np.eye(r) - pilot_squares) / tau
    )
    log_ratios = kernel.log_ratios(problem, target.options.form)
    squares = sample.weighted(sample.centered(rows) ** 2).sum(axis=(1, 2))
    return log_ratios[:, 0] + charge(squares + r - np.trace(pilot_squares[0, 0]), r, r)


def _half_length(radii: np.ndarray, log_heights: list[float], k: int) -> float:
    """Return half the interval for one coordinate of a spherical density in k dimensions."""
    fine = np.linspace(0, radii[-1], _FINE_RADII + 1)[1:]
    masses = softmax(np.interp(fine**2, radii**2, log_heights) + (k - 1) * np.log(fine))

    def held_by(half_length: float) -> float:
        # On a sphere, a coordinate's squared share of the radius has a beta distribution.
        return masses @ betainc(0.5, (k - 1) / 2, np.minimum(half_length / fine, 1) ** 2) - LEVEL

    return brentq(held_by, 0, radii[-1])
