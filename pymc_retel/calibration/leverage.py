"""How much each row pulls the estimate toward itself, and the correction for that.

With Dᵢ the derivative of row i and G = (Σ Dᵢ)⁻¹, the row's leverage is Hᵢ = Dᵢ G. All is
in the coordinates of a `Linearization`, in which G is the Jacobian's transpose.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import qr
from scipy.special import stdtrit

from ..data.sample import Sample
from ..ops.arrays import ratio_or_zero
from .conditions import Conditions, Linearization, at_least

# A row of leverage 1 would be inflated without limit. The series of (1 - h)^(-1/2) reaches the
# same cap when it is cut after this many terms.
_LARGEST_INFLATION = 20.0
_TERMS = 300
_NEGLIGIBLE_TERM = 1e-10  # of the row's own length
_MOST_STORED = 2**23  # floats in the units' derivatives
_DIVERGED = 5 * _LARGEST_INFLATION  # only a leverage beyond 1, as weak instruments give, does this


class Inflated(NamedTuple):
    """Rows, or a regression's residuals, multiplied by (I - Hᵢ)^(-1/2)."""

    values: np.ndarray
    recentered: np.ndarray  # less the inflation's effect on the estimate


@dataclass(frozen=True)
class RowDerivatives:
    """Any whitened rows, with their derivatives Dᵢ."""

    values: np.ndarray  # (n, r)
    derivatives: np.ndarray  # (n, r, k)
    influence: np.ndarray  # (r, k): G'
    # The values and the derivatives, with the leverage of any absorbed effects undone.
    unabsorbed: tuple[np.ndarray, np.ndarray]

    def moved(self, steps: np.ndarray) -> np.ndarray:
        """Return the (m, n, r) change in the values over (m, k) steps."""
        return np.einsum("irk,mk->mir", self.derivatives, steps)

    def leverages(self) -> np.ndarray:
        """Return the trace of each row's G Dᵢ."""
        return np.einsum("irk,rk->i", self.derivatives, self.influence)

    def leverage_of(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the (k, k) G Σ Dᵢ over some rows."""
        return self.influence.T @ np.tensordot(weights[rows], self.derivatives[rows], 1)

    def inflated(self, weights: np.ndarray) -> Inflated:
        """Apply (I - Hᵢ)^(-1/2) by its binomial series, which needs no matrix for each row."""
        lengths = np.linalg.norm(self.values, axis=1)
        term = self.unabsorbed[0]
        shifts = term - self.values
        active = np.arange(len(shifts))  # the rows whose series has not ended
        for power in range(1, _TERMS + 1):
            term = (1 - 0.5 / power) * self._times(term @ self.influence, active)
            shifts[active] += term
            sizes = np.linalg.norm(term, axis=1)
            diverged = np.linalg.norm(shifts[active], axis=1) > _DIVERGED * lengths[active]
            shifts[active[diverged]] = 0.0
            going = ~diverged & (sizes > _NEGLIGIBLE_TERM * lengths[active])
            if not going.any():
                break
            active = active[going]
            term = term[going]
        pull = weights @ shifts @ self.influence
        return Inflated(self.values + shifts, self.values + shifts - self.moved(pull[None])[0])

    def _times(self, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Multiply each of these rows' derivative, with any absorption undone, by its own step."""
        derivatives = self.unabsorbed[1]
        chosen = derivatives if len(rows) == len(derivatives) else derivatives[rows]
        return np.einsum("irk,ik->ir", chosen, steps)

    def expected_shares(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return left' G Dᵢ right: what a row adds to a variance, if its own follows its slope."""
        return self.moved(right[None])[0] @ (self.influence @ left)

    def pulls(self, contrast: np.ndarray) -> np.ndarray:
        """Return contrast' G gᵢ: how far each row moves the estimate."""
        return self.values @ (self.influence @ contrast)


@dataclass(frozen=True)
class UnstoredDerivatives(RowDerivatives):
    """The same for a regression under a design, from its (N, k) residuals' `derivatives`.

    This is only to save memory: a matrix for each of many units would take k times the data's.
    """

    totals: Callable[[np.ndarray], np.ndarray]  # from (N,) residuals to (n, r) whitened totals

    def moved(self, steps: np.ndarray) -> np.ndarray:
        return np.array([self.totals(self.derivatives @ step) for step in steps])

    def leverages(self) -> np.ndarray:
        return np.sum([self.expected_shares(x, x) for x in np.eye(self.influence.shape[1])], axis=0)

    def leverage_of(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = [weights[rows] @ self.totals(slope)[rows] for slope in self.derivatives.T]
        return self.influence.T @ np.transpose(sums)

    def _times(self, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        product = np.zeros((len(rows), self.values.shape[1]))
        for slope, step in zip(self.derivatives.T, steps.T, strict=True):
            product += self.totals(slope)[rows] * step[:, None]
        return product


@dataclass(frozen=True)
class ResidualDerivatives:
    """The same for a regression, whose rows are instruments times a residual: Dᵢ = zᵢ dᵢ'."""

    values: np.ndarray  # (n,): the residuals
    derivatives: np.ndarray  # (n, k)
    influence: np.ndarray  # (p, k): G', for rows that are not whitened
    instruments: np.ndarray  # (n, p)
    absorbed: np.ndarray | float  # leverage that fixed effects have taken already

    def moved(self, steps: np.ndarray) -> np.ndarray:
        return steps @ self.derivatives.T

    def leverages(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.instruments @ self.influence, self.derivatives)

    def leverage_of(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (self.instruments[rows] @ self.influence).T * weights[rows] @ self.derivatives[rows]

    def inflated(self, weights: np.ndarray) -> Inflated:
        """Divide each residual by √(1 - hᵢ), as HC2 does."""
        loadings = self.instruments @ self.influence
        leverage = np.einsum("ij,ij->i", loadings, self.derivatives) + self.absorbed
        inflation = np.maximum(1 - leverage, _LARGEST_INFLATION**-2) ** -0.5
        shifts = self.values * np.where(abs(leverage) < 1, inflation - 1, 0.0)
        pull = (weights * shifts) @ loadings
        return Inflated(self.values + shifts, self.values + shifts - self.derivatives @ pull)

    def expected_shares(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (self.instruments @ (self.influence @ left)) * (self.derivatives @ right)

    def pulls(self, contrast: np.ndarray) -> np.ndarray:
        return self.instruments @ (self.influence @ contrast) * self.values


Derivatives: TypeAlias = RowDerivatives | ResidualDerivatives


def derivatives_at(conditions: Conditions, local: Linearization) -> Derivatives:
    """Differentiate each row, or each of a design's totals, along the identified directions."""
    sample = conditions.sample
    absorbed = sample.absorption
    whitener = local.weighting.whitener
    instruments = None if sample.units else conditions.instruments

    def by_row(values: np.ndarray) -> np.ndarray:
        if instruments is not None:
            return values
        return sample.totals(conditions.observations(values))[0] @ whitener

    def unabsorbed(values: np.ndarray, power: float) -> np.ndarray:
        assert sample.units is not None
        return by_row(absorbed.inflate(values, sample.units.of_observations, power))

    at_pilot = conditions(local.params)
    values = by_row(at_pilot)
    is_large = values.size * local.rank > _MOST_STORED and np.ndim(absorbed.leverage) == 0
    unstored = is_large and instruments is None and conditions.instruments is not None
    derivatives = np.empty((*(at_pilot if unstored else values).shape, local.rank))
    in_units = bool(sample.units and absorbed.means)
    for_leverage = np.empty_like(derivatives) if in_units else derivatives
    # Each direction is shortened to the size of the steps that were found to work.
    lengths = 1 / np.linalg.norm(np.linalg.solve(local.steps, local.basis), axis=0)
    for j, step in enumerate((local.basis * lengths).T):
        slope = (conditions(local.params + step) - conditions(local.params - step)) / (
            2 * lengths[j]
        )
        derivatives[..., j] = slope if unstored else by_row(slope)
        if in_units:
            for_leverage[..., j] = unabsorbed(slope, power=1)

    if unstored:
        both = values, derivatives
        return UnstoredDerivatives(*both, local.jacobian, both, by_row)
    if instruments is not None:
        influence = whitener @ local.jacobian
        return ResidualDerivatives(values, derivatives, influence, instruments, absorbed.leverage)
    if in_units:
        start = unabsorbed(at_pilot, power=0.5)
        return RowDerivatives(values, derivatives, local.jacobian, (start, for_leverage))
    if np.ndim(absorbed.leverage) == 0:
        return RowDerivatives(values, derivatives, local.jacobian, (values, derivatives))
    gains = absorbed.gains(sample.units, len(values))[:, None]
    inflated = np.sqrt(gains) * values, gains[..., None] * derivatives
    return RowDerivatives(values, derivatives, local.jacobian, inflated)


# How many rows inform each coefficient: the degrees of freedom of its variance.

LEAST_DF = 1.5  # with fewer, a t quantile is useless
_LEAST_OBSERVED = 10.0  # the observed ν is noisy, and is smallest when the interval is wide already
_SATURATING = 1e8  # standard errors, at which bounded moments have reached their bounds
_LEAST_VARIANCE = 1e-100  # a saturated row has a slope of exactly zero
FEW = 3.5  # rows or units that cannot show a variance: three, though a series' blocks overlap
_SUSPECT = 5  # a coefficient with more degrees of freedom cannot rest on so few
_ALL_OF_IT = 0.99  # a joint leverage from which the other rows say next to nothing
_SYMMETRIC = 1e-4  # the relative error that a difference may have


class CoefficientDf(NamedTuple):
    """How well some coefficients are informed."""

    nu: np.ndarray
    by_few: np.ndarray  # flags those that the other rows could not determine without a few


def sample_df(sample: Sample) -> float:
    """Return the degrees of freedom of a variance from all the rows of a sample without groups."""
    if sample.units and sample.units.df is not None:
        return max(sample.units.df, 1.0)
    return max(sample.design_df.item(), 1.0)


def is_score(local: Linearization) -> bool:
    """Tell whether the moments are the gradient of something, as a regression's are."""
    jacobian = _jacobian_of_sums(local)
    if jacobian.shape[0] != jacobian.shape[1]:
        return False
    sizes = np.sqrt(abs(np.diag(jacobian)))
    return bool((abs(jacobian - jacobian.T) <= _SYMMETRIC * np.outer(sizes, sizes)).all())


def _jacobian_of_sums(local: Linearization) -> np.ndarray:
    """Return the (p, k) derivative in the user's own units."""
    return np.linalg.solve(local.steps.T, local.slopes[:, 0, 0]).T


def coefficients(conditions: Conditions, local: Linearization) -> np.ndarray:
    """Return each coefficient as a row of weights on θ.

    A regression's intercepts are taken where the covariates are at their means, so that the
    covariates' origin does not matter.
    """
    identity = np.eye(len(local.params))
    if conditions.constant is None:
        return identity
    levels = conditions.constant  # the step in θ that moves every row alike
    if not is_score(local):
        ones = local.weighting(conditions.sums(np.ones(len(conditions.sample.observation_weights))))
        along = ones @ local.jacobian
        levels = local.basis @ along
        sizes = abs(levels / local.axis_steps)
        levels[sizes < _SYMMETRIC * sizes.max()] = 0.0
        # Under a link, with instruments, no step does that.
        linear = np.linalg.norm(ones - local.jacobian @ along) <= _SYMMETRIC * np.linalg.norm(ones)
        if not linear or np.ptp(levels[levels != 0]) > _SYMMETRIC * abs(levels).max():
            return identity
    means = conditions.constant @ _jacobian_of_sums(local)
    if not means @ levels:
        return identity
    return identity + np.outer(levels, np.where(levels == 0, means, 0.0) / (means @ levels))


def contrasts_in(
    local: Linearization, weights: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Choose as many coefficients as the moments can tell apart. Return them as unit contrasts too.

    Those come first of whose standard `errors` these directions explain the most.
    """
    contrasts = weights @ local.basis
    chosen = np.arange(len(contrasts))
    if len(contrasts) > local.rank:
        _, _, order = qr(ratio_or_zero(contrasts.T, errors), pivoting=True)
        chosen = np.sort(order[: local.rank])
    return chosen, contrasts[chosen] / np.linalg.norm(contrasts[chosen], axis=1, keepdims=True)


def coefficient_df(
    conditions: Conditions,
    local: Linearization,
    derivatives: Derivatives,
    contrasts: np.ndarray,
    cov: np.ndarray,
    bounded: bool,
) -> CoefficientDf:
    """Find ν for each contrast of an estimate that has this covariance."""
    sample = conditions.sample
    even_loadings = loadings_if_even(conditions, local, derivatives) if bounded else None
    weights = sample.row_weights
    df = sample_df(sample)
    nu = np.empty(len(contrasts))
    by_few = np.zeros(len(contrasts), bool)
    for j, contrast in enumerate(contrasts):
        if even_loadings is None:
            shares = abs(derivatives.expected_shares(contrast, cov @ contrast))
        else:
            shares = (even_loadings @ contrast) ** 2
        nu[j] = _df_of(shares, derivatives.pulls(contrast) ** 2, weights, bounded)
        by_few[j] = nu[j] < _SUSPECT and _rests_on_few(sample, derivatives, shares)
    # What strata take adds as Satterthwaite's terms do.
    nu = 1 / (1 / nu + max(1 / df - 1 / (weights.sum() - 1), 0.0))
    return CoefficientDf(np.clip(nu, min(LEAST_DF, df), df), by_few)


def loadings_if_even(
    conditions: Conditions, local: Linearization, derivatives: Derivatives
) -> np.ndarray | None:
    """Return each row's (n, k) pull per unit of residual, if all residuals have one variance.

    A logit's variance follows its slope, but a quantile's is the same in every row. Bounded
    moments reveal their instruments as their range, however they are written.
    """
    if conditions.sample.units:
        return None
    axes = np.eye(local.rank)
    far = _SATURATING * local.basis @ np.cos(np.arange(local.rank))  # along no special direction
    with np.errstate(all="ignore"):
        ranges = conditions(local.params + far) - conditions(local.params - far)
    if not np.isfinite(ranges).all():
        return None
    if conditions.instruments is None:
        ranges = conditions.observations(ranges)[0] @ local.weighting.whitener
    loadings = np.column_stack([replace(derivatives, values=ranges).pulls(x) for x in axes])

    pulls = np.column_stack([derivatives.pulls(x) for x in axes])
    leverage = abs(derivatives.leverages())
    even_leverage = np.sum(loadings @ np.linalg.pinv(loadings.T @ loadings) * loadings, axis=1)
    kept = (even_leverage > 0) & pulls.any(axis=1)
    if not kept.any():
        return None
    squares = np.sum(pulls[kept] ** 2, axis=1) / np.sum(loadings[kept] ** 2, axis=1)
    variance = np.maximum(leverage[kept] / even_leverage[kept], _LEAST_VARIANCE)
    # Twice the normal log likelihood that each row gains by a constant variance.
    gain = np.log(np.mean(squares / variance) / squares.mean()) + np.log(variance).mean()
    return loadings if gain > 0 else None


def _df_of(
    expected_shares: np.ndarray, observed_shares: np.ndarray, weights: np.ndarray, bounded: bool
) -> float:
    """Return one less than the effective number of rows, or fewer under heavy-tailed errors."""
    expected = _effective_rows(expected_shares, weights)
    observed = _effective_rows(observed_shares, weights)
    if bounded:  # there are no heavy tails, and slopes may lie in fewer rows than the variance
        return max(expected - 1, observed - 1, 1.0)
    unevenness = 1 / observed - 1 / weights.sum()
    satterthwaite = 2 / unevenness if unevenness > 0 else np.inf
    return min(max(expected - 1, 1.0), max(satterthwaite, _LEAST_OBSERVED))


def _effective_rows(shares: np.ndarray, weights: np.ndarray) -> float:
    """Return (Σ hᵢ)² / Σ hᵢ², or 1 if no row has a share."""
    squares = weights @ shares**2
    return (weights @ shares) ** 2 / squares if squares > 0 else 1.0


def _rests_on_few(sample: Sample, derivatives: Derivatives, shares: np.ndarray) -> bool:
    """Tell whether the few rows with the largest shares have a joint leverage of 1."""
    weights = sample.row_weights
    if weights.sum() < 2 * FEW:  # then everything does, and the user can see it
        return False
    order = np.argsort(-shares)
    largest = order[np.cumsum(weights[order]) <= FEW]
    leverages = np.linalg.eigvals(derivatives.leverage_of(largest, weights))
    return bool(abs(leverages - 1).min() < 1 - _ALL_OF_IT)


LEVEL = 0.95  # of the intervals for which the rule is made
_POWER = 2 / 3  # the likelihood's own heavy tails supply the rest of the t ratio
_FAR_MORE = 2.0  # times the largest factor
_SINGULAR = 1e10  # a condition number at which differences have no digits left


def t_quantile(df: np.ndarray | float) -> np.ndarray:
    """Return half the length of Student's interval."""
    return stdtrit(df, (1 + LEVEL) / 2)


def widening_factors(nu: np.ndarray, df: float) -> np.ndarray:
    """Return (t(ν) / t(n - 1))^(2/3), where `df` is n - 1 less any strata."""
    return (t_quantile(nu) / t_quantile(df)) ** _POWER


def can_widen(contrasts: np.ndarray, factors: np.ndarray) -> bool:
    """Tell whether each contrast can gain its own factor without others gaining far more.

    That fails for the coefficients of a nearly collinear basis, which all point the same way.
    """
    if np.linalg.cond(contrasts) > _SINGULAR:
        return False
    stretch = np.linalg.solve(contrasts, factors[:, None] * contrasts)
    return bool(np.linalg.norm(stretch, 2) < _FAR_MORE * factors.max())


def widen(
    variance: np.ndarray, local: Linearization, contrasts: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Enlarge the `variance` of the whitened sums, so each contrast's error gains its factor."""
    cov = local.jacobian.T @ variance @ local.jacobian
    stretch = np.linalg.solve(contrasts, factors[:, None] * contrasts)
    added = at_least(cov, stretch @ cov @ stretch.T) - cov
    return variance + local.jacobian @ added @ local.jacobian.T
