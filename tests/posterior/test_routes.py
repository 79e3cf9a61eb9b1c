"""Every way to sample gives what `pm.sample` would, and says which way it was."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from modes import PYTHON
from scipy.signal import lfilter
from scipy.special import expit
from traces import as_idata

import pymc_retel as pr
from pymc_retel.posterior import sampling
from pymc_retel.posterior.density import Density
from pymc_retel.posterior.findings import convergence_findings
from pymc_retel.posterior.sampling import _prepare
from pymc_retel.tape.tape import Runner

rng = np.random.default_rng(0)
Y = rng.normal(size=(600, 3))
QUIET = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
INTERPRETED = {"nuts_sampler": "pymc", "compile_kwargs": {"mode": PYTHON}}
ROUTES = {
    "tape": ({}, ("whitened", "tape", "NUTS")),
    "split HMC": ({}, ("whitened", "tape", "split HMC")),
    "whitened": (INTERPRETED, ("whitened", "compiled", "pm.sample")),
    "own": (
        INTERPRETED | {"callback": lambda **_: 0},
        ("the model's own", "compiled", "pm.sample"),
    ),
    "nutpie": ({"tape": False, "nuts_sampler": "nutpie"}, ("whitened", "compiled", "pm.sample")),
}
COMPILED = "own", "nutpie"


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"age, sex": list("abc")}) as model:
        theta = pm.Normal("theta", dims="age, sex")
        pr.RETEL("fit", Y - theta, calibrate=True)
        pm.Deterministic("positive", theta > 0, dims="age, sex")
        pm.Deterministic("count", (theta > 0).sum())
    return model


@pytest.fixture(scope="module")
def by_pymc(model):
    return pm.sample(20, tune=20, model=model, **QUIET, **INTERPRETED)


@pytest.mark.parametrize(
    "route", [pytest.param(x, marks=[pytest.mark.slow] * (x in COMPILED)) for x in ROUTES]
)
def test_every_route_gives_the_same_output(route, model, by_pymc, monkeypatch, tmp_path):
    arguments, choices = ROUTES[route]
    if route == "split HMC":
        monkeypatch.setattr(sampling, "_SPLIT_HMC_ENTRIES", 1000)
    idata = pr.sample(100, tune=80, model=model, **QUIET, **arguments)
    assert type(idata) is type(by_pymc)
    assert set(idata.posterior.data_vars) == set(by_pymc.posterior.data_vars)
    for name, right in by_pymc.posterior.data_vars.items():
        assert (idata.posterior[name].dims, idata.posterior[name].dtype) == (
            right.dims,
            right.dtype,
        )
    assert idata.posterior["age, sex"].values.tolist() == list("abc")
    assert {*by_pymc.sample_stats.data_vars, "logp", "depth"} <= set(idata.sample_stats.data_vars)
    for group in "posterior", "sample_stats":
        assert {"sampling_time", "created_at", "inference_library"} <= set(idata[group].attrs)
        assert idata[group].attrs["tuning_steps"] == 80
    np.testing.assert_allclose(
        idata.posterior["theta"].mean(["chain", "draw"]), Y.mean(0), atol=0.015
    )

    idata.to_netcdf(tmp_path / "fit.nc")
    found = pr.Plan.of(az.from_netcdf(tmp_path / "fit.nc"))
    assert (found.coordinates.value, found.density.value, found.sampler.value) == choices


def test_other_draws_have_no_plan(by_pymc):
    with pytest.raises(ValueError, match="has no plan"):
        pr.Plan.of(by_pymc)


def two_modes():
    with pm.Model() as model:
        pr.RETEL("fit", 1 + Y[:, 0] - pm.Normal("theta") ** 2, calibrate=True)
    return model


@pytest.mark.filterwarnings("ignore::pymc_retel.DiagnosticWarning")
def test_each_chain_starts_where_it_is_told():
    starts = [{"theta": -1.0}, {"theta": 1.0}]
    options = QUIET | {"compile_kwargs": {"mode": PYTHON}}
    draws = pr.sample(30, tune=30, model=two_modes(), initvals=starts, **options).posterior
    np.testing.assert_allclose(draws["theta"].mean("draw"), [-1, 1], atol=0.1)


def test_a_second_mode_is_reported_unless_the_prior_rules_it_out():
    with pytest.warns(pr.DiagnosticWarning, match="second mode.*theta = -0.9"):
        pr.sample(300, model=two_modes(), initvals={"theta": 1}, **QUIET)
    with pm.Model():
        pr.RETEL("fit", 1 + Y[:, 0] - pm.Normal("theta", 1, 0.3) ** 2, calibrate=True)
        pr.sample(300, **QUIET)


@pytest.mark.parametrize(
    "link",
    [
        lambda eta: pt.exp(eta) / (1 + pt.exp(eta)),
        lambda eta: pt.exp(eta) * (1 / (pt.exp(eta) + 1)),
        lambda eta: pt.exp(eta - pt.log(1 + pt.exp(eta))),
    ],
)
def test_the_tape_is_finite_where_the_compiled_graph_is(link):
    x = np.r_[900, Y[:99, 0]]
    yes = 1.0 * (np.random.default_rng(1).random(100) < expit(x))

    def value_and_gradient(link):
        with pm.Model() as model:
            chance = pm.Deterministic("chance", link(pm.Normal("b", 0, 5) * x))
            pr.ETEL("fit", x * (yes - chance))
        task = _prepare(model, 10, {}, None)
        z = task.whitening.inverse(np.array([1.2]))
        assert Runner(task.taped.variables)(z)[1][0] == 1
        return Runner(task.taped.logp).value_and_gradient(z)

    np.testing.assert_allclose(
        *(np.hstack(value_and_gradient(x)) for x in (link, pt.sigmoid)), 1e-4
    )


def test_a_stale_calibration_stops_any_gradient():
    with pm.Model() as model:
        pr.RETEL("fit", pm.Data("y", Y[:, 0]) - pm.Normal("mu"), calibrate=True)
        pm.set_data({"y": Y[:, 1]})
    with pytest.raises(ValueError, match="calibrates again"):
        model.dlogp()
    assert np.isfinite(Density(model)(np.zeros(1)))


def findings_for(draws):
    with pm.Model() as model:
        pm.LogNormal("scales", shape=draws.shape[-1])
    idata = as_idata(chains=2, scales=draws.reshape(2000, -1))
    return list(convergence_findings(idata, model, ours=True))


@pytest.mark.parametrize("fault", ["place", "spread", "drift", "slow", None])
def test_one_bad_entry_among_many_heavy_tailed_ones_is_found(fault):
    logs = np.random.default_rng(0).normal(size=(2, 1000, 700))
    if fault == "place":
        logs[0, :, 555] += 0.6
    elif fault == "spread":
        logs[0, :, 555] /= 2
    elif fault == "drift":
        logs[:, :, 555] += np.linspace(0, 1.5, 1000)
    elif fault == "slow":
        logs[:, :, 555] = lfilter([0.5], [1, -0.87], logs[:, :, 555])
    found = findings_for(np.exp(3 * logs))
    kinds = {None: [], "slow": ["effective draws"]}.get(fault, ["convergence"])
    assert [x.kind for x in found] == kinds
    assert all("scales[555]" in x.message for x in found)


def test_the_largest_tree_depth_is_reported(model):
    with warnings.catch_warnings(record=True, action="always") as seen:
        pr.sample(100, model=model, max_treedepth=1, **QUIET)
    assert any("largest tree depth" in str(x.message) for x in seen)


def test_pymc_samples_if_nutpie_no_longer_takes_a_function(model, monkeypatch):
    monkeypatch.delattr("nutpie.compiled_pyfunc.from_pyfunc")
    plan = sampling.make_plan(_prepare(model, 10, {}, None))
    assert (plan.density.value, plan.sampler.value) == ("compiled", "pm.sample")
