"""Reduced RETEL for each group's mean, solved once at a few dozen means and interpolated.

This is speed, not statistics: a sampler's step then costs no Newton solve. With one moment, each
λ gives a mean and a log ratio directly. The signed root of -2 log R is nearly straight in the
mean, so that is what the splines follow. Every value here is relative to the group's own mean.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..ops.arrays import Array
from ..ops.spline import Splines
from .grouped_rows import GroupedValues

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
    mixture = _Mixture(rows, auxiliaries)
    peak = mixture.peak()
    below = _knots(mixture, peak, powers, side=-1)
    above = _knots(mixture, peak, powers, side=1)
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
        standard_errors=np.sqrt(mixture.at(0 * powers).variance / powers),
    )


@dataclass(frozen=True, eq=False)
class _Mixture:
    """Each group's rows together with its auxiliary."""

    rows: GroupedValues
    auxiliaries: GroupAuxiliaries

    @cached_property
    def _log_masses(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.auxiliaries.tau * self.auxiliaries.probabilities)

    def at(self, multiplier: np.ndarray) -> _Tilt:
        """Tilt each group by its own λ."""
        rows = self.rows
        kernel = self.auxiliaries.kernel_variances
        shift = (multiplier * kernel)[:, None]  # tilting a normal moves it
        on_rows = multiplier[rows.codes] * rows.deviations
        on_points = self._log_masses + multiplier[:, None] * (self.auxiliaries.points + shift / 2)

        largest = on_points.max(axis=1)
        np.maximum.at(largest, rows.codes, on_rows)
        of_rows = np.exp(on_rows - largest[rows.codes])
        of_points = np.exp(on_points - largest[:, None])
        c = rows.sum(of_rows) + of_points.sum(axis=1)

        points = self.auxiliaries.points + shift
        mean = (rows.sum(of_rows * rows.deviations) + np.sum(of_points * points, axis=1)) / c
        squares = rows.sum(of_rows * (rows.deviations - mean[rows.codes]) ** 2)
        squares += np.sum(of_points * ((points - mean[:, None]) ** 2 + kernel[:, None]), axis=1)
        return _Tilt(multiplier, np.log(c) + largest, mean, squares / c)

    def peak(self) -> _Tilt:
        """Minimise c by Newton's method, halving the steps that do not descend."""
        now = self.at(np.zeros(len(self.rows.sizes)))
        length = np.ones_like(now.mean)
        for _ in range(_NEWTON_STEPS):
            if (now.mean**2 < 1e-20 * now.variance).all():
                break
            trial = self.at(now.multiplier - length * now.mean / now.variance)
            descends = trial.log_c <= now.log_c + 1e-13
            now = _Tilt(*np.where(descends, trial, now))
            length = np.where(descends, 1.0, length / 2)
        return now


def _knots(mixture: _Mixture, peak: _Tilt, powers: np.ndarray, side: int) -> list[_Tilt]:
    """Place knots on one side, closely wherever the signed root or the variance changes fast."""
    unit = side / np.sqrt(powers * peak.variance)
    trials = _side_by_side([mixture.at(peak.multiplier + x * unit) for x in _TRIALS])
    roots = _root(trials, peak, powers)
    log_variances = np.log(np.maximum(trials.variance, np.finfo(float).tiny))  # on one far row
    bends = abs(np.diff(log_variances, prepend=np.log(peak.variance)[:, None]))
    progress = roots + np.cumsum(bends, axis=1)

    multiples = np.empty((_KNOTS, len(powers)))
    for group, (own_roots, own_progress) in enumerate(zip(roots, progress, strict=True)):
        end = np.interp(_REACH, own_roots, own_progress)
        multiples[:, group] = np.interp(np.linspace(0, end, _KNOTS + 1)[1:], own_progress, _TRIALS)
    return [mixture.at(peak.multiplier + x * unit) for x in multiples]


def _side_by_side(tilts: list[_Tilt]) -> _Tilt:
    return _Tilt(*np.stack(tilts, axis=-1))


def _root(tilts: _Tilt, peak: _Tilt, powers: np.ndarray) -> np.ndarray:
    """Return the root of -2 log R, for (G, K) tilts."""
    return np.sqrt(2 * powers[:, None] * np.maximum(tilts.log_c - peak.log_c[:, None], 0.0))
