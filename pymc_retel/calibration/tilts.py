"""Each group's distribution as a tilt of one that all share, and the likelihood of its mean."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import softmax

from ..data.groupings import GroupedValues
from ..ops.arrays import Array, Splines

# One distribution of which every group's is an exponential tilt: the density ratio model.
#
# A group with mean m has the probabilities p(y) exp(λy - K(λ)), where K'(λ) = m. The shared p
# carries the skewness and the bounds, and so says how the variance follows the mean. For a
# response of 0 and 1, this family is the binomial (Anderson, 1979; Rathouz and Gao, 2009).

_QUANTILES = 48  # support points at even probabilities, and as many again at even distances
_TILTS = 200  # members of the family that stand for all of them
_STEEPEST = 12.0  # the largest λ, in inverse sds: it moves a mean most of the way to a bound
_EM_STEPS = 5  # more change no interval, and begin to fit the gaps between extreme rows
_PRIOR_STEPS = 8  # updates of the means' distribution in each EM step


@dataclass(frozen=True, eq=False)
class TiltFamily:
    """The shared distribution, with a grid of its tilts."""

    points: np.ndarray  # (m,): the support
    log_masses: np.ndarray  # (m,)
    multipliers: np.ndarray  # (K,): λ, increasing

    @classmethod
    def of(cls, points: np.ndarray, log_masses: np.ndarray) -> "TiltFamily":
        """Space the tilts about evenly in both λ and the mean."""
        masses = softmax(log_masses)
        sd = np.sqrt(masses @ (points - masses @ points) ** 2)
        steps = np.sinh(np.linspace(-5, 5, _TILTS))
        rough = cls(points, log_masses, _STEEPEST / sd * steps / steps[-1])
        progress = (rough.means - rough.means[0]) / np.ptp(rough.means) + np.linspace(0, 1, _TILTS)
        multipliers = np.interp(np.linspace(0, 2, _TILTS), progress, rough.multipliers)
        return cls(points, log_masses, multipliers)

    def probabilities_at(self, multipliers: np.ndarray) -> np.ndarray:
        """Return a row of probabilities for each λ."""
        return softmax(self.log_masses + multipliers[:, None] * self.points, axis=1)

    @cached_property
    def probabilities(self) -> np.ndarray:
        """The (K, m) probabilities of the tilts."""
        return self.probabilities_at(self.multipliers)

    @cached_property
    def cumulants(self) -> np.ndarray:
        """K(λ) for each tilt."""
        # SciPy's logsumexp would spend a second importing JAX, where that is installed.
        exponents = self.log_masses + self.multipliers[:, None] * self.points
        return np.logaddexp.reduce(exponents, axis=1)

    @cached_property
    def means(self) -> np.ndarray:
        """Each tilt's mean. Rounding is kept from making them decrease."""
        return np.maximum.accumulate(self.probabilities @ self.points)

    @cached_property
    def variances(self) -> np.ndarray:
        return np.sum(self.probabilities * (self.points - self.means[:, None]) ** 2, axis=1)


def fit_tilt_family(rows: GroupedValues) -> tuple[TiltFamily, np.ndarray]:
    """Fit the family by EM. Return it, and each group's (G, K) posterior over its tilts.

    The groups' means are the missing data. They get a normal distribution, so that a small
    group's few rows do not decide its tilt alone.
    """
    points, counts = _support(rows)
    log_masses = np.log(counts)
    # The first family is all the rows together, which is wider than any one group.
    dispersion = min(rows.pooled_variance / rows.total_variance, 1.0)
    for _ in range(_EM_STEPS):
        family = TiltFamily.of(points, log_masses)
        per_row = rows.means[:, None] * family.multipliers - family.cumulants
        posterior = _posterior(rows.sizes[:, None] * per_row / dispersion, family.means, rows)
        expected_counts = rows.sizes @ posterior @ family.probabilities
        log_masses = log_masses + np.log(counts / np.maximum(expected_counts, 1e-300))
        dispersion = 1.0
    return family, posterior


