"""Bayes factors for moment conditions, against quadrature and a closed form."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_retel as pr
from pymc_retel.data.graphs import interpret


def simulate(seed, direct, n=300):
    z, w, confounder, noise = np.random.default_rng(seed).normal(size=(4, n))
    x = z + w + confounder
    return {"z": z, "w": w, "x": x, "y": x + direct * w + confounder / 2 + noise}


def by_hand(data, v=None):
    Z = np.column_stack([data["z"], data["w"]])
    with pm.Model() as model:
        moments = Z * (data["y"] - pm.Normal("slope", 0, 2) * data["x"])[:, None]
        if v:
            moments = moments - pm.Normal("v", 0, v) * np.array([0, 1])
        pr.RETEL("fit", moments, calibrate=True)
    return model


@pytest.mark.parametrize("direct", [0.0, 0.5])
def test_the_factor_agrees_with_quadrature(direct):
    data = simulate(0, direct)
    slope = data["z"] @ data["y"] / (data["z"] @ data["x"])
    sd = np.std(data["w"] * (data["y"] - slope * data["x"]))
    doubting = by_hand(data, sd)
    fit = interpret([doubting["slope"], doubting["v"]], [doubting["fit"]])

    slopes, means = np.linspace(0.5, 1.7, 61), np.linspace(-0.6, 1.2, 61)
    heights = np.array([[fit(np.array(b), np.array(v))[0] for v in means] for b in slopes])
    heights += stats.norm.logpdf(slopes, 0, 2)[:, None]
    doubted = special.logsumexp(heights + stats.norm.logpdf(means, 0, sd)) + np.log(0.03)
    found = pr.bayes_factor(by_hand(data), [1], random_seed=0)
    assert found.error < 0.03
    assert found.log == pytest.approx(special.logsumexp(heights[:, 20]) - doubted, abs=0.06)


def test_in_a_large_sample_it_is_savage_and_dickeys_ratio():
    data = simulate(1, 0.0, 3000)
    model = pr.Model("y ~ [x ~ z + w]", data)
    z, w, x, y = (data[k] - data[k].mean() for k in "zwxy")
    residual = y - z @ y / (z @ x) * x
    error = np.std((w - w @ x / (z @ x) * z) * residual) / np.sqrt(3000)
    prior = stats.norm.logpdf(0, 0, np.std(w * residual))
    expected = stats.norm.logpdf(0, np.mean(w * residual), error) - prior
    assert pr.bayes_factor(model, "w", random_seed=0).log == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("direct", [0.0, 0.5])
def test_it_picks_the_valid_instruments(direct):
    models = (pr.Model("y ~ [x ~ z + w]", simulate(seed, direct)) for seed in range(30))
    trusted = [pr.bayes_factor(x, "w", draws=500, random_seed=0).log > 0 for x in models]
    assert np.mean(np.equal(trusted, direct == 0)) >= 0.9


def test_what_cannot_be_judged_is_refused():
    data = simulate(0, 0.0)
    model = pr.Model("y ~ [x ~ z + w]", data)
    with pytest.raises(ValueError, match="Doubt fewer"):
        pr.bayes_factor(model, ["z", "w"])
    with pytest.raises(ValueError, match="which are Intercept, z, w"):
        pr.bayes_factor(model, "x")
    with pytest.raises(ValueError, match=r"use pr\.compare"):
        pr.bayes_factor(pr.Model("y ~ (1 | g)", data | {"g": np.arange(300) % 9}), 0)
