"""An auxiliary distribution for each group, learnt from all the groups.

It serves moments that are data less something for each group. ``docs/calibration.md`` gives the
steps under "A group's likelihood".
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import softmax

from ..data.designs import Design
from ..data.graphs import take_rows
from ..data.groupings import GroupedValues, design_effects, unit_means
from ..data.sample import Sample
from ..ops.arrays import Array, Grouping, namespace
from ..solver.problem import Details, Status
from .conditions import Weighting
from .groups import Shrunk, effective_df, shrink_variances, upper_limits
from .level import Level, level_of_means
from .tilts import Curves, GroupAuxiliaries, TiltFamily, fit_tilt_family, tabulate

_LEAST_LEARNT_TAU = 10.0  # with less, a few rows that lie close together give a sharp likelihood
_SMOOTHING = 0.3  # in sds; with less, a bound of the data is a wall that NUTS diverges on
_OVERLAP = 2.0  # the largest sd of the groups' means, in sds within groups, that tilts can span

_GRID = np.sinh(np.linspace(-3.6, 3.6, 61)) / 2  # gaps out to 9 standard errors, densest near 0
_ROUGH_DF = 4.0  # tails heavy enough that an outlying group does not set the scale
_EM_STEPS = 30  # the scale may still be falling toward zero, but the gaps then hardly move


@dataclass(frozen=True, eq=False)
class LearntCalibration:
    """Each group's log likelihood, as a function of its *gap*: the mean of its moments."""

    curves: Curves  # of the groups that have rows
    occupied: np.ndarray  # (G,): flags those groups
    observations: int  # N
    anchors: np.ndarray  # (G,): one observation of each group
    anchor_deviations: np.ndarray  # (G,): its moment less the group's gap
    weighting: Weighting  # -2 log ratio is about the squared length of the sums under it
    grouping: Grouping  # of the sample's rows
    frequencies: np.ndarray  # (n,): of those rows
    precisions: np.ndarray  # (G,): of the groups' means, or 0
    level: Level
    held_shift: np.ndarray | float = 0.0  # (G,): takes the place of the gaps' common shift

    root = None  # no pilot estimate is needed
    tails = None  # the curves fall by themselves
    rare = None  # a small group borrows from the others

    @property
    def rank(self) -> int:
        """The most parameters that the moments can determine."""
        return int(self.occupied.sum())

    def gaps(self, moments: Array) -> Array:
        """Return the (..., G) gaps of (..., N, 1) moments. A group's rows all move together."""
        if isinstance(moments, np.ndarray):
            return moments[..., self.anchors, 0] - self.anchor_deviations
        return take_rows(moments, self.anchors)[:, 0] - self.anchor_deviations

    def log_ratios(self, gaps: Array) -> Array:
        """Return what each group says of its difference from the rest, and of the level."""
        of_differences = self.own_log_ratios(self._differences(gaps)) - self._at_own_means
        return of_differences + self.level.shares * self.level.log_ratio(gaps)

    @cached_property
    def _at_own_means(self) -> np.ndarray:
        """The constant that makes each log ratio 0 when all the gaps are."""
        no_gaps = np.zeros(len(self.occupied))
        return self.own_log_ratios(self._differences(no_gaps))

    def _differences(self, gaps: Array) -> Array:
        """Replace the gaps' common shift by a constant."""
        return gaps - self.level.shift.part_of(gaps) + self.held_shift

    def own_log_ratios(self, gaps: Array) -> Array:
        """Return each group's log ratio if it stood alone, which is 0 if it has no rows."""
        if self.occupied.all():
            return self.curves.log_ratios(-gaps)
        xp = namespace(gaps)
        axis = gaps.ndim - 1
        values = self.curves.log_ratios(-xp.take(gaps, np.flatnonzero(self.occupied), axis=axis))
        return xp.take(values, np.cumsum(self.occupied) - 1, axis=axis) * self.occupied

    def solve(self, moments: np.ndarray) -> tuple[np.ndarray, Details]:
        """Return what the solver would, for (B, N, 1) moments. Its effort is NaN."""
        gaps = self.gaps(moments)
        differences = self._differences(gaps)
        multiplier = np.zeros_like(gaps)
        probabilities = np.zeros((len(gaps), len(self.frequencies)))
        counted = self.frequencies > 0
        multiplier[:, self.occupied], probabilities[:, counted] = self.curves.tilt(
            -differences[:, self.occupied]
        )
        unknown = np.full_like(gaps, np.nan)
        return self.log_ratios(gaps), Details(
            multiplier=multiplier[..., None],
            active=self.occupied[None, :, None],
            probabilities=probabilities,
            auxiliary_probability=np.maximum(1 - self.grouping.sum(probabilities), 0.0),
            log_normalizer=unknown,
            status=np.where(np.isfinite(gaps), Status.CONVERGED, Status.INVALID_INPUT),
            iterations=unknown,
            residual=unknown,
        )


