"""Columns as files deliver them, formulas as lme4 reads them, and designs as R means them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_retel as pr

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"a": np.arange(240) // 60 + 1, "b": np.arange(240) % 6 + 1}).assign(
    x=rng.normal(size=240),
    z=lambda d: d.x + rng.normal(size=240),
    y=lambda d: d.x + rng.normal(size=240),
)
QUICK = {"chains": 2, "random_seed": 0, "progressbar": False}


@pytest.mark.parametrize("respell", [str, "{} ".format, " {}".format])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ (1 | b)", {}),
        ("y ~ C(b)", {}),
        ("y ~ x", {"absorb": "b"}),
        ("y ~ 1", {"design": pr.design.Clusters("b")}),
        ("y ~ 1", {"design": pr.design.Survey("a", strata="b")}),
    ],
)
def test_a_label_that_is_spelt_in_two_ways_warns(formula, options, respell):
    first = DATA.b[:120] if respell is str else DATA.b[:120].map(str)
    labels = pd.Series([*first.tolist(), *DATA.b[120:].map(respell)], dtype=object)
    with pytest.warns(pr.DiagnosticWarning) as caught:
        pr.Model(formula, DATA.assign(b=labels), **options)
    assert "count as different labels" in str(caught[0].message)


def test_numbers_with_a_few_labels_warn():
    ages = pd.Categorical([*(np.arange(235) % 30), *["refused"] * 5])
    with pytest.warns(pr.DiagnosticWarning, match="numbers as text or beside labels"):
        pr.Model("y ~ age", DATA.assign(age=ages))


@pytest.mark.parametrize("grouping", ["a/b", "a:b"])
def test_brackets_leave_a_grouping_as_it_is(grouping):
    plain, bracketed = (pr.Model(f"y ~ (1 | {x})", DATA) for x in (grouping, f"({grouping})"))
    assert repr(bracketed).splitlines()[1:] == repr(plain).splitlines()[1:]


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("cbind(b, a) ~ x", {"family": "binomial"}, "trials="),
        ("b | trials(a) ~ x", {"family": "binomial"}, "trials="),
        ("y ~ a - [x ~ z]", {}, "subtract|remove"),
    ],
)
def test_other_spellings_get_advice(formula, options, advice):
    with pytest.raises(ValueError, match=advice):
        pr.Model(formula, DATA, **options)


def test_a_hyperprior_is_told_how_to_be_written():
    with pytest.raises(TypeError, match=r"pr\.RETEL"):
        pr.Model("y ~ x", DATA, priors={"x": pm.Normal.dist(0, pm.HalfNormal.dist(1))})


def test_a_saturated_table_of_trials_has_the_textbook_error():
    table = pd.DataFrame({"arm": list("ABC"), "n": 20_000, "k": [2400, 2510, 2380]})
    found = pr.Model("k ~ arm", table, "binomial", trials="n").estimate()
    assert found.params[1] == pytest.approx(np.log(2510 / 17490 * 17600 / 2400))
    woolf = np.sqrt(1 / 2400 + 1 / 17600 + 1 / 2510 + 1 / 17490)
    assert found.stderr[1] == pytest.approx(woolf, rel=0.01)


def test_a_script_beside_the_package_may_use_its_own_functions():
    code = "def twice(x): return 2 * x\nterms = pr.Model('y ~ twice(x)', data).terms"
    names = {"pr": pr, "data": DATA}
    exec(compile(code, f"{Path(pr.__file__).parent}_study.py", "exec"), names)
    assert names["terms"] == ["Intercept", "twice(x)"]


def survey():
    """Twenty strata of two units, except that the first two have one."""
    rng = np.random.default_rng(0)
    stratum = np.arange(400) // 20
    unit = np.where(stratum < 2, 0, np.arange(400) // 10 % 2)
    return rng.normal(size=400), rng.uniform(1, 3, 400), unit, stratum


def test_an_infinite_population_is_drawn_with_replacement():
    y, w, unit, stratum = survey()
    design = pr.design.Survey(w, unit, stratum, population=np.where(stratum < 2, 1, np.inf))
    found = pr.estimate(lambda mean: y - mean, 0.0, design=design).stderr
    assert found == pytest.approx(0.05879977)  # R's survey 4.5


@pytest.mark.parametrize(
    ("strata", "in_r"), [(range(20), 0.06198), (range(4), 0.20310), (range(16, 20), 0.12983)]
)
def test_lonely_strata_get_the_average_of_those_in_the_subpopulation(strata, in_r):
    y, w, unit, stratum = survey()
    design = pr.design.Survey(w, unit, stratum, lonely="average")
    found = pr.estimate(lambda m: y - m, 0.0, weights=1 * np.isin(stratum, strata), design=design)
    assert found.stderr == pytest.approx(in_r, rel=1e-3)


def test_replicate_factors_are_refused_beside_weights_that_average_one():
    rng = np.random.default_rng(0)
    w = rng.lognormal(0, 0.7, 240)
    design = pr.design.Replicates(w / w.mean(), rng.choice([0.5, 1.5], (240, 40)), 0.1)
    with pytest.raises(ValueError, match="factors"):
        pr.Model("y ~ 1", DATA, design=design)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {}),
        ("y ~ x", {"quantile": 0.3}),
        ("y ~ x", {"absorb": "b"}),
        ("y ~ x + (1|b)", {}),
    ],
)
def test_rows_of_weight_zero_never_count(formula, options):
    data = DATA.assign(w=(DATA.index % 5 > 0) * (1 + DATA.a))
    spoilt = data.assign(y=data.y + 1e3 * (data.w == 0), x=data.x - 50 * (data.w == 0))
    right, found = (
        pr.Model(formula, x, design=pr.design.Survey("w"), **options) for x in (data, spoilt)
    )
    pd.testing.assert_frame_equal(found.estimate().table, right.estimate().table)
    assert repr(found) == repr(right)


def test_default_priors_leave_room_for_the_standard_errors():
    studies = pd.DataFrame({"study": list("abcde"), "y": [0.21, 0.30, 0.26, 0.35, 0.24]})
    studies["se"] = [0.20, 0.25, 0.30, 0.22, 0.35]
    idata = pr.Model("y ~ (1 | study)", studies, se="se").fit(**QUICK)
    assert idata.posterior["beta"].std() > (studies.se**-2).sum() ** -0.5
