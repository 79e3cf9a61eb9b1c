"""Effects against a direct calculation, and effects that do not exist."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from traces import fit_at

import pymc_retel as pr

rng = np.random.default_rng(0)
N = 500
DATA = pd.DataFrame({"x": rng.normal(size=N), "p": rng.gamma(3, size=N)}).assign(
    age=rng.integers(50, 80, N),
    d=rng.integers(0, 2, N),
    g=rng.choice(list("abc"), N),
    m=rng.integers(2, 9, N),
    z=lambda d: d.x + rng.normal(size=N),
    y=lambda d: d.x * d.d + np.log(d.p) + (d.age >= 65) + rng.normal(size=N),
    yes=lambda d: 1 * (d.y > 1),
    hits=lambda d: rng.binomial(d.m, special.expit(d.y - 1)),
    events=lambda d: rng.poisson(np.exp(d.y / 3)),
    cost=lambda d: rng.gamma(2, np.exp(d.y / 3)),
)
X_MEAN, X_SD = DATA.x.mean(), DATA.x.std()

# A formula, its options, the column that moves, and the mean written out in the order of the terms.
CASES = {
    "logarithm": ("y ~ log(p)", {}, "p", lambda b, d: b[0] + b[1] * np.log(d.p)),
    "root": (
        "cost ~ np.sqrt(p) + x",
        {"family": "gamma"},
        "p",
        lambda b, d: np.exp(b[0] + b[1] * d.p**0.5 + b[2] * d.x),
    ),
    "standardised": (
        "yes ~ scale(x) + d",
        {"family": "probit"},
        "x",
        lambda b, d: special.ndtr(b[0] + b[1] * (d.x - X_MEAN) / X_SD + b[2] * d.d),
    ),
    "centred square": (
        "events ~ x + I((x - x.mean())**2)",
        {"family": "poisson"},
        "x",
        lambda b, d: np.exp(b[0] + b[1] * d.x + b[2] * (d.x - X_MEAN) ** 2),
    ),
    "offset": (
        "events ~ p + offset(log(p))",
        {"family": "poisson"},
        "p",
        lambda b, d: d.p * np.exp(b[0] + b[1] * d.p),
    ),
    "hinge": (
        "y ~ x + np.maximum(x - 0.5, 0)",
        {"quantile": 0.5},
        "x",
        lambda b, d: b[0] + b[1] * d.x + b[2] * np.maximum(d.x - 0.5, 0),
    ),
    "by category": (
        "yes ~ x:g",
        {"family": "binomial"},
        "x",
        lambda b, d: special.expit(b[0] + d.x * d.g.map(dict(zip("abc", b[1:], strict=True)))),
    ),
    "trials": (
        "hits ~ I(x / p)",
        {"family": "binomial", "trials": "m"},
        "x",
        lambda b, d: special.expit(b[0] + b[1] * d.x / d.p),
    ),
    "instrumented": ("y ~ d + [x ~ z]", {}, "x", lambda b, d: b[0] + b[1] * d.d + b[2] * d.x),
    "lag": ("y ~ x + lag(x)", {}, "x", lambda b, d: b[0] + b[1] * d.x + b[2] * d.x.shift()),
}


def effect(model, *args, **options):
    return model.effect(fit_at(model), *args, **options).item()


@pytest.mark.filterwarnings("ignore:.*quantile:pymc_retel.DiagnosticWarning")
@pytest.mark.parametrize("name", CASES)
def test_slopes_and_contrasts_are_the_direct_ones(name):
    formula, options, column, mean = CASES[name]
    model = pr.Model(formula, DATA, **options)
    b = model.estimate().params

    def average(values):
        means = mean(b, DATA.assign(**{column: values}))
        weights = DATA.m if "trials" in options else pd.Series(1, DATA.index)
        return np.average(means.dropna(), weights=weights[means.notna()])

    slope = (average(DATA[column] + 1e-6) - average(DATA[column] - 1e-6)) / 2e-6
    assert effect(model, column) == pytest.approx(slope, rel=1e-4)
    first, second = average(1.0), average(2.0)
    assert effect(model, column, values=(1, 2)) == pytest.approx(second - first)
    assert effect(model, column, values=(1, 2), ratio=True) == pytest.approx(second / first)


def test_a_ratio_under_a_log_link_is_the_exponential_of_the_coefficient():
    model = pr.Model("events ~ x + d", DATA, "poisson")
    ratios = [effect(model, column, ratio=True) for column in "xd"]
    np.testing.assert_allclose(ratios, np.exp(model.estimate().params[1:]), rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("np.where(age >= 65, 1, 0)", "jumps"),
        ("I((age >= 65) * 1.0)", "jumps"),
        ("I(age // 10)", "jumps"),
        ("np.round(age / 7)", "jumps"),
        ("I(age % 4)", "jumps"),
        ("np.sign(age - 64.5)", "jumps"),
        ("np.sqrt(age - 50)", "steep"),
        ("I(age.rank())", "whole column"),
    ],
)
def test_what_has_no_slope_is_refused(term, reason):
    with pytest.raises(ValueError, match=f"{reason}.*`values="):
        effect(pr.Model(f"y ~ {term}", DATA), "age")


def test_a_step_has_a_contrast():
    model = pr.Model("y ~ age + np.where(age >= 65, 1, 0)", DATA)
    assert effect(model, "age", values=(64, 65)) == pytest.approx(model.estimate().params[1:].sum())


@pytest.mark.parametrize("order", ["abc", "cba"])
def test_an_empty_cell_has_no_effect_and_no_prediction(order):
    data = DATA[(DATA.g != "c") | (DATA.d == 0)]
    data = data.assign(g=pd.Categorical(data.g, list(order)))
    with pytest.warns(pr.DiagnosticWarning, match="Dropped"):
        model = pr.Model("y ~ d * g", data)
    means = data.groupby(["g", "d"], observed=False).y.mean().unstack()
    with pytest.warns(pr.DiagnosticWarning, match="dropped"):
        found = model.effect(fit_at(model), "d", by="g")[0, 0].to_series()
    np.testing.assert_allclose(found[list("abc")], (means[1] - means[0])[list("abc")])
    with pytest.warns(pr.DiagnosticWarning, match="dropped"):
        found = model.predict(fit_at(model), {"g": ["c", "c"], "d": [0, 1]})
    np.testing.assert_allclose(found[0, 0], means.loc["c"])


def test_a_collinear_column_has_no_effect():
    with pytest.warns(pr.DiagnosticWarning, match="Dropped"):
        model = pr.Model("y ~ x + twice + p", DATA.assign(twice=2 * DATA.x))
    assert effect(model, "p") == pytest.approx(model.estimate().params[-1])
    for column in "x", "twice":
        with pytest.raises(ValueError, match="dropped"):
            effect(model, column)
