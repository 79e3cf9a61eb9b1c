"""`calibrate=True` depends only on the moments, as a function of what they use."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from modes import PYTHON

import pymc_retel as pr

rng = np.random.default_rng(0)
X = np.c_[np.ones(80), rng.lognormal(size=80), rng.normal(size=80)]
Y = X @ [0.5, 0.2, -0.1] + rng.standard_t(3, 80)
COUNTS = rng.poisson(1.5 * X[:, 1] ** 0.3)
GROUP = np.arange(80) % 8
BETA = np.array([0.6, 0.1, 0.05])

PRIORS = {
    "wide": lambda: pm.Normal("b", 1e5, 1e6, shape=3),
    "scaled": lambda: pm.HalfNormal("sd", 1e4) * pm.Normal("z", shape=3),
    "horseshoe": lambda: (
        pm.Normal("z", shape=3) * (pm.HalfCauchy("tau", 0.05) * pm.HalfCauchy("lam", 1, shape=3))
    ),
    "positive": lambda: pt.exp(pm.Normal("log_b", shape=3)),  # one estimate is negative
    "joined": lambda: pt.stack([pm.Normal("a"), pm.Normal("b"), pm.Normal("c") ** 3]),
    "correlated": lambda: np.tril(np.ones((3, 3))) @ pm.Normal("z", shape=3),
}
MOMENTS = {
    "linear": lambda b: pr.moments.linear(Y, X, b),
    "poisson": lambda b: pr.moments.glm(COUNTS, X, b, "poisson"),
}


def value_at(point, prior, moments, **options):
    with pm.Model():
        beta = prior()
        return pr.RETEL("fit", moments(beta), calibrate=True, **options).eval(
            {beta: point}, mode=PYTHON
        )


def standard():
    return pm.Normal("b", shape=3)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("moments", MOMENTS)
def test_the_priors_do_not_matter(prior, moments):
    right = value_at(BETA, standard, MOMENTS[moments])
    assert value_at(BETA, PRIORS[prior], MOMENTS[moments]) == pytest.approx(right, rel=1e-5)


def test_a_constraint_between_coefficients_is_kept():
    with pm.Model():
        theta = pm.Normal("theta", shape=2)
        beta = pt.stack([theta[0], theta[1], theta[1] ** 2])
        fit = pr.RETEL("fit", MOMENTS["linear"](beta), calibrate=True)
    assert fit.owner.op.notes.calibration.root.df == 1


@pytest.mark.parametrize(
    ("y", "mean"),
    [(Y, lambda x: x), (COUNTS, pt.exp), (0.7, lambda x: pt.sigmoid((x - Y) / 0.3))],
    ids=["linear", "poisson", "quantile"],
)
def test_the_spelling_of_a_product_does_not_matter(y, mean):
    y = y * np.ones(80)
    factored = value_at(BETA, standard, lambda b: X * (y - mean(X @ b))[:, None])
    expanded = value_at(BETA, standard, lambda b: X * y[:, None] - X * mean(X @ b)[:, None])
    assert factored == pytest.approx(expanded, rel=1e-5)


@pytest.mark.parametrize("groups", [None, GROUP])
@pytest.mark.parametrize("value", [0.5, 30.0])
def test_a_random_tau_gives_the_shape_that_a_fixed_one_does(groups, value):
    y = np.random.default_rng(1).normal(size=80)
    with pm.Model():
        theta, tau = pm.Normal("theta"), pm.Gamma("tau", 2, 1)
        fixed, random = (
            pr.RETEL.log_ratio(y - theta, tau=x, groups=groups, calibrate=True)
            for x in (value, tau)
        )
    right = np.diff([fixed.eval({theta: x}, mode=PYTHON) for x in (0, 0.4)], axis=0)
    found = np.diff([random.eval({theta: x, tau: value}, mode=PYTHON) for x in (0, 0.4)], axis=0)
    np.testing.assert_allclose(found, right, rtol=1e-7)


@pytest.mark.parametrize("width", [1, 1e6, 1e13])
def test_no_prior_hides_a_covariate_in_grouped_moments(width):
    with pm.Model():
        level = pm.HalfNormal("sd", width) * pm.Normal("z", shape=8)
        residual = Y - level[GROUP] - pm.Normal("slope") * X[:, 2]
        with pytest.raises(ValueError, match="determine only 8 of the 9"):
            pr.RETEL("fit", residual, groups=GROUP, calibrate=True)
