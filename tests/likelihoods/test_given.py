"""Variables that a prior or another node determines, and latent values among the instruments."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import expit

import pymc_retel as pr
from pymc_retel.data.graphs import interpret

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
N = 400
z, confounder, noise = np.random.default_rng(0).normal(size=(3, N))
x = z + confounder
y = 1 + 2 * x + confounder + noise * np.exp(z / 3)
X, Z = np.c_[np.ones(N), x], np.c_[np.ones(N), z]


def with_a_violation(response=y, **options):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 100, shape=2)
        violation = pm.Normal("violation", 0.1, 0.15)
        moments = pr.moments.instrumental(pm.Data("y", response) - violation * z, X, Z, beta=beta)
        pr.RETEL("fit", moments, **{"calibrate": True, "given": [violation]} | options)
    return model


def conley(response):
    """Return the slope and its sd under Conley, Hansen and Rossi's local-to-zero method."""
    bread = np.linalg.inv(Z.T @ X)
    per_violation = (bread @ Z.T @ z)[1]
    b = bread @ Z.T @ (response - 0.1 * z)
    pulls = (Z * (response - 0.1 * z - X @ b)[:, None]) @ bread[1]
    return b[1], np.sqrt(pulls @ pulls + (0.15 * per_violation) ** 2)


def test_a_plausibly_exogenous_instrument_agrees_with_conley_also_after_new_data():
    with with_a_violation():
        for response in y, 3 * y:
            pm.set_data({"y": response})
            posterior = pr.sample(**QUIET).posterior
            slope, sd = conley(response)
            assert posterior["beta"][..., 1].mean() == pytest.approx(slope, abs=0.2 * sd)
            assert posterior["beta"][..., 1].std() == pytest.approx(sd, rel=0.1)
            assert posterior["violation"].std() == pytest.approx(0.15, rel=0.1)


def test_at_its_start_a_given_variable_is_a_constant():
    model = with_a_violation()
    with pm.Model():
        beta = pm.Normal("beta", 0, 100, shape=2)
        held = pr.RETEL("fit", pr.moments.instrumental(y - 0.1 * z, X, Z, beta), calibrate=True)
    found, right = interpret(model.free_RVs, model.potentials), interpret([beta], [held])
    for point in np.array([[1.0, 1.9], [0.7, 2.2], [9.0, -4.0]]):
        assert found(point, 0.1)[0] == pytest.approx(right(point)[0], rel=1e-5)


def test_two_samples_that_share_a_parameter_give_the_two_sample_estimate():
    first, second = slice(0, 200), slice(200, None)
    with pm.Model():
        strength = pm.Normal("strength", 0, 100)
        a, b, effect = (pm.Normal(name, 0, 100) for name in ("a", "b", "effect"))
        pr.RETEL("x", Z[first] * (x[first] - a - strength * z[first])[:, None], calibrate=True)
        errors = y[second] - b - effect * strength * z[second]
        pr.RETEL("y", Z[second] * errors[:, None], calibrate=True, given=[strength])
        draws = pr.sample(**QUIET).posterior["effect"].values

    def slope_draws(response, rows, seed):
        pulls = np.linalg.pinv(Z[rows])
        fit = pulls @ response[rows]
        error = np.linalg.norm(pulls[1] * (response[rows] - Z[rows] @ fit))
        return np.random.default_rng(seed).normal(fit[1], error, 10**5)

    right = slope_draws(y, second, 1) / slope_draws(x, first, 2)
    levels = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(
        np.quantile(draws, levels), np.quantile(right, levels), atol=0.25 * right.std()
    )


def test_values_missing_not_at_random_score_well_only_where_the_moments_hold():
    outcome = z + noise
    seen = np.random.default_rng(1).random(N) < expit(0.5 + z + 0.3 * outcome)
    outcome = np.where(seen, outcome, 0.0)
    with pm.Model() as model:
        gamma, mean = pm.Normal("gamma", 0, 10, shape=2), pm.Normal("mean", 0, 10)
        selection = pm.Normal("selection", 0.3, 0.2)
        weight = seen / pm.math.sigmoid(Z @ gamma + selection * outcome)
        moments = pt.concatenate(
            [Z * (weight - 1)[:, None], (weight * (outcome - mean))[:, None]], axis=1
        )
        with pytest.raises(ValueError, match=r"given=\[\.\.\.\]"):
            pr.RETEL("refused", moments, calibrate=True)
        pr.RETEL("fit", moments, calibrate=True, given=[selection])
    at = interpret(model.free_RVs, model.potentials)

    def solution(selection):
        def rows(x):
            weight = seen / expit(Z @ x[:2] + selection * outcome)
            return np.c_[Z * (weight - 1)[:, None], weight * (outcome - x[2])]

        params = pr.estimate(rows, np.zeros(3)).params
        return params[:2], params[2], selection

    for selection in 0.0, 0.3, 0.6:
        assert at(*solution(selection))[0] == pytest.approx(0, abs=1)
    assert at(np.array([30.0, 0.0]), 0.0, 0.3)[0] < -50  # as if everyone had been seen


def test_a_given_variable_that_ends_far_from_its_start_is_reported():
    with pm.Model():
        scale, mean = pm.HalfNormal("scale", 100, initval=1.0), pm.Normal("mean", 0, 100)
        pm.Normal("known", scale, 0.1, observed=10.0)
        pr.RETEL("fit", scale * noise - mean, calibrate=True, given=[scale])
        with pytest.warns(pr.DiagnosticWarning, match="far from where they were held"):
            pr.sample(300, **QUIET)


def test_what_given_cannot_do_is_refused():
    with pytest.raises(ValueError, match="only with `calibrate=True`"):
        with_a_violation(calibrate=False)
    with pm.Model():
        mean, other = pm.Normal("mean", shape=2), pm.Normal("other")
        moments = Z - mean
        for given, message in ([other], "do not use"), ([mean], "every"), ([mean[0]], "whole"):
            with pytest.raises((ValueError, TypeError), match=message):
                pr.RETEL("fit", moments, calibrate=True, given=given)
        errors = y - mean[0] - mean[1] * other * z
        with pytest.raises(ValueError, match="an `initval` near"):  # at 0, it hides the slope
            pr.RETEL("fit", Z * errors[:, None], calibrate=True, given=[other])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_an_imputed_covariate_leaves_the_slope_where_the_complete_rows_put_it():
    response, missing = 1 + 2 * z + noise / 2, np.arange(N) < 0.4 * N
    with pm.Model():
        filled = pm.Normal("z", 0, 1, observed=np.where(missing, np.nan, z))
        beta = pm.Normal("beta", 0, 100, shape=2)
        covariates = pt.stack([pt.ones(N), filled], axis=1)
        pr.RETEL("fit", pr.moments.linear(response, covariates, beta), calibrate=True)
        slope = pr.sample(500, **QUIET).posterior["beta"][..., 1]
    right, cov = np.polyfit(z[~missing], response[~missing], 1, cov=True)
    assert slope.mean() == pytest.approx(right[0], abs=0.5 * np.sqrt(cov[0, 0]))
    assert slope.std() == pytest.approx(np.sqrt(cov[0, 0]), rel=0.3)
