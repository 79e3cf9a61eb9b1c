"""The overall level of a pooled model, from one condition over the whole sample: Σ w (y - μ) = 0.

Each group's own likelihood has a small bias, from skewness or from its weights. Those biases do
not cancel over many groups. So the groups' likelihoods are left to inform their differences alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..data.designs import Design
from ..data.groupings import GroupedValues, combined
from ..data.inputs import NO_GROUPS, is_nested
from ..data.sample import Sample
from ..data.surveys import Survey
from ..ops.arrays import Array, ratio_or_zero
from .defaults import default_tau
from .leverage import LEVEL, t_quantile
from .tilts import Curves, GroupAuxiliaries, tabulate

# How often the groups' prior is counted, for each group, in choosing how they move with the level.
# It can then draw the level from the sample's by a fifth of a standard error at most.
_PRIOR_WEIGHT = 6.0
_MOST_MOVE = 0.45  # of a group's standard error for each of the level's; that widens it by a fifth
_USUAL = 0.9  # the share of the groups whose variances are not counted as extreme
_RESCALINGS = 20  # each passes what a capped group cannot take to the others
_MOST_LEVERAGE = 0.9  # a residual that is smaller than this implies is mostly rounding
_LEAST_BETWEEN = 0.1  # the share of the means' variance that is taken to be real


class Shift(NamedTuple):
    """The way in which the groups move together when the level does."""

    direction: np.ndarray
    weights: np.ndarray  # of least squares on that direction

    @classmethod
    def of(cls, precisions: np.ndarray, shares: np.ndarray, between: float) -> "Shift":
        """Take each group's precision, its share of the total, and the variance between groups.

        Small groups move alike, which their prior allows. Large ones move as they covary with the
        total, which leaves each with the variance of its own mean.
        """
        pull = _PRIOR_WEIGHT * np.count_nonzero(precisions) / between
        borrowed = pull / (precisions + pull)
        own = shares / (precisions + pull)
        direction = own + borrowed * own.sum() / np.sum(1 - borrowed)

        # A precise group must not inherit the error of a whole class of imprecise ones. A rare
        # extreme value is another matter, since any group could have had it.
        variances = ratio_or_zero(1, precisions)
        usual = np.quantile(variances[precisions > 0], _USUAL, method="higher")
        total = shares**2 @ np.minimum(variances, usual)
        most = np.maximum(_MOST_MOVE * np.sqrt(variances / total), shares * variances / total)
        most = np.where(most > 0, most, np.inf)
        for _ in range(_RESCALINGS):
            direction = np.minimum(direction / (shares @ direction), most)
        return cls.along(direction / (shares @ direction), precisions)

    @classmethod
    def along(cls, direction: np.ndarray, precisions: np.ndarray) -> "Shift":
        """Measure moves in this direction by weighted least squares."""
        return cls(direction, precisions * direction / (precisions @ direction**2))

    def part_of(self, departures: Array) -> Array:
        """Return the part of (..., G) departures that is a move of the level."""
        return (departures * self.weights).sum(axis=-1, keepdims=True) * self.direction


@dataclass(frozen=True, eq=False)
class Level:
    """RETEL for the weighted mean of all the residuals."""

    shares: np.ndarray  # of the residuals in that mean
    shift: Shift
    curve: Curves
    offset: float  # see `_excess_of_weighted_total`

    def log_ratio(self, residuals: Array) -> Array:
        """Return the (..., 1) log ratio."""
        mean = (residuals * self.shares).sum(axis=-1, keepdims=True)
        return self.curve.log_ratios(-mean - self.offset)


class RoughFit(NamedTuple):
    """A pilot's fit of each row."""

    predictors: np.ndarray
    inverse_link: Callable[[np.ndarray], np.ndarray]
    slopes: np.ndarray | float  # of the means, by the predictors
    precisions: np.ndarray  # of what each row says of its predictor


class RoughEffects(NamedTuple):
    """A pilot's estimates of one column's pooled effects."""

    codes: np.ndarray
    values: np.ndarray  # of the column
    estimates: np.ndarray
    sd: float


