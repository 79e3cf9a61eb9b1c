"""One distribution of which every group's is an exponential tilt: the density ratio model.

A group with mean m has the probabilities p(y) exp(λy - K(λ)), where K'(λ) = m. The shared p
carries the skewness and the bounds, and so says how the variance follows the mean. For a
response of 0 and 1, this family is the binomial (Anderson, 1979; Rathouz and Gao, 2009).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from .grouped_rows import GroupedValues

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
        """Each tilt's variance."""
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
