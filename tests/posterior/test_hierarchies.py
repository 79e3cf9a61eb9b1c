"""`pr.sample` is never worse than `pm.sample`, and follows the data when they change."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from independent import assert_draws_match, mean_and_sd
from scipy import stats

import pymc_retel as pr
from pymc_retel.posterior import sampling
from pymc_retel.posterior.approximation import find_geometry
from pymc_retel.posterior.density import Density
from pymc_retel.posterior.whitening import Whitening

QUIET = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
BRIEF = QUIET | {"draws": 60, "tune": 100, "chains": 1, "compute_convergence_checks": False}
slow = pytest.mark.slow

rng = np.random.default_rng(0)
REGION, AREA = np.repeat(np.arange(6), 4), np.repeat(np.arange(24), 10)
Y = (5 + rng.normal(0, 2, 6)[REGION] + rng.normal(size=24))[AREA] + rng.normal(size=240)
YEAR, OTHER = rng.uniform(1990, 2020, 200), rng.normal(size=200)
X = np.c_[np.ones(200), YEAR, OTHER]
TREND = X @ [1, 0.3, -0.3] + rng.normal(size=200)


def three_levels(centered, parametric=False):
    def effects(name, mean, sd, size):
        if centered:
            return pm.Normal(name, mean, sd, shape=size)
        return mean + sd * pm.Normal(name, shape=size)

    with pm.Model() as model:
        regions = effects("regions", pm.Normal("mu", 0, 10), pm.HalfNormal("sd_region", 2), 6)
        areas = effects("areas", regions[REGION], pm.math.exp(pm.Normal("log_sd_area")), 24)
        if parametric:
            pm.Normal("y", areas[AREA], 1, observed=Y)
        else:
            pr.RETEL("fit", Y - areas[AREA], groups=AREA, calibrate=True)
    return model


def bounded(prior):
    with pm.Model() as model:
        beta = pm.math.concatenate([pm.Normal("b", 0, 1000, shape=2), prior()[None]])
        pr.RETEL("fit", pr.moments.linear(TREND, X, beta), calibrate=True)
    return model


@pytest.mark.parametrize("centered", [True, False])
def test_scales_stay_where_pymc_would_start_them(centered):
    density = Density(three_levels(centered))
    geometry = find_geometry(density)
    scales = density.entries_of([density.model["sd_region"], density.model["log_sd_area"]])
    np.testing.assert_array_equal(geometry.mode[scales], density.start[scales])
    assert not geometry.complete


@slow
@pytest.mark.filterwarnings("ignore::pymc_retel.DiagnosticWarning")  # a funnel, in either sampler
@pytest.mark.parametrize("centered", [True, False])
def test_three_levels_agree_with_the_normal_model(centered):
    found = pr.sample(model=three_levels(centered), **QUIET).posterior
    right = pm.sample(model=three_levels(True, parametric=True), **QUIET).posterior
    for name in "mu", "sd_region", "log_sd_area":
        assert float(found[name].median()) == pytest.approx(
            float(right[name].median()), abs=0.3 * float(right[name].std())
        )
        assert float(found[name].std() / right[name].std()) == pytest.approx(1, abs=0.25)


def test_a_parametric_hierarchy_beside_a_node_is_left_to_the_sampler():
    with three_levels(True, parametric=True) as model:
        beta = pm.Normal("beta", 0, 1000, shape=3)
        pr.RETEL("fit", pr.moments.linear(TREND, X, beta), calibrate=True)
    density = Density(model)
    geometry = find_geometry(density)
    np.testing.assert_array_equal(geometry.free, density.entries_of([beta]))
    assert len(Whitening.around(density, geometry.mode, geometry).block) == 3


@pytest.mark.parametrize(
    "prior", [lambda: pm.HalfNormal("c", 5), lambda: pm.Uniform("c", 0, 1)], ids=["half", "both"]
)
def test_an_estimate_beyond_a_bound_still_has_a_mode_and_a_scale(prior):
    geometry = find_geometry(Density(bounded(prior)))
    assert geometry.complete
    assert geometry.mode[1] == pytest.approx(0.3, abs=0.02)
    assert 0.5 < np.linalg.norm(geometry.factor[2]) < 2  # the log of an exponential variable


@slow
def test_a_bounded_coefficient_has_the_truncated_posterior():
    draws = pr.sample(model=bounded(lambda: pm.HalfNormal("c", 5)), **QUIET).posterior["c"]
    fit = pr.estimate(lambda b: pr.moments.linear(TREND, X, b), np.zeros(3), calibrate=True)
    right = stats.truncnorm.median(
        -fit.params[2] / fit.stderr[2], np.inf, fit.params[2], fit.stderr[2]
    )
    assert float(draws.median()) == pytest.approx(right, rel=0.35)


def test_a_poor_approximation_is_not_used():
    density = Density(bounded(lambda: pm.Normal("c")))
    geometry = find_geometry(density)
    plain = Whitening.around(density, geometry.mode, replace(geometry, converged=False))
    np.testing.assert_allclose(plain(np.ones(3)), geometry.mode + 1)


@slow
@pytest.mark.filterwarnings("ignore:.*of the draws diverged")  # as under any likelihood
def test_a_horseshoe_matches_quadrature():
    y = Y[:40] - Y[:40].mean() + 0.3
    with pm.Model():
        theta = pm.Deterministic("theta", pm.Normal("z") * pm.HalfCauchy("tau", 0.1))
        fit = pr.RETEL("fit", y - theta, calibrate=True)
        draws = pr.sample(3000, **QUIET).posterior["theta"]
    grid = np.linspace(-1.5, 2, 700)
    taus = stats.halfcauchy.ppf((np.arange(4000) + 0.5) / 4000, scale=0.1)[:, None]
    prior = np.diff(stats.norm.cdf(np.linspace(-1.5025, 2.0025, 701) / taus).mean(axis=0))
    heights = np.array([fit.eval({theta: x}, mode="FAST_COMPILE") for x in grid])
    assert_draws_match(draws, *mean_and_sd(grid, heights + np.log(prior)))


@slow
def test_initvals_for_one_variable_keep_the_start_of_the_others():
    with pm.Model():
        pr.ETEL("fit", 100 + Y[:30] - pm.Normal("theta", 0, 100))
        pm.Normal("w", pm.Poisson("k", 3), 1, observed=[4.0, 5.0])
        theta = pr.sample(initvals={"k": 4}, **BRIEF).posterior["theta"]
    assert float(theta.median()) == pytest.approx(100 + Y[:30].mean(), abs=0.3)


def test_new_data_reach_labels_and_deterministics_and_survive_the_diagnostics(monkeypatch):
    with pm.Model():
        y, site = pm.Data("y", Y[:24]), pm.Data("labels", np.repeat([1, 2, 3], 8))
        fit = pr.RETEL(
            "fit", y - pm.Normal("theta", 0, 50), groups=site, dims="site", calibrate=True
        )
        pm.Deterministic("copy", fit, dims="site")
        pm.set_data({"y": 20 + OTHER[:24], "labels": np.repeat([2, 3, 4, 9], 6)})
        idata = pr.sample(**BRIEF)
        assert idata.posterior["site"].values.tolist() == [2, 3, 4, 9]
        assert idata["tilting"]["site"].values.tolist() == [2, 3, 4, 9]
        np.testing.assert_allclose(idata.posterior["copy"], idata.log_likelihood["fit"])
        assert float(idata.posterior["theta"].median()) == pytest.approx(20, abs=0.6)

        monkeypatch.setattr(sampling, "examine", lambda *args, **kwargs: 1 / 0)
        with pytest.warns(pr.DiagnosticWarning, match="unchecked.*ZeroDivisionError"):
            assert pr.sample(**BRIEF).posterior["theta"].size == 60
