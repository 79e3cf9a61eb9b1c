"""Tied rows that hold nearly all the probability, so that other weights fall below rounding."""

from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from independent import etel, inside_hull, polished_retel
from modes import PYTHON
from scipy.optimize import brentq
from scipy.special import softmax

import pymc_retel as pr
from pymc_retel.auxiliary import Discrete, Normal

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
    solution = pr.RETEL.solve(g, tau=1e-30, auxiliary=Normal(cov=1), reduced=True)
    assert solution.log_ratio == pytest.approx(0, abs=1e-8)


@cache
def compiled(mode):
    g, cov = pt.matrix(shape=(20, 2)), pt.matrix(shape=(2, 2))
    value = pr.RETEL.log_ratio(g, tau=2, auxiliary=Normal(cov=cov))
    return pytensor.function([g, cov], [value, pt.grad(value, g)], mode=mode)


@pytest.mark.parametrize("mode", ["NUMBA", pytest.param("JAX", marks=pytest.mark.slow)])
@pytest.mark.parametrize("mixing", MIXINGS)
@pytest.mark.parametrize("distance", [25.0, 60.0, 300.0, 1e4, 1e7])
def test_value_and_slope_match_the_limit(distance, mixing, mode):
    A = MIXINGS[mixing]
    value, gradient = compiled(mode)(rows(distance) @ A, A.T @ A)
    assert value == pytest.approx(limit(distance), rel=1e-7)
    slope = (limit(distance * 1.0001) - limit(distance * 0.9999)) / (0.0002 * distance)
    assert np.sum(gradient[12:] @ A[1]) == pytest.approx(slope, rel=1e-4)


X = np.c_[np.ones(40), RNG.integers(0, 2, (40, 2)), np.vander(RNG.integers(0, 5, 40), 3)[:, :2]]
Y = RNG.integers(-3, 4, 40).astype(float)


def regressions(spread, count):
    """Leave some coefficients at zero, so that some rows fit and the others do not."""
    rng = np.random.default_rng(1)
    betas = np.round(spread * rng.normal(size=(count, 5))) * rng.integers(0, 2, (count, 5))
    return X * (Y - betas @ X.T)[..., None]


@pytest.mark.parametrize("spread", [1.0, 1e1, 1e2, 1e3, 1e5])
def test_a_regression_on_dummies_is_finite_far_from_its_pilot(spread):
    solution = pr.RETEL.solve(regressions(spread, 400), auxiliary=Normal(pilot=X * Y[:, None]))
    assert np.isfinite(solution.log_ratio).all()


@pytest.mark.parametrize("spread", [1.0, 1e1, 1e3])
def test_the_support_of_etel_is_still_the_hull(spread):
    g = regressions(spread, 150)
    right = [pr.Status.CONVERGED if inside_hull(x) else pr.Status.NO_SOLUTION for x in g]
    assert pr.ETEL.solve(g).status.tolist() == right


# Three tiers of rows, which reach 1, 3 and 4 columns. The first tier's tilt makes the
# others light. Whole numbers keep the ties exact in any precision.
REACH = np.repeat([1, 3, 4], 6)[:, None] > np.arange(4)
SLANT = np.array([[1, 1, 0, 2], [0, 1, -1, 1], [1, 0, 1, 3], [2, 1, 0, -1]])


def tiers(seed):
    g = np.random.default_rng(seed).integers(-3, 4, (18, 4))
    g[:6, 0], g[6:9, 1:3], g[12:14, 3] = [-1, 1, 1, 1, 2, 3], [[1, 0], [0, 1], [-1, -1]], [-1, 2]
    g[6:, 0] += np.repeat([150, 600], 6)
    return 1.0 * g * REACH


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("tau", [2.0, 0.0], ids=["RETEL", "ETEL"])
def test_nested_levels_match_high_precision(tau, seed):
    g, cov = tiers(seed) @ SLANT, 1.0 * SLANT.T @ SLANT
    found = pr.RETEL.solve(g, tau=tau, auxiliary=Normal(cov=cov)) if tau else pr.ETEL.solve(g)
    assert found.probabilities[6:].max() < 1e-30
    right = polished_retel(g, tau, g.mean(axis=0), cov, found.multiplier, digits=500)
    assert found.log_ratio == pytest.approx(right, rel=1e-9)


