"""Getting into the hull."""

import numpy as np
import pymc as pm
import pytest
from independent import assert_draws_match, el, etel, mean_and_sd

import pymc_retel as pr

Y = np.array([101.00, 101.02, 101.05, 101.07, 101.10])
GRID = np.linspace(100.8, 101.3, 1001)
SMALL = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}


def narrow(method):
    with pm.Model() as model:
        method("fit", Y - pm.Normal("theta", 0, 100))
    return model


@pytest.mark.parametrize(("method", "independent"), [(pr.ETEL, etel), (pr.EL, el)])
def test_the_recipe_on_a_tiny_hull_far_from_the_prior_mean(method, independent):
    with narrow(method):
        idata = pm.sample(initvals=pr.find_start(), init="adapt_diag", **SMALL)
    right = mean_and_sd(GRID, np.array([independent(Y - t) for t in GRID]))
    assert_draws_match(idata.posterior["theta"], *right)


def test_retel_needs_no_start():
    idata = pm.sample(model=narrow(pr.RETEL), **SMALL)
    right = mean_and_sd(GRID, pr.RETEL.solve(Y[:, None] - GRID[:, None, None]).log_ratio)
    assert_draws_match(idata.posterior["theta"], *right)


def test_many_small_groups_with_transformed_and_discrete_variables():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(15), 2)
    y = rng.uniform(20, 60, 15)[groups] + rng.normal(size=30)
    with pm.Model():
        pm.Bernoulli("unrelated", 0.5)
        means = pm.HalfNormal("means", 50, shape=15)
        pr.EL("fit", y - means[groups], groups=groups)
        start = pr.find_start()
    assert set(start) == {"unrelated", "means"}
    assert np.isfinite(pr.EL.solve(y - start["means"][groups], groups=groups).log_ratio).all()


def test_failure_says_why():
    with pm.Model():
        pr.ETEL("fit", Y - pm.Uniform("theta", 0, 50))
        with pytest.raises(RuntimeError, match=r"'fit' stayed at -inf.*prior.*pr\.RETEL"):
            pr.find_start()
