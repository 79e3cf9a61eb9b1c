"""New observations, indicators, benchmarks and the report, against known distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from traces import fit_at

import pymc_retel as pr
from pymc_retel.areas.measures import Incomes

QUIET = {"draws": 500, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
OVER_DRAWS = ["chain", "draw"]
X = np.random.default_rng(0).uniform(-1, 1, 6000)


def at_estimate(model, draws=2000):
    return fit_at(model, np.tile(model.estimate().params, (draws, 1)))


@pytest.mark.parametrize(
    ("response", "family", "truth"),
    [
        (
            "y",
            "gaussian",
            lambda x: stats.gamma(2, loc=(x + 3) - 2 * np.exp(x / 2), scale=np.exp(x / 2)),
        ),
        ("log(y)", "gaussian", lambda x: stats.lognorm(0.5, scale=np.exp(x))),
        ("np.log(y + 3)", "gaussian", lambda x: stats.lognorm(0.5, -3, np.exp(x))),
        ("sqrt(y)", "gaussian", lambda x: stats.ncx2(1, (x + 5) ** 2)),
        ("ranks(y)", "gaussian", lambda x: stats.lognorm(1, scale=np.exp(x / 2))),
        ("y", "gamma", lambda x: stats.lognorm(0.7, scale=np.exp(x))),
        ("y", "poisson", lambda x: stats.nbinom(2, 2 / (2 + np.exp(x + 1)))),
        ("y", "poisson", lambda x: stats.binom(np.round(2 * np.exp(x + 3)).astype(int), 0.5)),
        (
            "y",
            "binomial",
            lambda x: stats.beta(4 * stats.logistic.cdf(x), 4 * stats.logistic.sf(x)),
        ),
        ("y", "binomial", lambda x: stats.bernoulli(stats.logistic.cdf(x))),
    ],
)
def test_new_observations_follow_the_true_distribution(response, family, truth):
    y = truth(X).rvs(random_state=1)
    model = pr.Model(f"{response} ~ x", {"x": X, "y": y}, family)
    draws = model.predict(at_estimate(model, 4000), {"x": [-0.7, 0.7]}, kind="response").values[0]
    for x, found in zip([-0.7, 0.7], draws.T, strict=True):
        grid = truth(x).ppf(np.linspace(0.02, 0.98, 25))
        assert abs(np.mean(found[:, None] <= grid, axis=0) - truth(x).cdf(grid)).max() < 0.05
    assert (y % 1).any() == (draws % 1).any()
    assert family == "gaussian" or draws.min() >= 0
    assert family != "binomial" or draws.max() <= 1


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_new_observations_have_the_models_mean_even_if_its_variance_is_wrong(family):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(X + 1) * rng.lognormal(-((X - 1) ** 2) / 2, abs(X - 1)))
    model = pr.Model("y ~ x", {"x": X, "y": y}, family)
    fit, new = at_estimate(model), {"x": np.full(50, 0.8)}
    draws = model.predict(fit, new, kind="response")
    assert draws.mean() == pytest.approx(model.predict(fit, new).values.mean(), rel=0.03)


def test_new_successes_have_the_fitted_overdispersion():
    y = stats.betabinom(20, 2, 6).rvs(3000, random_state=0)
    model = pr.Model("y ~ 1", {"y": y, "n": np.full(3000, 20)}, "binomial", trials="n")
    draws = model.predict(at_estimate(model, 5000), {"n": [50]}, kind="response")
    truth = stats.betabinom(50, 2, 6)
    assert (draws.mean(), draws.std()) == pytest.approx((truth.mean(), truth.std()), rel=0.05)


def test_ranks_predict_the_mean_and_its_slope_in_the_responses_own_units():
    y = stats.lognorm(0.5, scale=np.exp(X / 3)).rvs(random_state=0)
    model = pr.Model("ranks(y) ~ x", {"x": X, "y": y})
    fit = at_estimate(model, 50)
    assert model.predict(fit, {"x": [0.6]}).mean() == pytest.approx(np.exp(0.2 + 0.125), rel=0.02)
    assert model.effect(fit, "x").mean() == pytest.approx(y.mean() / 3, rel=0.08)


def test_weights_count_in_the_ranks_and_heaps_come_back_whole():
    rng = np.random.default_rng(0)
    y = np.maximum(rng.normal(1, 1, 20000), 0)
    weights = np.exp(y / 2)
    sample = pd.DataFrame({"y": y, "w": weights})[rng.random(len(y)) < 1 / weights]
    model = pr.Model("ranks(y) ~ 1", sample, design=pr.design.Survey("w"))
    draws = model.predict(at_estimate(model, 500), sample[:40], kind="response").values
    assert (np.mean(draws == 0), draws.mean()) == pytest.approx(
        (np.mean(y == 0), y.mean()), abs=0.03
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("np.arcsinh(y) ~ x", {}, "cannot invert 'np.arcsinh"),
        ("log(2 * y) ~ x", {}, "cannot invert"),
        ("y ~ x", {"quantile": 0.5}, "one quantile"),
    ],
)
def test_what_cannot_draw_observations_says_so(formula, options, message):
    model = pr.Model(formula, {"x": X[:200], "y": np.exp(X[200:400])}, **options)
    with pytest.raises(ValueError, match=message):
        model.predict(at_estimate(model, 10), kind="response")


def test_the_measures_are_the_textbooks():
    rng = np.random.default_rng(0)
    y, counts = rng.lognormal(size=25), rng.multinomial(75, np.full(25, 0.04)) + 1
    people = np.sort(np.repeat(y, counts))
    expected = {
        "mean": people.mean(),
        "head_count": np.mean(people < 0.8),
        "poverty_gap": np.mean(np.maximum(1 - people / 0.8, 0)),
        "gini": np.mean(abs(people - people[:, None])) / (2 * people.mean()),
        "quintile_share": people[80:].sum() / people[:20].sum(),
    }
    for incomes in Incomes.of(y[None], counts), Incomes.of(people[None], np.ones(100)):
        found = incomes.measures(np.array([0.8]), [0.37], {})
        assert {name: found[name].item() for name in expected} == pytest.approx(expected)
        assert found["quantiles"].item() == pytest.approx(
            np.quantile(people, 0.37, method="inverted_cdf")
        )


@pytest.fixture(scope="module")
def country():
    """24 areas with lognormal incomes, of which the last two have no sample."""
    rng = np.random.default_rng(0)
    area, x = np.repeat(range(24), 400), rng.integers(3, size=9600)
    income = np.exp(rng.normal(0, 0.3, 24)[area] + x / 3 + rng.normal(0, 0.5, 9600))
    census = pd.DataFrame({"area": area, "region": area // 12, "x": x, "income": income})
    survey = census[census.area < 22].groupby("area").sample(30, random_state=0)
    model = pr.Model("ranks(income) ~ x + (1 | area)", survey)
    return model, model.fit(**QUIET), census, survey


def test_indicators_cover_the_areas_true_values(country):
    model, idata, census, _ = country
    functions = {"rich": lambda y, weights: weights @ (y > 3)}
    found = model.indicators(idata, census, "area", line="60%", functions=functions)
    line = 0.6 * census.income.median()
    assert found.line == pytest.approx(line, rel=0.05)
    assert found.new_groups == 2
    by_area = census.groupby("area").income
    truths = [by_area.mean(), by_area.agg(lambda y: np.mean(y < line)), by_area.quantile(0.9)]
    truths.append(by_area.agg(lambda y: np.mean(y > 3)))
    draws = found["mean"], found.head_count, found.quantiles.sel(quantile=0.9), found.rich
    for truth, each in zip(truths, draws, strict=True):
        low, high = np.quantile(each, [0.025, 0.975], axis=(0, 1))
        assert np.sum((low <= truth) & (truth <= high)) >= 20
        assert np.median(high - low) < 3 * truth.std()


def test_cells_with_counts_are_their_people_and_households_share_a_value(country):
    model, idata, census, _ = country
    cells = census.groupby(["area", "x"]).size().reset_index(name="count")
    people = model.indicators(idata, census, "area", line=1.0).gini
    counted = model.indicators(idata, cells, "area", "count", line=1.0).gini
    np.testing.assert_allclose(counted.mean(OVER_DRAWS), people.mean(OVER_DRAWS), atol=0.006)
    np.testing.assert_allclose(counted.std(OVER_DRAWS), people.std(OVER_DRAWS), rtol=0.15)
    homes = model.indicators(idata, cells[cells.x == 0], "area", line=1.0, household_size="count")
    assert abs(homes.gini).max() < 1e-12


def test_sampled_people_keep_their_values(country):
    model, idata, census, _ = country
    census = census.assign(own=census.income.where(census.area == 3))
    means = model.indicators(idata, census, "area", line=1.0, known="own")["mean"]
    np.testing.assert_allclose(means.sel(area=3), census.own.mean())
    assert means.sel(area=4).std() > 0.05


def test_an_actual_rate_has_the_peoples_own_variation():
    model = pr.Model("y ~ 1", {"y": np.arange(100) < 30}, "binomial")
    census = {"area": [0, 1], "people": [10, 1000]}
    rates = model.indicators(at_estimate(model), census, "area", "people", draws=2000)
    assert list(rates) == ["mean"]
    np.testing.assert_allclose(rates["mean"].std(OVER_DRAWS), np.sqrt(0.21 / np.r_[10, 1000]), 0.06)

    moved = model.indicators(at_estimate(model), census, "area", "people", benchmark=0.35)["mean"]
    np.testing.assert_allclose(moved.values @ [10 / 1010, 1000 / 1010], 0.35)


def test_benchmarks_hold_in_every_draw(country):
    model, idata, census, _ = country
    census = census.assign(w=1.0 + census.area % 3)
    sizes = census.groupby("area").w.sum().values.reshape(2, 12)
    regions = pd.Series({1: 1.9, 0: 1.5}).rename_axis("region")

    def by_region(draws):
        return np.sum(draws.values.reshape(-1, 2, 12) * sizes, axis=2) / sizes.sum(axis=1)

    means = model.predict(idata, census, "area", "w", benchmark=regions)
    np.testing.assert_allclose(by_region(means) / [1.5, 1.9], 1)
    by_kind = model.predict(idata, census, "x", "w", benchmark=1.7)
    np.testing.assert_allclose(np.average(by_kind, 2, census.groupby("x").w.sum()), 1.7)
    benchmark = {"head_count": regions / 2}
    rates = model.indicators(idata, census, "area", "w", line=1.5, benchmark=benchmark).head_count
    np.testing.assert_allclose(by_region(rates) / [0.75, 0.95], 1)
    assert 0 <= rates.min() <= rates.max() <= 1

    with pytest.raises(ValueError, match="divide it by the population"):
        model.predict(idata, census, "area", benchmark=census.income.sum())
    with pytest.raises(ValueError, match="one figure for each region"):
        model.predict(idata, census, "area", benchmark=regions[:1])


@pytest.mark.slow
def test_the_report(country):
    model, idata, census, survey = country
    table = model.report(idata, census, by="area")
    by_area = survey.groupby("area").income
    np.testing.assert_allclose(table.direct[:22], by_area.mean())
    np.testing.assert_allclose(table.direct_se[:22], by_area.sem())
    assert list(table.n[20:]) == [30, 30, 0, 0]
    assert list(table.flag.str.startswith("unsampled")) == [False] * 22 + [True] * 2
    ranks = census.groupby("area").income.mean().rank()
    assert ((table.rank_lower <= ranks) & (ranks <= table.rank_upper)).sum() >= 21

    medians = model.report(idata, census, by="area", indicator=0.5)
    np.testing.assert_allclose(
        medians.direct[:22], by_area.agg(np.quantile, 0.5, method="inverted_cdf")
    )
    assert (medians.direct_se / table.direct_se).median() == pytest.approx(1, abs=0.3)
    rates = model.report(idata, census, by="area", line=0.7, largest_cv=0.25)
    assert list(rates.flag.str.endswith("unreliable")) == list(rates.sd / rates.estimate > 0.25)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x, {}, "poverty line is missing"),
        (lambda x: x, {"line": "low"}, "`line` must be a number"),
        (lambda x: x.drop(columns="x"), {"line": 1}, "no column 'x'"),
        (lambda x: x.assign(w=x.x - 1), {"line": 1, "weights": "w"}, "`weights` is negative"),
        (lambda x: x, {"line": 1, "quantiles": [50]}, "between 0 and 1"),
        (lambda x: x, {"line": 1, "benchmark": {"gini": 0.3}}, "can add up"),
    ],
)
def test_bad_input(country, change, options, message):
    model, idata, census, _ = country
    with pytest.raises(ValueError, match=message):
        model.indicators(idata, change(census), "area", **options)
