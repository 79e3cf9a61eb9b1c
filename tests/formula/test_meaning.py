"""A formula means what its author meant, or says why it cannot."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats  # noqa: F401 (formulas use it)
from traces import fit_at

import pymc_retel as pr

rng = np.random.default_rng(0)
N = 120
DATA = pd.DataFrame(rng.normal(size=(N, 4)), columns=["x", "z", "y", "pre"]).assign(
    age=rng.integers(18, 65, N),
    small=rng.integers(10, 120, N).astype(np.uint8),
    sales=rng.integers(10**9, 9 * 10**9, N),
    a=rng.random(N) < 0.5,
    b=rng.random(N) < 0.5,
    female=rng.integers(0, 2, N),
    g=rng.choice(["north", "south", "west"], N),
    day=pd.date_range("2020-01-01", periods=N, freq="10D"),
)
HOLES = DATA.assign(
    x=DATA.x.mask(DATA.index % 7 == 0),
    y=DATA.y.mask(DATA.index % 5 == 0),
    g=DATA.g.mask(DATA.index % 11 == 0),
    a=DATA.a.astype("boolean").mask(DATA.index % 13 == 0),
    age=DATA.age.astype("Int64").mask(DATA.index % 9 == 0),
)


def least_squares(y, *columns):
    table = pd.get_dummies(pd.DataFrame(dict(enumerate(columns))), drop_first=True).astype(float)
    X = np.c_[np.ones(N), table]
    kept = pd.notna(y) & np.all([pd.notna(x) for x in columns], axis=0)
    sizes = abs(X[kept]).max(axis=0)
    return np.linalg.lstsq(X[kept] / sizes, y[kept])[0] / sizes


def predictions(model, data=None):
    return model.predict(fit_at(model), data)[0, 0].to_series()


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(age^2)", DATA.age**2),
        ("I((x + z)^2)", (DATA.x + DATA.z) ** 2),
        ("I(x + z^2)", DATA.x + DATA.z**2),
        ("I(age^-1)", 1 / DATA.age),
        ("I(sales**2)", DATA.sales.astype(float) ** 2),
        ("np.square(sales)", DATA.sales.astype(float) ** 2),
        ("I(small * small - 200)", DATA.small.astype(float) ** 2 - 200),
        ("I((x > 0).astype(int))", DATA.x > 0),
        ("I(x.apply(lambda x: x**2))", DATA.x**2),
        ("I([abs(v) for v in x])", abs(DATA.x)),
        ("I(a & b)", DATA.a & DATA.b),
        ("I(a or not b)", DATA.a | ~DATA.b),
        ("I((x > 0) ^ (z > 0))", (DATA.x > 0) ^ (DATA.z > 0)),
        ("I(~female)", 1 - DATA.female),
        ("I(a + b)", 1.0 * DATA.a + DATA.b),
        ("exp(a)", np.exp(1.0 * DATA.a)),
        ("I(30 < age <= 50)", DATA.age.between(31, 50)),
        ("np.where(x > 0, 'high', 'low')", np.where(DATA.x > 0, "high", "low")),
        ("I(g.str.startswith('s'))", DATA.g == "south"),
        (
            "I(g.map({'north': 1, 'south': 5, 'west': 2}))",
            DATA.g.map({"north": 1, "south": 5, "west": 2}),
        ),
        ("I(day.dt.year)", DATA.day.dt.year),
        (
            "I(x - x.groupby(g).transform('mean'))",
            DATA.x - DATA.x.groupby(DATA.g).transform("mean"),
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_python_means_what_it_says(term, column):
    found = pr.Model(f"y ~ {term}", DATA).estimate().params
    np.testing.assert_allclose(found, least_squares(DATA.y, column), rtol=1e-6)


@pytest.mark.parametrize("response", ["y - pre", "y / age", "-y", "100 * y", "y + pre", "y^2"])
def test_arithmetic_on_the_response(response):
    found = pr.Model(f"{response} ~ x", DATA).estimate().params
    np.testing.assert_allclose(found, least_squares(DATA.eval(response.replace("^", "**")), DATA.x))


def test_the_callers_variables_do_not_hide_the_transforms():
    C, scale, log, knots = 1.0, 2, [], np.array([0.0])  # noqa: F841
    model = pr.Model("y ~ C(female) + scale(x / scale) + log(age) + I(z > knots[0])", DATA)
    assert model.estimate().table.estimate["scale(x / scale)"] == pytest.approx(
        least_squares(DATA.y, DATA.x / DATA.x.std(), DATA.female, np.log(DATA.age), DATA.z > 0)[1]
    )


def behind(values):
    return values.shift(2)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("lag(x)", HOLES.x.shift()),
        ("behind(x)", HOLES.x.shift(2)),
        ("I(x.diff())", HOLES.x.diff()),
        ("I(lag(x) > 0)", (HOLES.x.shift() > 0).where(HOLES.x.shift().notna())),
        ("lag(x > 0)", (HOLES.x.shift() > 0).where(HOLES.x.shift().notna())),
        ("scale(lag(x))", (HOLES.x.shift() - HOLES.x[:-1].mean()) / HOLES.x[:-1].std()),
        ("center(x)", HOLES.x - HOLES.x.mean()),
        ("I(x - np.median(x))", HOLES.x - HOLES.x.median()),
        ("I(x - age.mean())", HOLES.x - float(HOLES.age.mean())),
        ("stats.zscore(x)", (HOLES.x - HOLES.x.mean()) / HOLES.x.std(ddof=0)),
        ("I(x > 0)", (HOLES.x > 0).where(HOLES.x.notna())),
        ("I(log(z) > 0)", (HOLES.z > 1).where(HOLES.z > 0)),
        ("I(g == 'west')", (HOLES.g == "west").where(HOLES.g.notna())),
        ("np.where(a, age, 0)", (HOLES.a * HOLES.age).astype(float)),
        ("I(x.fillna(0))", HOLES.x.fillna(0)),
        ("np.where(x.isna(), 1, x)", HOLES.x.fillna(1)),
        ("pd.cut(z, [-1, 0, 1])", pd.cut(HOLES.z, [-1, 0, 1])),
        ("C(g)", HOLES.g),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_transforms_see_whole_columns_and_a_missing_value_stays_missing(term, column):
    column = pd.to_numeric(column) if pd.api.types.infer_dtype(column) == "boolean" else column
    model = pr.Model(f"y ~ {term}", HOLES)
    assert model.n_rows == (HOLES.y.notna() & column.notna()).sum()
    np.testing.assert_allclose(model.estimate().params, least_squares(HOLES.y, column), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ g:log(age)**2", r"I\(log\(age\)\*\*2\)"),
        ("y ~ I(x ^ age)", r"Write a power with \*\*"),
        ("y ~ log(g)", "'g' holds text"),
        ("y ~ day", "dates"),
        ("y ~ sine(x)", "'sine', which is no function"),
        ("y ~ C(g, levels=['north', 'west'])", "south"),
        ("y ~ log(female)", r"'log\(female\)' is infinite"),
        ("y ~ I(x.mean())", "one value for each row"),
        ("y ~ C(sales)", r"'C\(sales\)' makes 119"),
    ],
)
def test_refusals_name_the_term(formula, message):
    with pytest.raises(ValueError, match=message):
        pr.Model(formula, DATA)


def test_a_huge_matrix_is_refused_before_it_is_made():
    data = {"y": np.arange(300_000.0), "person": np.arange(300_000) // 5}
    with pytest.raises(ValueError, match=r"C\(person\).*limits.*absorb"):
        pr.Model("y ~ C(person)", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x - pre", r"I\(a - pre\)"),
        ("y ~ x / age", r"I\(x / age\)"),
        ("y ~ text", "numbers as text"),
        ("y ~ [0 + x ~ near]", "intercept"),
        ("y ~ I(x**2) + [x ~ near]", "function of the endogenous 'x'"),
        ("y ~ z + x:z + [x ~ near]", "function of the endogenous 'x'"),
    ],
)
@pytest.mark.filterwarnings("ignore:The instruments for")
def test_a_doubtful_meaning_is_warned_of(formula, message):
    data = DATA.assign(text=(DATA.age // 5).astype(str), near=DATA.x + DATA.pre / 2)
    with pytest.warns(pr.DiagnosticWarning, match=message):
        pr.Model(formula, data)


def test_sound_instruments_get_no_warning_and_keep_the_intercept():
    data = DATA.assign(near=DATA.x + DATA.pre / 2)
    pr.Model("y ~ z + lag(x) + [x + x:z ~ near + near:z]", data)
    found, right = (pr.Model(f"y ~ [x ~ {z}]", data) for z in ("0 + near", "near"))
    np.testing.assert_allclose(found.estimate().table, right.estimate().table)


def test_the_first_stage_is_conditional_on_the_other_endogenous_terms():
    data = DATA.assign(u=lambda d: d.z + d.pre + d.x, v=lambda d: d.z + d.pre - d.x + d.age / 20)
    with pytest.warns(pr.DiagnosticWarning, match="weak.*given the other"):
        model = pr.Model("y ~ [u + v ~ z + pre]", data)
    slope = smf.ols("u ~ fitted", data.assign(fitted=smf.ols("v ~ z + pre", data).fit().predict()))
    remainder = data.u - slope.fit().params["fitted"] * data.v
    stage = smf.ols("remainder ~ z + pre", data.assign(remainder=remainder)).fit(cov_type="HC0")
    assert model.first_stage["u"] == pytest.approx(2 * stage.f_test("z = 0, pre = 0").fvalue)


def test_a_dot_leaves_out_only_the_columns_with_another_role():
    data = DATA[["x", "z", "y", "g"]].rename(columns={"y": "x rate", "z": "log"})
    assert pr.Model("log(abs(`x rate`)) ~ . + (1 | g)", data).terms == ["Intercept", "x", "log"]
    assert pr.Model("`x rate` ~ (. - g)^2", data).terms == ["Intercept", "x", "log", "x:log"]


@pytest.mark.parametrize("name", ["Intercept", "1", "Sepal.Length", "C", "lambda", "a/b", 7, "x^2"])
def test_any_name_for_a_covariate(name):
    model = pr.Model(f"y ~ `{name}` + I(`{name}`**2)", DATA.rename(columns={"x": name}))
    np.testing.assert_allclose(model.estimate().params, least_squares(DATA.y, DATA.x, DATA.x**2))


@pytest.mark.parametrize("name", ["term", "chain", "beta", "fit", "state/county", "a:b"])
def test_any_name_for_a_group(name):
    graph = pr.Model(f"y ~ x + (1 | `{name}`)", DATA.rename(columns={"g": name})).pymc_model
    (dim,) = graph.named_vars_to_dims[f"1|{name}".replace("/", "÷")]
    assert graph.coords[dim] == ("north", "south", "west")
    assert dim not in {"term", "chain", *graph.named_vars}


@pytest.mark.parametrize(
    "table", [pd.DataFrame, pl.from_pandas, lambda d: pl.from_pandas(d).to_arrow()]
)
def test_long_identifiers_stay_apart(table):
    short = pd.Series(np.arange(N) % 12, dtype="Int64").mask(DATA.index == 0)
    found, right = (
        pr.Model("y ~ x", table(DATA.assign(id=x)), absorb="id") for x in (10**17 + short, short)
    )
    np.testing.assert_allclose(found.estimate().table, right.estimate().table)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / np.std(x) > x.quantile(0.3))",
        "bs(x, df=4) + poly(z, 2)",
        "pd.qcut(x, 3)",
        "I(x.rank())",
        "I(g.map(x.groupby(g).mean()))",
        "C(age // 35) * a",
    ],
)
def test_new_rows_are_coded_as_the_fitted_ones_were(term):
    data = DATA.set_index(pd.Index(np.arange(N)[::-1] + 100, name="id"))
    model = pr.Model(f"y ~ {term}", data)
    for rows in data.iloc[[50, 3, 7]], data.iloc[[9]]:
        pd.testing.assert_series_equal(predictions(model, rows), predictions(model)[rows.index])


def test_a_statistic_that_cannot_be_remembered_is_warned_of():
    with pytest.warns(pr.DiagnosticWarning, match="whole column"):
        predictions(pr.Model("y ~ stats.zscore(x)", DATA), {"x": [0.1, 0.2]})


@pytest.mark.parametrize("fitted", ["category", "str", "int64", "float64"])
@pytest.mark.parametrize("new", ["category", "str", "int64", "float64"])
def test_a_level_is_known_in_any_type(fitted, new):
    dose = 10 * (DATA.age % 3)
    model = pr.Model("y ~ C(dose)", DATA.assign(dose=dose.astype(fitted)))
    found = predictions(model, {"dose": pd.Series([20, 0]).astype(new)})
    np.testing.assert_allclose(found, DATA.y.groupby(dose).mean()[[20, 0]])


def test_new_groups_are_counted_and_a_misspelt_one_is_warned_of(caplog):
    model = pr.Model("y ~ (1 | g)", DATA)
    idata = fit_at(model, **{"1|g": np.array([[1.0, 2.0, 3.0]]), "1|g_sigma": np.ones(1)})
    assert model.predict(idata, {"g": ["west", "east", "up", "up"]}).new_groups == 2
    assert "2 new groups" in caplog.text
    with pytest.warns(pr.DiagnosticWarning, match="'West ' is taken as a new group"):
        model.predict(idata, {"g": ["West "]})


def test_missing_values_in_new_data_are_named():
    with pytest.raises(ValueError, match="missing values of 'x' in row 1"):
        predictions(pr.Model("y ~ I(x > 0)", DATA), {"x": [1.0, np.nan]})


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_separation_names_the_level(family):
    data = DATA.assign(event=DATA.female * (DATA.g != "west"))
    with pytest.raises(ValueError, match=r"separation: g\[T.west\] can predict 'event'"):
        pr.Model("event ~ x + g", data, family)


def test_ties_at_a_quantile_are_named():
    hours = DATA.assign(hours=np.where(abs(DATA.y) < 0.7, 40, 40 + 5 * DATA.y))
    with pytest.raises(ValueError, match="'hours' is tied at 40"):
        pr.Model("hours ~ x", hours, quantile=0.5)
    with pytest.warns(pr.DiagnosticWarning, match="ties"):
        pr.Model("hours ~ x", hours, quantile=0.5, bandwidth=0.5)
    pr.Model("hours ~ x", hours, quantile=0.95)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_model_can_be_copied_before_and_after_its_graph_is_built(clone):
    def cube(values):
        return values**3

    model = pr.Model("y ~ np.log(age) + cube(x) + C(a) + I(z.map(lambda v: -v)) + (1 | g)", DATA)
    before = clone(model)
    assert "within" in model.pymc_model.named_vars
    idata = fit_at(model, **{"1|g": np.ones((1, 3)), "1|g_sigma": np.ones(1)})
    for other in before, clone(model):
        np.testing.assert_allclose(other.estimate().table, model.estimate().table)
        np.testing.assert_allclose(other.predict(idata, DATA[:3]), model.predict(idata)[..., :3])
