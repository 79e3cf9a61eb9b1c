"""Panels' lags and means, a quantile under an uneven spread, and the default priors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from modes import PYTHON
from traces import fit_at

import pymc_retel as pr

rng = np.random.default_rng(0)
PANEL = pd.DataFrame({"firm": np.repeat(list("abcdefghijkl"), 8), "year": np.tile(range(8), 12)})
PANEL = PANEL.assign(x=rng.normal(size=96), y=rng.normal(size=96))


def slopes(formula, data, **options):
    return pr.Model(formula, data, **options).estimate().params


def test_a_lag_stays_in_its_firm_and_follows_time_through_gaps_and_any_order():
    right = PANEL.assign(before=PANEL.groupby("firm").x.shift(2))
    np.testing.assert_allclose(slopes("y ~ lag(x, 2, by=firm)", PANEL), slopes("y ~ before", right))

    right.loc[[5, 22], "before"] = np.nan
    gaps = right.drop([3, 20]).sample(frac=1, random_state=0)
    found = slopes("y ~ lag(x, 2, by=firm, time=year)", gaps)
    np.testing.assert_allclose(found, slopes("y ~ before", gaps))
    gaps["month"] = pd.period_range("2000-09", periods=8, freq="M")[gaps.year]
    np.testing.assert_allclose(found, slopes("y ~ lag(x, 2, by=firm, time=month)", gaps))


def test_a_lag_that_may_cross_firms_is_warned_of_or_refused():
    for options in {"absorb": "firm"}, {"design": pr.design.Clusters("firm")}:
        with pytest.warns(pr.DiagnosticWarning, match=r"lag\(x, by=firm\)"):
            pr.Model("y ~ lag(x)", PANEL, **options)
    with pytest.raises(ValueError, match="Name their units with `by`"):
        pr.Model("y ~ lag(x, time=year)", PANEL)


def test_a_mean_within_firms_gives_the_slope_within_them():
    found = slopes("y ~ x + I(x.groupby(firm).transform('mean'))", PANEL)
    assert found[1] == pytest.approx(slopes("y ~ x", PANEL, absorb="firm")[0])
    gaps = PANEL.assign(x=PANEL.x.mask(PANEL.year == 3))
    right = slopes("y ~ mean", gaps.assign(mean=gaps.groupby("firm").x.transform("mean")))
    np.testing.assert_allclose(slopes("y ~ I(x.groupby(firm).transform('mean'))", gaps), right)


@pytest.mark.parametrize("q", [0.1, 0.9])
def test_a_groups_quantile_is_its_own_beside_a_far_wider_group(q):
    rng, dear = np.random.default_rng(0), np.arange(600) % 2
    y, X = rng.lognormal(0, 0.6, 600) * 100**dear, np.c_[np.ones(600), dear]
    fit = pr.Model("y ~ dear", {"y": y, "dear": dear}, quantile=q).estimate()
    assert fit.params[0] == pytest.approx(np.quantile(y[::2], q), abs=0.5 * fit.stderr[0])
    by_hand = pr.estimate(lambda beta: pr.moments.quantile(y, X, beta, q), fit.params * 1.01)
    np.testing.assert_allclose(by_hand.params, fit.params, rtol=1e-4)
    with pytest.warns(pr.DiagnosticWarning, match="bandwidth biases"):
        pr.Model("y ~ dear", {"y": y, "dear": dear}, quantile=q, bandwidth=5.0)


def test_without_an_intercept_the_default_priors_reach_the_responses_level():
    data = PANEL.assign(y=37 + PANEL.y / 3, arm=PANEL.year % 2, mass=70 + PANEL.x)
    for formula in "y ~ 0 + C(arm) + (1 | firm)", "y ~ 0 + C(arm) + mass", "y ~ 0 + mass":
        model = pr.Model(formula, data)
        means = model.predict(model.sample_prior(random_seed=0)).values
        assert abs(means.mean() - 37) < means.std()


def test_a_prior_for_an_sd_keeps_its_positive_part():
    model = pr.Model("y ~ (1 | firm)", PANEL, priors={"1|firm_sigma": pm.Normal.dist(0, 1)})
    draws = pm.draw(model.pymc_model["1|firm_sigma"], 2000, random_seed=0, mode=PYTHON)
    assert draws.min() > 0
    assert draws.mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.05)


def test_the_effect_of_a_comparison_runs_from_false_to_true():
    data = PANEL.assign(arm=np.where(PANEL.year < 4, "drug", "placebo"))
    model = pr.Model("y ~ I(arm == 'drug')", data)
    effect = model.effect(fit_at(model), "arm")
    means = data.groupby("arm").y.mean()
    assert effect.item() == pytest.approx(means["drug"] - means["placebo"])
    assert effect.attrs["comparison"] == "from placebo to drug"
