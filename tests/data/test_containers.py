"""Whatever holds the numbers and labels, the answer is the plain arrays' or an error."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import el
from matplotlib.figure import Figure
from modes import PYTHON

import pymc_retel as pr

rng = np.random.default_rng(0)
D = pd.DataFrame(
    {
        "one": 1.0,
        "x": rng.normal(size=30),
        "y": rng.normal(size=30),
        "w": rng.integers(1, 4, 30),
        "site": np.arange(30) % 2,
    }
)
SHUFFLED = D.sort_values("y")
HOLDERS = {
    "nullable": lambda x: pd.Series(x, dtype="Float64"),
    "pandas on Arrow": lambda x: pd.Series(x, dtype="float64[pyarrow]"),
    "object": lambda x: pd.Series(x, dtype=object),
    "polars": pl.Series,
    "Arrow": pa.array,
    "chunked": lambda x: pa.chunked_array([x[:2], x[2:]]),
    "masked": lambda x: np.ma.masked_invalid(np.array(x, float)),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_values_and_their_own_kind_of_missing(holder):
    hold, y = HOLDERS[holder], D.y.tolist()
    assert pr.EL.solve(hold(y)).log_ratio == pytest.approx(el(D.y.to_numpy()))
    assert pr.EL.solve(pr.moments.mean(hold(y), 0.1)).log_ratio == pytest.approx(
        el(D.y.to_numpy() - 0.1)
    )
    with pytest.raises(ValueError, match="missing"):
        pr.EL.solve(hold([*y[1:], None]))
    with pytest.raises(ValueError, match="no label in row 29"):
        pr.EL.solve(y, groups=hold([*(1.0 * D.site[1:]), None]))


NAMES = ["low", "high"] * 15


@pytest.mark.parametrize(
    "labels",
    [
        pd.Categorical(NAMES, ["low", "high"]),
        pl.Series(NAMES, dtype=pl.Enum(["low", "high"])),
        pa.DictionaryArray.from_arrays(D.site.to_numpy(), ["low", "high"], ordered=True),
        pd.cut(D.site * 8 + 2, [1, 9, 100]),
        pd.to_datetime(D.site, unit="D"),
        pd.MultiIndex.from_arrays([D.site, NAMES]),
        pd.Series(D.site * 8 + 2, dtype="Int64"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_labels_keep_their_own_order(labels):
    right = [el(D.y[D.site == k].to_numpy()) for k in (0, 1)]
    np.testing.assert_allclose(pr.EL.solve(D.y.to_numpy(), groups=labels).log_ratio, right)


@pytest.mark.parametrize(
    "call",
    [
        lambda: pr.EL.solve(D.y, weights=SHUFFLED.w),
        lambda: pr.EL.log_ratio(D.y, groups=SHUFFLED.site),
        lambda: pr.EL.solve(D.y, design=pr.design.Clusters(SHUFFLED.w)),
        lambda: pr.EL.solve(D.y.to_xarray(), weights=SHUFFLED.w.to_xarray()),
        lambda: pr.moments.linear(SHUFFLED.y, D[["one", "x"]], [0, 0]),
        lambda: pr.moments.instrumental(D.y, D.x, SHUFFLED.one, [0]),
        lambda: pr.moments.mean(D.y, SHUFFLED.x),
        lambda: pr.estimate(lambda m: D.y - m, 0.0, weights=SHUFFLED.w),
        lambda: pr.Model("y ~ x", D, design=pr.design.Survey(SHUFFLED.w)),
    ],
)
def test_indexes_that_disagree_are_refused(call):
    with pytest.raises(ValueError, match="index"):
        call()


def test_a_column_does_not_broadcast_against_a_vector():
    y, x = D.y.to_numpy(), D.x.to_numpy()
    np.testing.assert_allclose(pr.moments.mean(y[:, None], x).ravel(), y - x)
    np.testing.assert_allclose(
        pr.moments.mean_variance(y, x[:, None], 1), np.c_[y - x, (y - x) ** 2 - 1]
    )
    np.testing.assert_allclose(pr.moments.linear(y[:, None], x, [[2]]).ravel(), x * (y - 2 * x))


def test_named_dimensions_are_read_by_name():
    g, w = (
        xr.DataArray(D[["x", "y"]].to_numpy().T, dims=("moment", "row")),
        xr.DataArray(D.w.to_numpy(), dims="row"),
    )
    assert pr.EL.solve(g, weights=w).log_ratio == pytest.approx(
        pr.EL.solve(np.repeat(g.values.T, w, axis=0)).log_ratio
    )


def test_weights_that_sum_to_one_are_always_refused():
    for w in np.random.default_rng(0).uniform(1, 5, (100, 30)):
        with pytest.raises(ValueError, match="weights"):
            pr.RETEL.solve(D.y.to_numpy(), weights=w / w.sum())


def test_redundant_columns_count_in_no_pilot_test_or_bootstrap():
    y = D.y.to_numpy()
    once, twice = y[:, None], np.c_[y, 3 * y]
    first, second = (
        pr.RETEL.solve(g + g[:1], auxiliary=pr.auxiliary.Normal(pilot=g)) for g in (once, twice)
    )
    assert (second.log_ratio, second.df) == (pytest.approx(first.log_ratio), 1)
    first, second = (pr.bootstrap_scale(g - g.mean(axis=0), random_seed=0) for g in (once, twice))
    assert second == pytest.approx(first)
    with pytest.raises(ValueError, match="nothing to test"):
        pr.estimate(lambda m: np.c_[y - m, 3 * (y - m)], 0.0).test_moments()


def test_a_symbolic_matrix_may_turn_out_redundant():
    y, g = D.y.to_numpy(), pt.matrix(shape=(len(D), 2))
    value = pr.RETEL.log_ratio(g).eval({g: np.c_[y, 3 * y]}, mode=PYTHON)
    assert value == pytest.approx(pr.RETEL.solve(y).log_ratio)


def test_a_row_of_weight_zero_does_not_widen_the_plotted_hull():
    y, weights = np.array([0.0, 1.0, 2.0, 50.0]), [1, 1, 1, 0]
    methods = {"EL": partial(pr.EL.solve, weights=weights)}
    ax = pr.plot_log_ratio(lambda m: y - m, [1, 3, 4], methods, ax=Figure().subplots())
    assert "outside the hull" in ax.get_legend_handles_labels()[1]


CHANGES = {
    "row order": lambda g, rng: (rng.permutation(g), None),
    "units": lambda g, rng: (g * 10.0 ** rng.integers(-9, 10, g.shape[1]), None),
    "redundant columns": lambda g, rng: (np.c_[g @ rng.normal(size=g.shape[1]), g, 0 * g], None),
    "weight 0": lambda g, rng: (np.r_[1e9 * g[:3], np.nan * g[:1], g], np.arange(len(g) + 4) > 3),
    "pandas": lambda g, rng: (pd.DataFrame(g).convert_dtypes(), None),
    "polars": lambda g, rng: (pl.DataFrame(g), None),
    "Arrow": lambda g, rng: (pa.table({str(j): x for j, x in enumerate(g.T)}), None),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("method", [pr.RETEL, pr.ETEL, pr.EL, pr.AETEL, pr.AEL, pr.BAEL])
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32), n=st.integers(8, 30), p=st.integers(1, 3))
def test_invariance_under_the_defaults(change, method, seed, n, p):
    rng = np.random.default_rng(seed)
    g = rng.normal(0.3, 1, (n, p))
    moments, weights = CHANGES[change](g, rng)
    found, right = method.solve(moments, weights=weights), method.solve(g)
    assert found.log_ratio == pytest.approx(right.log_ratio, rel=1e-7)
    assert found.df == right.df
