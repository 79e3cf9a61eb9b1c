"""Comparisons, checks and stored groups respect the design and the model as it stands."""

import pickle
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_retel as pr

QUIET = {"random_seed": 0, "progressbar": False}
SHORT = {"draws": 100, "chains": 1, "compute_convergence_checks": False, **QUIET}
rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=120), "g": np.arange(120) // 6, "w": 1.0})
DATA = DATA.assign(y=DATA.x + rng.normal(size=120), fold=DATA.g % 2)


def test_given_folds_score_what_least_squares_predicts_for_them():
    models = {"flat": pr.Model("y ~ 1", DATA), "line": pr.Model("y ~ x", DATA)}
    table = pr.compare(models, folds="fold", **QUIET)
    errors = [
        np.polyval(np.polyfit(rest.x, rest.y, 1), own.x) - own.y
        for k, own in DATA.groupby("fold")
        for rest in [DATA[DATA.fold != k]]
    ]
    assert table.score["line"] == pytest.approx(np.mean(np.square(errors)), rel=0.02)
    shuffled = DATA.fold.sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(pr.compare(models, folds=shuffled, **QUIET), table)
    with pytest.raises(ValueError, match="label each of the 120 rows"):
        pr.compare(models, folds=[0, 1], **QUIET)


@pytest.mark.slow
def test_a_comparison_keeps_what_was_added_to_a_model():
    models = {"pinned": pr.Model("y ~ x", DATA), "free": pr.Model("y ~ x", DATA)}
    with models["pinned"].pymc_model as inner:
        pm.Potential("no_slope", -1e3 * inner["beta"][1] ** 2)
    table = pr.compare(models, folds=2, **QUIET)
    assert table.score["pinned"] > 1.5 * table.score["free"]


def test_an_interrupted_fold_stops_the_comparison(monkeypatch):
    fit = pr.Model.fit
    monkeypatch.setattr(pr.Model, "fit", lambda self, **given: fit(self, **given | {"draws": 9}))
    with pytest.raises(KeyboardInterrupt):
        pr.compare({x: pr.Model(x, DATA) for x in ("y ~ 1", "y ~ x")}, **QUIET)


def test_replicate_weights_reveal_their_clusters():
    in_cluster = DATA.g.to_numpy()[:, None] == np.arange(20)
    halves = np.where(np.random.default_rng(0).random((20, 24)) < 0.5, 0.7, 1.3)[DATA.g]
    for replicates in ~in_cluster * 20 / 19, halves:
        units = pr.design.Replicates(np.ones(120), replicates, 1.0).clusters(120)
        assert pd.factorize(units)[0].tolist() == DATA.g.tolist()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + offset(w)", {}),
        ("y ~ x", {"design": pr.design.Clusters("g")}),
        ("y ~ x", {"likelihood": pr.EL}),
    ],
)
def test_the_draws_of_another_setting_are_refused(formula, options):
    idata = pr.Model("y ~ x", DATA).fit(**SHORT)
    with pytest.raises(ValueError, match="Pass the result of this model's"):
        pr.Model(formula, DATA, **options).summary(idata)


def test_an_estimate_is_pickled_without_private_classes():
    y = DATA.y.to_numpy()
    for estimate in pr.Model("y ~ x", DATA).estimate(), pr.estimate(lambda mean: y - mean, 0.0):
        stored = pickle.dumps(estimate)
        loaded = pickle.loads(stored)
        assert b"Criterion" not in stored
        assert (loaded.interval(0), repr(loaded)) == (estimate.interval(0), repr(estimate))


def test_a_predictive_check_shows_the_weights_and_the_rows_own_values():
    data = DATA.assign(w=np.exp(DATA.y / 2) * (DATA.index > 0))
    model = pr.Model("y ~ 1", data, design=pr.design.Survey("w"))
    idata = model.fit(**SHORT)
    with pytest.warns(pr.DiagnosticWarning, match="weights follow the response"):
        model.add_predictive(idata)
    np.testing.assert_array_equal(idata.observed_data["y"], data.y)
    np.testing.assert_array_equal(idata.constant_data["sampling_weight"], data.w)
    np.testing.assert_array_equal(model.residuals(idata).observed, data.y[1:])


def test_the_rows_densities_pair_with_the_response_and_keep_their_old_name():
    model = pr.Model("y ~ (1 | g)", DATA.assign(y=DATA.y > 0), "binomial")
    idata = model.fit(**SHORT)
    before = idata.log_likelihood["fit"].values
    for add in model.add_predictive, model.add_log_prior, model.add_predictive:
        add(idata)
        assert list(idata.log_likelihood.data_vars) == ["y"]
        np.testing.assert_array_equal(idata.log_likelihood["fit"], before)
    with warnings.catch_warnings(action="ignore"):  # of so few draws
        assert az.loo(idata, pointwise=True).pareto_k.shape == (120,)

    areas = pr.Model("y ~ (1 | row)", DATA.assign(row=range(120)), se="w").fit(**SHORT)
    assert "LOO does not apply" in areas.log_likelihood["fit"].attrs["note"]
