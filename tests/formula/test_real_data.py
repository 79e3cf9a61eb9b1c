"""One call on raw data gives what R, statsmodels and linearmodels give."""

import os
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from real import ANALYSES, WAGEPAN, load

import pymc_retel as pr

QUIET = {"chains": 4, "cores": 1, "random_seed": 0, "progressbar": False}


def model_for(name, **options):
    analysis = ANALYSES[name]
    return pr.Model(analysis.formula, load(analysis.data), **analysis.options | options)


def curvature_error(model, term):
    """The standard error that the log likelihood's second differences imply."""
    fit = model.estimate()
    steps = 0.02 * np.linalg.cholesky(fit.cov).T
    sums, gaps = steps[:, None] + steps, steps[:, None] - steps
    up, down, left, right = (
        model.log_likelihood(fit.params + x) for x in (sums, -sums, gaps, -gaps)
    )
    cov = steps.T @ np.linalg.inv((left + right - up - down) / 4) @ steps
    return np.sqrt(np.diag(cov))[model.terms.index(term)]


@pytest.mark.parametrize("name", ["hprice1", "401ksubs", "crime1", "probit", "card"])
def test_estimates(name):
    analysis = ANALYSES[name]
    estimate, error = model_for(name, likelihood=pr.EL).estimate().table.loc[analysis.term]
    assert estimate == pytest.approx(analysis.estimate, abs=1e-6)
    right = {"hprice1": 0.001223}.get(name, analysis.error)  # HC0
    assert error == pytest.approx(right, abs=5e-4 if name == "probit" else 1e-6)


def test_calibrated_errors_are_hc2():
    errors = model_for("hprice1").estimate().table["std. error"]
    np.testing.assert_allclose(errors[["lotsize", "sqrft"]], [0.002874, 0.022564], atol=1e-6)


def test_over_identified_instruments():
    model = model_for("mroz", likelihood=pr.EL)
    assert (model.n_rows, model.n_dropped) == (428, 325)
    assert model.estimate().table.estimate["educ"] == pytest.approx(0.059982, abs=1e-6)
    assert model.estimate().test_moments()[:2] == (pytest.approx(0.443003, abs=1e-6), 1)
    assert "Over-identification test" in repr(model.estimate())
    tilted = model_for("mroz", likelihood=pr.ETEL).estimate()
    assert tilted.table.estimate["educ"] == pytest.approx(0.059973, abs=1e-6)


def test_el_intervals_and_linear_hypotheses():
    fit = pr.Model("lwage ~ educ + exper + expersq", load("mroz"), likelihood=pr.EL).estimate()
    np.testing.assert_allclose(fit.interval("educ"), [0.080764, 0.133125], atol=1e-6)
    assert fit.test("educ = exper").statistic == pytest.approx(8.7464, abs=1e-4)
    low, _ = fit.interval("educ - exper")
    assert fit.test([low], combinations=[[0, 1, -1, 0]]).pvalue == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("q", "slope", "error"),
    [
        (0.25, 0.474103, 0.029),
        (0.5, 0.560181, 0.028),
        (0.75, 0.644014, 0.023),
        (0.9, 0.686299, 0.026),
    ],
)
def test_smoothed_quantiles_are_near_the_exact_ones(q, slope, error):
    assert model_for("engel", quantile=q).estimate().params[1] == pytest.approx(
        slope, abs=error / 4
    )


@pytest.mark.parametrize(
    ("formula", "options", "estimate", "error"),
    [
        (f"{WAGEPAN} + C(year)", {}, 0.182461, 0.027374),
        ("lwage ~ expersq + married + union + C(year)", {"absorb": "nr"}, 0.080002, 0.022696),
    ],
)
def test_clusters(formula, options, estimate, error):
    model = pr.Model(
        formula, load("wagepan"), design=pr.design.Clusters("nr"), likelihood=pr.ETEL, **options
    )
    np.testing.assert_allclose(model.estimate().table.loc["union"], [estimate, error], atol=1e-6)
    assert curvature_error(model, "union") == pytest.approx(error, rel=0.02)


def test_time_series():
    macro = load("macrodata")
    data = 400 * np.log(macro[["realinv", "realgdp"]]).diff()
    data["rate"] = macro.realint.shift()
    model = pr.Model(
        "realinv ~ realgdp + rate", data, design=pr.design.TimeSeries(5), likelihood=pr.ETEL
    )
    assert model.estimate().params[1] == pytest.approx(4.309256, abs=1e-6)
    assert curvature_error(model, "realgdp") == pytest.approx(0.3311, rel=0.02)


@pytest.mark.data
@pytest.mark.parametrize(
    ("formula", "family", "term", "estimate", "error"),
    [
        ("zinc ~ 1", "gaussian", "Intercept", 87.18207, 0.494483),
        ("highbp ~ diabetes + zinc", "binomial", "diabetes", 1.070497, 0.132186),
    ],
)
def test_survey(formula, family, term, estimate, error):
    data = pd.read_csv(Path(os.environ["PYMC_RETEL_DATA"]) / "nhanes2.csv")
    design = pr.design.Survey("finalwgt", "psuid", "stratid")
    model = pr.Model(formula, data, family, design=design, likelihood=pr.ETEL)
    np.testing.assert_allclose(model.estimate().table.loc[term], [estimate, error], rtol=4e-6)
    assert curvature_error(model, term) == pytest.approx(error, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ANALYSES)
def test_posteriors(name):
    analysis, idata = ANALYSES[name], model_for(name).fit(**QUIET)
    draws = (idata.posterior["beta"].sel(term=analysis.term) - analysis.estimate) / analysis.error
    low, median, high = np.quantile(draws, [0.25, 0.5, 0.75])
    if name in ("hprice1", "engel"):
        assert abs(median) < 1
    else:
        assert abs(median) < 0.5
        assert 0.85 < (high - low) / 1.349 < 1.4
    assert az.rhat(idata)["beta"].max() <= 1.01
    assert idata.sample_stats["diverging"].mean() < 0.002


@pytest.mark.slow
def test_pooled_intercepts_agree_with_reml():
    model = pr.Model(f"{WAGEPAN} + (1 | nr)", load("wagepan"))
    medians = model.summary(model.fit(**QUIET | {"chains": 2}))["median"]
    assert medians["union"] == pytest.approx(0.1066, abs=0.018)
    assert medians["educ"] == pytest.approx(0.1012, abs=0.009)
    assert medians["1|nr_sigma"] == pytest.approx(0.332, abs=0.03)
