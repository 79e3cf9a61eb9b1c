"""Estimates, tests and intervals, and the estimating functions behind them."""

from functools import partial

import numpy as np
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from modes import PYTHON
from scipy import stats

import pymc_retel as pr
from pymc_retel.estimation.criterion import Criterion

RNG = np.random.default_rng(0)
X = np.c_[np.ones(80), RNG.normal(size=(80, 2))]
Y = X @ [1.0, 0.5, 0.0] + RNG.normal(size=80)
REGRESSION = partial(pr.moments.linear, Y, X)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_el_interval_for_a_mean_agrees_with_statsmodels(level):
    fit = pr.estimate(lambda mu: Y - mu, 50.0, method=pr.EL)
    right = sm.emplike.DescStat(Y).ci_mean(sig=1 - level)
    np.testing.assert_allclose(fit.interval(level=level), right, rtol=1e-6)


@pytest.mark.parametrize(
    ("positions", "values"), [([1], [0.3]), ([2], [0.0]), ([1, 2], [0.6, 0.1])]
)
@pytest.mark.filterwarnings("ignore:el_test currently returns:FutureWarning")
def test_el_tests_of_coefficients_agree_with_statsmodels(positions, values):
    found = pr.estimate(REGRESSION, np.zeros(3), method=pr.EL).test(
        dict(zip(positions, values, strict=True))
    )
    right = sm.OLS(Y, X).fit().el_test(np.array(values), np.array(positions))
    np.testing.assert_allclose([found.statistic, found.pvalue], right, rtol=1e-4)


@pytest.mark.parametrize("method", [pr.RETEL, pr.ETEL, pr.EL, pr.AETEL, pr.AEL, pr.BAEL, pr.WETEL])
def test_every_likelihood_is_near_least_squares(method):
    options = {"pseudo": pr.normal_quantiles(20, 3), "rescale": True} if method is pr.WETEL else {}
    fit, ols = (
        pr.estimate(REGRESSION, [50, -50, 9], method=method, **options),
        sm.OLS(Y, X).fit(cov_type="HC0"),
    )
    np.testing.assert_allclose(fit.params, ols.params, atol=1e-5)
    low, high = fit.interval(1)
    np.testing.assert_allclose([low, high], ols.conf_int()[1], atol=0.04)
    assert fit.test({1: high}).pvalue == pytest.approx(0.05, abs=1e-5)


def test_unbounded_intervals_are_reported_as_unbounded():
    assert pr.estimate(lambda mu: Y[:4] - mu, 0, method=pr.AETEL).interval() == (-np.inf, np.inf)
    irrelevant = np.random.default_rng(1).normal(size=80)
    weak = pr.estimate(partial(pr.moments.instrumental, Y, X[:, 1], irrelevant), 0.0, method=pr.EL)
    assert weak.interval() == (-np.inf, np.inf)


def test_parameters_in_extreme_units():
    units = np.array([1e6, 1e-6, 1.0])
    fit = pr.estimate(partial(pr.moments.linear, Y, X / units), np.zeros(3), method=pr.EL)
    right = pr.estimate(REGRESSION, np.zeros(3), method=pr.EL).interval(1)
    np.testing.assert_allclose(fit.interval(1), 1e-6 * np.array(right), rtol=1e-5)


def test_over_identification():
    Z = np.c_[X[:, :2], X[:, 1] ** 3]
    valid = pr.estimate(partial(pr.moments.instrumental, Y, X[:, :2], Z), [0, 0], method=pr.EL)
    g = pr.moments.instrumental(Y, X[:, :2], Z, valid.params)
    hansen = len(g) * g.mean(axis=0) @ np.linalg.solve(np.cov(g.T), g.mean(axis=0))
    assert valid.test_moments()[:2] == (pytest.approx(hansen, rel=0.3), 1)
    invalid = partial(pr.moments.instrumental, Y, X[:, :2], np.c_[X[:, :2], Y])
    assert pr.estimate(invalid, [0, 0]).test_moments().pvalue < 1e-3
    with pytest.raises(RuntimeError, match=r"pr\.RETEL"):
        pr.estimate(lambda mu: np.c_[Y - mu, Y - mu + 1], 0.0, method=pr.EL)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_glm_scores_vanish_at_the_maximum_likelihood(family):
    y, model = {
        "binomial": (1.0 * (Y > 1), sm.families.Binomial()),
        "poisson": (np.round(Y**2), sm.families.Poisson()),
        "gamma": (Y**2, sm.families.Gamma(sm.families.links.Log())),
    }[family]
    right = sm.GLM(y, X, model).fit(tol=1e-14).params
    found = pr.estimate(lambda beta: pr.moments.glm(y, X, beta, family), np.zeros(3)).params
    np.testing.assert_allclose(found, right, atol=1e-5)
    symbolic = pr.moments.glm(y, X, pt.as_tensor(right) + pt.zeros(3), family)
    np.testing.assert_allclose(symbolic.eval(mode=PYTHON).mean(axis=0), 0, atol=1e-6)


