"""Indicators follow the sample, direct estimates follow the design, and no table's form matters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from traces import fit_at

import pymc_retel as pr
from pymc_retel.areas.measures import Incomes

QUIET = {"draws": 100, "chains": 1, "random_seed": 0, "progressbar": False}
QUIET |= {"compute_convergence_checks": False}
OVER_DRAWS = ["chain", "draw"]
FEW = settings(max_examples=5)


def gini(y):
    y = np.asarray(y)
    return abs(y - y[:, None]).mean() / (2 * y.mean())


def at_estimate(model, draws=100):
    return fit_at(model, np.tile(model.estimate().params, (draws, 1)))


@pytest.mark.parametrize(("response", "family"), [("log(y)", "gaussian"), ("y", "gamma")])
def test_many_rows_mend_an_areas_shape(response, family):
    rng = np.random.default_rng(0)
    area = np.repeat(range(8), 400)
    two_classes = np.exp(rng.choice([-1, 1], 3200) + rng.normal(0, 0.05, 3200))
    data = pd.DataFrame({"area": area, "y": np.where(area, rng.lognormal(size=3200), two_classes)})
    model = pr.Model(f"{response} ~ (1 | area)", data, family)
    found = model.indicators(model.fit(**QUIET), data, "area", line=0.42).mean(OVER_DRAWS)
    own = data.y[:400]
    assert gini(data.y[400:800]) - gini(own) > 0.1
    assert found.gini[0] == pytest.approx(gini(own), abs=0.03)
    assert found.head_count[0] == pytest.approx(np.mean(own < 0.42), abs=0.05)


def test_many_zeros_come_back_in_every_kind_of_prediction():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    latent = 0.8 * x + rng.normal(0, 0.6, 3000)
    data = pd.DataFrame({"x": x, "y": np.exp(latent) * (latent > 0.5)})
    model = pr.Model("ranks(y) ~ x", data)
    fit = at_estimate(model)
    found, new = model.indicators(fit, data, line=0.01), model.predict(fit, kind="response")
    for mean in found["mean"], new, model.predict(fit):
        assert mean.mean() == pytest.approx(data.y.mean(), rel=0.03)
    for zeros in found.head_count, new == 0:
        assert zeros.mean() == pytest.approx(np.mean(data.y == 0), abs=0.01)

    # Part of the population is not drawn toward the whole sample.
    rich = data[data.x > 1]
    assert model.indicators(fit, rich, line=1)["mean"].mean() > 2 * data.y.mean()


@pytest.fixture(scope="module")
def country():
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": 1001 + np.arange(480) % 12, "x": rng.integers(3, size=480)})
    census["size"] = rng.choice([1, 2, 8], 480)
    census["y"] = np.round(rng.lognormal(census.x / 3 + census.area % 3 / 4, 0.5), 1)
    census["region"] = (census.area - 1001) // 6
    survey = census[census.area < 1012][:220].assign(w=rng.uniform(1, 3, 220))
    model = pr.Model("log(y) ~ x + (1 | area)", survey, design=pr.design.Survey("w"))
    return model, model.fit(**QUIET), census, survey


def results(model, idata, census):
    found = model.indicators(idata, census, "area", line=1, draws=10)
    return np.array([found[name] for name in ("mean", "head_count", "gini")])


@FEW
@given(seed=st.integers(0, 99), kind=st.sampled_from([float, str, "category", "Int32"]))
def test_the_order_and_the_labels_of_a_census_do_not_matter(country, seed, kind):
    model, idata, census, _ = country
    other = census.sample(frac=1, random_state=seed).reset_index(drop=True).astype({"area": kind})
    np.testing.assert_allclose(results(model, idata, other), results(model, idata, census))
    table = model.report(idata, other, "area", draws=10)
    assert table.n.tolist() == [20] * 11 + [0]


@FEW
@given(cut=st.integers(1002, 1012), row=st.integers(1, 479))
def test_a_census_in_pieces_gives_what_the_whole_does(country, cut, row):
    model, idata, census, _ = country
    pieces = [results(model, idata, x) for _, x in census.groupby(census.area >= cut)]
    np.testing.assert_allclose(np.concatenate(pieces, axis=-1), results(model, idata, census))
    whole, *pieces = (
        model.predict(idata, x, kind="response") for x in (census, census[:row], census[row:])
    )
    np.testing.assert_allclose(np.concatenate(pieces, axis=-1), whole)


@FEW
@given(seed=st.integers(0, 99), scale=st.sampled_from([1e-3, 7.0, 1e4]))
def test_the_order_of_a_survey_and_the_scale_of_its_weights_do_not_matter(country, seed, scale):
    model, idata, census, survey = country
    other = survey.sample(frac=1, random_state=seed).assign(w=scale * survey.w)
    same = pr.Model("log(y) ~ (1 | area) + x", other, design=pr.design.Survey("w"))
    expected = model.indicators(idata, census, "area", line=1)["mean"]
    found = same.indicators(idata, census, "area", line=1)["mean"]
    # Rows that differ only in their weights may swap their random numbers.
    gaps = (found - expected).mean(OVER_DRAWS) / expected.std(OVER_DRAWS)
    assert abs(gaps).max() < 0.5
    direct = [x.report(idata, census, "area", draws=4).direct_se for x in (same, model)]
    np.testing.assert_allclose(*direct)


@FEW
@given(order=st.permutations(["(1 | g)", "(0 + x | g)", "(1 | h)"]), scale=st.floats(0.01, 100))
def test_the_order_of_pooled_terms_does_not_change_the_likelihood(order, scale):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(20), 6)
    x, errors = rng.normal(size=120), rng.exponential(size=120)
    data = pd.DataFrame({"g": g, "h": g // 5, "x": x, "y": rng.normal(size=20)[g] + errors})
    effects = {"1|g": rng.normal(size=20), "x|g": rng.normal(size=20) / 9, "1|h": np.zeros(4)}
    values = [
        pr.Model(f"y ~ x + {' + '.join(terms)}", data, design=pr.design.Survey(w)).log_likelihood(
            [1, 0], effects
        )
        for terms, w in [(sorted(order), 1 + errors), (order, scale * (1 + errors))]
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_the_direct_column_counts_people_by_any_column(country):
    model, idata, census, survey = country
    table = model.report(idata, census, "region", line=1.0, household_size="size", draws=4)
    people = survey.w * survey["size"]
    poor = (people * (survey.y < 1)).groupby(survey.region).sum()
    assert (survey.y == 1).any()
    np.testing.assert_allclose(table.direct, poor / people.groupby(survey.region).sum())
    with pytest.warns(pr.DiagnosticWarning, match="no column 'members'"):
        table = model.report(idata, census.assign(members=2), "region", household_size="members")
    assert table.direct.isna().all()


@pytest.mark.parametrize("name", ["mean", "head_count", "poverty_gap", "gini", "quintile_share"])
def test_a_measure_is_linearized_as_its_derivative_by_the_weights(name):
    rng = np.random.default_rng(0)
    y, weights = rng.lognormal(size=40) - 0.1, rng.uniform(1, 2, 40)
    moved = Incomes.of(np.tile(y, (41, 1)), weights + 1e-6 * np.eye(41, 40, -1))
    values = moved.measures(np.ones(41), [], {})[name]
    found = Incomes.of(y[None], weights).linearized(name, 1.0, y)
    found = (found - np.average(found, weights=weights)) / weights.sum()
    np.testing.assert_allclose(found, (values[1:] - values[0]) / 1e-6, atol=1e-5)


@pytest.mark.parametrize("indicator", [0.5, "gini"])
def test_direct_errors_follow_clusters_replicates_and_a_finite_population(indicator):
    rng, psu = np.random.default_rng(0), np.repeat(np.arange(40), 10)
    data = pd.DataFrame({"all": 0, "psu": psu, "w": 1.0})
    data["y"] = np.exp(0.6 * rng.normal(size=40)[psu] + 0.1 * rng.normal(size=400))
    designs = [
        None,
        pr.design.Survey("w", "psu"),
        pr.design.Replicates("w", (psu[:, None] != np.arange(40)) * 40 / 39, 39 / 40),
        pr.design.Survey("w", "psu", population=0.75),
    ]
    models = [pr.Model("log(y) ~ 1", data, design=x) for x in designs]
    plain, clusters, replicates, most = (
        x.report(at_estimate(x, 4), data, "all", indicator=indicator).direct_se.item()
        for x in models
    )
    assert clusters > 2 * plain
    assert replicates == pytest.approx(clusters, rel=0.05)
    assert most == pytest.approx(clusters / 2, rel=0.25)


def test_benchmarks_take_totals_and_warn_of_an_area_that_they_fix(country):
    model, idata, census, _ = country
    totals = pd.Series({"1": 500.0, "0": 400.0}).rename_axis("region")
    found = model.indicators(idata, census, "area", line=1, benchmark={"total": totals}, draws=4)
    np.testing.assert_allclose(40 * found["mean"].values.reshape(-1, 2, 6).sum(2) / [400, 500], 1)
    poor = model.report(idata, census, "area", line=1, benchmark={"total": 120}, draws=4)
    assert 40 * poor.estimate.sum() == pytest.approx(120)
    with pytest.warns(pr.DiagnosticWarning, match="only area in its region"):
        model.report(idata, census, "region", benchmark={"total": totals}, draws=4)


def test_shares_stand_for_a_large_population(country):
    model, idata, _, _ = country
    cells = pd.DataFrame({"area": 1001, "x": [0, 1, 2], "share": [0.5, 0.3, 0.2]})
    with pytest.warns(pr.DiagnosticWarning, match="look like shares"):
        found = model.indicators(idata, cells, weights="share", line=1)
    right = model.indicators(idata, cells, weights=1e5 * cells.share, line=1)
    assert found.gini.mean() == pytest.approx(right.gini.values.mean(), abs=0.005)


@pytest.mark.parametrize(
    "response", ["np.arcsinh(y / size)", "log(y) - log(size)", "I(y**0.5 / size)"]
)
def test_a_transform_of_several_columns_is_not_taken_for_income(country, response):
    model = pr.Model(f"{response} ~ 1", country[3])
    with pytest.raises(ValueError, match="cannot invert"):
        model.indicators(at_estimate(model), country[2], line=1)


def test_losses_under_a_log_and_errors_of_rounding_are_named():
    data = pd.DataFrame({"y": np.arange(-2.5, 27), "area": range(30), "se": [1e-17] + [1] * 29})
    with pytest.warns(pr.DiagnosticWarning, match="undefined in rows 0, 1, 2"):
        pr.Model("log(y) ~ 1", data)
    with pytest.raises(ValueError, match="'se' is not in row 0"):
        pr.Model("y ~ (1 | area)", data, se="se")


def test_smoothing_keeps_errors_apart_that_clearly_differ():
    rng, sds = np.random.default_rng(0), np.tile([0.2, 2.0], 60)
    data = pd.DataFrame({"area": range(120), "y": rng.normal(0, np.hypot(1, sds))})
    data["se"] = sds * np.sqrt(rng.chisquare(15, 120) / 15)
    model = pr.Model("y ~ (1 | area)", data, se="se", se_df=15)
    smoothed = model._analysis.likelihood.working_model.weights**-0.5
    assert 0.5 < np.median(smoothed[::2] / 0.2) < 1.5
    assert 0.8 < np.median(smoothed[1::2] / 2) < 1.2


def test_a_panel_under_a_survey_design_is_warned_of():
    rng, unit = np.random.default_rng(0), np.repeat(range(40), 5)
    data = pd.DataFrame({"unit": unit, "year": np.arange(200) % 5, "y": rng.normal(size=200)})
    data["state"] = unit // 10
    design = pr.design.Survey(np.ones(200), "unit")
    pr.Model("y ~ (1 | state:year)", data, design=design)
    with pytest.warns(pr.DiagnosticWarning, match="units recur"):
        pr.Model(
            "y ~ (1 | state:year)",
            data.assign(y=data.y + 2 * rng.normal(size=40)[unit]),
            design=design,
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(x=100 * d.x), "far outside the survey's"),
        (lambda d: d.assign(area=d.area + 280_000), "same codes"),
        (lambda d: d.assign(seen=1000 * d.y), "median of `known`"),
    ],
)
def test_a_census_in_other_units_or_codes_is_warned_of(country, change, message):
    model, idata, census, _ = country
    census = change(census.assign(seen=np.nan))
    with pytest.warns(pr.DiagnosticWarning, match=message):
        model.indicators(idata, census, "area", line=1, known="seen", draws=4)


def test_a_very_skewed_scale_is_warned_of(country):
    survey = country[3].assign(cost=lambda d: d.y**5)
    model = pr.Model("cost ~ (1 | area)", survey)
    with pytest.warns(pr.DiagnosticWarning, match="Model ranks"):
        model.report(model.fit(**QUIET), survey, "area", draws=4)


def test_condensing_a_large_area_hardly_changes_its_measures():
    whole = Incomes.of(np.random.default_rng(0).lognormal(size=(3, 7777)), np.ones(7777))
    found, right = (x.measures(np.ones(3), [0.5, 0.99], {}) for x in (whole.condensed(), whole))
    assert whole.condensed().values.shape[1] < 1500
    for name, values in right.items():
        np.testing.assert_allclose(found[name], values, rtol=2e-3)
