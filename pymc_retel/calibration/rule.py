"""The calibration rule: what ``calibrate=True`` does with the solution of the moment conditions.

``docs/method.md`` states it. Near the estimate, RETEL treats the sum of the rows as if its
covariance were n (C + τΣ) / (n + τ), where C is the rows' sum of squares. The rule chooses
that covariance, and solves for the auxiliary's Σ.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.sample import Sample
from ..ops.arrays import Array
from ..ops.formulas import charge
from ..ops.rank import rank
from .conditions import Conditions, square_root, whitener_of
from .differences import Weighting
from .leverage import RegressionSlopes, slopes_at
from .roots import Root, find_root
from .scale import default_scale, default_tau
from .shrinkage import shrunk_covariances
from .tails import Tails, saturates
from .widening import positive_part, widen

_ADVICE = "Leave out `calibrate`, or give `auxiliary=pr.auxiliary.Normal(cov=...)`."


@dataclass(frozen=True)
class Options:
    """RETEL's own options, as far as the rule needs them."""

    tau: np.ndarray | None = None
    scale: np.ndarray | None = None
    reduced: bool = False

    def tau_for(self, count: np.ndarray) -> np.ndarray:
        """Return τ for groups of this size."""
        return default_tau(count) if self.tau is None else self.tau * np.ones_like(count)

    def scale_for(self, count: np.ndarray, p: int, freedom: np.ndarray) -> np.ndarray:
        """Return the auxiliary's multiple of the rows' covariance, before any widening."""
        if self.scale is not None:
            return self.scale * np.ones_like(count)
        return default_scale(count, p, self.tau_for(count), freedom, self.reduced)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Constants that turn RETEL into its calibrated form. They apply to whitened rows."""

    whitener: np.ndarray  # (p, r)
    cov: np.ndarray  # (1, G, r, r): the auxiliary's Σ
    tau: np.ndarray  # (1, G)
    spread: np.ndarray | None  # (1, G): tr(C + τΣ) at the pilot; None if θ cannot change it
    weighting: Weighting  # -2 log ratio is about the squared length of the sums under it
    root: Root | None = None
    row_shifts: np.ndarray | None = None  # (n, r)
    residual_shifts: np.ndarray | None = None  # (n,): the same for a regression, in less memory
    instruments: np.ndarray | None = None
    sandwich: np.ndarray | None = None  # (k, k): the estimate's HC2 or CR2 covariance
    tails: Tails | None = None

    def rows(self, rows: Array) -> Array:
        """Whiten (B, n, p) rows, and correct them for leverage."""
        white = rows @ self.whitener
        return white if self._shifts is None else white + self._shifts

    def charge(self, sample: Sample) -> Array:
        """Return -(p / 2) log of the spread of calibrated rows, relative to the pilot's.

        A likelihood ratio gains from wide residuals, since every other coefficient then has
        more room. This is the normalising term that a density for their mean would have.
        """
        centered = sample.rows - sample.grouping.spread(sample.average(sample.rows))
        squares = sample.grouping.sum(sample.weighted(centered**2).sum(axis=-1))
        spread = squares + self.tau * np.trace(self.cov, axis1=-2, axis2=-1)
        return charge(spread, self.spread, self.cov.shape[-1])

    @property
    def n_shifted(self) -> int | None:
        """The number of rows, if each has a correction of its own."""
        return None if self._shifts is None else len(self._shifts)

    @cached_property
    def _shifts(self) -> np.ndarray | None:
        if self.residual_shifts is None or self.instruments is None:
            return self.row_shifts
        return self.instruments @ self.whitener * self.residual_shifts[:, None]


def calibrate(
    conditions: Conditions, start: np.ndarray, options: Options, absorbed: np.ndarray | float = 0.0
) -> Calibration:
    """Find the pilot and apply the rule, or say why it cannot apply."""
    sample = conditions.sample
    if sample.batch:
        raise ValueError(f"A batch of moments cannot be calibrated. Use `groups`. Or: {_ADVICE}")
    direction = np.random.default_rng(0).uniform(0.5, 1, len(start)) * (0.01 + abs(start) / 100)
    if not sample.grouping.single and _only_moves(conditions, start, direction):
        return _calibrate_groups(sample, conditions.rows(conditions(start)), None, options)
    root = find_root(conditions, start)
    if root.failure:
        raise ValueError(f"`calibrate=True` needs a pilot estimate. {root.failure}")
    local = root.local
    if local.jumps:
        raise ValueError(
            "`calibrate=True` needs smooth moments, but these jump, as an indicator does. Smooth "
            "them, as pr.moments.quantile does."
        )
    if local.null.size and _changes_rows(conditions, root):
        raise ValueError(
            f"`calibrate=True` needs a pilot estimate, but the moments determine only {local.rank} "
            f"of the {len(start)} parameters that change them. Add moments. Or: {_ADVICE}"
        )
    if sample.grouping.single:
        return _calibrate_one(conditions, root, options, absorbed)
    return _calibrate_groups(sample, conditions.rows(conditions(root.params)), root, options)


def _only_moves(conditions: Conditions, params: np.ndarray, step: np.ndarray) -> bool:
    """Tell whether θ shifts all of a group's rows alike, so that their spread needs no pilot."""
    sample, here = conditions.sample, conditions.rows(conditions(params))
    for sign in 1, -3:
        change = conditions.rows(conditions(params + sign * step)) - here
        uneven = sample.weighted(change - sample.grouping.spread(sample.average(change)))
        noise = 1e-6 * abs(change).max(axis=1) + 64 * conditions.precision * abs(here).max(axis=1)
        if not (change.any() and (abs(uneven).max(axis=1) <= noise).all()):
            return False
    return True


