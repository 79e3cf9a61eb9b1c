"""Choose the auxiliary's scale for single coefficients' intervals, and not for joint regions.

The default scale grows with the number of moments, so that regions for all the coefficients at
once cover. Here it is lowered toward the scale for one moment, until the marginal posterior's
interval is as long as the t interval. The posterior is taken as elliptical, so that only its fall
with the distance from the pilot has to be measured.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import betainc, softmax

from ..data.sample import Sample
from ..ops.formulas import charge
from ..solver.numba import kernel
from .freedom import LEVEL
from .matrices import inverse_root
from .normal import Target

_NEGLIGIBLE = 1.04  # a ratio of variances between the two scales; the lengths then differ by 2%
_DIRECTIONS = 12  # and their opposites
_RADII = np.linspace(0.05, 1, 11)  # shares of the farthest
_BEYOND_TYPICAL = 2.5  # the farthest radius is √k plus that many t quantiles
_FINE_RADII = 200
_CHUNK = 2**22  # floats of rows that are held at once


def marginal_target(
    target: Target,
    sample: Sample,
    rows_at: Callable[[np.ndarray], np.ndarray],
    k: int,
    half_length: float,
) -> Target:
    """Return the target whose marginal intervals have this half length, in standard errors.

    `rows_at` gives the (m, n, r) calibrated rows at (m, k) standardised steps from the pilot.
    """
    joint = replace(
        target, options=replace(target.options, tau=None)
    )  # so that any τ gets the same
    single = replace(joint, jointness=0.0)
    if np.trace(joint.total()[0, 0]) < _NEGLIGIBLE * np.trace(single.total()[0, 0]):
        return target

    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, k))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions = np.vstack([directions, -directions])
    radii = _RADII * (np.sqrt(k) + _BEYOND_TYPICAL * half_length)
    at_pilot = rows_at(np.zeros((1, k)))

    batches = np.array_split(
        directions, min(1 + len(directions) * at_pilot.size // _CHUNK, len(directions))
    )

    def excess(jointness: float) -> float:
        trial = replace(joint, jointness=jointness)
        heights = [
            np.concatenate(
                [_log_likelihood(trial, sample, rows_at(r * x), at_pilot) for x in batches]
            )
            for r in radii
        ]
        return np.log(_half_length(radii, np.logaddexp.reduce(heights, axis=1), k) / half_length)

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


def _half_length(radii: np.ndarray, log_heights: np.ndarray, k: int) -> float:
    """Return half the interval for one coordinate of a spherical density in k dimensions."""
    fine = np.linspace(0, radii[-1], _FINE_RADII + 1)[1:]
    masses = softmax(np.interp(fine**2, radii**2, log_heights) + (k - 1) * np.log(fine))

    def held_by(half_length: float) -> float:
        # On a sphere, a coordinate's squared share of the radius has a beta distribution.
        return masses @ betainc(0.5, (k - 1) / 2, np.minimum(half_length / fine, 1) ** 2) - LEVEL

    return brentq(held_by, 0, radii[-1])
