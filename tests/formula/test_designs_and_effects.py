"""Designs in formulas: with absorbed and pooled effects, and where few units inform a term."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, signal, stats
from traces import as_idata, fit_at

import pymc_retel as pr
from benchmarks.coverage.cells import CELLS
from benchmarks.coverage.posterior import quantiles
from benchmarks.coverage.rivals import rivals
from pymc_retel.design import Clusters, Replicates, Survey, TimeSeries

rng = np.random.default_rng(0)
PANEL = pd.DataFrame(
    {"firm": np.repeat(np.arange(40), 6), "year": np.tile(np.arange(6), 40)}
).assign(
    state=lambda d: d.firm // 4,
    half=lambda d: 2 * d.firm + d.year // 3,
    row=np.arange(240),
    w=rng.uniform(1, 3, 240),
    x=lambda d: rng.normal(size=240) + rng.normal(size=40)[d.firm] + d.year / 3,
    y=lambda d: d.x + rng.normal(size=40)[d.firm] + np.sin(d.year) + rng.normal(size=240),
)
JACKKNIFE = (
    PANEL.w.to_numpy()[:, None] * (PANEL.state.to_numpy()[:, None] != np.arange(10)) * 10 / 9
)
DESIGNS = {
    "none": None,
    **{name: Clusters(name) for name in ("firm", "state", "half", "year")},
    "two-way": Clusters("firm", "year"),
    "survey": Survey("w"),
    "survey of states": Survey("w", "state"),
    "replicates": Replicates("w", JACKKNIFE, 0.9),
    "series": TimeSeries(4),
}


def cr2(data, absorbed, cluster):
    """The slope's CR2 error in the model with dummies, by the book."""
    X = np.column_stack([data.x, *(pd.get_dummies(data[name]) for name in absorbed)])
    solve = np.linalg.pinv(X)
    annihilator = np.eye(len(X)) - X @ solve
    residuals, variance = annihilator @ data.y.to_numpy(), 0.0
    for rows in data.groupby(cluster).indices.values():
        values, vectors = np.linalg.eigh(annihilator[np.ix_(rows, rows)])
        values, vectors = values[values > 1e-9], vectors[:, values > 1e-9]
        variance += (
            solve[0, rows] @ (vectors / np.sqrt(values)) @ vectors.T @ residuals[rows]
        ) ** 2
    return np.sqrt(variance)


@pytest.mark.parametrize("absorbed", [["firm"], ["firm", "year"]])
@pytest.mark.parametrize("cluster", ["row", "half", "firm", "state", "year"])
def test_absorbed_effects_give_cr2_however_the_clusters_lie(absorbed, cluster):
    design = None if cluster == "row" else Clusters(cluster)
    found = pr.Model("y ~ x", PANEL, absorb=absorbed, design=design).estimate().stderr[0]
    assert found == pytest.approx(cr2(PANEL, absorbed, cluster), rel=0.02)


@pytest.mark.parametrize("name", DESIGNS)
def test_absorbing_equals_dummies_under_every_design(name):
    design = DESIGNS[name]
    weighted = name.startswith(("survey", "replicates"))
    found = pr.Model("y ~ x", PANEL, absorb="year", design=design, likelihood=pr.EL).estimate()
    shares = (
        (PANEL.w if weighted else 1 + 0 * PANEL.w)
        .groupby(PANEL.year)
        .transform(lambda w: w / w.sum())
    )
    within = PANEL.assign(
        **{k: PANEL[k] - (shares * PANEL[k]).groupby(PANEL.year).transform("sum") for k in "xy"}
    )
    right = pr.Model("y ~ 0 + x", within, design=design, likelihood=pr.EL).estimate()
    np.testing.assert_allclose(found.table, right.table, rtol=1e-7)
    calibrated = pr.Model("y ~ x", PANEL, absorb="year", design=design).estimate()
    assert 0.98 < calibrated.stderr[0] / right.stderr[0] < 1.3


