"""Models of the kinds that PyMC's users write go through `pr.robustify` as they are."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import expit

import pymc_retel as pr


def batting(rng):
    """Draw each player's chance from a beta distribution, with one count for each."""
    hits = rng.binomial(45, rng.beta(27, 73, 30))
    average, size = pm.Uniform("average", 0, 1), pt.exp(pm.Exponential("log_size", 0.5))
    chances = pm.Beta("chances", average * size, (1 - average) * size, shape=30)
    pm.Binomial("hits", 45, chances, observed=hits)
    return "average", 0.27


def league(rng):
    """Give each team strengths that add up to zero, in two likelihoods."""
    home, away = np.tile(np.nonzero(1 - np.eye(8)), 2)
    true_attack, true_defence = rng.normal(0, 0.3, (2, 8))
    attack, defence = (pm.ZeroSumNormal(x, pm.HalfNormal(f"{x}_sd"), shape=8) for x in "ad")
    level, advantage = pm.Normal("level", 3, 1), pm.Normal("advantage")
    for name, one, other, is_home in ("at_home", home, away, 1), ("away", away, home, 0):
        points = rng.poisson(np.exp(2.5 + 0.2 * is_home + true_attack[one] + true_defence[other]))
        rate = pt.exp(level + advantage * is_home + attack[one] + defence[other])
        pm.Poisson(name, rate, observed=points)
    return "advantage", 0.2


def sneezes(rng):
    """Regress overdispersed counts on two factors and their interaction."""
    drinks, untreated = rng.integers(2, size=(2, 400))
    X = np.c_[np.ones(400), drinks, untreated]
    mean = np.exp(X @ [0, 1, 1.5] + 0.7 * drinks * untreated)
    eta = pm.Data("X", X) @ pm.Normal("b", 0, 10, shape=3)
    eta += pm.Normal("both", 0, 10) * drinks * untreated
    counts = rng.negative_binomial(4, 4 / (4 + mean))
    pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=pm.Exponential("alpha", 0.5), observed=counts)
    return "both", 0.7


def process(rng):
    """Put a Gaussian process under Student's errors."""
    x = np.linspace(0, 10, 160)
    kernel = pm.HalfNormal("height", 3) ** 2 * pm.gp.cov.Matern52(1, pm.LogNormal("length", 0, 0.5))
    curve = pm.gp.HSGP([20], c=1.5, cov_func=kernel).prior("curve", x[:, None])
    pm.Deterministic("middle", curve[80])
    y = 2 * np.sin(x) + rng.standard_t(4, 160) / 2
    pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mu=curve, sigma=pm.HalfNormal("sigma"), observed=y)
    return "middle", 2 * np.sin(x[80])


def advertising(rng):
    """Let spending carry over to later weeks, with diminishing returns."""
    spent = rng.exponential(size=200) * (rng.random(200) < 0.5)
    lags = np.transpose([np.roll(spent, k) for k in range(6)])
    sales = 5 + 3 * np.tanh(lags @ 0.6 ** np.arange(6) / 2) + rng.normal(0, 0.3, 200)
    stock = lags @ pm.Beta("carried", 2, 2) ** np.arange(6)
    gain = pm.HalfNormal("most", 5) * pt.tanh(stock / pm.Gamma("scale", 3, 1))
    pm.Normal("sales", pm.Normal("base", 0, 10) + gain, pm.HalfNormal("sigma"), observed=sales)
    return "carried", 0.6


def items(rng):
    """Cross people's abilities with questions' difficulties, in a table of answers."""
    true_gaps = rng.normal(size=(60, 1)) - np.linspace(-1, 1, 12)
    ability = pm.Normal("ability", 0, pm.HalfNormal("sd", 2), shape=(60, 1))
    gaps = ability - pm.Normal("difficulty", 0, 2, shape=12)
    pm.Bernoulli("right", logit_p=gaps, observed=rng.random((60, 12)) < expit(true_gaps))
    return "sd", 1


@pytest.mark.slow
@pytest.mark.parametrize("build", [batting, league, sneezes, process, advertising, items])
def test_the_robust_copy_finds_the_truth(build):
    with pm.Model() as model:
        name, truth = build(np.random.default_rng(0))
    options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    draws = pr.sample(500, tune=500, model=pr.robustify(model), random_seed=0, **options)
    draws = draws.posterior[name].values
    assert abs(draws.mean() - truth) < 3 * draws.std() < abs(truth)
