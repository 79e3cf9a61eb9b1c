"""RETEL with zero exactly on a face of the hull, where some weights fall below rounding."""

from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from independent import etel
from scipy.optimize import brentq
from scipy.special import softmax

import pymc_retel as pr

RNG = np.random.default_rng(0)
ON, OFF = RNG.normal(0.2, 1, 12), RNG.normal(size=(8, 2))
MIXINGS = {"axis": np.eye(2), "slanted": np.array([[1.0, 1.0], [0.0, 1.0]])}


def rows(distance):
    return np.vstack([np.c_[ON, np.zeros(12)], OFF * [1, 3] + [0, distance]])


def limit(distance, tau=2.0):
    """The face's rows fix the first entry of λ, and then the rest fix the second."""
    g = rows(distance)
    first, mu = brentq(lambda x: np.exp(x * ON) @ ON, -9, 9, xtol=1e-15), g.mean(axis=0)

    def exponents(second):
        lam = np.array([first, second])
        return np.append(g[12:] @ lam, lam @ (mu + lam / 2))

    def slope(second):
        shares = softmax(exponents(second) + np.log([1] * 8 + [tau]))
        return shares @ np.append(g[12:, 1], mu[1] + second)

    light = exponents(brentq(slope, -2 * distance, 0)) - np.log(
        np.exp(first * ON).sum() / (20 + tau)
    )
    return etel(ON) + 12 * np.log((20 + tau) / 12) + light.sum()


def test_a_weightless_auxiliary_at_the_estimate():
    g = np.outer([-1.0, 0.0, 1.0], [1.0, 0.3])
    solution = pr.RETEL.solve(g, tau=1e-30, auxiliary=pr.auxiliary.Normal(cov=1), reduced=True)
    assert solution.log_ratio == pytest.approx(0, abs=1e-8)


@cache
def compiled(mode):
    g, cov = pt.matrix(shape=(20, 2)), pt.matrix(shape=(2, 2))
    value = pr.RETEL.log_ratio(g, tau=2, auxiliary=pr.auxiliary.Normal(cov=cov))
    return pytensor.function([g, cov], [value, pt.grad(value, g)], mode=mode)


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
@pytest.mark.parametrize("mixing", MIXINGS)
@pytest.mark.parametrize("distance", [25.0, 60.0, 300.0, 1e4, 1e7])
def test_value_and_slope_match_the_limit(distance, mixing, mode):
    A = MIXINGS[mixing]
    value, gradient = compiled(mode)(rows(distance) @ A, A.T @ A)
    assert value == pytest.approx(limit(distance), rel=1e-7)
    slope = (limit(distance * 1.0001) - limit(distance * 0.9999)) / (0.0002 * distance)
    assert np.sum(gradient[12:] @ A[1]) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("spread", [1.0, 1e2, 1e4])
def test_a_regression_on_a_dummy_is_finite_far_from_its_pilot(spread):
    rng = np.random.default_rng(1)
    X = np.c_[np.ones(60), rng.integers(0, 2, 60)]
    y = rng.normal(size=60)
    betas = spread * rng.normal(size=(300, 2))
    betas[:100, 0], betas[100:200, 1] = (
        0,
        -betas[100:200, 0],
    )  # one arm fits, so zero is on its face
    auxiliary = pr.auxiliary.Normal(pilot=X * y[:, None])
    solution = pr.RETEL.solve(X * (y - betas @ X.T)[..., None], auxiliary=auxiliary)
    assert np.isfinite(solution.log_ratio).all()
