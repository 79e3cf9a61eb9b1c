"""The areas add up to the design's own estimate, and pooled models take survey designs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit

import pymc_retel as pr
from pymc_retel.calibration.level import Shift
from pymc_retel.design import Replicates, Survey, TimeSeries

QUIET = {"draws": 600, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def survey():
    """The poor are oversampled, in 60 areas of three clusters."""
    rng = np.random.default_rng(0)
    area = np.repeat(range(60), 300)
    psu = 3 * area + rng.integers(3, size=len(area))
    log_y = rng.normal(0, 0.3, 60)[area] + rng.normal(0, 0.2, 180)[psu] + rng.normal(0, 0.6, 18000)
    people = pd.DataFrame({"area": area, "psu": psu, "y": np.exp(log_y), "w": np.exp(0.7 * log_y)})
    people = people.assign(poor=1 * (people.y < 0.6), events=rng.poisson(2 * people.y))
    people["age"] = rng.integers(6, size=len(area))
    return people[rng.random(len(area)) < 0.04 / people.w]


def direct(y, rows):
    """Return the weighted mean, and its errors with and without the areas as strata."""
    mean = np.average(y, weights=rows.w)
    totals = (rows.w * (y - mean) / rows.w.sum()).groupby([rows.area, rows.psu]).sum()
    within = totals.groupby("area").transform(lambda x: (x - x.mean()) * np.sqrt(1.5))
    return mean, np.linalg.norm(within), np.linalg.norm(totals)


def excess_of_own_weights(y, fitted, rows):
    """Return how far the sample's own weights overstate the population's average of the fit.

    An area's total weight covaries with its direct mean, which the fit follows in part.
    """
    rows = rows.assign(wy=rows.w * y, wf=rows.w * fitted.mean(["chain", "draw"]).values)
    clusters = rows.groupby(["area", "psu"])[["w", "wy", "wf"]].sum()
    areas = clusters.groupby("area").sum()
    followed = np.polyfit(areas.wy / areas.w, areas.wf / areas.w, 1)[0]
    errors = (clusters.wy - clusters.w * areas.wy / areas.w) / areas.w
    covariances = errors.groupby("area").apply(lambda x: len(x) * x.cov(clusters.w[x.index]))
    return followed * covariances.sum() / rows.w.sum()


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ (1 | area)", "gaussian"),
        ("poor ~ (1 | area) + (1 | age)", "binomial"),
        pytest.param("y ~ age + (1 | area)", "gamma", marks=pytest.mark.slow),
        pytest.param("events ~ age + (1 | area)", "poisson", marks=pytest.mark.slow),
        pytest.param("y ~ (1 | area) + (1 | age)", "gaussian", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:.*diverge")  # the sd of six ages that do not differ
def test_the_total_is_the_designs(survey, formula, family):
    model = pr.Model(formula, survey, family, design=Survey("w", "psu"))
    idata = model.fit(
        **QUIET | {"draws": 6000}
    )  # the Monte Carlo error is then 0.02 of the design's
    total = model.predict(idata, survey, weights="w", sampled=False)
    mean, stratified, unstratified = direct(survey[formula.split()[0]], survey)
    excess = excess_of_own_weights(survey[formula.split()[0]], model.predict(idata), survey)
    assert abs(total.mean() - excess - mean) < 0.4 * stratified
    assert 0.7 * stratified < total.std() < 1.2 * unstratified


def test_the_level_allows_for_weights_that_follow_the_response():
    rng = np.random.default_rng(0)
    area = np.repeat(range(800), 6)
    errors = rng.normal(size=len(area))
    rows = pd.DataFrame({"area": area, "psu": range(len(area)), "w": np.exp(0.7 * errors)})
    rows["y"] = rng.normal(0, 1, 800)[area] + errors
    model = pr.Model("y ~ (1 | area)", rows, design=Survey("w"))
    idata = model.fit(**QUIET | {"draws": 200, "compute_convergence_checks": False})
    total = model.predict(idata, rows, weights="w", sampled=False)
    excess = excess_of_own_weights(rows.y, model.predict(idata), rows)
    assert excess > 2 * total.std()
    assert total.mean() - np.average(rows.y, weights=rows.w) == pytest.approx(excess, rel=0.3)


def test_a_hand_written_model_has_the_same_level(survey):
    with pm.Model():
        mean = pm.Normal("mu", 0, 10) + pm.HalfNormal("sd", 1) * pm.Normal("z", shape=60)
        moments = survey.y.values - pm.Deterministic("mean", mean)[survey.area.values]
        pr.RETEL("fit", moments, groups=survey.area, design=Survey(survey.w), calibrate=True)
        means = pr.sample(**QUIET).posterior["mean"].values
    model = pr.Model("y ~ (1 | area)", survey, design=Survey("w"))
    total = model.predict(model.fit(**QUIET), survey, weights="w", sampled=False).values
    by_hand = means @ survey.groupby("area").w.sum().values / survey.w.sum()
    assert by_hand.mean() == pytest.approx(total.mean(), abs=0.2 * total.std())
    assert by_hand.std() == pytest.approx(total.std(), rel=0.15)


def test_the_average_over_many_small_areas_is_unbiased_under_informative_weights():
    rng = np.random.default_rng(0)
    area = np.repeat(range(300), 8)
    means = rng.normal(size=300)
    errors = rng.normal(-0.7, 1, 2400)  # a standard normal, sampled with the chance exp(-0.7 e)
    data = {"area": area, "y": means[area] + errors, "w": np.exp(0.7 * errors)}
    model = pr.Model("y ~ (1 | area)", data, design=Survey("w"))
    idata = model.fit(**QUIET | {"draws": 1000})  # with fewer, the largest of 300 R-hats is noisy
    average = model.predict(idata, {"area": range(300)}).mean("row")
    direct = means.mean() + np.average(errors, weights=data["w"])
    assert abs(average.mean() - direct) < average.std() < 0.05


def test_with_one_unit_in_each_area_the_total_has_the_variance_between_them(survey):
    model = pr.Model("y ~ (1 | area)", survey, design=Survey("w", "area"))
    total = model.predict(model.fit(**QUIET), survey, weights="w", sampled=False)
    flat = pr.Model("y ~ 1", survey, design=Survey("w", "area")).estimate()
    assert total.std() == pytest.approx(flat.stderr[0], rel=0.2)


def test_a_few_large_groups_keep_their_own_variances():
    precisions, shares = np.array([1e4, 1.0, 25.0]), np.array([0.2, 0.5, 0.3])
    shift = Shift.of(precisions, shares, between=1e9)
    differences = np.eye(3) - shift.part_of(np.eye(3))
    level = np.outer(shares, shares) / (shares**2 @ (1 / precisions))
    joint = differences * precisions @ differences.T + level
    np.testing.assert_allclose(np.linalg.inv(joint), np.diag(1 / precisions), atol=1e-6)


def precisions_of(data, design):
    model = pr.Model("y ~ (1 | area)", data, "binomial", design=design)
    effects = np.zeros((3, 40))
    effects[:, 0] = [-0.1, 0, 0.1]
    return -np.diff(model.log_likelihood(np.zeros((3, 1)), effects), 2).item() / 0.01


def test_an_area_counts_for_its_effective_sample_size():
    rng = np.random.default_rng(1)
    psu = np.arange(4000) // 10
    data = pd.DataFrame({"area": psu // 10, "psu": psu, "one": 1.0, "w": np.tile([1.0, 9.0], 2000)})
    data["y"] = rng.binomial(1, 0.5, 4000)
    assert precisions_of(data, Survey("one")) == pytest.approx(100 / 4, rel=0.05)
    assert precisions_of(data, Survey("w")) == pytest.approx(100 / 4 * 25 / 41, rel=0.05)

    chances = expit(rng.normal(size=400))
    data["y"] = rng.binomial(1, chances[psu])
    expected = 100 / 4 / (1 + 9 * chances.var() / 0.25)
    assert precisions_of(data, Survey("one", "psu")) == pytest.approx(expected, rel=0.15)
    jackknife = Replicates("one", (psu[:, None] != np.arange(400)) * 400 / 399, 399 / 400)
    assert precisions_of(data, jackknife) == pytest.approx(expected, rel=0.2)


def test_rows_of_weight_zero_do_not_count(survey):
    extra = survey[:50].assign(w=0.0, events=99)
    models = [
        pr.Model("events ~ age + (1 | area)", x, "poisson", design=Survey("w"))
        for x in (survey, pd.concat([survey, extra]))
    ]
    beta = np.array([[0.7, 0.0], [0.8, 0.01]])
    first, second = (np.diff(x.log_likelihood(beta, np.zeros(60))) for x in models)
    assert first == pytest.approx(second, rel=0.02)


def test_designs_that_cannot_be_pooled_are_refused(survey):
    with pytest.raises(ValueError, match=r"ar1\(year\)"):
        pr.Model("y ~ (1 | area)", survey, design=TimeSeries())
    with pytest.raises(ValueError, match="already allows"):
        pr.Model("y ~ (1 | area)", survey, se="w", design=Survey("w"))


def test_known_errors_are_normal_under_a_link():
    areas = pd.DataFrame({"area": range(8), "rate": np.linspace(0.1, 0.5, 8), "se": 0.05})
    model = pr.Model("rate ~ (1 | area)", areas, "binomial", se="se")
    effects = np.sin(np.arange(8))
    expected = -np.sum((areas.rate - expit(effects - 1)) ** 2) / 2 / 0.05**2
    assert model.log_likelihood([-1.0], effects) == pytest.approx(expected)


def test_estimated_errors_are_smoothed_as_far_as_they_are_uncertain():
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"area": range(40), "y": rng.normal(size=40), "se": np.tile([0.1, 1], 20)})

    def first_areas_error(df):
        model = pr.Model("y ~ (1 | area)", areas, se="se", se_df=df)
        effects = areas.y.values + np.array([[-0.01], [0], [0.01]]) * (areas.area == 0).values
        return (-np.diff(model.log_likelihood(np.zeros((3, 1)), effects), 2).item() / 1e-4) ** -0.5

    assert first_areas_error(3) == pytest.approx(np.sqrt(1.01 / 2), rel=0.1)
    assert first_areas_error(5000) == pytest.approx(0.1, rel=0.1)


def test_a_rate_of_zero_takes_the_others_error():
    rates = np.random.default_rng(0).binomial(10, 0.15, 40) / 10
    areas = pd.DataFrame({"area": range(40), "y": rates, "se": np.sqrt(rates * (1 - rates) / 9)})
    with pytest.raises(ValueError, match="give `se_df`"):
        pr.Model("y ~ (1 | area)", areas, "binomial", se="se")
    model = pr.Model("y ~ (1 | area)", areas, "binomial", se="se", se_df=9)
    estimates = model.predict(model.fit(**QUIET | {"draws": 4000})).mean(["chain", "draw"])
    assert abs(estimates - 0.15).max() < 0.1
