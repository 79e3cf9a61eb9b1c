"""`pr.sample` finds the same posterior as `pm.sample` would, from anywhere."""

import threading
import warnings
from unittest.mock import Mock

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest
import real
from independent import assert_draws_match, etel, mean_and_sd, normal_retel
from scipy import stats
from scipy.optimize import approx_fprime
from traces import as_idata

import pymc_retel as pr
from pymc_retel.data.graphs import interpret
from pymc_retel.posterior import samplers
from pymc_retel.posterior.approximation import find_geometry
from pymc_retel.posterior.density import Density
from pymc_retel.posterior.whitening import Whitening, whitened_model

QUIET = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
BRIEF = QUIET | {"draws": 60, "tune": 100, "chains": 1, "compute_convergence_checks": False}
Y = np.array([101.00, 101.02, 101.05, 101.07, 101.10, 101.04, 101.03, 101.08])
YEAR = np.arange(1980.0, 2020.0)
TREND = np.c_[np.ones(40), YEAR]
slow = pytest.mark.slow


def trend(method, seed):
    y = 0.02 * YEAR + np.random.default_rng(seed).normal(size=40)
    with pm.Model() as model:
        method("fit", pr.moments.linear(y, TREND, pm.Normal("beta", 0, 100, shape=2)))
    return model, y


def kinds(model, idata):
    with warnings.catch_warnings(action="ignore", category=pr.DiagnosticWarning):
        report = pr.diagnose(idata, model, probabilities=False, progressbar=False)
    return {finding.kind: finding.message for finding in report.findings}


def draws_near(model):
    """Stand in for chains that stayed at the mode, and so look healthy."""
    start = pr.find_start(model)["beta"]
    draws = start * (1 + 1e-4 * np.random.default_rng(0).normal(size=(1, 50, len(start))))
    return as_idata(beta=draws[0])


@pytest.mark.parametrize(
    "sampler", ["pymc", pytest.param("nutpie", marks=slow), pytest.param("numpyro", marks=slow)]
)
def test_the_posterior_is_the_models_own(sampler):
    with pm.Model(coords={"kind": ["level"]}):
        theta = pm.LogNormal("theta", np.log(101), 0.001, dims="kind")
        pm.Deterministic("double", 2 * theta, dims="kind")
        pr.RETEL("fit", pm.Data("y", Y) - theta[0], tau=2, auxiliary=pr.auxiliary.Normal(cov=0.002))
        options = (
            {"nuts_sampler_kwargs": {"chain_method": "sequential"}}
            if sampler == "numpyro" and pm.__version__ < "6"
            else {}
        )
        idata = pr.sample(nuts_sampler=sampler, **QUIET, **options)
    grid = np.linspace(100.9, 101.2, 601)
    prior = -np.log(grid) - np.log(grid / 101) ** 2 / 2e-6
    truth = mean_and_sd(grid, prior + [normal_retel(Y - x, 2, 0.002) for x in grid])
    assert_draws_match(idata.posterior["theta"].sel(kind="level"), *truth)
    assert set(idata.posterior.data_vars) == {"theta", "double"}
    assert "fit_probabilities" not in idata["tilting"]
    np.testing.assert_array_equal(idata.constant_data["y"], Y)


@slow
@pytest.mark.filterwarnings("ignore:.*of the draws diverged")  # at the hull's edge
def test_etel_on_a_tiny_hull():
    with pm.Model():
        pr.ETEL("fit", Y - pm.Normal("theta", 0, 100))
        idata = pr.sample(**QUIET)
    grid = np.linspace(101.0005, 101.0995, 400)
    assert_draws_match(
        idata.posterior["theta"],
        *mean_and_sd(grid, np.array([etel(Y - x) for x in grid]) - grid**2 / 2e4),
    )


@pytest.mark.parametrize("method", [pr.ETEL, pr.EL])
@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 30), marks=slow)])
def test_a_start_with_a_calendar_year(method, seeds):
    for seed in seeds:
        model, y = trend(method, seed)
        beta = pr.find_start(model, random_seed=seed)["beta"]
        assert method.solve(pr.moments.linear(y, TREND, beta)).statistic < 1


def test_new_data_is_calibrated_again_and_never_silently_stale():
    with pm.Model() as model:
        pr.RETEL("fit", pm.Data("y", Y) - pm.Normal("theta", 0, 1000), calibrate=True)
        pm.set_data({"y": 100 * np.tile(Y - 101, 2)})
        with pytest.raises(ValueError, match="data changed"):
            model.compile_logp(mode="FAST_COMPILE")({"theta": 5.0})
        theta = pr.sample(**QUIET).posterior["theta"]
    assert float(theta.std()) == pytest.approx(100 * Y.std() / np.sqrt(15), rel=0.2)