@pytest.mark.parametrize("name", DESIGNS)
def test_pooling_takes_a_design_or_refuses_it(name):
    if name in ("none", "firm", "half", "survey"):
        model = pr.Model("y ~ x + (1 | firm)", PANEL, design=DESIGNS[name])
        # The rows determine the slope within groups, by weighted least squares.
        weights = PANEL.w if name == "survey" else 1.0
        within = smf.wls("y ~ x + C(firm)", PANEL, weights=weights).fit()
        mixed = smf.mixedlm("y ~ x", PANEL, groups="firm").fit()
        right = within if name == "survey" else mixed
        assert model.estimate().params[1] == pytest.approx(
            right.params["x"], abs=right.bse["x"] / 2
        )
    elif name in ("survey of states", "replicates"):
        assert "RETEL" in repr(pr.Model("y ~ x + (1 | firm)", PANEL, design=DESIGNS[name]))
    else:
        with pytest.raises(ValueError, match="design"):
            pr.Model("y ~ x + (1 | firm)", PANEL, design=DESIGNS[name])


def test_the_level_allows_for_sampling_units_that_cross_the_pooled_groups():
    data = PANEL.assign(y=np.sin(PANEL.index**2) + np.cos(PANEL.year))
    model = pr.Model("y ~ (1 | firm)", data, design=Survey("w", "year"))
    right = pr.Model("y ~ 1", data, design=Survey("w", "year")).estimate()
    means = data.groupby("firm").apply(lambda x: np.average(x.y, weights=x.w))
    fall = model.log_likelihood(right.stderr, means) + model.log_likelihood(-right.stderr, means)
    assert 1 / 3 < -fall < 1  # it is 1 for a normal, and Student's interval for 6 units is longer


def test_several_effects_are_absorbed_in_an_unbalanced_panel():
    data = PANEL.sample(170, random_state=0).assign(trend=lambda d: 2000 + d.year + d.firm)
    right = smf.ols("y ~ x + C(firm) + C(year)", data).fit()
    with pytest.warns(pr.DiagnosticWarning, match="Dropped trend"):
        model = pr.Model("y ~ x + trend", data, absorb=["firm", "year"])
    assert model.estimate().params[0] == pytest.approx(right.params["x"], rel=1e-9)
    idata = fit_at(model, np.tile(model.estimate().params, (4000, 1)))
    np.testing.assert_allclose(
        model.predict(idata).mean(["chain", "draw"]), right.predict(), atol=0.07
    )


def test_two_way_errors_are_the_sum_of_both_ways():
    both, first, second = (
        pr.Model("y ~ x", PANEL, design=Clusters(*x)).estimate()
        for x in (("firm", "year"), ("firm",), ("year",))
    )
    np.testing.assert_allclose(both.params, first.params)
    np.testing.assert_allclose(both.stderr**2, first.stderr**2 + second.stderr**2, rtol=0.02)


def test_replicates_may_be_named():
    columns = {f"r{k}": column for k, column in enumerate(JACKKNIFE.T)}
    data = PANEL[["y", "x", "w", "state"]].assign(**columns)
    found = pr.Model(
        "y ~ . - state", data, design=Replicates("w", list(columns), 0.9), likelihood=pr.EL
    )
    right = pr.Model("y ~ x", data, design=Survey("w", "state"), likelihood=pr.EL)
    np.testing.assert_allclose(found.estimate().table, right.estimate().table, rtol=1e-6)


@pytest.mark.data
def test_a_finite_population_agrees_with_r():
    data = pd.read_csv(Path(os.environ["PYMC_RETEL_DATA"]) / "schools_clustered.csv")
    design = Survey("pw", "dnum", population="fpc")
    table = pr.Model("api00 ~ ell + meals", data, design=design, likelihood=pr.EL).estimate().table
    np.testing.assert_allclose(table[1:], [[-0.508797, 0.325923], [-3.145589, 0.301803]], atol=1e-6)


def test_a_subpopulation_in_one_stratum_has_that_stratums_freedom():
    data = PANEL.assign(y=PANEL.y.where(PANEL.state == 0))
    model = pr.Model("y ~ 1", data, design=Survey("w", "firm", "state"))
    right = np.average(data.y.dropna(), weights=data.w[data.state == 0])
    assert model.estimate().params[0] == pytest.approx(right)
    assert 1.5 <= model.summary(fit_at(model, rng.normal(size=(20, 1))))["df"].item() <= 3


def test_a_level_without_weight_is_dropped():
    data = PANEL.assign(w=PANEL.w * (PANEL.year < 5))
    with pytest.warns(pr.DiagnosticWarning, match=r"Dropped C\(year\)\[T.5\]"):
        found = pr.Model("y ~ x + C(year)", data, design=Survey("w")).estimate().params[1]
    right = smf.wls("y ~ x + C(year)", data[data.w > 0], weights=data.w[data.w > 0]).fit()
    assert found == pytest.approx(right.params["x"])