def learn_calibration(
    sample: Sample, data: np.ndarray, overall: Design | None
) -> LearntCalibration:
    """Calibrate the moments "`data` less something for each group".

    `overall` is the design of the whole sample, which the level follows.
    """
    values, frequencies = unit_means(sample, data)
    counted = frequencies > 0
    groups, codes = np.unique(sample.grouping.codes[counted], return_inverse=True)
    rows = GroupedValues(values[counted], frequencies[counted], codes)
    if not rows.variances.any():
        raise ValueError(
            "`calibrate=True` needs the moments to vary within groups, but every group has one "
            f"{sample.noun} or equal ones. Leave out `calibrate`, and give "
            "`auxiliary=pr.auxiliary.Normal(cov=...)`."
        )
    powers = rows.sizes / design_effects(sample, rows, counted)
    curves = tabulate(rows, learn_auxiliaries(rows), powers)

    count = len(sample.grouping.groups)
    observed = np.flatnonzero(sample.observation_weights > 0)
    anchors = np.full(count, observed[0])
    anchors[sample.observation_codes[observed]] = observed

    # A group's sum of moments is its total weight times its gap.
    total_weights = np.bincount(sample.observation_codes, sample.observation_weights, count)[groups]
    for_all_groups = partial(np.bincount, groups, minlength=count)  # those without rows get 0
    standardizer = for_all_groups(1 / (total_weights * curves.standard_errors))
    precisions = for_all_groups(curves.standard_errors**-2)
    level = level_of_means(sample, data, precisions, overall)
    expected_gaps = for_all_groups(_expected_gaps(curves, rows.means))
    return LearntCalibration(
        curves=curves,
        occupied=np.isin(np.arange(count), groups),
        observations=len(data),
        anchors=anchors,
        anchor_deviations=data[anchors] - for_all_groups(rows.means),
        weighting=Weighting(np.ones((1, 1)), standardizer.reshape(1, count, 1, 1)),
        grouping=sample.grouping,
        frequencies=frequencies,
        precisions=precisions,
        level=level,
        held_shift=level.shift.part_of(expected_gaps),
    )


def _expected_gaps(curves: Curves, means: np.ndarray) -> np.ndarray:
    """Return the gaps' posterior means, in a rough pooling of the groups' own likelihoods.

    A skewed likelihood has most of its mass on one side of its peak. Holding the common shift at
    zero would push all the groups toward their short sides, and shorten their intervals.

    The true means are Student's t, whose centre and scale are found by the EM algorithm.
    """
    gaps = _GRID[:, None] * curves.standard_errors
    log_masses = curves.log_ratios(-gaps) + np.log(np.gradient(_GRID))[:, None]
    candidates = means - gaps
    center = means.mean()
    squared_scale = means.var() + np.mean(curves.standard_errors**2)
    for _ in range(_EM_STEPS):
        squares = (candidates - center) ** 2
        precisions = (_ROUGH_DF + 1) / (_ROUGH_DF + squares / squared_scale)
        posterior = softmax(log_masses + (_ROUGH_DF + 1) / 2 * np.log(precisions), axis=0)
        center = np.average(candidates, weights=posterior * precisions)
        squared_scale = np.sum(posterior * precisions * squares) / len(means)
    return np.sum(posterior * gaps, axis=0)


def learn_auxiliaries(rows: GroupedValues) -> GroupAuxiliaries:
    """Tilt the shared distribution to each group's pilot mean, and scale it by the dispersion."""
    rows = _overlapping(rows)
    family, posterior = fit_tilt_family(rows)
    dispersions, prior_df = shrunk_dispersions(rows, family, posterior)

    pilot_multipliers = np.interp(posterior @ family.means, family.means, family.multipliers)
    probabilities = family.probabilities_at(pilot_multipliers)
    pilot_means = probabilities @ family.points
    centered = family.points - pilot_means[:, None]
    variances = np.sum(probabilities * centered**2, axis=1)

    # The points draw together by as much as the smoothing adds to the variance.
    points = (pilot_means - rows.means)[:, None] + np.sqrt(1 - _SMOOTHING**2) * centered
    points = np.sqrt(dispersions)[:, None] * points
    kernel_variances = _SMOOTHING**2 * dispersions * variances

    # A large group that is far narrower than its tilt is not of this family, and gets a normal.
    df = effective_df(rows.df, rows.sizes, rows.kurtoses)
    limits = rows.pooled_variance * upper_limits(rows.variances / rows.pooled_variance, df)
    is_unlike = np.sum(probabilities * points**2, axis=1) + kernel_variances > limits
    return GroupAuxiliaries(
        points=np.where(is_unlike[:, None], 0.0, points),
        probabilities=probabilities,
        kernel_variances=np.where(is_unlike, rows.variances, kernel_variances),
        tau=max(prior_df, _LEAST_LEARNT_TAU),
    )


def shrunk_dispersions(rows: GroupedValues, family: TiltFamily, posterior: np.ndarray) -> Shrunk:
    """Return each group's variance over what the family expects, shrunk toward the others'."""
    expected = posterior @ family.variances
    pooled = rows.df @ rows.variances / (rows.df @ expected)
    if len(family.points) == 2:  # the mean of two values fixes their variance
        return Shrunk(np.full(len(expected), pooled), rows.df.sum())

    # A sample's variance follows its own mean in part, and the group's true mean in part.
    at_own_mean = np.interp(rows.means, family.means, family.variances)
    ratios = rows.variances / np.sqrt(at_own_mean * expected)
    ratios /= np.average(ratios, weights=rows.df)
    df = effective_df(rows.df, rows.sizes, rows.kurtoses)
    shrunk, prior_df = shrink_variances(ratios[:, None], df)
    return Shrunk(pooled * shrunk[:, 0], prior_df)


def _overlapping(rows: GroupedValues) -> GroupedValues:
    """Move groups that lie far apart toward each other, since tilts need a common support."""
    between = rows.total_variance - rows.pooled_variance
    allowed = _OVERLAP**2 * rows.pooled_variance
    if between <= allowed:
        return rows
    means = rows.means * np.sqrt(allowed / between)
    return replace(rows, values=means[rows.codes] + rows.deviations)