def test_changed_groups_get_their_own_labels():
    y = np.random.default_rng(0).normal(size=24)
    with pm.Model():
        site = pm.Data("labels", np.repeat([1, 2, 3], 8))
        pr.RETEL("fit", y - pm.Normal("theta"), groups=site, dims="site")
        pm.set_data({"labels": np.repeat([2, 3, 4], 8)})
        assert pr.sample(**BRIEF).log_likelihood["site"].values.tolist() == [2, 3, 4]


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
@pytest.mark.parametrize("sample", [pr.sample, pytest.param(pm.sample, marks=slow)])
def test_named_dimensions(sample):
    import pymc.dims as pmd

    values = np.random.default_rng(0).normal([1, 5], 1, (40, 2))
    with pm.Model(coords={"row": range(40), "k": ["a", "b"]}):
        y, theta = pmd.Data("y", values, dims=("row", "k")), pmd.HalfNormal("theta", 10, dims="k")
        pr.RETEL("fit", theta - y, calibrate=True)
        idata = sample(**BRIEF | {"draws": 300})
    np.testing.assert_allclose(
        idata.posterior["theta"].mean(("chain", "draw")), values.mean(axis=0), atol=0.06
    )


def test_two_likelihoods_awkward_labels_and_observed_variables_are_all_kept(tmp_path):
    y = np.random.default_rng(0).normal(size=24)
    with pm.Model():
        theta = pm.Normal("theta")
        pr.RETEL("fit", y - theta, groups=pd.cut(np.arange(24.0), 2), dims="band")
        pm.Potential("both", pr.RETEL.log_ratio(y[:12] - theta) + pr.AEL.log_ratio(y[12:] - theta))
        pm.Normal("seen", theta, observed=[0.0, 0.1])
        idata = pr.sample(**BRIEF)
        report = pr.diagnose(idata, progressbar=False)
    assert list(report.table.index) == ["fit", "both_0", "both_1"]
    idata.to_netcdf(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")["log_likelihood"]
    assert set(saved.data_vars) == {"fit", "both", "seen"}
    assert saved["band"].values[1] == "(11.5, 23.0]"


def test_advi_outside_the_hull_is_refused():
    with pm.Model():
        pr.ETEL("fit", Y - pm.Normal("theta", 0, 100))
        with pytest.raises(ValueError, match="would return the prior"):
            pm.fit(10, progressbar=False)


def test_a_default_node_that_goes_flat_warns_when_built():
    with pytest.warns(pr.DiagnosticWarning, match="goes flat.*calibrate=True"):
        trend(pr.RETEL, 0)


@pytest.mark.parametrize("kind", ["pilot", "ETEL", "calibrated"])
def test_a_plateau_that_no_chain_reached(kind):
    y, X, Z = real.card()
    pilot = pr.moments.instrumental(y, X, Z, np.linalg.solve(Z.T @ X, Z.T @ y))
    options = {
        "pilot": {"auxiliary": pr.auxiliary.Normal(pilot=pilot)},
        "ETEL": {},
        "calibrated": {"calibrate": True},
    }
    with pm.Model() as model:
        moments = pr.moments.instrumental(y, X, Z, pm.Normal("beta", 0, 100, shape=7))
        (pr.ETEL if kind == "ETEL" else pr.RETEL)("fit", moments, **options[kind])
    found = kinds(model, draws_near(model))
    assert found == {} if kind == "calibrated" else "beta[1]" in found["flat tails"]


def test_a_rejected_euler_equation():
    d = real.load("consump").dropna(subset=["gc_1", "r3_1", "gy_1"])
    Z = np.c_[np.ones(len(d)), d[["gc_1", "r3_1", "gy_1"]]]
    growth, gross = np.exp(d.gc.to_numpy()), 1 + d.r3.to_numpy() / 100
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 100, shape=2)
        pr.RETEL("fit", Z * (beta[0] * growth ** -beta[1] * gross - 1)[:, None], calibrate=True)
    assert "rejected" in kinds(model, draws_near(model))


def test_groups_that_should_not_share_a_covariance():
    group = np.repeat(range(3), 30)
    y = 50 + np.random.default_rng(0).normal(0, np.array([0.2, 1, 10])[group])
    with pm.Model() as model:
        pr.RETEL("fit", y - pm.Normal("beta", 0, 100, shape=3)[group], groups=group)
    assert "calibrate=True" in kinds(model, draws_near(model))["unequal groups"]


