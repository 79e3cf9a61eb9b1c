"""Every way to fit, against posteriors known by quadrature."""

import numpy as np
import pymc as pm
import pytest
from independent import assert_draws_match, el, etel, mean_and_sd, normal_retel
from scipy import stats
from scipy.special import logsumexp

import pymc_retel as pr

Y = np.array([0.2, 0.9, 1.1, 1.8])
GRID = np.linspace(-4, 7, 1101)
LOG_DENSITY = stats.norm.logpdf(GRID, 3, 1) + [normal_retel(Y - t, 1.5, 1.0) for t in GRID]
MEAN, SD = mean_and_sd(GRID, LOG_DENSITY)
QUIET = {"progressbar": False, "random_seed": 0}
SMALL = {"tune": 400, "chains": 2, "cores": 1, "compute_convergence_checks": False, **QUIET}


def build():
    with pm.Model() as model:
        theta = pm.Normal("theta", 3, 1)
        pr.RETEL("fit", Y - theta, tau=1.5, auxiliary=pr.auxiliary.Normal(cov=1))
    return model


@pytest.fixture
def model():
    with build() as model:
        yield model


@pytest.mark.parametrize(
    "sampler",
    ["pymc", "nutpie", *(pytest.param(x, marks=pytest.mark.slow) for x in ("numpyro", "blackjax"))],
)
def test_nuts_reaches_outside_the_hull(model, sampler):
    idata = pm.sample(1500, nuts_sampler=sampler, **SMALL)
    draws = idata.posterior["theta"]
    assert_draws_match(draws, MEAN, SD)
    outside = np.exp(logsumexp(LOG_DENSITY[Y.max() < GRID]) - logsumexp(LOG_DENSITY))
    assert outside > 0.1
    assert float((draws > Y.max()).mean()) == pytest.approx(outside, abs=0.05)
    assert not idata.sample_stats["diverging"].any()


@pytest.mark.parametrize("step", [pm.Metropolis, pytest.param(pm.Slice, marks=pytest.mark.slow)])
def test_gradient_free_steps(model, step):
    assert_draws_match(pm.sample(2000, step=step(), **SMALL).posterior["theta"], MEAN, SD)


@pytest.mark.slow
def test_spawned_workers():
    options = SMALL | {"cores": 2, "mp_ctx": "spawn", "nuts_sampler": "pymc"}
    assert_draws_match(pm.sample(model=build(), **options).posterior["theta"], MEAN, SD)


@pytest.mark.slow
def test_advi(model):
    approximation = pm.fit(8000, obj_optimizer=pm.adam(learning_rate=0.003), **QUIET)
    assert approximation.mean.eval()[0] == pytest.approx(MEAN, abs=0.1)
    assert approximation.std.eval()[0] == pytest.approx(SD, rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_map_and_hessian(model):
    found, peak = pm.find_MAP(progressbar=False), LOG_DENSITY.argmax()
    assert found["theta"] == pytest.approx(GRID[peak], abs=0.01)
    curvature = np.diff(LOG_DENSITY[peak - 1 : peak + 2], 2) / 0.01**2
    hessian = model.compile_d2logp(negate_output=False)({"theta": GRID[peak]})
    np.testing.assert_allclose(hessian[0], curvature, rtol=1e-3)


@pytest.mark.parametrize(("method", "independent"), [(pr.ETEL, etel), (pr.EL, el)])
def test_smc_with_most_of_the_prior_outside_the_hull(method, independent):
    with pm.Model():
        method("fit", Y - pm.Normal("theta", 0, 10))
        idata = pm.sample_smc(2000, chains=2, cores=1, compute_convergence_checks=False, **QUIET)
    log_density = stats.norm.logpdf(GRID, 0, 10) + [independent(Y - t) for t in GRID]
    mean, sd = mean_and_sd(GRID, log_density)
    draws = idata.posterior["theta"].values
    assert draws.mean() == pytest.approx(mean, abs=0.03)
    assert draws.std() == pytest.approx(sd, rel=0.07)
    stages = idata.sample_stats["log_marginal_likelihood"].values.ravel()
    evidence = np.nanmean(np.hstack(stages).astype(float))
    assert evidence == pytest.approx(logsumexp(log_density) + np.log(0.01), abs=0.3)
