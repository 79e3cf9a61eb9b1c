"""A formula's fit compiles nothing, and samples the posterior of its PyMC model."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from modes import PYTHON

import pymc_retel as pr
from pymc_retel.data.graphs import interpret
from pymc_retel.posterior.density import Density
from pymc_retel.posterior.nodes import find_nodes
from pymc_retel.posterior.samplers import TapedModel
from pymc_retel.posterior.whitening import Whitening
from pymc_retel.tape.tape import Runner

RNG = np.random.default_rng(0)
ROWS = np.arange(120)
DATA = pd.DataFrame({"g": ROWS // 10, "h": ROWS % 5, "z": RNG.normal(size=120), "w": 1 + ROWS % 3})
DATA["x"] = DATA.z + RNG.normal(size=120)
DATA["y"] = DATA.x + RNG.normal(size=12)[DATA.g] + RNG.exponential(size=120)
DATA["yes"] = 1 * (DATA.y + RNG.logistic(size=120) > 1)
DATA["count"] = RNG.poisson(np.exp(DATA.y / 3))
DATA["cost"] = RNG.gamma(2, np.exp(DATA.y / 3))
QUICK = {"draws": 60, "chains": 2, "random_seed": 0, "progressbar": False}

MODELS = {
    "linear": ("y ~ x", {}),
    "logit": ("yes ~ x", {"family": "binomial"}),
    "probit": ("yes ~ x", {"family": "probit"}),
    "poisson": ("count ~ x + offset(log(w))", {"family": "poisson"}),
    "gamma": ("cost ~ x", {"family": "gamma"}),
    "quantile": ("y ~ x", {"quantile": 0.7}),
    "instruments": ("y ~ [x ~ z + I(z**3)]", {}),
    "absorbed": ("y ~ x", {"absorb": "g", "design": pr.design.Clusters("g")}),
    "survey": ("y ~ x", {"design": pr.design.Survey("w", "g", "h")}),
    "replicates": (
        "y ~ x",
        {
            "design": pr.design.Replicates(
                "w", DATA[["w"]].values * RNG.gamma(9, 1 / 9, (120, 20)), 1
            )
        },
    ),
    "series": ("y ~ x", {"design": pr.design.TimeSeries(4)}),
    "uncalibrated series": ("y ~ x", {"design": pr.design.TimeSeries(4), "calibrate": False}),
    "AETEL": ("y ~ x", {"likelihood": pr.AETEL}),
    "priors": (
        "y ~ x + z",
        {
            "priors": {
                "Intercept": pm.Uniform.dist(-5, 5),
                "x": pm.Gamma.dist(2, 1),
                "z": pm.StudentT.dist(3, sigma=2),
            }
        },
    ),
    "pooled": ("y ~ x + (1 | g)", {"priors": {"1|g_sigma": pm.Exponential.dist(1)}}),
    "pooled with tau": ("y ~ x + (1 | g)", {"tau": 3}),
    "slopes": ("count ~ x + (x | g)", {"family": "poisson"}),
    "crossed": ("yes ~ x + (1 | g) + (1 | h)", {"family": "probit"}),
}


def build(name):
    formula, options = MODELS[name]
    return pr.Model(formula, DATA, **options)


@pytest.mark.filterwarnings("ignore:.*(goes flat|are skewed)")  # of the options that are no default
@pytest.mark.parametrize("name", MODELS)
def test_the_tape_has_the_pymc_models_value_and_gradient(name):
    model = build(name).pymc_model
    density = Density(model)
    size = len(density.start)
    taped = TapedModel.of(density, Whitening.around(density, np.zeros(size), None), ["beta"])
    right = interpret(model.value_vars, [model.logp(), model.dlogp()])
    runner = Runner(taped.logp)
    for x in density.start + np.random.default_rng(0).normal(0, 0.3, (3, size)):
        value, gradient = right(*density.packing.split(x))
        found = runner.value_and_gradient(x)
        assert np.isfinite(value)
        assert found[0] == pytest.approx(value, rel=1e-9)
        np.testing.assert_allclose(found[1], gradient, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", ["logit", "survey", "priors", "pooled", "slopes"])
def test_a_fit_compiles_nothing_and_records_the_models_own_values(name, monkeypatch):
    monkeypatch.delattr(pm, "sample")
    model = build(name)
    idata = model.fit(**QUICK | {"draws": 400})
    inner = model.pymc_model
    assert set(idata.posterior.data_vars) == {x.name for x in inner.unobserved_RVs}

    derived = [*inner.deterministics, *(node.potential for node in find_nodes(inner))]
    last = idata.posterior.isel(chain=1, draw=-1)
    values = interpret(inner.free_RVs, derived)(*(last[x.name].values for x in inner.free_RVs))
    for variable, right in zip(derived, values, strict=True):
        found = idata["posterior" if variable in inner.deterministics else "log_likelihood"]
        np.testing.assert_allclose(found[variable.name][1, -1], right, rtol=1e-8, atol=1e-10)


@pytest.fixture(scope="module")
def linear():
    return build("linear")


def test_the_result_has_all_that_pymcs_own_sampler_gives(linear, tmp_path):
    arguments = QUICK | {"discard_tuned_samples": False, "tune": 70, "cores": 1}
    ours = linear.fit(**arguments)
    theirs = linear.fit(**arguments, nuts_sampler="pymc", compile_kwargs={"mode": PYTHON})
    assert type(ours) is type(theirs)
    for group in theirs:
        for name, right in theirs[group].data_vars.items():
            assert ours[group][name].sizes == right.sizes
    statistics = ours.sample_stats
    assert (2.0 ** statistics["tree_depth"] <= statistics["n_steps"] + 1).all()
    assert (statistics["perf_counter_diff"] > 0).all()
    assert ours.posterior.attrs["tuning_steps"] == 70

    ours.to_netcdf(tmp_path / "fit.nc")
    opened = az.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(opened.sample_stats["lp"], statistics["lp"])


def test_the_seed_decides_the_draws_and_the_cores_do_not(linear):
    one, two, other = (
        linear.fit(**QUICK | changes).posterior["beta"].values
        for changes in ({"cores": 1}, {"cores": 2}, {"random_seed": 1})
    )
    np.testing.assert_array_equal(one, two)
    assert not np.isin(one, other).any()
    assert not np.isin(one[0], one[1]).any()


def test_the_options_of_nuts_are_obeyed(linear):
    usual = linear.fit(**QUICK).sample_stats
    careful = linear.fit(**QUICK, target_accept=0.995).sample_stats
    assert careful["step_size"].mean() < 0.7 * usual["step_size"].mean()
    with pytest.warns(pr.DiagnosticWarning):  # of the depth, and perhaps of few effective draws
        short = linear.fit(**QUICK | {"chains": 1}, nuts={"max_treedepth": 1}).sample_stats
    assert short["n_steps"].max() == 1 < usual["n_steps"].max()
    with pytest.raises(ValueError, match="between 0 and 1"):
        linear.fit(**QUICK, target_accept=95)


@pytest.mark.parametrize(
    "arguments",
    [{"nuts_sampler": "pymc"}, {"init": "adapt_full"}, {"nuts": {"step_scale": 1}}, {"typo": 1}],
)
def test_other_arguments_reach_pymc(linear, arguments, monkeypatch):
    def refuse(*args, **kwargs):
        assert arguments.items() <= kwargs.items()
        raise InterruptedError

    monkeypatch.setattr(pm, "sample", refuse)
    with pytest.raises(InterruptedError):
        linear.fit(**QUICK, **arguments)


@pytest.mark.parametrize(
    "arguments", [{"step_scale": 1}, {"nuts": {"Emax": 500}}, {"keep_warning_stat": True}]
)
def test_options_of_pymcs_own_nuts_choose_it(linear, arguments, monkeypatch):
    def refuse(*args, nuts_sampler, **kwargs):
        raise InterruptedError(nuts_sampler)

    monkeypatch.setattr(pm, "sample", refuse)
    with pytest.raises(InterruptedError, match="pymc"):
        linear.fit(**QUICK, **arguments)


def test_an_extended_model_is_the_one_that_is_sampled():
    model = build("linear")
    with model.pymc_model as inner:
        pm.Deterministic("double", 2 * inner["beta"][1])
        pm.Normal("extra", 7, 0.01)
    posterior = model.fit(**QUICK | {"draws": 300}).posterior
    np.testing.assert_allclose(posterior["double"], 2 * posterior["beta"][..., 1])
    assert posterior["extra"].mean() == pytest.approx(7, abs=0.005)


@pytest.mark.parametrize("name", ["logit", "absorbed", "survey", "series"])
def test_log_likelihood_and_estimate_never_form_the_moments(name, monkeypatch):
    model = build(name)
    estimate = model.estimate()
    criterion, point = estimate._criterion, estimate._best + 0.1
    right = criterion.at(criterion.conditions.observations(criterion.conditions(point))).item()

    monkeypatch.delattr(type(criterion), "at")
    assert criterion(point) == pytest.approx(right, rel=1e-9)
    beta = estimate.params + 0.05
    inner = model.pymc_model
    scaled = model._analysis.fixed.covariates.coefficients(beta)
    (node,) = interpret(inner.free_RVs, inner.potentials)(scaled)
    assert model.log_likelihood(beta) == pytest.approx(node, rel=1e-9)
