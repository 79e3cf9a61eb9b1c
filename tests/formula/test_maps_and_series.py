"""`car` and `ar1`, against the dense covariance matrices that they stand for."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, stats
from traces import fit_at

import pymc_retel as pr
from pymc_retel.data.graphs import interpret, name_entry

QUIET = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
LABELS = list("abcdefgh")
PAIRS = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a"), ("d", "e"), ("f", "g")]  # h is an island
TABLE = pd.DataFrame(0.0, LABELS, LABELS)
for first, second in PAIRS:
    TABLE.loc[first, second] = TABLE.loc[second, first] = 1.0
AREAS = pd.DataFrame({"area": LABELS, "y": np.sin(np.arange(8.0)), "se": np.linspace(0.2, 1, 8)})
SERIES = pd.DataFrame(
    {"area": [*"aaaaaaabbb"], "year": [0, 1, 2, 4, 5, 8, 9, 1, 2, 7], "y": np.cos(range(10))}
).assign(se=0.5)


def bym2(share):
    field = np.eye(8)
    for piece in [0, 1, 2, 3, 4], [5, 6]:
        adjacency = TABLE.values[np.ix_(piece, piece)]
        inverse = np.linalg.pinv(np.diag(adjacency.sum(axis=1)) - adjacency)
        field[np.ix_(piece, piece)] = inverse / stats.gmean(np.diag(inverse))
    return share * field + (1 - share) * np.eye(8)


def ar1(rho, rows):
    years, areas = rows.year.values, np.asarray(rows.area)
    return rho ** abs(years - years[:, None]) * (areas == areas[:, None])


def implied_covariance(model, name, hyperparameters):
    """The effects are linear in the offsets, whose log density is quadratic."""
    model = model.pymc_model
    offsets = [x for x in model.free_RVs if x.name.endswith("offset")]
    given = [model[x] for x in hyperparameters]
    sizes = [model.initial_point()[x.name].size for x in offsets]
    logp = sum(pm.logp(x, x).sum() for x in offsets)
    evaluate = interpret([*given, *offsets], [model[name], logp])

    def at(z):
        return evaluate(
            *map(np.array, hyperparameters.values()), *np.split(z, np.cumsum(sizes)[:-1])
        )

    steps = np.eye(sum(sizes))
    effects, height = at(0 * steps[0])
    slopes = np.array([at(x)[0] - effects for x in steps]).T
    single = [at(x)[1] for x in steps]
    precision = [
        [a + b - at(x + y)[1] - height for y, b in zip(steps, single, strict=True)]
        for x, a in zip(steps, single, strict=True)
    ]
    return slopes @ np.linalg.solve(precision, slopes.T)


def test_the_prior_of_car_is_bym2_with_unsampled_areas_and_islands():
    model = pr.Model("y ~ 0 + car(area, TABLE)", AREAS.drop(2), se="se")
    given = {"car(area)_sigma": 2.0, "car(area)_spatial_share": 0.7}
    np.testing.assert_allclose(
        implied_covariance(model, "car(area)", given), 4 * bym2(0.7), atol=1e-8
    )


def test_the_prior_of_ar1_allows_gaps():
    model = pr.Model("y ~ 0 + ar1(year, by=area)", SERIES, se="se")
    given = {"ar1(area:year)_sigma": 2.0, "ar1(area:year)_rho": 0.8}
    found = implied_covariance(model, "ar1(area:year)", given)
    np.testing.assert_allclose(found, 4 * ar1(0.8, SERIES), atol=1e-8)


def test_messages_name_only_variables_that_the_posterior_has():
    model = pr.Model("y ~ 0 + ar1(year, by=area)", SERIES, se="se").pymc_model
    for rv in model.free_RVs:
        assert name_entry(model, rv, (0,) * rv.ndim).partition("[")[0] in model.named_vars


@pytest.mark.slow
def test_draws_from_the_prior_of_car():
    priors = {"car(area)_sigma": pm.Uniform.dist(0.99, 1.01)}
    model = pr.Model("y ~ 0 + car(area, TABLE)", AREAS, se="se", priors=priors)
    draws = model.predict(model.sample_prior(5000, random_seed=0)).values[0]
    np.testing.assert_allclose(np.cov(draws.T), bym2(0.5), atol=0.1)


def test_every_way_of_writing_neighbours_gives_the_same_map():
    import libpysal

    neighbours = {x: list(TABLE.index[TABLE[x] > 0]) for x in LABELS}
    old = libpysal.weights.W(neighbours, silence_warnings=True)
    standardized = TABLE.div(TABLE.sum(axis=1).clip(lower=1), axis=0)
    ways = [TABLE.values, sparse.csr_matrix(TABLE), TABLE.iloc[::-1], standardized, np.triu(TABLE)]
    ways += [PAIRS, pd.DataFrame(PAIRS), neighbours, old, libpysal.graph.Graph.from_W(old)]
    for W in ways:  # noqa: B007
        model = pickle.loads(pickle.dumps(pr.Model("y ~ car(area, W)", AREAS, se="se")))
        found = model._analysis.pooled[0]._map
        table = pd.DataFrame(found.adjacency.toarray(), found.labels, found.labels)
        np.testing.assert_array_equal(table.loc[LABELS, LABELS], TABLE)


@pytest.mark.parametrize(
    ("W", "message"),
    [
        (TABLE.values[:7, :7], "does not match the data's 8 areas"),
        (TABLE.iloc[:7, :7], r"lacks 1 of them \('h'\)"),
        ([(0, 1), (1, 2)], "does not match the data's labels"),
        ([*PAIRS, ("H", "a")], "does not match the data's labels"),
        (TABLE * np.arange(8), "only who borders"),
        (np.eye(8), "no neighbours"),
        ("a file", "Cannot read 'W'"),
    ],
)
def test_neighbours_that_do_not_match_are_refused(W, message):
    with pytest.raises(ValueError, match=message):
        pr.Model("y ~ car(area, W)", AREAS, se="se")


def test_an_authors_own_function_keeps_its_name():
    def car(x):
        return x**2

    assert pr.Model("y ~ car(se)", AREAS).terms == ["Intercept", "car(se)"]


def test_new_times_are_drawn_given_the_fitted_ones():
    model = pr.Model("y ~ ar1(year, by=area)", SERIES, se="se")
    name, count = "ar1(area:year)", 20000
    draws = {name: np.tile(SERIES.y, (count, 1)), f"{name}_sigma": np.full(count, 2.0)}
    fit = fit_at(model, np.zeros((count, 1)), **draws, **{f"{name}_rho": np.full(count, 0.8)})
    new = pd.DataFrame({"area": [*"aaaaabbcc"], "year": [3, 6, 7, 10, 12, 0, 9, 4, 5]})
    found = model.predict(fit, new).values[0]

    joint = 4 * ar1(0.8, pd.concat([SERIES, new]))
    regression = np.linalg.solve(joint[:10, :10], joint[:10, 10:]).T
    np.testing.assert_allclose(found.mean(axis=0), regression @ SERIES.y, atol=0.05)
    expected = joint[10:, 10:] - regression @ joint[:10, 10:]
    np.testing.assert_allclose(np.cov(found.T), expected, atol=0.15)
    np.testing.assert_allclose(model.predict(fit, new[4:5]).values[0, :, 0], found[:, 4])


def test_times_may_be_dates_but_not_text():
    dated = SERIES.assign(year=pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * SERIES.year, "D"))
    assert "steps of 7" in repr(pr.Model("y ~ ar1(year)", dated, se="se"))
    with pytest.raises(ValueError, match="numbers or dates"):
        pr.Model("y ~ ar1(area)", SERIES, se="se")


@pytest.mark.data
def test_the_grapes_agree_with_the_spatial_model_of_sae():
    folder = Path(os.environ["PYMC_RETEL_DATA"])
    grapes = pd.read_csv(folder / "grapes.csv").assign(se=lambda x: np.sqrt(x["var"]))
    W = pd.read_csv(folder / "grapes_neighbours.csv")  # noqa: F841
    model = pr.Model("grapehect ~ 0 + area + workdays + car(municipality, W)", grapes, se="se")
    idata = model.fit(**QUIET)
    found = model.summary(idata)[:2]
    assert (abs(found["median"] - [-0.012365, 0.499788]) < 0.6 * found["sd"]).all()
    np.testing.assert_allclose(found["sd"], [0.002071, 0.012430], rtol=0.15)
    first = model.predict(idata)[..., :4]
    errors = np.array([4.08, 7.19, 1.65, 4.11])
    assert (abs(first.mean(["chain", "draw"]) - [31.25, 71.71, 73.88, 62.31]) < errors / 2).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_both_terms_together_recover_a_smooth_truth(family):
    rng = np.random.default_rng(0)
    W = [(k, k + 1) for k in range(29)]  # noqa: F841
    cells = pd.DataFrame([(a, t) for a in range(30) for t in range(10)], columns=["area", "year"])
    eta = np.sin(cells.area / 4) + np.cos(cells.year / 3) / 2
    mean = {"poisson": np.exp(eta), "binomial": stats.logistic.cdf(eta), "gaussian": eta}[family]
    draw = {
        "poisson": rng.poisson,
        "binomial": lambda p: rng.binomial(1, p),
        "gaussian": rng.normal,
    }
    rows = pd.concat([cells] * 3).assign(y=draw[family](np.tile(mean, 3)))
    model = pr.Model("y ~ car(area, W) + ar1(year)", rows.query("area != 7 and year < 9"), family)
    low, high = np.quantile(model.predict(model.fit(**QUIET), cells), [0.025, 0.975], axis=(0, 1))
    assert np.mean((low < mean) & (mean < high)) > 0.88
    assert np.mean(high - low) < 2 * np.std(mean)