def test_one_treated_cluster_is_named_and_gets_a_typical_clusters_error():
    rng, state = np.random.default_rng(0), np.repeat(np.arange(60), 20)
    data = {
        "y": rng.normal(size=60)[state] + rng.normal(size=1200),
        "state": state,
        "on": state == 0,
    }
    with pytest.warns(pr.DiagnosticWarning, match="on rests on three clusters or fewer"):
        found = pr.Model("y ~ on", data, design=Clusters("state")).estimate().stderr[1]
    assert found == pytest.approx(data["y"].reshape(60, 20).mean(axis=1)[1:].std(), rel=0.1)


def test_the_summary_shows_how_many_rows_inform_a_term():
    model = pr.Model("y ~ few", PANEL.assign(few=PANEL.row < 6, y=(-1.0) ** PANEL.row))
    freedom = model.summary(fit_at(model, rng.normal(size=(20, 2))))["df"]
    assert freedom["few"] == pytest.approx(5, abs=0.5)
    assert freedom["Intercept"] > 100


def test_a_coefficient_that_slides_is_named():
    x, noise = np.random.default_rng(0).normal(size=(2, 300))
    model = pr.Model("y ~ x", {"x": x, "y": 1 * (x > noise)}, "binomial")
    fit = model.estimate()
    steps = np.random.default_rng(1).normal(0, [1.2, 5], (400, 2))
    beta = fit.params + steps * fit.stderr
    draws = {"beta_scaled": model._analysis.mean.covariates.coefficients(beta)}
    with pytest.warns(pr.DiagnosticWarning) as caught:
        pr.diagnose(as_idata(2, **draws), model=model, progressbar=False)
    assert any("posterior of x is over 2 times" in str(x.message) for x in caught)


def series(rho, n=400):
    y = signal.lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=n))
    return pd.DataFrame({"y": y}, pd.date_range("2000-01-01", periods=n))


def test_the_default_block_follows_the_autocorrelation():
    models = [pr.Model("y ~ 1", series(rho), design=TimeSeries()) for rho in (0, 0.7)]
    weak, usual = (model._analysis.design.block for model in models)
    assert weak < 10
    assert usual == pytest.approx(1.3 * 20, rel=0.15)
    assert f"blocks of {usual} rows, worth {400 / usual:.1f} observations" in repr(models[1])


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ 1", series(0.5).sample(frac=1, random_state=0), "out of order"),
        ("y ~ 1", series(0.9, 40), "few observations"),
        ("y ~ after", series(0.5).assign(after=abs(np.arange(400) - 200) < 3), "short stretch"),
    ],
)
def test_a_doubtful_series_is_warned_of(formula, data, message):
    with pytest.warns(pr.DiagnosticWarning, match=message):
        pr.Model(formula, data, design=TimeSeries())


@pytest.mark.parametrize("name", ["terms", "staggered", "six"])
def test_many_terms_do_not_lengthen_one_coefficients_interval(name):
    cell, rng, ratios = CELLS[name], np.random.default_rng(0), []
    for _ in range(3):
        data = cell.draw(rng)
        low, high = quantiles(cell.model(data), cell.term, np.array([0.025, 0.975]), rng)[0]
        _, error, df = rivals(cell, data)["usual"]
        ratios.append((high - low) / (2 * error * stats.t.ppf(0.975, df)))
    assert 0.9 < np.mean(ratios) < 1.1


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9])
def test_every_row_measures_a_quantiles_variance(quantile):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 0.5, 300)
    y, X = x * rng.normal(1, 0.3, 300), np.c_[np.ones(300), x]
    model = pr.Model("y ~ x", {"x": x, "y": y}, quantile=quantile, bandwidth=0.03)

    def total(beta):
        return pr.moments.quantile(y, X, beta, quantile, bandwidth=0.03).sum(axis=0)

    jacobian = optimize.approx_fprime(model.estimate().params, total)
    shares = np.linalg.solve(jacobian, X.T)[1] ** 2
    freedom = model.summary(fit_at(model, rng.normal(size=(20, 2))))["df"]["x"]
    assert freedom == pytest.approx(shares.sum() ** 2 / np.sum(shares**2) - 1, rel=0.01)