def _support(rows: GroupedValues) -> tuple[np.ndarray, np.ndarray]:
    """Return a few points and their counts. A row is shared between its two neighbours."""
    points = np.unique(rows.values)
    if len(points) > 2 * _QUANTILES:
        levels = np.linspace(0, 1, _QUANTILES)
        quantiles = np.quantile(rows.values, levels, weights=rows.weights, method="inverted_cdf")
        points = np.union1d(quantiles, np.linspace(points[0], points[-1], _QUANTILES))
    position = np.interp(rows.values, points, np.arange(len(points)))
    below = np.minimum(position.astype(int), len(points) - 2)
    upper_share = position - below
    counts = np.bincount(below, rows.weights * (1 - upper_share), len(points))
    counts += np.bincount(below + 1, rows.weights * upper_share, len(points))
    return points[counts > 0], counts[counts > 0]


def _posterior(log_likelihood: np.ndarray, means: np.ndarray, rows: GroupedValues) -> np.ndarray:
    """Weigh each group's tilts under a normal distribution of means, which EM fits too."""
    likelihood = softmax(log_likelihood, axis=1)
    spacing = np.gradient(means) + 1e-300
    center = rows.means.mean()
    variance = rows.means.var() + np.median(spacing) ** 2
    for _ in range(_PRIOR_STEPS):
        prior = spacing * softmax(-((means - center) ** 2) / (2 * variance)) + 1e-300
        evidence = likelihood @ prior
        average = prior * (likelihood.T @ (1 / evidence)) / len(evidence)
        center = average @ means
        variance = average @ (means - center) ** 2 + np.median(spacing) ** 2
    return likelihood * prior / evidence[:, None]


# Reduced RETEL for each group's mean, solved once at a few dozen means and interpolated.
#
# This is speed, not statistics: a sampler's step then costs no Newton solve. With one moment, each
# λ gives a mean and a log ratio directly. The signed root of -2 log R is nearly straight in the
# mean, so that is what the splines follow. Every value here is relative to the group's own mean.

_REACH = 8.0  # the signed root at the last knot; the tails beyond it are a normal's
_KNOTS = 20  # on each side of the peak, which keeps the root's error near 0.001
_TRIALS = np.r_[0, np.geomspace(0.01, 1000, 28)]  # multiples of λ's sd, among which knots are put
_NEWTON_STEPS = 100  # a peak takes about five


class GroupAuxiliaries(NamedTuple):
    """A mixture of normals for each group, all of which count as `tau` observations."""

    points: np.ndarray  # (G, m): the components' means
    probabilities: np.ndarray  # (G, m)
    kernel_variances: np.ndarray  # (G,): the components' common variance
    tau: float


class _Tilt(NamedTuple):
    """The rows and the auxiliary of each group, tilted by λ."""

    multiplier: np.ndarray
    log_c: np.ndarray  # log(Σ exp(λ yᵢ) + τ exp K(λ))
    mean: np.ndarray
    variance: np.ndarray


_Tilting: TypeAlias = Callable[[np.ndarray], _Tilt]  # it tilts each group by its own λ