SHIFTS = RNG.normal(size=(18, 4, 3)) * REACH[..., None] / 10
LIKELIHOODS = {
    "given": lambda g, x, A: (pr.RETEL, g, {"tau": x[3], "auxiliary": Normal(cov=x[4] * A.T @ A)}),
    "own": lambda g, x, A: (pr.RETEL, g, {"tau": x[3], "auxiliary": Normal(scale=x[4] / 1000)}),
    "atoms": lambda g, x, A: (
        pr.RETEL,
        g[:12],
        {"tau": x[3], "auxiliary": Discrete(x[4] * g[12:])},
    ),
    "ETEL": lambda g, x, A: (pr.ETEL, g, {}),
}


@pytest.mark.parametrize(
    ("name", "mode"),
    [*((name, PYTHON) for name in LIKELIHOODS), ("given", "JAX"), ("ETEL", "JAX")],
    ids=lambda x: x if isinstance(x, str) else "perform",
)
@pytest.mark.slow
def test_gradients_match_differences_and_ignore_a_turn_of_the_columns(name, mode):
    def log_ratio(form, rows, x, A):
        method, g, options = LIKELIHOODS[name]((rows + (SHIFTS * x[:3]).sum(axis=-1)) @ A, x, A)
        return getattr(method, form)(g, **options)

    inputs = pt.matrix(shape=(18, 4)), pt.vector(shape=(5,)), pt.matrix(shape=(4, 4))
    graph = log_ratio("log_ratio", *inputs)
    function = pytensor.function(inputs, [graph, *pt.grad(graph, inputs[1:])], mode=mode)
    point, steps = np.array([0.1, 0.2, 0.3, 2.0, 1.1]), 1e-4 * np.eye(5)
    for rows in map(tiers, range(4)):
        value, gradient, by_turn = function(rows, point, 1.0 * SLANT)
        above, below, (right,) = (
            np.array([log_ratio("solve", rows, point + h, SLANT).log_ratio for h in shifts])
            for shifts in (steps, -steps, [0])
        )
        assert value == pytest.approx(right, rel=1e-9)
        np.testing.assert_allclose(gradient, (above - below) / 2e-4, rtol=1e-5, atol=1e-3)
        np.testing.assert_allclose(by_turn, 0, atol=1e-7 * abs(value))


def test_levels_beside_an_ordinary_group_with_a_redundant_column_and_a_dropped_row():
    parts = [np.random.default_rng(0).normal(size=(18, 4)), tiers(0) @ SLANT, tiers(1) @ SLANT]
    rows = (
        np.vstack([*parts, np.full(4, 1e9)])
        @ np.c_[np.eye(4)[:, :2], [1, 1, 0, 0], np.eye(4)[:, 2:]]
    )
    options = {"groups": np.arange(55) // 18 % 3, "weights": np.arange(55) < 54}
    stretch = pt.vector(shape=(55,))
    value = pr.ETEL.log_ratio(stretch[:, None] * rows, **options)
    outputs = [value, pt.grad(value.sum(), stretch)]
    ours, in_jax = (
        pytensor.function([stretch], outputs, mode=m)(np.ones(55)) for m in (PYTHON, "JAX")
    )
    for found in ours[0], in_jax[0]:
        np.testing.assert_allclose(found, [pr.ETEL.solve(g).log_ratio for g in parts], rtol=1e-9)
    np.testing.assert_allclose(in_jax[1], ours[1], rtol=1e-5, atol=1e-4)


def test_second_derivatives_are_not_passed_off_as_right():
    shift = pt.scalar()
    value = pr.ETEL.log_ratio((tiers(0) + shift * SHIFTS[..., 0]) @ SLANT)
    with pytest.warns(pr.ConvergenceWarning, match="nearly collinear"):
        assert np.isnan(pt.grad(pt.grad(value, shift), shift).eval({shift: 0.0}, mode=PYTHON))
