"""A prior on τ, against quadrature that uses only fixed values of it."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from independent import assert_draws_match, mean_and_sd
from scipy import stats
from scipy.special import logsumexp
from traces import as_idata

import pymc_retel as pr
from pymc_retel.data.graphs import interpret
from pymc_retel.demo import load_workers

rng = np.random.default_rng(0)
GROUP = np.repeat(np.arange(4), [1, 3, 6, 20])
Y = rng.normal(size=(30, 2))
QUIET = {"chains": 2, "random_seed": 0, "progressbar": False}
PRIORS = {
    "gamma": (lambda: pm.Gamma("tau", 2, 1), stats.gamma(2)),
    "exponential": (lambda: pm.Exponential("tau", 0.2), stats.expon(scale=5)),
    "lognormal": (lambda: pm.LogNormal("tau", 1, 1.5), stats.lognorm(1.5, scale=np.e)),
}


def likelihood(y, groups, **options):
    """Return the calibrated log likelihood of each group, as a function of their means and τ."""
    with pm.Model():
        means = pm.Normal("means", shape=(1 if groups is None else groups.max() + 1, y.shape[1]))
        tau = pm.Gamma("tau", 2, 1)
        moments = y - (means if groups is None else means[groups])
        options = {"tau": tau, "groups": groups, "calibrate": True} | options
        return interpret([means, tau], [pr.RETEL.log_ratio(moments, **options)])


@pytest.mark.parametrize(
    ("p", "groups", "reduced"),
    [
        (1, GROUP, False),
        (1, GROUP, True),
        (1, None, False),
        pytest.param(2, GROUP, False, marks=pytest.mark.slow),
    ],
)
def test_the_integral_over_the_means_does_not_depend_on_tau(p, groups, reduced):
    at = likelihood(Y[:, :p], groups, reduced=reduced)
    steps = np.linspace(-7, 7, 281 if p == 1 else 57)
    axis = np.sinh(steps) / 5
    points = np.stack(np.meshgrid(*[axis] * p), axis=-1).reshape(-1, p)
    volumes = np.log(np.hypot(points, 0.2)).sum(axis=1, keepdims=True)
    centers = pd.DataFrame(Y[:, :p]).groupby(0 * GROUP if groups is None else groups).mean().values

    def integrals(tau):
        heights = [np.atleast_1d(at(centers + x, tau)[0]) for x in points]
        return logsumexp(heights + volumes, axis=0)

    at_three = integrals(3.0)
    for tau in 0.03, 0.7, 200.0:
        np.testing.assert_allclose(integrals(tau), at_three, atol=0.01 if p == 1 else 0.05)


def test_the_likelihood_is_flat_in_tau_far_out():
    at = likelihood(Y[:, :1], GROUP)
    means = np.full((4, 1), 3.0)
    np.testing.assert_array_equal(at(means, 1e-8), at(means, 1e-200))
    np.testing.assert_array_equal(at(means, 1e8), at(means, 1e200))
    assert np.isfinite([at(means, 1e-8), at(means, 1e8)]).all()


@pytest.mark.parametrize(
    ("prior", "options", "runs_off"),
    [
        (lambda: pm.Gamma("tau", 2, 1), {"groups": GROUP}, True),
        (lambda: pt.exp(pm.Normal("log_tau", 0, 3)), {"groups": GROUP}, True),
        (lambda: pm.Gamma("tau", 0.1, 0.1), {}, True),
        (lambda: pm.Gamma("tau", 2, 1), {}, False),
        (lambda: pm.Exponential("tau", 1), {}, False),
        (lambda: pm.Gamma("tau", 6, 1), {"groups": GROUP}, False),
        (lambda: pm.Gamma("tau", 2, 1, shape=4), {"groups": GROUP}, False),
        (lambda: 1 + pm.Exponential("more", 1), {"groups": GROUP}, False),
        (lambda: pm.Gamma("tau", 2, 1), {"groups": GROUP, "reduced": True}, False),
    ],
)
def test_the_papers_form_warns_if_tau_can_run_off(prior, options, runs_off):
    with pm.Model(), warnings.catch_warnings(record=True, action="always") as seen:
        pr.RETEL("fit", Y[:, 0] - pm.Normal("theta"), tau=prior(), **options)
    assert [True] * runs_off == ["`tau`" in str(x.message) for x in seen]


def test_the_diagnostics_name_a_tau_that_has_run_off():
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        pr.RETEL("fit", Y[:, 0] - pm.Normal("theta"), groups=GROUP, tau=pm.Gamma("tau", 2, 1))
        idata = as_idata(theta=rng.normal(5, 1, 200), tau=np.exp(rng.normal(-30, 1, 200)))
        assert [x.kind for x in pr.diagnose(idata, progressbar=False).findings] == ["tau"]


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | g)"])
def test_a_formula_samples_tau(formula):
    data = {"y": rng.normal(size=120), "x": rng.normal(size=120), "g": np.arange(120) % 12}
    model = pr.Model(formula, data, tau=pm.Gamma.dist(4, 0.5))
    assert "tau" in repr(model)
    table = model.summary(model.fit(**QUIET))
    assert table["median"]["tau"] == pytest.approx(stats.gamma(4, scale=2).median(), rel=0.2)
    assert table["estimate"]["x"] == pr.Model(formula, data).estimate().params[1]
    with pytest.raises(ValueError, match="depends on tau"):
        model.log_likelihood([0, 0])
    with pytest.raises(ValueError, match="must be positive"):
        pr.Model(formula, data, tau=pm.Normal.dist(1, 1))


@pytest.fixture(scope="module")
def cells():
    """The demo's cells, and the marginal likelihood on a grid of τ, their mean and their sd."""
    workers = load_workers()
    codes, y = pd.factorize(workers.cell)[0], workers.wage.to_numpy()
    taus = np.geomspace(0.01, 300, 25)
    steps = np.linspace(-5.5, 5.5, 221)
    means = np.bincount(codes, y) / np.bincount(codes) + np.sinh(steps)[:, None] / 2
    mus, sds = np.linspace(4, 7.5, 36), np.linspace(0.3, 2.8, 51)
    priors = stats.norm.pdf(means, mus[:, None, None, None], sds[:, None, None])
    heights = []
    for tau in taus:
        with warnings.catch_warnings(action="ignore"):
            at = likelihood(y[:, None], codes, tau=tau)
        masses = np.exp([at(x[:, None], tau)[0] for x in means]) * np.cosh(steps)[:, None]
        heights.append(np.log(np.einsum("mskg,kg->msg", priors, masses / masses.sum(0))).sum(-1))
    heights += stats.norm.logpdf(mus, 0, 20)[:, None] + stats.norm.logpdf(sds, 0, 5)
    return codes, y, taus, sds, logsumexp(heights, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["NUTS", "Metropolis"])
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.filterwarnings("ignore:The moments are skewed")
def test_the_demos_cells_agree_with_quadrature(cells, prior, sampler):
    codes, y, taus, sds, heights = cells
    add_prior, density = PRIORS[prior]
    heights = heights + (density.logpdf(taus) + np.log(taus))[:, None]
    with pm.Model():
        means = pm.Normal("mu", 0, 20) + pm.HalfNormal("sd", 5) * pm.Normal("z", shape=28)
        pr.RETEL("fit", y - means[codes], groups=codes, tau=add_prior(), calibrate=True)
        if sampler == "NUTS":
            draws = pr.sample(**QUIET).posterior
        else:
            draws = pm.sample(2500, tune=500, step=pm.Metropolis(), cores=1, **QUIET).posterior
    assert_draws_match(draws["sd"], *mean_and_sd(sds, logsumexp(heights, axis=0)))
    assert_draws_match(np.log(draws["tau"]), *mean_and_sd(np.log(taus), logsumexp(heights, axis=1)))
