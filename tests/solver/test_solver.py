"""The kernels on hard input, against closed forms and high precision."""

import mpmath
import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from independent import polished_retel
from scipy.stats import chi2

import pymc_retel as pr
from pymc_retel.solver import simd

Normal = pr.auxiliary.Normal
ROWS = np.random.default_rng(0).normal(size=(9, 2))


def test_exp_and_log1p_are_good_to_two_ulps():
    exp, log1p = simd.exp, simd.log1p

    @numba.njit
    def apply(x, y):
        for i in range(0, len(x), simd.WIDTH):
            simd.store(x, i, exp(simd.load(x, i)))
            simd.store(y, i, log1p(simd.load(y, i)))
        return x, y

    rng = np.random.default_rng(0)
    x = rng.uniform(-700, 700, 4000) * 10.0 ** rng.integers(-6, 1, 4000)
    y = np.expm1(np.maximum(x, -30))
    found = apply(x.copy(), y.copy())
    np.testing.assert_array_max_ulp(found[0], np.array([float(mpmath.exp(v)) for v in x]), 2)
    np.testing.assert_array_max_ulp(found[1], np.array([float(mpmath.log1p(v)) for v in y]), 2)


@pytest.mark.parametrize("method", [pr.ETEL, pr.EL])
@pytest.mark.parametrize("gap", [0.3, 1e-5, 1e-15, 1e-40, 1e-120])
def test_two_rows_have_a_closed_form_up_to_the_edge(method, gap):
    right = np.log(4 * gap / (1 + gap) ** 2)
    assert method.solve([-gap, 1.0]).log_ratio == pytest.approx(right, rel=1e-10)


@pytest.mark.parametrize("method", [pr.ETEL, pr.EL])
@pytest.mark.parametrize("count", [1e3, 1e7, 1e11])
def test_huge_frequencies_keep_their_digits(method, count):
    shift = count**-0.5
    right = count * np.log1p(-(shift**2))
    found = method.solve([-1 + shift, 1 + shift], weights=[count, count]).log_ratio
    assert found == pytest.approx(right, rel=1e-9)


@pytest.mark.parametrize("tau", [1e-6, 2.0])
@pytest.mark.parametrize("variance", [1e-9, 1e-6, 1e-2, 1e6])
@pytest.mark.parametrize("offset", [0.3, 2.0, 1e5])
@pytest.mark.parametrize("mu", [None, [0.0, 0.0], [0.01, -0.02]])
def test_retel_matches_high_precision_for_any_width(tau, variance, offset, mu):
    g, cov = ROWS + np.array([offset, -offset / 3]), variance * np.array([[2, 1], [1, 3]])
    solution = pr.RETEL.solve(g, tau=tau, auxiliary=Normal(mu, cov))
    right = polished_retel(g, tau, g.mean(axis=0) if mu is None else mu, cov, solution.multiplier)
    assert solution.log_ratio == pytest.approx(right, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("distance", [1e3, 1e5, 1e7])
@pytest.mark.parametrize("size", [1e-6, 1e-2, 10.0])
def test_a_given_mean_may_lie_far_beyond_the_rows(size, distance):
    g, mu = size * (ROWS + 3), distance * np.array([1.0, -0.3])
    solution = pr.RETEL.solve(g, tau=2, auxiliary=Normal(mu, 1.0))
    right = polished_retel(g, 2, mu, np.eye(2), solution.multiplier)
    assert solution.log_ratio == pytest.approx(right, rel=1e-8)


@pytest.mark.parametrize("distance", [1e8, 1e12, 1e100])
def test_retel_has_normal_tails(distance):
    found = pr.RETEL.solve(ROWS + distance, auxiliary=Normal(cov=4.0)).log_ratio
    assert found == pytest.approx(-9 * np.sum((ROWS + distance).mean(axis=0) ** 2) / 8, rel=1e-8)


@pytest.mark.parametrize("method", [pr.RETEL, pr.ETEL, pr.EL])
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9])
def test_nearly_collinear_columns_stay_distinct(method, gap):
    g = np.c_[ROWS[:, 0], ROWS[:, 0] + gap * ROWS[:, 1]]
    assert method.solve(g).log_ratio == pytest.approx(method.solve(ROWS).log_ratio, abs=1e-14 / gap)


