"""The sampler for nearly normal posteriors is exact, and is tried before it is used."""

import itertools

import independent
import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.special import digamma, polygamma

import pymc_retel as pr
from pymc_retel.posterior import samplers, sampling
from pymc_retel.posterior.samplers import Settings
from pymc_retel.tape.tape import record

QUICK = {"chains": 2, "random_seed": 0, "progressbar": False}


def run(log_density, draws, sampler=samplers.run_split_hmc, size=2):
    z = pt.vector(shape=(size,))
    settings = Settings.of(draws, QUICK | {"tune": 25, "cores": 1})
    return sampler(record({z: (size,)}, [log_density(z).sum()]), settings)


def test_a_skewed_posterior_is_sampled_exactly():
    shape = 12.0  # z / √shape is the logarithm of a gamma variable of mean 1
    ((z, statistics),) = run(lambda z: shape**0.5 * z - shape * pt.exp(z / shape**0.5), 10_000)
    mean = shape**0.5 * (digamma(shape) - np.log(shape))
    independent.assert_draws_match(z[..., 0], mean, np.sqrt(shape * polygamma(1, shape)))
    moved = (np.diff(z[..., 0]) != 0).mean()
    assert moved == pytest.approx(statistics["mean_tree_accept"].values.mean(), abs=0.01)
    assert moved < 0.97


def test_many_parameters_are_sampled_exactly_in_several_steps(monkeypatch):
    shape = 100.0

    def log_gamma(z):
        return shape**0.5 * z - shape * pt.exp(z / shape**0.5)

    ((z, statistics),) = run(log_gamma, 3000, size=120)
    assert (statistics["n_steps"] == 3).all()
    mean, sd = shape**0.5 * (digamma(shape) - np.log(shape)), np.sqrt(shape * polygamma(1, shape))
    independent.assert_draws_match(z.mean(axis=2), mean, sd / np.sqrt(120))
    independent.assert_draws_match(z[..., 0], mean, sd)

    assert run(log_gamma, 1000, samplers.passes_trial, size=120)
    monkeypatch.setattr(samplers, "_PARAMETERS_PER_STEP", 120)
    assert not run(log_gamma, 1000, samplers.passes_trial, size=120)


@pytest.mark.parametrize("log_density", [lambda z: -2 * z**2, lambda z: -pt.log1p(z**2)])
def test_a_posterior_of_another_shape_fails_the_trial(log_density):
    assert not run(log_density, 1000, samplers.passes_trial)


def test_an_interruption_keeps_the_draws_so_far(monkeypatch):
    calls = itertools.count()
    draw = samplers._Chain.draw

    def draw_or_interrupt(chain):
        if next(calls) >= 2 * 25 + 40:  # both warm-ups, and some of the first chain
            raise KeyboardInterrupt
        return draw(chain)

    monkeypatch.setattr(samplers._Chain, "draw", draw_or_interrupt)
    ((z, _),) = run(lambda z: -(z**2) / 2, 1000)
    assert z.shape == (1, 40, 2)


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    return pr.Model("y ~ x", {"x": x, "y": rng.poisson(np.exp(x / 2))}, "poisson")


def test_a_large_fit_takes_one_gradient_for_each_draw_and_agrees_with_quadrature(
    large, monkeypatch
):
    assert pr.Plan.of(large.fit(300, **QUICK)).sampler == ("NUTS", "it is the default")
    monkeypatch.setattr(sampling, "_SPLIT_HMC_ENTRIES", 5000)
    idata = large.fit(**QUICK)
    assert (idata.sample_stats["n_steps"] == 1).all()
    estimate = large.estimate()
    axes = (estimate.params + np.linspace(-6, 6, 25)[:, None] * estimate.stderr).T
    # The priors are a hundred times as wide, so the likelihood alone will do.
    heights = np.exp(large.log_likelihood(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)))
    for k, axis in enumerate(axes):
        mean, sd = independent.mean_and_sd(axis, np.log(heights.sum(axis=1 - k)))
        independent.assert_draws_match(idata.posterior["beta"][..., k], mean, sd)

    by_nuts = large.fit(**QUICK, target_accept=0.8)
    assert by_nuts.sample_stats["n_steps"].mean() > 2
    of_nutpie = {"transformation", "divergence_", "fisher"}  # what its tuning did, and messages
    missing = set(by_nuts.sample_stats.data_vars) - set(idata.sample_stats.data_vars)
    assert all(name.startswith(tuple(of_nutpie)) for name in missing)
    again = large.fit(**QUICK, cores=1)
    np.testing.assert_array_equal(again.posterior["beta"], idata.posterior["beta"])


def test_nuts_runs_after_a_failed_trial(large, monkeypatch):
    monkeypatch.setattr(sampling, "_SPLIT_HMC_ENTRIES", 5000)
    monkeypatch.setattr(samplers, "_LEAST_ACCEPTANCE", 1.0)
    idata = large.fit(300, **QUICK)
    assert "trial" in pr.Plan.of(idata).sampler.reason
    assert idata.sample_stats["n_steps"].mean() > 2
    assert idata.posterior.attrs["tuning_steps"] > 100
