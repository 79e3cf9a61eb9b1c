"""Average effects on the response, and the plot of its mean."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import special
from traces import fit_at

import pymc_retel as pr

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=300), "age": rng.integers(20, 60, 300)}).assign(
    d=rng.integers(0, 2, 300),
    g=rng.choice(list("abc"), 300),
    w=rng.uniform(1, 9, 300),
    y=lambda d: d.x * d.d + d.age / 30 + rng.normal(size=300),
    yes=lambda d: 1 * (d.y > 1),
    events=lambda d: rng.poisson(np.exp(d.y / 3)),
)


def effect(model, *args, **options):
    return model.effect(fit_at(model), *args, **options)


@pytest.mark.parametrize(
    ("response", "family", "theirs"),
    [("yes", "binomial", smf.logit), ("events", "poisson", smf.poisson)],
)
def test_effects_are_statsmodels_margins(response, family, theirs):
    formula = f"{response} ~ x + age + d"
    right = theirs(formula, DATA).fit(disp=0).get_margeff(dummy=True).margeff
    found = [effect(pr.Model(formula, DATA, family), x) for x in ("x", "age", "d")]
    assert all(x.dims == ("chain", "draw") for x in found)
    np.testing.assert_allclose(np.ravel(found), right, rtol=1e-6)


def test_a_slope_goes_through_squares_and_interactions_with_survey_weights():
    model = pr.Model("yes ~ x * d + I(x**2)", DATA, "binomial", design=pr.design.Survey("w"))
    b = model.estimate().table.estimate
    eta = b.Intercept + DATA.x * (b.x + b["x:d"] * DATA.d + b["I(x ** 2)"] * DATA.x) + b.d * DATA.d
    slopes = (
        (b.x + b["x:d"] * DATA.d + 2 * b["I(x ** 2)"] * DATA.x)
        * special.expit(eta)
        * special.expit(-eta)
    )
    assert effect(model, "x").item() == pytest.approx(np.average(slopes, weights=DATA.w))
    right = (slopes * DATA.w).groupby(DATA.g).sum() / DATA.w.groupby(DATA.g).sum()
    np.testing.assert_allclose(effect(model, "x", DATA, by="g", weights="w")[0, 0], right)


def test_a_spline_has_a_slope_at_the_ends_of_its_range():
    model, cubic = (
        pr.Model(f"y ~ {x}", DATA) for x in ("bs(age, df=3)", "age + I(age^2) + I(age^3)")
    )
    right = cubic.estimate().params[1:] @ [1, 2 * DATA.age.mean(), 3 * (DATA.age**2).mean()]
    assert effect(model, "age").item() == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize(("term", "baseline"), [("g", "a"), ("C(g, contr.treatment('b'))", "b")])
def test_a_category_gives_contrasts_with_its_baseline(term, baseline):
    means = DATA.groupby("g").y.mean()
    found = effect(pr.Model(f"y ~ {term}", DATA), "g")[0, 0].to_series()
    assert found.to_dict() == pytest.approx((means - means[baseline]).drop(baseline).to_dict())


@pytest.mark.parametrize("column", [DATA.d == 1, DATA.d.map({0: "no", 1: "yes"}), 5 * DATA.d])
def test_any_binary_category_gives_one_contrast(column):
    found = effect(pr.Model("y ~ C(b)", DATA.assign(b=column)), "b")
    assert found.item() == pytest.approx(DATA.groupby("d").y.mean().diff()[1])


@pytest.mark.parametrize(
    ("column", "message"), [("age", "jumps"), ("w", "not a column"), ("g", "not a column")]
)
def test_what_has_no_effect_is_refused(column, message):
    with pytest.raises(ValueError, match=message):
        effect(pr.Model("y ~ x + I(age > 40)", DATA, absorb="g"), column)


def test_the_plot_averages_the_predictions():
    model = pr.Model("events ~ x * d", DATA, "poisson")
    grid, curve = model.plot_mean(fit_at(model), "x", ax=Figure().subplots()).lines[0].get_data()
    assert curve[7] == pytest.approx(
        float(model.predict(fit_at(model), DATA.assign(x=grid[7])).mean())
    )


def test_a_model_prints_as_a_table_in_a_notebook():
    assert "y ~ I(x &lt; 0)</td>" in pr.Model("y ~ I(x < 0)", DATA)._repr_html_()


def test_a_hinge_that_is_whole_in_most_rows_has_the_slope_of_one_in_floats():
    many = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 2)), columns=["x", "y"])
    whole = pr.Model("y ~ x + I(x.apply(lambda v: max(v - 2.3, 0)))", many)
    floats = pr.Model("y ~ x + np.maximum(x - 2.3, 0)", many)
    np.testing.assert_allclose(effect(whole, "x"), effect(floats, "x"))
