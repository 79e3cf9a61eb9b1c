"""What `calibrate=True` does, against closed forms and the usual robust errors."""

import tracemalloc
from unittest.mock import patch

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from curves import each_alone
from independent import mean_and_sd
from modes import PYTHON
from scipy import special, stats

import pymc_retel as pr
from benchmarks.coverage.rivals import _least_squares
from pymc_retel.calibration import leverage

rng = np.random.default_rng(0)
X = np.c_[np.ones(48), rng.lognormal(size=48), rng.normal(size=48)]
Y = X @ [1, 2, 3] + X[:, 1] * rng.normal(size=48)


def node(moments, k, **options):
    """Return the calibrated log likelihood as a function of k parameters."""
    with pm.Model():
        theta = pm.Normal("theta", 0, 100, shape=k)
        value = pr.RETEL("fit", moments(theta), calibrate=True, **options)
    return pytensor.function([theta], value, mode=PYTHON)


def test_errors_are_hc2_for_any_way_of_writing_the_moments():
    mixed = rng.normal(size=(3, 3))
    fit = pr.estimate(lambda b: pr.moments.linear(Y, X, b) @ mixed, np.zeros(3), calibrate=True)
    np.testing.assert_allclose(fit.cov, sm.OLS(Y, X).fit(cov_type="HC2").cov_params(), rtol=1e-6)


def test_clustered_errors_are_cr2():
    cluster = np.arange(48) % 9
    design = pr.design.Clusters(cluster)
    fit = pr.estimate(
        lambda b: pr.moments.linear(Y, X, b), np.zeros(3), calibrate=True, design=design
    )
    assert fit.stderr[1] == pytest.approx(_least_squares(X, Y, cluster)["usual"][1], rel=1e-6)


def test_the_regression_route_and_the_general_one_agree():
    by_column = node(lambda b: pt.stack([Y * x - (x[:, None] * X) @ b for x in X.T], axis=1), 3)
    product = node(lambda b: pr.moments.linear(Y, X, b), 3)
    for beta in [1, 2, 3], [0, 2.5, 3], [30, -20, 10]:
        assert product(beta) == pytest.approx(by_column(beta), rel=1e-6)


def test_the_interval_for_a_normal_mean_is_near_students():
    y, grid = stats.norm.ppf((np.arange(12) + 0.5) / 12), np.linspace(-4, 4, 4001)
    mass = np.cumsum(special.softmax(pr.Model("y ~ 1", {"y": y}).log_likelihood(grid[:, None])))
    assert np.interp(0.975, mass, grid) == pytest.approx(
        stats.t.ppf(0.975, 11) * stats.sem(y), rel=0.05
    )


def test_the_correction_vanishes_as_rows_accumulate():
    x, e = np.random.default_rng(1).normal(size=(2, 20_000))
    right = sm.OLS(x * e, sm.add_constant(x)).fit(cov_type="HC0")
    found = pr.Model("y ~ x", {"y": x * e, "x": x}).estimate().interval("x")
    np.testing.assert_allclose(found, right.conf_int()[1], atol=0.02 * right.bse[1])


def test_a_row_of_leverage_one_gets_a_typical_error():
    y = np.random.default_rng(1).normal(size=30)
    with pytest.warns(pr.DiagnosticWarning, match="alone rests on three rows or fewer"):
        fit = pr.Model("y ~ alone", {"y": y, "alone": 1.0 * (np.arange(30) == 0)}).estimate()
    assert fit.params[1] == pytest.approx(y[0] - y[1:].mean())
    assert fit.stderr[1] == pytest.approx(y[1:].std(ddof=1), rel=0.1)


def test_the_likelihood_stays_asymmetric():
    y = stats.expon.ppf((np.arange(30) + 0.5) / 30)
    low, high = pr.Model("y ~ 1", {"y": y}).estimate().interval()
    assert high - y.mean() > 1.1 * (y.mean() - low)


def test_saturated_moments_keep_falling():
    events = 1.0 * (rng.random(48) < special.expit(X[:, 2]))
    value = node(lambda b: pr.moments.glm(events, X, b, "binomial"), 3)
    assert value([0, 0, 1000]) == pytest.approx(10 * value([0, 0, 100]), rel=0.1)
    assert value([0, 0, 100]) < -30


@pytest.mark.parametrize("sizes", [(30, 30, 30), (30, 30, 30, 1, 2, 3)])
def test_each_group_gets_its_own_variance(sizes):
    group = np.repeat(np.arange(len(sizes)), sizes)
    y = np.random.default_rng(1).normal(0, np.array([0.2, 1, 10, 1, 1, 1])[group])
    value = each_alone(y, len(sizes), group)
    means = np.bincount(group, y) / sizes
    errors = np.r_[[stats.sem(y[group == g]) for g in range(3)], 10, 10, 10][: len(sizes)]
    grid = np.linspace(-8, 8, 161)
    heights = np.array([value(means + z * errors) for z in grid])
    assert np.isfinite(heights).all()
    for g in range(3):
        assert 0.8 < mean_and_sd(grid, heights[:, g])[1] < 1.5


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        (lambda b: Y - b[0] - b[1] * X[:, 1], "determine only 1"),
        (lambda b: X[:, :2] * ((X[:, :2] @ b > Y) - 0.5)[:, None], "smooth|jump"),
        (lambda b: Y - 1, "plain numbers"),
    ],
)
def test_it_says_where_it_cannot_apply(moments, message):
    with pytest.raises(ValueError, match=message):
        node(moments, 2)


@pytest.mark.slow
def test_memory_is_linear_in_the_rows():
    def peak(n):
        x, y = np.random.default_rng(0).normal(size=(2, n))
        data = {"x": x, "y": y, "firm": np.arange(n) // 100}
        tracemalloc.start()
        pr.Model("y ~ x", data, design=pr.design.Clusters("firm")).estimate()
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used / n

    peak(1000)
    assert peak(10**6) < min(1.2 * peak(10**5), 40 * 8)


@pytest.mark.parametrize(
    "design",
    [
        pr.design.Clusters(np.arange(48) // 3),
        pr.design.Survey(1 + np.arange(48) % 5, np.arange(48) // 2, np.arange(48) // 12),
        pr.design.TimeSeries(block=3),
    ],
)
def test_derivatives_too_large_to_store_give_the_same_likelihood(design, monkeypatch):
    def values():
        found = node(lambda b: pr.moments.linear(Y, X, b), 3, design=design)
        return [found(np.array([1.0, 2.0, 3.0]) + step) for step in (-1.0, 0.0, 0.3)]

    stored = values()
    monkeypatch.setattr(leverage, "_MOST_STORED", 0)
    with patch.object(leverage, "UnstoredDerivatives", wraps=leverage.UnstoredDerivatives) as made:
        np.testing.assert_allclose(values(), stored, rtol=1e-6)
    assert made.called
