"""`pr.robustify` finds each likelihood's mean, and drops what only the likelihood used."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.formula.api as smf

import pymc_retel as pr
from pymc_retel.data.graphs import interpret
from pymc_retel.posterior.nodes import refreshed

rng = np.random.default_rng(0)
x = rng.normal(size=100)
counts = rng.poisson(np.exp(1 + x / 2)).clip(max=9)
# Each likelihood as a function of η and a scale, its response, and what `Observed` takes instead.
LIKELIHOODS = {
    "Normal": (lambda eta, s: {"mu": eta, "sigma": s}, counts, "gaussian"),
    "StudentT": (lambda eta, s: {"nu": 1 + s, "mu": eta, "sigma": s}, counts, "gaussian"),
    "Bernoulli": (lambda eta, s: {"logit_p": eta}, 1 * (counts > 2), "binomial"),
    "Binomial": (lambda eta, s: {"n": 9, "p": pt.sigmoid(eta)}, counts, "binomial"),
    "Poisson": (lambda eta, s: {"mu": pt.exp(eta)}, counts, "poisson"),
    "NegativeBinomial": (lambda eta, s: {"mu": pt.exp(eta), "alpha": s}, counts, "poisson"),
    "Gamma": (lambda eta, s: {"alpha": s, "beta": s / pt.exp(eta)}, counts + 1.0, "gamma"),
}
INVERSE = {"gaussian": lambda eta: eta, "binomial": pt.sigmoid}


def value_of(model):
    return interpret([model["b"]], refreshed(model).potentials)(np.array([0.5, 0.4]))[0]


def predictor():
    b = pm.Normal("b", 0, 10, shape=2, initval=np.array([0.1, 0.2]))
    return b[0] + b[1] * x


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_each_likelihood_becomes_the_node_of_its_mean(name):
    parameters, y, family = LIKELIHOODS[name]
    with pm.Model(coords={"row": range(100)}) as model:
        scale = None if name in ("Bernoulli", "Binomial", "Poisson") else pm.HalfNormal("scale")
        getattr(pm, name)("y", **parameters(predictor(), scale), observed=y, dims="row")
    with pm.Model() as right:
        mean, trials = INVERSE.get(family, pt.exp)(predictor()), 9 if name == "Binomial" else None
        pr.Observed("y", mean, observed=y, family=family, trials=trials)
    before = dict(model.named_vars)
    robust = pr.robustify(model)
    assert dict(model.named_vars) == before
    assert list(robust.named_vars) == ["b", "y"]
    assert robust.named_vars_to_dims["y"] == ("row",)
    assert value_of(robust) == pytest.approx(value_of(right))


def test_what_hangs_on_a_dropped_scale_goes_with_it_and_other_likelihoods_are_named():
    with pm.Model() as model:
        mean, sd = predictor(), pm.HalfFlat("sd")
        pm.Potential("prior_of_sd", -pt.log(sd))
        pm.Deterministic("variance", sd**2)
        pm.Normal("y", mean, sd, observed=counts)
        pm.Normal("study", model["b"][1], np.ones(9), observed=x[:9])
        pm.Laplace("other", mean, 1, observed=counts)
    with pytest.warns(pr.DiagnosticWarning) as caught:
        robust = pr.robustify(model)
    assert {str(each.message).split("'")[1] for each in caught} == {"study", "other"}
    assert set(robust.named_vars) == {"b", "y", "study", "other"}


def test_a_model_with_nothing_to_replace_is_refused():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfNormal("sd"), observed=x)
    with pytest.raises(ValueError, match="'y' is kept, because its mean has no free variable"):
        pr.robustify(model)


@pytest.mark.parametrize("name", ["Normal", "Binomial", "Poisson"])
def test_a_response_with_gaps_keeps_its_name_and_its_rows(name):
    parameters, y, family = LIKELIHOODS[name]
    y, design = np.where(np.arange(100) % 7, y, np.nan), pr.design.Clusters(np.arange(100) // 4)
    with pm.Model() as model, pytest.warns((pm.exceptions.ImputationWarning, RuntimeWarning)):
        getattr(pm, name)("y", **parameters(predictor(), pm.HalfNormal("scale")), observed=y)
    with pm.Model() as right:
        mean, trials = INVERSE.get(family, pt.exp)(predictor()), 9 if name == "Binomial" else None
        pr.Observed("y", mean, observed=y, family=family, trials=trials, design=design)
    robust = pr.robustify(model, design=design)
    assert set(robust.named_vars) - {"scale"} == {"b", "y"}
    assert value_of(robust) == pytest.approx(value_of(right), rel=1e-4)


@pytest.mark.slow
def test_a_bambi_model_keeps_the_intercept_that_bambi_reports():
    bambi = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": counts, "year": 2000 + x, "arm": pd.Categorical([*"abcd"] * 25)})
    model = bambi.Model("y ~ year + arm", data)
    model.build()
    idata = pr.sample(
        model=pr.robustify(model), chains=2, cores=1, random_seed=0, progressbar=False
    )
    model.predict(idata)
    right = smf.ols("y ~ year + arm", data).fit().fittedvalues
    np.testing.assert_allclose(idata.posterior["mu"].mean(["chain", "draw"]), right, atol=0.1)