@pytest.mark.parametrize("method", [pr.RETEL, pr.ETEL, pr.EL])
def test_a_large_problem_satisfies_its_moment_condition(method):
    g = np.random.default_rng(0).exponential(size=(3001, 7)) - 0.95
    options = {"auxiliary": Normal(0, 1.0)} if method is pr.RETEL else {}
    solution = method.solve(g, **options)
    mean = solution.probabilities @ g + solution.auxiliary_probability * solution.multiplier
    np.testing.assert_allclose(mean, 0, atol=1e-10)
    assert solution.pvalue == pytest.approx(chi2.sf(-2 * solution.log_ratio, 7))


def test_a_batch_reports_each_status():
    g = np.array([[-1, 2], [1, 2], [np.nan, 2], [-1, np.inf]])[..., None]
    with pytest.warns(pr.ConvergenceWarning, match="2 of 4 ETEL solves had invalid input") as seen:
        solution = pr.ETEL.solve(g)
    assert seen[0].filename == __file__
    assert solution.status.tolist() == [0, 1, 3, 3]
    np.testing.assert_allclose(solution.log_ratio, [np.log(8 / 9), -np.inf, -np.inf, -np.inf])
    np.testing.assert_equal(solution.pvalue[1:], [0, np.nan, np.nan])


def test_a_value_beyond_floats_is_not_passed_off_as_converged():
    with pytest.warns(pr.ConvergenceWarning, match="did not converge"):
        solution = pr.RETEL.solve([1e200, 2e200], auxiliary=Normal(cov=1e-200))
    assert solution.status == pr.Status.NOT_CONVERGED
    assert solution.log_ratio == -np.inf


def test_categorical_groups_keep_their_order_and_empty_members():
    groups = pd.Categorical(list("aaabbbbbb"), categories=list("bza"))
    found = pr.EL.solve(ROWS[:, 1], groups=groups).log_ratio
    right = [pr.EL.solve(ROWS[3:, 1]).log_ratio, 0, pr.EL.solve(ROWS[:3, 1]).log_ratio]
    np.testing.assert_allclose(found, right)


def test_options_can_vary_by_group_and_batch_member():
    g, groups = np.stack([ROWS[:, :1], ROWS[:, 1:]]), np.arange(9) % 3
    tau, mu, cov = np.array([[1.0], [4.0]]), np.array([0.1, 0.2, 0.3]), np.array([1.0, 2.0, 3.0])
    found = pr.RETEL.solve(g, tau=tau, auxiliary=Normal(mu, cov), groups=groups).log_ratio
    for b, k in np.ndindex(2, 3):
        right = pr.RETEL.solve(g[b, groups == k], tau=tau[b, 0], auxiliary=Normal(mu[k], cov[k]))
        assert found[b, k] == pytest.approx(right.log_ratio)


def test_a_covariance_may_be_a_scalar_or_a_diagonal():
    auxiliaries = Normal(cov=2.0), Normal(cov=[1, 1], scale=2), Normal(cov=2 * np.eye(2))
    values = [pr.RETEL.solve(ROWS, auxiliary=auxiliary).log_ratio for auxiliary in auxiliaries]
    np.testing.assert_allclose(
        values, polished_retel(ROWS, np.log(9), ROWS.mean(0), 2 * np.eye(2), [0, 0])
    )


@pytest.mark.parametrize("wrap", [pd.DataFrame, xr.DataArray, np.ndarray.tolist, np.asfortranarray])
def test_other_containers_work(wrap):
    assert pr.RETEL.solve(wrap(ROWS)).log_ratio == pr.RETEL.solve(ROWS).log_ratio


def test_batches_may_have_several_axes_or_no_members():
    g = np.random.default_rng(1).normal(size=(2, 3, 9, 2))
    assert pr.AEL.solve(g).log_ratio[1, 2] == pytest.approx(pr.AEL.solve(g[1, 2]).log_ratio)
    assert pr.RETEL.solve(g[:0]).multiplier.shape == (0, 3, 2)
