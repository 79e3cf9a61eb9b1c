"""The estimator converges from a poor start in any units, or says why not."""

import numpy as np
import pytest
import statsmodels.api as sm
from real import load, matrix

import pymc_retel as pr

rng = np.random.default_rng(0)
X = np.c_[np.ones(100), rng.normal(size=100)]
COUNTS = rng.poisson(np.exp(X @ [1, 0.5]))


@pytest.mark.parametrize("size", [1e-12, 1e8, 1e15])
def test_a_mean_in_any_units(size):
    y = np.exp(X[:, 1])
    fit, plain = (pr.estimate(lambda m, k=k: k * y - m, 0.0) for k in (size, 1))
    assert fit.params == pytest.approx(size * y.mean(), rel=1e-9, abs=0)
    np.testing.assert_allclose(fit.interval(), size * np.array(plain.interval()), rtol=1e-6)


@pytest.mark.parametrize("start", [[0, 0], [-8, 3], [10, -5]])
def test_poisson_from_any_start_with_an_interval_that_ends(start):
    fit = pr.estimate(lambda b: pr.moments.glm(COUNTS, X, b, "poisson"), start)
    right = sm.GLM(COUNTS, X, sm.families.Poisson()).fit(cov_type="HC0")
    np.testing.assert_allclose(fit.params, right.params, rtol=1e-7)
    np.testing.assert_allclose(fit.cov, right.cov_params(), rtol=1e-5)
    np.testing.assert_allclose(fit.interval(1), right.conf_int()[1], atol=right.bse[1] / 2)


@pytest.mark.parametrize("bandwidth", [1, 10])
def test_a_quantile_from_zeros(bandwidth):
    y, income = load("engel").foodexp.to_numpy(), matrix("engel", "income")
    fit = pr.estimate(lambda b: pr.moments.quantile(y, income, b, bandwidth=bandwidth), [0, 0])
    assert fit.params[1] == pytest.approx(0.560181, abs=0.01)
    assert fit.log_ratio == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        (lambda b: pr.moments.glm(1.0 * (X[:, 1] > 0), X, b, "binomial"), "separat"),
        (lambda b: X * (COUNTS - b[0] - b[1])[:, None], "identif"),
        (lambda b: X * (COUNTS - np.log(X @ b))[:, None], "not finite at `start`"),
        (lambda b: np.zeros((30, 2)) - b, "vary|exact|constant"),
    ],
)
def test_failure_says_why(moments, message):
    with pytest.raises(ValueError, match=message):
        pr.estimate(moments, [0.0, 0.0], method=pr.EL)


Y = X @ [1, 2] + np.random.default_rng(1).normal(size=100)


@pytest.mark.parametrize("start", [[0, 0], [-8, 3], [10, 1]])
def test_a_start_on_a_saddle_or_behind_a_ridge(start):
    fit = pr.estimate(lambda b: np.c_[Y - b[0], (Y - b[0]) ** 2 - b[1] ** 2], start, method=pr.EL)
    np.testing.assert_allclose(abs(fit.params), [Y.mean(), Y.std()], rtol=1e-7)


@pytest.mark.parametrize("start", [[-8, 3], [30, 30]])
def test_indicators_that_are_all_equal_at_the_start(start):
    fit = pr.estimate(lambda b: X * ((X @ b > Y) - 0.5)[:, None], start, method=pr.EL)
    np.testing.assert_allclose(fit.params, sm.QuantReg(Y, X).fit().params, atol=0.1)


def test_a_quantile_whose_rows_are_all_saturated():
    y, income = load("engel").foodexp.to_numpy(), matrix("engel", "income")
    fit = pr.estimate(lambda b: pr.moments.quantile(y, income, b, bandwidth=1), [-8, 3])
    assert fit.params[1] == pytest.approx(0.560181, abs=0.01)
