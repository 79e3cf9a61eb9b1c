"""Directions of θ that a few rows determine, as a level with one or two rows does.

Those rows cannot show their own variance, and RETEL's tails are shared, as a multivariate t's are.
So such a direction would widen or narrow every other. It is taken out of the likelihood, and gets a
Student factor of its own.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh, null_space

from ..data.sample import Sample
from ..data.surveys import Replicates, Survey
from ..ops.arrays import Array, namespace, ratio_or_zero
from .conditions import Conditions, Linearization, Weighting
from .leverage import FEW, LEAST_DF, Derivatives, derivatives_at, is_score, sample_df, t_quantile

_EXACTLY = 1e-5  # how near 1 a joint leverage is, when the other rows say nothing at all
_TYPICAL_DF = 3  # what the typical variance is worth, beside the few rows' own
_TAIL_DF = 5  # of the Student factors; the fewest with which an error has a kurtosis
_SHARE_OF_OTHERS = 0.1  # of a direction's variance, from which other rows do take part in it
_POWER_STEPS = 3  # they find a unit's main direction well enough to rank the other units by


@dataclass(frozen=True, eq=False)
class RareDirections:
    """The directions, and how far θ lies along them."""

    center: np.ndarray  # (k,): the pilot
    directions: np.ndarray  # (k, m): a step of one standard error along each
    to_distances: np.ndarray  # (k, m): from θ - center to the numbers of such steps
    half_lengths: np.ndarray  # (m,): of their 95% intervals, in those steps

    def part_of(self, params: Array) -> Array:
        """Return the move along these directions. Without it, the few rows are fitted again."""
        return namespace(params).dot(self.directions, self._distances(params))

    def log_student(self, params: Array) -> Array:
        """Return the log of the Student factors, which is 0 at the pilot."""
        t = self._distances(params) * (t_quantile(_TAIL_DF) / self.half_lengths)
        return -(_TAIL_DF + 1) / 2 * namespace(t).log1p(t**2 / _TAIL_DF).sum()

    def log_normal(self, params: np.ndarray) -> float:
        """Return the normal factors that have the same intervals, as chi-square tests need."""
        z = self._distances(params) * (t_quantile(np.inf) / self.half_lengths)
        return float(-z @ z / 2)

    def _distances(self, params: Array) -> Array:
        return namespace(params).dot(params - self.center, self.to_distances)


class Separated(NamedTuple):
    """The conditions near the pilot, with the rare directions apart from the others."""

    rare: RareDirections
    common: Linearization  # of the other directions, and of the moments that ignore the rare ones
    kept: np.ndarray  # (r, r - m): from the whitened moments to those
    whole: Linearization  # of both kinds, with the rare directions last


class _FewRows(NamedTuple):
    """What one set of rows alone determines, in the coordinates of a `Linearization`."""

    directions: np.ndarray  # (k, m)
    contrasts: np.ndarray  # (k, m): their estimates, with contrasts' directions = I
    spare: float  # the rows beyond m, which show something of their own variance


def separate(
    conditions: Conditions,
    local: Linearization,
    derivatives: Derivatives,
    robust: np.ndarray,
    even: bool,
) -> Separated | None:
    """Find the rare directions, if there are any.

    `robust` is the whitened sums' variance, and `even` tells that all residuals have one variance
    whatever their slopes, as a quantile's do.
    """
    sample = conditions.sample
    if isinstance(sample.design, Replicates):  # nearly every replicate holds every observation
        moments = conditions.observations(conditions(local.params))[0]
        sample = Sample(moments, design=Survey(sample.observation_weights))
        derivatives = derivatives_at(replace(conditions, sample=sample), local)
    sets = _sets_of_few_rows(sample, local, derivatives, robust, even)
    if sum(x.directions.shape[1] for x in sets) == local.rank:  # RETEL must keep something
        most = max((x.spare for x in sets), default=0)
        sets = [x for x in sets if x.spare < most]
    if not sets:
        return None

    directions = np.hstack([x.directions for x in sets])
    kept = _orthogonal_to(local.jacobian @ directions)
    typical = _typical_variance(conditions, local, robust, kept, even)
    roots, half_lengths = [], []
    for few in sets:
        of_sums = local.jacobian @ few.contrasts
        variance = of_sums.T @ robust @ of_sums
        df = sample_df(conditions.sample)
        if typical is not None:  # Smyth's rule, as for a small group
            own_share = few.spare / (few.spare + _TYPICAL_DF)
            variance = own_share * variance + (1 - own_share) * of_sums.T @ typical @ of_sums
        elif few.spare:  # without any, `robust` has allowed them a typical error
            df = max(few.spare, LEAST_DF)
        roots.append(np.linalg.cholesky(variance))
        half_lengths += [t_quantile(df)] * len(variance)

    root = block_diag(*roots)
    directions = directions @ root
    contrasts = np.linalg.solve(root, np.hstack([x.contrasts for x in sets]).T).T
    rare = RareDirections(
        center=local.params,
        directions=local.basis @ directions,
        to_distances=local.to_standard_errors().T @ contrasts,
        half_lengths=np.array(half_lengths),
    )

    others = _orthogonal_to(contrasts)
    jacobian, triangle = np.linalg.qr(kept.T @ local.jacobian @ others)
    common = _recombined(local, kept, jacobian, local.basis @ others @ np.linalg.inv(triangle))
    whole = _recombined(
        local,
        moments=np.hstack([kept, local.jacobian @ contrasts]),
        jacobian=block_diag(jacobian, np.eye(len(root))),
        basis=np.hstack([common.basis, rare.directions]),
    )
    return Separated(rare, common, kept, whole)


def _sets_of_few_rows(
    sample: Sample,
    local: Linearization,
    derivatives: Derivatives,
    robust: np.ndarray,
    even: bool,
) -> list[_FewRows]:
    """Start from each row of high leverage, and add those that pull the same way."""
    weights = sample.row_weights / (sample.units.repeats if sample.units else 1)
    gains = 1.0 if sample.is_clustered else sample.absorption.gains(sample.units, len(weights))
    leverages = gains * derivatives.leverages()
    seeds = np.flatnonzero((leverages > 1 / FEW) & (weights > 0) & (weights <= FEW))
    if not seeds.size:
        return []

    # A row that is fitted exactly has a tiny standard error, so these steps are a fairer measure.
    to_steps = np.linalg.cholesky(local.jacobian.T @ robust @ local.jacobian)
    to_errors = np.linalg.inv(to_steps)
    identity = np.eye(local.rank)
    not_found = identity  # projects away the directions that are known already
    taken = np.zeros(len(weights), bool)
    sets = []

    def leverage_of(rows: np.ndarray) -> np.ndarray:
        joint = to_errors @ derivatives.leverage_of(rows, gains * weights) @ to_steps
        return not_found @ joint @ not_found

    for seed in seeds[np.argsort(-leverages[seeds])]:
        if taken[seed]:
            continue
        own = leverage_of(np.array([seed]))
        direction = contrast = np.cos(np.arange(local.rank))
        for _ in range(_POWER_STEPS):
            direction, contrast = own @ direction, contrast @ own
        contrast = ratio_or_zero(contrast, np.linalg.norm(contrast, keepdims=True)) @ to_errors
        shares = abs(derivatives.expected_shares(contrast, to_steps @ direction))
        shares = ratio_or_zero(shares, weights @ shares)
        if even:  # a row far from a quantile has no slope, and still takes part
            shares = shares + derivatives.pulls(contrast) ** 2
        shares[seed] = np.inf
        order = np.argsort(np.where(weights > 0, -shares, np.inf))
        counts = np.cumsum(weights[order])

        for size in np.flatnonzero(counts <= FEW) + 1:
            rows = order[:size]
            if weights[rows] @ leverages[rows] < 1 - _EXACTLY:
                continue
            left, distances, right = np.linalg.svd(identity - leverage_of(rows))
            m = np.sum(distances < _EXACTLY)
            # Without that many other rows, any few would seem to be needed.
            if not m or counts[-1] - counts[size - 1] <= local.rank - m:
                continue
            directions = right[-m:].T
            contrasts = left[:, -m:] @ np.linalg.inv(directions.T @ left[:, -m:])
            spare = max(counts[size - 1] - m, 0)
            found = _FewRows(to_steps @ directions, to_errors.T @ contrasts, spare)
            if even and _others_take_part(derivatives, found, weights, order[size:]):
                continue
            sets.append(found)
            not_found = not_found - directions @ contrasts.T
            taken[rows] = True
            break
    return sets


def _others_take_part(
    derivatives: Derivatives, few: _FewRows, weights: np.ndarray, others: np.ndarray
) -> bool:
    """Tell whether other rows add to the variance of the estimates, which is about 1."""
    pulls = np.array([derivatives.pulls(x)[others] for x in few.contrasts.T])
    return bool((pulls**2 @ weights[others]).max() > _SHARE_OF_OTHERS)


def _typical_variance(
    conditions: Conditions, local: Linearization, robust: np.ndarray, kept: np.ndarray, even: bool
) -> np.ndarray | None:
    """Return the whitened sums' variance if each residual were of the size that is typical for it.

    Only a regression has residuals, which make one row comparable with another.
    """
    if conditions.instruments is None:
        return None
    sample = conditions.sample
    weights = sample.observation_weights
    slopes = np.ones(len(weights))  # of each residual by its linear predictor, if there is one
    if is_score(local):
        step = local.axis_steps * np.cos(1 + np.arange(len(local.params)))
        change = (conditions(local.params + step) - conditions(local.params - step)) / 2
        slopes = ratio_or_zero(abs(change), abs(conditions.instruments @ step))

    rows = np.count_nonzero(weights) if sample.units else weights.sum()
    fitted = local.rank + np.sum(sample.absorption.leverage)
    dispersion = weights @ conditions(local.params) ** 2 / (weights @ slopes)
    dispersion *= rows / max(rows - fitted, 1)

    variances = dispersion * slopes  # as in a generalized linear model
    if even:  # then a row's own slope is chance, and it is the average one that gives the error
        variances *= slopes / np.average(slopes, weights=weights)
    variances *= weights**2 if sample.units else weights
    white = conditions.instruments @ local.weighting.whitener
    typical = white.T * variances @ white
    if not sample.is_clustered:
        return typical
    # The rare clusters are given the largest design effect that any other direction has.
    inverse_effects = eigh(kept.T @ typical @ kept, kept.T @ robust @ kept, eigvals_only=True)
    return typical / inverse_effects.min()


def _recombined(
    local: Linearization, moments: np.ndarray, jacobian: np.ndarray, basis: np.ndarray
) -> Linearization:
    """Keep only these combinations of the whitened moments, and only the directions in `basis`."""
    typical = moments.T @ local.weighting.typical @ moments
    weighting = Weighting(local.weighting.whitener @ moments, None, typical)
    residual = local.residual @ moments
    return replace(local, weighting=weighting, residual=residual, jacobian=jacobian, basis=basis)


def _orthogonal_to(columns: np.ndarray) -> np.ndarray:
    return null_space((columns / np.linalg.norm(columns, axis=0)).T)
