"""Averages over rows and over groups, and the fit that their draws belong to."""

import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, roots_hermitenorm
from traces import fit_at

import pymc_retel as pr

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"g": np.arange(400) // 20, "x": rng.normal(size=400)}).assign(
    t=np.arange(400) % 2,
    w=rng.uniform(1, 3, 400),
    y=lambda d: 3 * d.x + 2 * d.t + rng.normal(size=20)[d.g] + rng.normal(size=400),
    yes=lambda d: rng.binomial(1, expit(d.x + 1 + rng.normal(0, 1.5, 20)[d.g])),
)
QUICK = {"chains": 2, "random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def logit():
    model = pr.Model("yes ~ x + (1 | g)", DATA, "binomial", priors={"1|g_nu": np.inf})
    return model, model.fit(**QUICK)


@pytest.mark.parametrize(
    "design", [None, pr.design.Survey("w"), pr.design.Clusters("g"), pr.design.Survey("w", "g")]
)
def test_an_average_of_sampled_rows_has_their_sampling_error(design):
    model = pr.Model("y ~ x", DATA, design=design)
    idata = fit_at(model, np.tile(model.estimate().params, (4000, 1)))
    fitted = DATA.assign(y=model.predict(idata)[0, 0])
    right = pr.Model("y ~ 1", fitted, design=design, calibrate=False).estimate()
    weights = DATA.w if isinstance(design, pr.design.Survey) else np.ones(400)
    draws = model.predict(idata, weights=weights, sampled=None if design else True)
    assert float(draws.mean()) == pytest.approx(right.params[0])
    assert float(draws.std()) == pytest.approx(right.stderr[0], rel=0.05)
    assert model.predict(idata, weights=weights, sampled=False).std() < 1e-9


def test_weights_are_matched_by_their_index():
    model = pr.Model("y ~ x", DATA)
    cells = pd.DataFrame({"x": [-1.0, 0.0, 1.0]}, ["young", "middle", "old"])
    people = pd.Series({"old": 80, "middle": 15, "young": 5})
    found = model.predict(fit_at(model), cells, weights=people).item()
    assert found == pytest.approx(model.estimate().params @ [1, 0.75])
    with pytest.raises(ValueError, match="index of `weights`"):
        model.predict(fit_at(model), cells, weights=people.rename({"old": "aged"}))


def test_an_average_of_quantiles_warns():
    model = pr.Model("y ~ x + t", DATA, quantile=0.1)
    with pytest.warns(pr.DiagnosticWarning, match="quantile"):
        model.predict(fit_at(model), by="t")


def test_a_prediction_beyond_memory_is_refused():
    model = pr.Model("y ~ x", DATA)
    idata = fit_at(model, np.tile(model.estimate().params, (10**6, 1)))
    with pytest.raises(ValueError, match="`by=`"):
        model.predict(idata, {"x": np.zeros(10**6)})


def test_the_population_of_groups_is_integrated_over(logit):
    model, idata = logit
    beta, sd = idata.posterior["beta"].values, idata.posterior["1|g_sigma"].values
    nodes, weights = roots_hermitenorm(40)

    def right(x):
        return expit((beta @ [1, x])[..., None] + sd[..., None] * nodes) @ weights / weights.sum()

    found = model.predict(idata, {"x": [1.0]}, groups="population")[..., 0]
    np.testing.assert_allclose(found, right(1), atol=0.002)
    typical = model.predict(idata, {"x": [1.0]}, groups="typical")[..., 0]
    np.testing.assert_allclose(typical, expit(beta.sum(axis=-1)))
    ratio = model.effect(idata, "x", values=(0, 1), ratio=True, groups="population")
    np.testing.assert_allclose(ratio, right(1) / right(0), rtol=0.005)


def test_new_groups_draw_from_their_labels(logit):
    model, idata = logit
    new = pd.DataFrame({"g": range(100, 106), "x": 0.0})
    together = model.predict(idata, new).values
    apart = [model.predict(idata, new.iloc[[k]]).values for k in range(6)]
    np.testing.assert_allclose(np.concatenate(apart, axis=-1), together)
    effects = np.log(together / (1 - together)) - idata.posterior["beta"].values[..., :1]
    assert abs(np.corrcoef(effects.reshape(-1, 6).T) - np.eye(6)).max() < 0.12


def test_a_covariate_that_also_forms_groups_has_an_effect():
    model = pr.Model("y ~ x + t + (1 | g) + (1 | g:t)", DATA)
    assert float(model.effect(model.fit(**QUICK), "t").mean()) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("change", "family"),
    [
        ({"yes": DATA.yes.to_numpy()[::-1]}, "binomial"),
        ({"x": DATA.x + 1}, "binomial"),
        ({"g": DATA.index % 20}, "binomial"),
        ({}, "probit"),
    ],
)
def test_draws_of_another_fit_are_refused(logit, change, family):
    _, idata = logit
    other = pr.Model("yes ~ x + (1 | g)", DATA.assign(**change), family)
    for method in other.predict, other.summary:
        with pytest.raises(ValueError, match="comes from"):
            method(idata)
    older = SimpleNamespace(posterior=idata.posterior.copy())
    older.posterior.attrs = {"pymc_retel_format": 3}
    assert other.predict(older).shape == (2, 1000, 400)


def test_the_same_rows_in_another_order_are_the_same_fit(logit):
    model, idata = logit
    shuffled = pr.Model(model.formula, DATA[::-1], "binomial", priors={"1|g_nu": np.inf})
    np.testing.assert_allclose(shuffled.predict(idata, DATA), model.predict(idata))


def test_a_saved_model_loads_whatever_its_script_imported(logit, monkeypatch):
    monkeypatch.setattr(sys.modules["__main__"], "expit", expit, raising=False)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).n_rows)"
    loaded = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(logit[0]))
    assert loaded.strip() == b"400"