@dataclass(frozen=True, eq=False)
class Curves:
    """The log ratio and the multiplier, as functions of each group's mean."""

    signed_root: Splines
    multiplier: Splines
    rows: GroupedValues
    powers: np.ndarray  # (G,): the number of rows that the likelihood counts
    least_log_c: np.ndarray  # (G,)
    standard_errors: np.ndarray  # (G,): of the means, under the untilted distribution

    def log_ratios(self, means: Array) -> Array:
        """Return the log ratio at (..., G) means. Its maximum is 0."""
        return -(self.signed_root(means) ** 2) / 2

    def tilt(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's λ and each row's probability. Both stop at the last knot."""
        knots = self.multiplier.knots
        codes = self.rows.codes
        means = np.clip(means, knots[:, 0], knots[:, -1])
        multiplier = self.multiplier(means)
        log_c = self.least_log_c - self.log_ratios(means) / self.powers
        exponents = multiplier[..., codes] * self.rows.deviations - log_c[..., codes]
        return multiplier, self.rows.weights * np.exp(exponents)


def tabulate(rows: GroupedValues, auxiliaries: GroupAuxiliaries, powers: np.ndarray) -> Curves:
    """Solve each group's problem at its knots."""
    tilt = _tilting(rows, auxiliaries)
    peak = _peak(tilt, len(powers))
    below = _knots(tilt, peak, powers, side=-1)
    above = _knots(tilt, peak, powers, side=1)
    knots = _side_by_side([*below[::-1], peak, *above])

    sides = np.sign(np.arange(-_KNOTS, _KNOTS + 1))
    roots = sides * _root(knots, peak, powers)
    # The log ratio has the slope -n mean / variance. At the peak, the root's slope is a limit.
    slopes = powers[:, None] * knots.mean / knots.variance / np.where(sides, roots, 1.0)
    slopes[:, _KNOTS] = np.sqrt(powers / peak.variance)
    return Curves(
        signed_root=Splines.through(knots.mean, roots, slopes),
        multiplier=Splines.through(knots.mean, knots.multiplier, 1 / knots.variance),
        rows=rows,
        powers=powers,
        least_log_c=peak.log_c,
        standard_errors=np.sqrt(tilt(0 * powers).variance / powers),
    )


def _tilting(rows: GroupedValues, auxiliaries: GroupAuxiliaries) -> _Tilting:
    kernel = auxiliaries.kernel_variances
    with np.errstate(divide="ignore"):
        log_masses = np.log(auxiliaries.tau * auxiliaries.probabilities)

    def tilt(multiplier: np.ndarray) -> _Tilt:
        shift = (multiplier * kernel)[:, None]  # tilting a normal moves it
        on_rows = multiplier[rows.codes] * rows.deviations
        on_points = log_masses + multiplier[:, None] * (auxiliaries.points + shift / 2)

        largest = on_points.max(axis=1)
        np.maximum.at(largest, rows.codes, on_rows)
        of_rows = np.exp(on_rows - largest[rows.codes])
        of_points = np.exp(on_points - largest[:, None])
        c = rows.sum(of_rows) + of_points.sum(axis=1)

        points = auxiliaries.points + shift
        mean = (rows.sum(of_rows * rows.deviations) + np.sum(of_points * points, axis=1)) / c
        squares = rows.sum(of_rows * (rows.deviations - mean[rows.codes]) ** 2)
        squares += np.sum(of_points * ((points - mean[:, None]) ** 2 + kernel[:, None]), axis=1)
        return _Tilt(multiplier, np.log(c) + largest, mean, squares / c)

    return tilt


def _peak(tilt: _Tilting, groups: int) -> _Tilt:
    """Minimise c by Newton's method, halving the steps that do not descend."""
    now = tilt(np.zeros(groups))
    length = np.ones(groups)
    for _ in range(_NEWTON_STEPS):
        if (now.mean**2 < 1e-20 * now.variance).all():
            break
        trial = tilt(now.multiplier - length * now.mean / now.variance)
        descends = trial.log_c <= now.log_c + 1e-13
        now = _Tilt(*np.where(descends, trial, now))
        length = np.where(descends, 1.0, length / 2)
    return now


def _knots(tilt: _Tilting, peak: _Tilt, powers: np.ndarray, side: int) -> list[_Tilt]:
    """Place knots on one side, closely wherever the signed root or the variance changes fast."""
    unit = side / np.sqrt(powers * peak.variance)
    trials = _side_by_side([tilt(peak.multiplier + x * unit) for x in _TRIALS])
    roots = _root(trials, peak, powers)
    log_variances = np.log(np.maximum(trials.variance, np.finfo(float).tiny))  # on one far row
    bends = abs(np.diff(log_variances, prepend=np.log(peak.variance)[:, None]))
    progress = roots + np.cumsum(bends, axis=1)

    multiples = np.empty((_KNOTS, len(powers)))
    for group, (own_roots, own_progress) in enumerate(zip(roots, progress, strict=True)):
        end = np.interp(_REACH, own_roots, own_progress)
        multiples[:, group] = np.interp(np.linspace(0, end, _KNOTS + 1)[1:], own_progress, _TRIALS)
    return [tilt(peak.multiplier + x * unit) for x in multiples]


def _side_by_side(tilts: list[_Tilt]) -> _Tilt:
    return _Tilt(*np.stack(tilts, axis=-1))


def _root(tilts: _Tilt, peak: _Tilt, powers: np.ndarray) -> np.ndarray:
    """Return the root of -2 log R, for (G, K) tilts."""
    return np.sqrt(2 * powers[:, None] * np.maximum(tilts.log_c - peak.log_c[:, None], 0.0))