def test_smoothed_quantile_regression_is_near_the_exact_one():
    fit = pr.estimate(
        lambda beta: pr.moments.quantile(Y, X, beta, 0.25, bandwidth=0.01), np.zeros(3)
    )
    np.testing.assert_allclose(fit.params, sm.QuantReg(Y, X).fit(0.25).params, atol=0.03)


def test_mean_and_variance():
    fit = pr.estimate(lambda x: pr.moments.mean_variance(Y, *x), [0.0, 1.0], method=pr.ETEL)
    np.testing.assert_allclose(fit.params, [Y.mean(), Y.var()], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pr.moments.linear(Y, X.T, np.zeros(3)), "`X` has 3 rows"),
        (lambda: pr.moments.linear(Y, X, np.zeros(2)), "`beta` has 2"),
        (lambda: pr.moments.instrumental(Y, X, X[:, :2], np.zeros(3)), "cannot identify"),
        (lambda: pr.moments.glm(Y, X, np.zeros(3), "binomial"), "between 0 and 1"),
        (lambda: pr.moments.quantile(Y, X, np.zeros(3), 50, bandwidth=1), "`q` must lie"),
        (lambda: pr.estimate(lambda x: Y - x.sum(), [0, 0]), "cannot identify"),
        (lambda: pr.estimate(lambda x: Y - x, 0).interval(level=95), "`level` must lie"),
        (lambda: pr.bootstrap_scale(Y, replicates=20), "at least 100"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_bootstrap_is_seeded_and_mends_heavy_tailed_coverage():
    rng = np.random.default_rng(0)
    g = rng.normal(size=(3000, 200, 20)) * rng.normal(size=(3000, 200, 1))
    scales = [pr.bootstrap_scale(g[k], replicates=300, progressbar=False) for k in (0, 0, 1, 2)]
    assert scales[0] == scales[1]
    statistic = pr.RETEL.solve(g, auxiliary=pr.auxiliary.Normal(scale=np.mean(scales))).statistic
    assert 0.92 < np.mean(statistic < stats.chi2.ppf(0.95, 20)) < 0.98
    assert np.mean(pr.RETEL.solve(g).pvalue > 0.05) < 0.92
    assert pr.bootstrap_scale(g[0], resample="rows", replicates=300, progressbar=False) > scales[0]


def test_a_calibrated_interval_inverts_the_test_without_climbing_far_out(monkeypatch):
    fit = pr.estimate(REGRESSION, np.zeros(3), calibrate=True)
    distances, evaluate = [], Criterion.__call__

    def counted(criterion, params):
        distances.append(abs(params[1] - fit.params[1]) / fit.stderr[1])
        return evaluate(criterion, params)

    monkeypatch.setattr(Criterion, "__call__", counted)
    for end in fit.interval(1):
        assert fit.test({1: end}).pvalue == pytest.approx(0.05, rel=1e-6)
    assert 0 < np.sum(np.array(distances) > 1e5) <= 10


def test_a_large_regression_by_hand_is_solved_from_zeros_on_raw_covariates():
    rng = np.random.default_rng(0)
    cluster = np.arange(12_000) // 4
    year, income = rng.integers(1990, 2000, 12_000), rng.lognormal(10, 0.5, 12_000)
    X = np.c_[np.eye(8)[cluster % 8], year, income]
    y = rng.poisson(np.exp(3 + (year - 1995) / 10 + income / 1e5 + rng.normal(size=3000)[cluster]))
    fit = pr.estimate(
        partial(pr.moments.glm, y, X, family="poisson"),
        np.zeros(10),
        design=pr.design.Clusters(cluster),
    )
    right = sm.GLM(y, X, sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": cluster, "use_correction": False}
    )
    np.testing.assert_allclose(fit.params, right.params, rtol=1e-6)
    np.testing.assert_allclose(fit.stderr, right.bse, rtol=1e-4)


def test_a_level_with_one_cluster_keeps_the_solution_and_is_warned_of():
    cluster = np.arange(80) // 4
    design, with_level = pr.design.Clusters(cluster), np.c_[X, cluster == 0]
    counts = np.round(np.exp(Y))
    moments = partial(pr.moments.glm, counts, with_level, family="poisson")
    with pytest.warns(pr.DiagnosticWarning, match="fitted exactly"):
        fit = pr.estimate(moments, np.zeros(4), design=design)
    right = sm.GLM(counts, with_level, sm.families.Poisson()).fit()
    np.testing.assert_allclose(fit.params, right.params, rtol=1e-6)


def test_the_formulas_word_for_the_method_is_answered_with_the_right_one():
    with pytest.raises(TypeError, match="Use `method`"):
        pr.estimate(lambda mean: Y - mean, 0.0, likelihood=pr.EL)