@slow
@pytest.mark.parametrize("name", ["hprice1", "401ksubs", "crime1", "card", "engel"])
def test_hand_written_models_under_vague_priors(name):
    analysis = real.ANALYSES[name]
    if name == "card":
        y, X, Z = real.card()
    else:
        response, terms = analysis.formula.split(" ~ ")
        y, X = real.load(name)[response].to_numpy(), real.matrix(name, terms)
        Z = X
    inverse = {"401ksubs": pm.math.sigmoid, "crime1": pm.math.exp}.get(name, lambda eta: eta)
    with pm.Model():
        beta = pm.Normal("beta", 0, 100, shape=X.shape[1])
        moments = Z * (y - inverse(X @ beta))[:, None]
        if name == "engel":
            moments = pr.moments.quantile(y, X, beta, 0.9, bandwidth=5)
        pr.RETEL("fit", moments, calibrate=True)
        idata = pr.sample(**QUIET | {"chains": 4})
    draws = (idata.posterior["beta"][..., 1] - analysis.estimate) / analysis.error
    low, median, high = np.quantile(draws, [0.25, 0.5, 0.75])
    assert abs(median) < (1 if name in ("hprice1", "engel") else 0.5)
    assert name in ("hprice1", "engel") or 0.85 < (high - low) / 1.349 < 1.4
    assert az.rhat(idata)["beta"].max() <= 1.01
    assert idata.sample_stats["diverging"].mean() < 0.002


@slow
def test_retels_marginal_likelihood_under_smc():
    y = np.array([0.2, 0.9, 1.1, 1.8, 0.5])
    with pm.Model():
        pr.RETEL("fit", y - pm.Normal("theta", 0, 2), tau=2, auxiliary=pr.auxiliary.Normal(cov=0.5))
        idata = pm.sample_smc(2000, **QUIET)
    grid = np.linspace(-3, 5, 801)
    density = np.exp([normal_retel(y - x, 2, 0.5) for x in grid] - grid**2 / 8) / np.sqrt(8 * np.pi)
    stages = np.hstack(np.ravel(idata.sample_stats["log_marginal_likelihood"])).astype(float)
    assert np.nanmean(stages) == pytest.approx(np.log(np.trapezoid(density, grid)), abs=0.1)


def test_straightening_a_funnel_leaves_the_density_alone():
    y, X, Z = real.card()
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 100, shape=7)
        pr.RETEL("fit", pr.moments.instrumental(y, X, Z, beta), calibrate=True)
    density = Density(model)
    geometry = find_geometry(density)
    whitening = Whitening.around(density, geometry.mode, geometry)
    assert whitening.funnel
    logp, gaps = whitened_model(density, whitening, []).compile_logp(mode="FAST_COMPILE"), []
    for z in np.random.default_rng(0).normal(0, 2, (4, 7)):
        volume = np.linalg.slogdet(approx_fprime(z, whitening, 1e-6))[1]
        gaps.append(logp({"whitened": z}) - density(whitening(z)) - volume)
    assert np.ptp(gaps) < 1e-4


@pytest.mark.parametrize(("n", "normal"), [(30, False), (20_000, True)])
def test_only_a_large_sample_has_a_normal_posterior(n, normal):
    rng = np.random.default_rng(0)
    y, X = rng.exponential(size=n), np.c_[np.ones(n), rng.normal(size=n)]
    with pm.Model() as model:
        pr.RETEL("fit", pr.moments.linear(y, X, pm.Normal("beta", 0, 100, shape=2)), calibrate=True)
    geometry = find_geometry(density := Density(model))
    assert (
        Whitening.around(density, geometry.mode, geometry).departure(density, rng) < 0.05
    ) == normal


def test_a_regressions_stepped_residual_is_found():
    rng = np.random.default_rng(0)
    y, X = rng.normal(size=200), np.c_[np.ones(200), rng.normal(size=200)]
    held = pr.auxiliary.Normal(pilot=X * ((y < 0) - 0.5)[:, None])
    with pm.Model() as model:
        below = pm.math.dot(X, pm.Normal("beta", shape=2)) > y
        pr.RETEL("fit", X * (below - 0.5)[:, None], auxiliary=held)
    found = kinds(model, as_idata(beta=rng.normal(0, 0.1, (50, 2))))
    assert "columns 0, 1" in found["zero gradient"]


ONE_CHAIN = {"tune": 100, "chains": 1, "progressbar": False, "random_seed": 0}


