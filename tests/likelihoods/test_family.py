"""The auxiliaries, WETEL's limit and EEL."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from independent import el, retel_log_ratio
from modes import PYTHON
from scipy.optimize import brentq
from scipy.special import logsumexp

import pymc_retel as pr
from pymc_retel.auxiliary import Cumulant, Discrete, Normal

Y = np.array([1.2, 0.4, 3.1, 2.2, 0.9, 1.7])
GAMMA = Cumulant(lambda lam: pt.sum(-2 * pt.log1p(-lam) - 2 * lam))


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("theta", [1.0, 4.0])
def test_a_discrete_auxiliary(theta, reduced):
    points, shares = np.array([-1.0, 0.5, 3.0]), np.array([0.5, 0.3, 0.2])

    def cumulant(lam):
        return logsumexp(lam * points, b=shares)

    def slope(lam):
        return shares * np.exp(lam * points - cumulant(lam)) @ points

    found = pr.RETEL.solve(Y - theta, tau=2, auxiliary=Discrete(points, shares), reduced=reduced)
    right = retel_log_ratio(Y - theta, 2, cumulant, slope, (-50, 50), reduced)
    assert found.log_ratio == pytest.approx(right, rel=1e-10)


@pytest.mark.parametrize("theta", [-1e4, -3.0, 1.0, 6.0, 1e4])
def test_a_cumulant_with_a_bounded_domain(theta):
    cumulant, slope = lambda x: -2 * np.log1p(-x) - 2 * x, lambda x: 2 / (1 - x) - 2
    right = retel_log_ratio(Y - theta, 2, cumulant, slope, (-1e3, 1 - 1e-12))
    assert pr.RETEL.solve(Y - theta, tau=2, auxiliary=GAMMA).log_ratio == pytest.approx(right)


def test_the_normal_cumulant_equals_the_normal_auxiliary():
    g, variance, tau = pt.matrix(shape=(9, 2)), pt.scalar(), pt.scalar()
    mu, cov = np.array([0.3, -0.1]), variance * np.array([[2.0, 1.0], [1.0, 3.0]])
    options = {"tau": tau, "groups": np.arange(9) % 2, "weights": np.arange(9.0)}
    outputs = []
    for auxiliary in Normal(mu, cov), Cumulant(lambda lam: lam @ mu + lam @ cov @ lam / 2):
        value = pr.RETEL.log_ratio(g, auxiliary=auxiliary, **options)
        outputs += [value, *pt.grad(value @ np.array([1.0, 2.0]), [g, variance, tau])]
    function = pytensor.function([g, variance, tau], outputs, mode=PYTHON)
    for shift in 0.0, 5.0:
        results = function(np.random.default_rng(0).normal(shift, size=(9, 2)), 0.7, 1.5)
        for found, right in zip(results[4:], results[:4], strict=True):
            np.testing.assert_allclose(found, right, rtol=1e-8, atol=1e-10)


def test_a_cumulant_runs_under_numba_and_refuses_jax():
    theta = pt.scalar()
    value = pr.RETEL.log_ratio(Y - theta, tau=2, auxiliary=GAMMA)
    with pytest.warns(UserWarning, match="object mode"):
        function = pytensor.function([theta], value, mode="NUMBA")
    assert function(4.0) == pytest.approx(pr.RETEL.solve(Y - 4, tau=2, auxiliary=GAMMA).log_ratio)
    with pytest.raises(NotImplementedError, match="JAX cannot call"):
        pytensor.function([theta], value, mode="JAX")


@pytest.mark.parametrize("theta", [1.0, 3.0], ids=["inside", "outside"])
def test_wetel_converges_to_retel(theta):
    g = np.array([-2.0, 2.0]) - theta
    limit = pr.RETEL.solve(g, tau=1, auxiliary=Normal(0, 1)).multiplier
    found = [pr.WETEL.solve(g, pseudo=pr.normal_quantiles(4**k)).multiplier for k in range(2, 10)]
    errors = np.abs(np.array(found) - limit).ravel()
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < 1e-3


def test_normal_quantiles_are_nearly_uncorrelated():
    np.testing.assert_allclose(np.cov(pr.normal_quantiles(1000, 4).T), np.eye(4), atol=0.03)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("theta", [1.0, 2.9, 5.0, -8.0])
def test_eel_follows_its_definition(theta, order):
    center, n = Y.mean(), len(Y)
    z = (Y - center) / Y.std()
    bartlett = np.mean(z**4) / 2 - np.mean(z**3) ** 2 / 3

    def expanded(x):
        statistic = -2 * el(Y - x)
        stretch = statistic / (2 * n) if order == 1 else bartlett / n * statistic ** (n**-0.5)
        return center + (1 + stretch) * (x - center)

    edge = Y.max() - 1e-13 if theta > center else Y.min() + 1e-13
    found = pr.eel(lambda t: Y - t, theta, center, order=order)
    if abs(expanded(edge) - center) > abs(theta - center):
        inner = brentq(
            lambda x: expanded(x) - theta, center + 1e-3 * (edge - center), edge, xtol=1e-16
        )
        assert found == pytest.approx(el(Y - inner), rel=1e-6)
    else:  # θ' is at the edge, so the stretch is known
        stretch = (theta - center) / (edge - center) - 1
        right = 2 * n * stretch if order == 1 else (n * stretch / bartlett) ** np.sqrt(n)
        assert -2 * found == pytest.approx(right, rel=1e-6)


def test_eel_needs_the_root_of_the_moments():
    with pytest.raises(ValueError, match="not zero at `estimate`"):
        pr.eel(lambda t: Y - t, 2.0, 1.0)