def _changes_rows(conditions: Conditions, root: Root) -> bool:
    """Tell whether the rows depend on where the pilot lies along unidentified directions."""
    null, params = root.local.null, root.params
    step = null @ np.cos(np.arange(null.shape[1])) / np.sqrt(null.shape[1])
    change = conditions.sizes(conditions(params + step) - conditions(params - step))
    return bool((change > 1e-3 * root.local.fraction * conditions.sizes(conditions(params))).any())


def _calibrate_one(
    conditions: Conditions, root: Root, options: Options, absorbed: np.ndarray | float
) -> Calibration:
    sample, local = conditions.sample, root.local
    weights = np.ones(sample.n) if sample.weights is None else sample.weights[0]
    slopes = slopes_at(conditions, local, absorbed)
    (inflating, shifts), whitener = slopes.shifts(weights), local.weighting.whitener
    n, tau = sample.count.item(), options.tau_for(sample.divisor)
    recenter = sample.units.recenter if sample.units else np.asarray

    def sum_of_squares(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Σ gg' for the shifted rows, around zero and around their mean."""
        if isinstance(slopes, RegressionSlopes):
            rows = slopes.instruments @ whitener
            rows *= (slopes.residuals + shifts)[:, None]
        else:
            rows = recenter((slopes.rows + shifts)[None])[0]
        total, raw = (
            weights @ rows,
            (rows if sample.weights is None else weights[:, None] * rows).T @ rows,
        )
        return raw, raw - np.outer(total, total) / n

    robust = _fill_exact_fits(sum_of_squares(inflating)[0], local.weighting.typical)
    squares = sum_of_squares(shifts)[1]
    half = np.linalg.cholesky(robust)
    excess = np.linalg.solve(half, np.linalg.solve(half, squares).T) - np.eye(len(half))
    filled = robust + half @ positive_part(excess) @ half.T

    freedom = np.maximum(sample.freedom - (sample.units.lost_freedom if sample.units else 0), 1.0)
    scale = options.scale_for(sample.divisor, len(squares), freedom)
    variance = ((n - 1 + tau * scale) / (n + tau)).item() * filled
    bounded = saturates(conditions, root)
    variance = widen(variance, slopes, weights, root, freedom.item(), bounded=bounded)

    # The scale allows for a fitted mean, so the rows get only the leverage beyond a mean's.
    own, share = (
        slopes.residuals if isinstance(slopes, RegressionSlopes) else slopes.rows,
        1 - 1 / n,
    )
    shifts, squares = np.sqrt(share) * (own + shifts) - own, share * squares

    # Whiten again, so that C + τΣ is the identity.
    turn = np.linalg.inv(np.linalg.cholesky(variance * (n + tau.item()) / n)).T
    cov = (np.eye(len(turn)) - turn.T @ squares @ turn) / tau.item()
    influence = local.basis @ local.frame.T
    result = Calibration(
        whitener=whitener @ turn,
        cov=(cov + cov.T)[None, None] / 2,
        tau=tau,
        spread=np.full((1, 1), float(len(turn))),
        weighting=Weighting(whitener @ turn * np.sqrt(1 + tau.item() / n)),
        root=root,
        sandwich=influence @ robust @ influence.T,
        tails=Tails.around(root, local.frame.T @ variance @ local.frame) if bounded else None,
    )
    if isinstance(slopes, RegressionSlopes):
        return replace(result, residual_shifts=shifts, instruments=slopes.instruments)
    return replace(result, row_shifts=recenter(shifts[None])[0] @ turn)


def _fill_exact_fits(squares: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Give a row of leverage 1, whose residual is always zero, one of typical size."""
    values, vectors = np.linalg.eigh(squares)
    empty = vectors[:, values < 1e-3]  # the others are at least about 1
    reach = typical @ empty
    return squares + reach @ np.linalg.pinv(empty.T @ reach) @ reach.T if empty.size else squares


def _calibrate_groups(
    sample: Sample, rows: np.ndarray, root: Root | None, options: Options
) -> Calibration:
    centered = rows - sample.grouping.spread(sample.average(rows))
    occupied = sample.units.occupied if sample.units else None
    n, count = sample.divisor, sample.divisor if occupied is None else np.maximum(occupied, 1.0)
    fitted = 1.0
    if root:  # the number of parameters that each group's rows pay for, for each moment
        leverage = (root.local.frame**2).sum(axis=1).reshape(n.size, -1).sum(axis=1)
        fitted = np.maximum(leverage, 1.0)
    freedom = np.maximum(count[0] - fitted, 0.0) * (count[0] - fitted > 1e-6)
    whitener = whitener_of(square_root(centered, sample.weights)) * np.sqrt(freedom.sum())
    if not freedom.any() or whitener.shape[1] < rank(rows, sample.weights).item():
        raise ValueError(
            "`calibrate=True` needs the moments to vary within groups, but the groups are too "
            f"small or their moments are constant. {_ADVICE}"
        )
    white = sample.with_rows(centered @ whitener)
    squares = sample.grouping.sum_products(sample.weighted(white.rows), white.rows)
    shrunk, total_freedom = shrunk_covariances(white, squares[0], freedom)

    # The auxiliary also makes up for rows that happen to vary less than the shrunk estimate.
    scale = options.scale_for(count, white.p, total_freedom[None])
    own_tau, tau = options.tau_for(count), options.tau_for(n)
    shortfall = positive_part((count - 1)[..., None, None] * shrunk - squares)
    variance = squares + shortfall + (own_tau * scale)[..., None, None] * shrunk
    # A survey's empty units add to n, but not to what is known about the variance.
    ratio = (
        np.maximum(count / (count + own_tau) * (n + tau) / n, 1.0)
        if occupied is not None
        else 1 + 0 * n
    )
    variance = variance * ratio[..., None, None]
    return Calibration(
        whitener=whitener,
        cov=(variance + variance.mT - squares - squares.mT) / (2 * tau[..., None, None]),
        tau=tau,
        spread=np.trace(variance, axis1=-2, axis2=-1) if root else None,
        weighting=Weighting(
            whitener, np.linalg.inv(np.linalg.cholesky(variance * (n / (n + tau))[..., None, None]))
        ),
        root=root,
    )