@pytest.mark.filterwarnings("ignore::pymc_retel.DiagnosticWarning")
def test_the_result_has_the_users_labels_priors_and_log_density():
    z, u, e, w = np.random.default_rng(0).normal(size=(4, 100))
    X, Z = np.c_[z**0, z / 3 + u, w], np.c_[z**0, z, w]
    days = list(pd.date_range("2020-01-01", periods=3).date)
    with pm.Model(coords={"day": days}) as model:
        beta = pm.Normal("beta", 0, 2, dims="day")
        pr.RETEL("fit", pr.moments.instrumental(2 * u + e, X, Z, beta), calibrate=True)
        idata = pr.sample(50, idata_kwargs={"log_prior": True}, **ONE_CHAIN)
    draws = idata.posterior["beta"].sel(day=days).values[0]
    priors = stats.norm.logpdf(draws, 0, 2)
    np.testing.assert_allclose(idata["log_prior"]["beta"][0], priors)
    at = interpret([beta], model.potentials)
    right = priors.sum(axis=1) + [at(x)[0] for x in draws]
    np.testing.assert_allclose(idata.sample_stats["lp"][0], right, atol=1e-5)


@pytest.mark.parametrize(
    ("lengths", "chains", "draws"), [([90, 5], [0], 90), ([90, 60, 0], [0, 1], 60)]
)
def test_an_interruption_keeps_the_most_draws(lengths, chains, draws):
    kept = samplers._most_draws(np.array(lengths))
    assert (kept["chain"].tolist(), kept["draw"].stop) == (chains, draws)


@pytest.mark.parametrize("converted", [False, True])
def test_an_interruption_after_the_last_draw_is_passed_on(converted, monkeypatch):
    start = nutpie.sample

    def interrupted_late(*args, **options):
        running = start(*args, **options)
        found = running.wait()
        running.wait = Mock(side_effect=KeyboardInterrupt)
        if not converted:
            running.abort = lambda: found
        return running

    monkeypatch.setattr(nutpie, "sample", interrupted_late)
    with pytest.raises(KeyboardInterrupt):
        pr.Model("y ~ 1", {"y": Y}).fit(**BRIEF)


def test_an_interruption_while_drawing_returns_the_draws_so_far(monkeypatch):
    start = nutpie.sample
    keep = samplers._keeper()
    kept = threading.Semaphore(0)

    def keep_and_count(z):
        kept.release()
        return keep(z)

    def interrupt():
        assert all(kept.acquire(timeout=60) for _ in range(BRIEF["tune"] + 60))
        raise KeyboardInterrupt

    def interrupted_early(*args, **options):
        running = start(*args, **options)
        running.wait = interrupt
        return running

    monkeypatch.setattr(nutpie, "sample", interrupted_early)
    monkeypatch.setattr(samplers, "_keeper", lambda: keep_and_count)
    with warnings.catch_warnings(action="ignore", category=pr.DiagnosticWarning):
        idata = pr.Model("y ~ 1", {"y": Y}).fit(**BRIEF | {"draws": 10**6})
    assert 50 < idata.posterior.sizes["draw"] < 10**6
    assert np.isfinite(idata.posterior["beta"]).all()


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize("kind", ["derived", "observed"])
def test_a_node_follows_an_intervention_on_its_data(kind, calibrate):
    old, new = np.random.default_rng(0).normal([[0], [20]], [[1], [10]], (2, 100))

    def build(values):
        with pm.Model() as model:
            if kind == "observed":
                y = pm.Normal("y", observed=values)
            else:
                y = pm.Deterministic("y", 2 * pm.Data("half", values / 2))
            pr.RETEL("fit", y - pm.Normal("mean", 0, 100), calibrate=calibrate)
        return model

    def fall(model):
        density = Density(model)
        return density(np.array([22.0])) - density(np.array([20.0]))

    assert fall(pm.do(build(old), {"y": new})) == pytest.approx(fall(build(new)))


def test_groups_of_one_row_can_be_sampled_and_cannot_learn_their_variance():
    y, rows = np.random.default_rng(0).normal(size=8), np.arange(8)
    with pm.Model():
        level = pm.Normal("level", shape=8)
        pr.RETEL("fit", y - level, groups=rows, auxiliary=pr.auxiliary.Normal(cov=0.01))
        with pytest.warns(pr.DiagnosticWarning, match="auxiliary part carries"):
            draws = pr.sample(300, compute_convergence_checks=False, **ONE_CHAIN).posterior["level"]
        np.testing.assert_allclose(draws.mean(["chain", "draw"]), y, atol=0.1)
        random = pr.auxiliary.Normal(cov=pm.HalfNormal("variance"))
        with pytest.warns(pr.DiagnosticWarning, match="random `cov`"):
            pr.RETEL("other", y - level, groups=rows, auxiliary=random)