def find_level(
    y: np.ndarray,
    fit: RoughFit,
    effects: Sequence[RoughEffects],
    sampling_weights: np.ndarray,
    design: Design | None,
    *,
    trials: np.ndarray | float = 1.0,
    frequencies: np.ndarray | None = None,
) -> Level:
    """Find the level, whose shift acts on each row's predictor."""
    # The finest grouping's intercept comes last, in whatever order the terms were written.
    effects = sorted(effects, key=lambda x: (len(x.estimates), np.ptp(x.values) == 0, x.sd))
    units = design.units(len(y), NO_GROUPS, None).of_observations if design else np.arange(len(y))
    predictors = fit.predictors
    leverage, own_share = np.zeros((2, len(y)))
    for codes, values, estimates, sd in effects:
        # If each group lies in one survey unit, its effect holds that unit's error.
        if isinstance(design, Survey) and is_nested(codes, units):
            predictors = predictors - values * estimates[codes]
            continue
        information = fit.precisions * values**2
        in_group = np.bincount(codes, information)[codes]
        leverage += (1 - leverage) * information / (in_group + sd**-2)
        own_share = in_group / (in_group + sd**-2)
    weights = sampling_weights * trials
    relative_trials = trials * sampling_weights.sum() / weights.sum()
    residuals = relative_trials * (y - fit.inverse_link(predictors))
    curve = _curve_of_total(residuals, leverage, sampling_weights, design, frequencies)

    shares = weights / weights.sum()
    cells = combined([x.codes for x in effects])
    between = sum(np.mean(x.values**2) * x.sd**2 for x in effects)
    of_cells = Shift.of(
        np.bincount(cells, fit.precisions), np.bincount(cells, shares * fit.slopes), between
    )
    shift = Shift.along(of_cells.direction[cells], fit.precisions)
    offset = 0.0
    if design:
        offset = _excess_of_weighted_total(y, weights, effects[-1].codes, own_share, units)
    return Level(shares, shift, curve, offset)


def level_of_means(
    sample: Sample, data: np.ndarray, precisions: np.ndarray, design: Design | None
) -> Level:
    """Find the level for the means of groups, which have these `precisions`, or 0 if no rows."""
    codes, weights = sample.observation_codes, sample.observation_weights
    data = np.where(weights > 0, data, 0.0)

    def total(x: np.ndarray) -> np.ndarray:
        return np.bincount(codes, x, len(precisions))

    # The pilot shrinks each mean toward the overall one.
    in_group = ratio_or_zero(weights, total(weights)[codes])
    means = total(in_group * data)
    overall = np.average(data, weights=weights)
    noise = np.mean(1 / precisions[precisions > 0])
    scatter = max(means[precisions > 0].var(), _LEAST_BETWEEN * noise)
    between = max(scatter - noise, _LEAST_BETWEEN * scatter)
    estimates = between * precisions / (1 + between * precisions) * (means - overall)
    fit = RoughFit(overall + estimates[codes], np.asarray, 1.0, precisions[codes] * in_group)
    effects = RoughEffects(codes, np.ones(len(codes)), estimates, np.sqrt(between))

    level = find_level(data, fit, [effects], weights, design, frequencies=sample.layout["weights"])
    shift = Shift(total(in_group * level.shift.direction), total(level.shift.weights))
    return replace(level, shares=total(level.shares), shift=shift)


def _excess_of_weighted_total(
    y: np.ndarray, weights: np.ndarray, codes: np.ndarray, own_share: np.ndarray, units: np.ndarray
) -> float:
    """Estimate how far pooled means, averaged with the sample's weights, exceed the population's.

    If the weights follow the response, a group with a large total weight also has a high estimate,
    as far as that is its own. It is the average over the population that must not be biased.
    """
    shares = ratio_or_zero(weights, np.bincount(codes, weights)[codes])
    errors = y - np.bincount(codes, shares * y)[codes]
    unit = combined([codes, units])  # a unit that crosses groups counts in each
    unit_weights = np.bincount(unit, weights)
    _, first = np.unique(unit, return_index=True)
    count = np.bincount(codes[first], unit_weights > 0)[codes]
    covariances = unit_weights[unit] * shares * errors * count / np.maximum(count - 1, 1)
    return float(own_share @ covariances / weights.sum())


def _curve_of_total(
    residuals: np.ndarray,
    leverage: np.ndarray,
    weights: np.ndarray,
    design: Design | None,
    frequencies: np.ndarray | None = None,
) -> Curves:
    """Tabulate the likelihood of the weighted mean, from a pilot's residuals and their leverage."""
    residuals = np.where(weights > 0, residuals, 0.0)
    residuals = residuals - np.average(residuals, weights=weights)
    if design is None:
        counts = weights
        values = residuals / _shrinkage(leverage / np.maximum(weights, 1.0))
        df = counts.sum() - 1
    else:
        units = design.units(len(residuals), NO_GROUPS, frequencies)
        unit = units.of_observations
        corrected = residuals / _shrinkage(np.bincount(unit, leverage)[unit])
        totals = units.recenter(units.totals(corrected[None, :, None]))[0, :, 0]
        counts = np.ones(len(totals)) if units.weights is None else units.weights[0]
        values = totals * counts.sum() / weights.sum()
        df = counts.sum() - 1 if units.df is None else units.df

    rows = GroupedValues(values, counts, np.zeros(len(values), int))
    tau = default_tau(rows.sizes).item()
    normal = GroupAuxiliaries(np.zeros((1, 1)), np.ones((1, 1)), rows.variances, tau)
    widening = t_quantile(max(df, 1)) / ndtri((1 + LEVEL) / 2)  # as Student's interval is
    return tabulate(rows, normal, rows.sizes / widening**2)


def _shrinkage(leverage: np.ndarray) -> np.ndarray:
    """Return a residual's sd over its error's."""
    return np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))
