"""Formulas, tables, priors and predictions."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from modes import PYTHON
from pytensor.link.basic import PerformLinker
from scipy import stats

import pymc_retel as pr

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(90, 3)), columns=["x", "z", "e"]).assign(
    site=rng.choice(list("abcdef"), 90),
    hours=rng.uniform(1, 3, 90),
    y=lambda d: 1 + 2 * d.x + d.e + (d.site < "d"),
    events=lambda d: rng.poisson(d.hours * np.exp(d.x / 2)),
    share=lambda d: rng.binomial(4, stats.norm.cdf(d.x)) / 4,
    cost=lambda d: np.exp(d.x / 2) * rng.gamma(2, size=90),
)
QUIET = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
links = sm.families.links


@pytest.mark.parametrize(
    ("formula", "options", "family"),
    [
        ("y ~ x * C(site)", {}, sm.families.Gaussian()),
        ("share ~ x", {"family": "binomial"}, sm.families.Binomial()),
        (
            "share ~ x",
            {"family": "binomial", "link": "probit"},
            sm.families.Binomial(links.Probit()),
        ),
        ("cost ~ x + I(x**2)", {"family": "gamma"}, sm.families.Gamma(links.Log())),
    ],
)
def test_families_match_statsmodels(formula, options, family):
    right = smf.glm(formula, DATA, family=family).fit(tol=1e-13).params
    found = pr.Model(formula, DATA, **options).estimate().params
    np.testing.assert_allclose(np.sort(found), np.sort(right), rtol=1e-6)


def test_an_offset():
    right = smf.glm("events ~ x", DATA, family=sm.families.Poisson(), exposure=DATA.hours).fit()
    found = pr.Model("events ~ x + offset(log(hours))", DATA, "poisson").estimate()
    np.testing.assert_allclose(found.params, right.params, rtol=1e-7)


def test_splines_and_awkward_names():
    data = DATA.rename(columns={"x": "âge en années", "y": "net pay"})
    found = pr.Model("`net pay` ~ z + bs(`âge en années`, df=4)", data).estimate()
    assert found.table.estimate["z"] == pytest.approx(
        smf.ols("y ~ z + bs(x, df=4)", DATA).fit().params["z"]
    )


def test_a_dot_stands_for_the_other_columns():
    model = pr.Model(
        "I(2 * y) ~ . - e", DATA[["x", "y", "e", "site", "z"]], design=pr.design.Clusters("site")
    )
    assert model.terms == ["Intercept", "x", "z"]


def test_absorbing_equals_dummies():
    absorbed = pr.Model("y ~ x", DATA, absorb="site").estimate()
    right = smf.ols("y ~ x + C(site)", DATA).fit(cov_type="HC2")
    np.testing.assert_allclose(absorbed.table.loc["x"], [right.params["x"], right.bse["x"]])


def test_the_first_stage_and_weak_instruments():
    with pytest.warns(pr.DiagnosticWarning, match="instruments for 'x' are weak"):
        model = pr.Model("y ~ [x ~ z]", DATA)
    assert model.first_stage["x"] == pytest.approx(
        smf.ols("x ~ z", DATA).fit(cov_type="HC0").tvalues["z"] ** 2
    )


@pytest.mark.parametrize(
    ("response", "options"),
    [("y", {}), ("y", {"quantile": 0.7}), ("events", {"family": "poisson"})],
)
@pytest.mark.parametrize(
    ("change", "unit", "shift"),
    [
        (DATA.assign(x=1e6 * DATA.x), 1e6, 0),
        (DATA.assign(x=DATA.x + 2000), 1, 2000),
        (DATA.sample(frac=1, random_state=0), 1, 0),
        (pl.from_pandas(DATA), 1, 0),
    ],
    ids=["units", "origin", "order", "polars"],
)
def test_inference_is_invariant(response, options, change, unit, shift):
    first, second = (pr.Model(f"{response} ~ x + z", data, **options) for data in (DATA, change))
    beta = first.estimate().params + np.array([[0.1, -0.2, 0.1], [-0.3, 0.3, 0], [2, 2, 2]])
    moved = beta / [1, unit, 1] - np.outer(beta[:, 1], [shift, 0, 0])
    np.testing.assert_allclose(second.log_likelihood(moved), first.log_likelihood(beta), rtol=1e-5)
    first, second = first._analysis.fixed, second._analysis.fixed
    np.testing.assert_allclose(second.prior_sds, first.prior_sds)
    np.testing.assert_allclose(
        second.covariates.coefficients(moved), first.covariates.coefficients(beta), atol=1e-9
    )


@pytest.mark.parametrize("table", [pd.DataFrame, lambda d: pl.from_pandas(d, nan_to_null=False)])
def test_one_mask_drops_incomplete_rows(table):
    holes = DATA.assign(
        y=DATA.y.mask(DATA.index == 0),
        x=DATA.x.mask(DATA.index == 1),
        site=DATA.site.mask(DATA.index == 2),
        e=np.nan,
    )
    found, right = (
        pr.Model("y ~ x", data, design=pr.design.Clusters("site"))
        for data in (table(holes), DATA[3:])
    )
    assert "87 used, 3 dropped" in repr(found)
    np.testing.assert_allclose(found.estimate().table, right.estimate().table)


def test_collinear_terms_are_named_and_dropped():
    with pytest.warns(pr.DiagnosticWarning, match="Dropped twice"):
        model = pr.Model("y ~ x + twice", DATA.assign(twice=2 * DATA.x + 1))
    assert model.terms == ["Intercept", "x"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ huors", {}, "hours"),
        ("site ~ x", {}, "response"),
        ("y ~ x", {"family": "poisson"}, "not be negative"),
        ("events ~ x", {"family": "binomial"}, "between 0 and 1"),
        ("y ~ [x + hours ~ z]", {}, "Too few instruments"),
        ("I(1 * (x > 0)) ~ x", {"family": "binomial"}, "separat"),
        ("y ~ C(e)", {}, "more rows than terms"),
        ("y ~ x", {"quantile": 90}, "between 0 and 1"),
        ("y ~ x", {"priors": {"xx": pm.Normal.dist()}}, "Did you mean 'x'"),
    ],
)
def test_errors_name_the_cause(formula, options, message):
    with pytest.raises(ValueError, match=message):
        pr.Model(formula, DATA, **options)


def test_estimates_and_log_likelihoods_compile_nothing(monkeypatch):
    function = pytensor.function

    def interpreted(inputs, outputs, mode, **options):
        assert isinstance(mode.linker, PerformLinker)
        return function(inputs, outputs, mode, **options)

    monkeypatch.setattr(pytensor, "function", interpreted)
    model = pr.Model("share ~ x", DATA, "binomial")
    assert model.log_likelihood(model.estimate().params) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {}),
        ("y ~ x", {"quantile": 0.8}),
        ("y ~ x", {"likelihood": pr.AEL}),
        ("share ~ x", {"family": "binomial", "design": pr.design.Clusters("site")}),
        ("y ~ x + (1 | site)", {}),
    ],
)
def test_log_likelihood_is_what_the_nodes_add(formula, options):
    model = pr.Model(formula, DATA, **options)
    graph = model.pymc_model
    outputs = [sum(x.sum() for x in graph.potentials), *graph.deterministics]
    for seed in range(3):  # draws from the prior lie far out too
        total, *values = pm.draw(outputs, random_seed=seed, mode=PYTHON)
        assert model.log_likelihood(*values) == pytest.approx(total, rel=1e-8)


def test_fit_summary_and_predict():
    priors = {"z": pm.Normal.dist(0.5, 0.001), "1|site": pm.HalfNormal.dist(1)}
    model = pr.Model("y ~ x + z + (1 | site)", DATA, priors=priors)
    with model.pymc_model as graph:
        pm.Deterministic("double", 2 * graph["beta"], dims="term")
    idata = model.fit(500, **QUIET)
    table, beta = model.summary(idata), idata.posterior["beta"]
    assert table["median"]["z"] == pytest.approx(0.5, abs=0.001)
    assert table["median"]["x"] == pytest.approx(2, abs=0.4)
    np.testing.assert_allclose(idata.posterior["double"], 2 * beta)

    means = model.predict(idata, pd.DataFrame({"x": 1.0, "z": 0.0, "site": ["b", "new"]}))
    fixed = beta.sel(term="Intercept") + beta.sel(term="x")
    np.testing.assert_allclose(means[..., 0], fixed + idata.posterior["1|site"].sel(site="b"))
    assert ((means[..., 1] - fixed) / idata.posterior["1|site_sigma"]).std() == pytest.approx(
        1, abs=0.1
    )


def test_predictions_are_on_the_responses_scale_and_refuse_new_levels():
    model = pr.Model("events ~ x + C(site) + offset(log(hours))", DATA, "poisson")
    beta = xr.DataArray(model.estimate().params, {"term": model.terms}).expand_dims(
        chain=[0], draw=[0]
    )
    idata = SimpleNamespace(posterior=xr.Dataset({"beta": beta}))
    right = smf.glm(
        "events ~ x + C(site)", DATA, family=sm.families.Poisson(), exposure=DATA.hours
    ).fit()
    np.testing.assert_allclose(model.predict(idata, DATA[5:8])[0, 0], right.mu[5:8], rtol=1e-6)
    with pytest.raises(ValueError, match="elsewhere"):
        model.predict(idata, DATA.assign(site="elsewhere"))
