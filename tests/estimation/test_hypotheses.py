"""Hypotheses as people write them, against the same ones as matrices or as parameters."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import pymc_retel as pr

RNG = np.random.default_rng(0)
X = np.c_[np.ones(80), RNG.normal(size=(80, 2))]
Y = X @ [1.0, 0.5, 0.2] + RNG.normal(size=80)
REGRESSION = partial(pr.moments.linear, Y, X)


@pytest.fixture(scope="module")
def named():
    return pr.estimate(REGRESSION, np.zeros(3), names=["a", "a:b", "C(k, x)[T.-1]"])


@pytest.fixture(scope="module")
def fit():
    return pr.estimate(REGRESSION, np.zeros(3), names=["a", "b", "c"], method=pr.EL)


@pytest.mark.parametrize(
    ("text", "matrix", "values"),
    [
        ("a = a:b = 0.75", [[1, 0, 0], [0, 1, 0]], [0.75, 0.75]),
        ("C(k, x)[T.-1] = -1e-1, `a:b` = +.5", [[0, 0, 1], [0, 1, 0]], [-0.1, 0.5]),
        ("a:b = -`C(k, x)[T.-1]`", [[0, 1, 1]], [0]),
        ("(a - 1) / 4 = 2 * (a:b - 0.5) * 3", [[0.25, -6, 0]], [-2.75]),
        ("a - 2 * a:b", [[1, -2, 0]], [0]),
        ("a / a:b == 3", [[1, -3, 0]], [0]),
        ("exp(a) = 2", [[1, 0, 0]], [np.log(2)]),
        ("log(a) = log(a:b), sqrt(a) ^ 2 = 0.8", [[1, 0, 0], [0, 1, 0]], [0.8, 0.8]),
    ],
)
def test_hypotheses_mean_what_people_write(named, text, matrix, values):
    assert named.test(text) == pytest.approx(named.test(values, combinations=matrix), rel=1e-5)


@pytest.mark.parametrize("text", ["ab = 0", "a / 0", "a = ", "a < 1", "sin(a) = 0", "a = 'b'"])
def test_what_is_no_equation_in_the_parameters_is_refused(named, text):
    with pytest.raises(ValueError, match="Cannot read"):
        named.test(text)


@pytest.mark.parametrize("text", ["a = 1, a = 2", "a = a", "log(-a) = 0"])
def test_an_empty_or_impossible_hypothesis_is_refused(named, text):
    with pytest.raises(ValueError, match=r"restricts? nothing"):
        named.test(text)


def test_a_categorys_name_stands_for_all_its_levels():
    data = pd.DataFrame({"y": Y, "x": X[:, 1], "region": np.arange(80) % 3})
    fit = pr.Model("y ~ x * C(region)", data).estimate()
    for texts, start in (["region", "C(region) = 0"], "C("), (["x:region"], "x:"):
        right = fit.test({name: 0 for name in fit.names if name.startswith(start)})
        assert right.df == 2
        for text in texts:
            assert fit.test(text) == pytest.approx(right)
    with pytest.raises(ValueError, match="one parameter or expression"):
        fit.interval("region")


def test_a_term_may_be_spelt_as_in_the_formula():
    fit = pr.Model("y ~ x + I(x^2)", {"y": Y, "x": X[:, 1]}).estimate()
    right = fit.test({1: 0, 2: 0})
    for text in "x = I(x^2) = 0", "x, I(x**2)", ["x = 0", "I(x ** 2) = 0"]:
        assert fit.test(text) == pytest.approx(right)


def test_a_products_test_is_the_best_of_the_points_that_have_it(fit):
    right = minimize_scalar(lambda b: fit.test({"a": 0.3 / b, "b": b}).statistic, (0.25, 0.4))
    assert fit.test("a * b = 0.3")[:2] == (pytest.approx(right.fun, rel=1e-5), 1)
    either = min(fit.test("b = 0").statistic, fit.test("c = 0").statistic)
    assert fit.test("b * c = 0").statistic == pytest.approx(either, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "c_from"),
    [("b * c", lambda b, x: x / b), ("-c / (2 * b)", lambda b, x: -2 * b * x)],
)
def test_a_functions_interval_is_that_of_a_parameter_which_equals_it(fit, text, c_from):
    def moments(params):
        a, b, x = params
        return REGRESSION([a, b, c_from(b, x)])

    right = pr.estimate(moments, [1, 0.5, 0.1], method=pr.EL).interval(2)
    np.testing.assert_allclose(fit.interval(text), right, rtol=1e-4)


def test_an_estimate_keeps_its_data_in_a_loop_and_notices_when_they_are_overwritten():
    fits = []
    for y in Y.copy(), 2 * Y:
        fits.append(pr.estimate(lambda mean: y - mean, 0.0))  # noqa: B023
    np.testing.assert_allclose(fits[1].interval(), 2 * np.array(fits[0].interval()), 1e-6)
    y += 1
    with pytest.raises(RuntimeError, match="moments have changed"):
        fits[1].interval()
