"""Areas, times and neighbours, labelled as users hold them."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

import pymc_retel as pr
from pymc_retel.formula.terms.ar1 import Bridge

QUIET = {"draws": 100, "chains": 1, "random_seed": 0, "progressbar": False}
QUIET |= {"compute_convergence_checks": False}
Y = np.random.default_rng(0).normal(size=120)
STEP = np.arange(120) % 12
CHAIN = np.eye(12, k=1) + np.eye(12, k=-1)


@pytest.mark.parametrize("other", ["León ", "LEÓN", "Leo\u0301n"])
def test_labels_that_nearly_match_are_named(other):
    with pytest.warns(pr.DiagnosticWarning, match="count as different labels"):
        pr.Model("y ~ (1 | area)", {"y": Y, "area": ["León", other, "Soria"] * 40})


@pytest.mark.parametrize("form", ["{} {:03}", "{}.{:03},00", "{}'{:03}", "{}{:03} €"])
def test_numbers_as_any_countrys_text_are_named(form):
    with pytest.warns(pr.DiagnosticWarning, match="numbers as text"):
        pr.Model("y ~ price", {"y": Y, "price": [form.format(3 + k, 500) for k in STEP]})


def borders(W, areas):
    return pr.Model("y ~ car(area, W)", {"y": Y, "area": areas})._analysis.pooled[0]._map


def test_every_form_of_a_map_gives_the_same_borders():
    codes = [str(101 + k) for k in range(12)]
    table = pd.DataFrame(CHAIN, codes, codes)
    lists = {int(a): [int(b) for b in codes if table.loc[a, b]] for a in codes}
    for W in CHAIN, table, table.to_dict(), lists, json.loads(json.dumps(lists)):
        for areas in 101 + STEP, np.array(codes)[STEP]:
            np.testing.assert_array_equal(borders(W, areas).adjacency.toarray(), CHAIN)
    with pytest.raises(ValueError, match="a list of neighbours"):
        borders({a: ",".join(map(str, b)) for a, b in lists.items()}, 101 + STEP)
    with pytest.warns(pr.DiagnosticWarning, match="moved by one"):
        borders(np.argwhere(CHAIN), 1 + STEP)


def test_a_containers_own_types_change_no_term():
    labels = pa.array([f"A{11 - k:02}" for k in STEP])
    plain, encoded = (pa.table({"y": Y, "a": x}) for x in (labels, labels.dictionary_encode()))
    assert pr.Model("y ~ a", encoded).terms == pr.Model("y ~ a", plain).terms
    wide = pl.DataFrame({"y": Y, "k": pl.Series(STEP, dtype=pl.Int128)})
    assert pr.Model("y ~ k", wide).terms == ["Intercept", "k"]


def test_times_that_cannot_be_read_are_named():
    for code, word in (".", "'.'"), (np.inf, "inf"):
        with pytest.raises(ValueError, match=f"not {word}"):
            pr.Model("y ~ ar1(t)", {"y": Y, "t": [code, *STEP[1:].tolist()]})
    with pytest.warns(pr.DiagnosticWarning, match="dates in digits"):
        pr.Model("y ~ ar1(t)", {"y": Y, "t": 202007 + STEP + 88 * (STEP > 5)})


def test_months_are_whole_steps_and_new_ones_are_not_guessed_at():
    months = pd.period_range("2020-01", periods=12, freq="M")
    forecasts = []
    for times in months, months.to_timestamp():
        model = pr.Model("y ~ ar1(t)", {"y": Y + 3 * (-1) ** STEP, "t": times[STEP]})
        idata = model.fit(**QUIET)
        assert idata.posterior["ar1(t)_rho"].median() < -0.8
        forecasts.append(model.predict(idata, {"t": ["2020-12-01", "2021-01-01"]}))
        np.testing.assert_allclose(
            model.predict(idata, {"t": times}), model.predict(idata)[..., :12]
        )
        for unclear in "01.06.2020", 20200601:
            with pytest.raises(ValueError, match="several ways"):
                model.predict(idata, {"t": [unclear]})
    np.testing.assert_allclose(*forecasts)
    np.testing.assert_allclose(forecasts[0].mean(["chain", "draw"]), [-3, 3], atol=0.8)


@pytest.mark.parametrize("rho", [-0.7, 0.7])
def test_a_bridge_is_the_autoregressions_conditional_distribution(rho):
    times = np.array([0, 3, 5])
    cov = rho ** abs(times - times[:, None])
    weights = np.linalg.solve(cov[::2, ::2], cov[1, ::2])
    right = [*weights, np.sqrt(1 - weights @ cov[1, ::2])]
    np.testing.assert_allclose(Bridge.of(np.array(rho), 3, 2), right)


def test_a_step_is_the_gap_within_a_series():
    data = {"y": Y, "site": STEP // 2, "t": 365 * (np.arange(120) // 12) + STEP // 2 / 7}
    assert "in steps of 365" in str(pr.Model("y ~ ar1(t, by=site)", data))


@pytest.mark.parametrize(
    "terms", ["+".join(f"x{k}" for k in range(9000)), "*".join("abcdefghijklmnop")]
)
def test_a_huge_formula_is_refused_before_it_is_expanded(terms):
    with pytest.raises(ValueError, match="too many terms: about"):
        pr.Model(f"y ~ {terms}", {"y": Y})


def test_names_and_labels_stay_text(tmp_path):
    data = pd.DataFrame({"km/h": Y + STEP, "quantile": [f"${k}k_to_${k}9k" for k in STEP]})
    model = pr.Model("`km/h` ~ (1 | quantile)", data)
    idata = model.fit(**QUIET)
    assert len(model.report(idata, data, "quantile", draws=4)) == 12
    model.predict(idata).to_netcdf(tmp_path / "means.nc")
    model.plot_areas(idata, ax=Figure().subplots()).figure.savefig(tmp_path / "areas.png")

    crossed = {"y": Y, "a": ["p", "p:q"] * 60, "b": ["r", "r", "q:r", "q:r"] * 30}
    assert len(set(pr.Model("y ~ (1 | a:b)", crossed).pymc_model.coords["a:b"])) == 4
