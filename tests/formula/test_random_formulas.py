"""Random formulas on random frames, against matrices that are built by hand."""

import numpy as np
import pandas as pd
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st
from traces import fit_at

import pymc_retel as pr

N = 90
NAMES = ["x", "net pay", "C", "scale", "term", "âge", "a.b", "class", "beta", "y/n", "np"]

# A template for a term, and its columns from floats or objects that have NaN for what is missing.
TERMS = {
    "float": [
        ("{}", lambda x: x),
        ("I({}^2)", lambda x: x**2),
        ("center({})", lambda x: x - x.mean()),
        ("I({0} / {0}.std())", lambda x: x / x.std()),
        ("I({} > 0)", lambda x: (1.0 * (x > 0)).where(x.notna())),
        ("I(log({} + 1.5))", lambda x: np.log((x + 1.5).where(x > -1.5))),
    ],
    "whole": [
        ("{}", lambda x: x),
        ("I({}**3 / 1e21)", lambda x: x**3 / 1e21),
        ("C({} % 3)", lambda x: (x % 3).astype("category")),
    ],
    "boolean": [("{}", lambda x: x), ("I(~{})", lambda x: 1 - x)],
    "text": [
        ("{}", lambda x: x.astype("category")),
        ("I({} == 'b')", lambda x: (1.0 * (x == "b")).where(x.notna())),
    ],
}


def column_of(kind, rng):
    """Return a column as pandas would load it, and as plain floats or objects."""
    values = {
        "float": pd.Series(rng.normal(size=N)),
        "whole": pd.Series(rng.integers(10**6, 10**7, N), dtype="Int64"),
        "boolean": pd.Series(rng.random(N) < 0.5, dtype="boolean"),
        "text": pd.Series(rng.choice(list("abc"), N), dtype=rng.choice(["string", "category"])),
    }[kind].mask(rng.random(N) < rng.choice([0, 0.08]))
    return values, values.astype(object if kind == "text" else float)


@settings(max_examples=60)
@given(
    names=st.permutations(NAMES),
    kinds=st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=3),
    polars=st.booleans(),
    seed=st.integers(0, 10**6),
)
def test_estimates_are_least_squares_and_predictions_repeat(names, kinds, polars, seed):
    rng = np.random.default_rng(seed)
    y, _ = column_of("float", rng)
    data, terms, columns = {names[-1]: y}, [], {}
    for name, kind in zip(names, kinds, strict=False):
        data[name], plain = column_of(kind, rng)
        template, by_hand = TERMS[kind][rng.integers(len(TERMS[kind]))]
        terms.append(template.format(f"`{name}`"))
        columns[name] = by_hand(plain)
    columns = pd.DataFrame(columns)
    kept = (y.notna() & columns.notna().all(axis=1)).to_numpy()
    blocks = [pd.get_dummies(columns[[name]], drop_first=True) for name in columns]
    X = np.c_[np.ones(N), pd.concat(blocks, axis=1).astype(float)][kept]
    sizes = abs(X).max(axis=0)
    right = np.linalg.lstsq(X / sizes, y[kept])[0] / sizes

    frame = pd.DataFrame(data).set_axis(pd.Index(rng.permutation(N) // 2, name=names[0]))
    table = pl.from_pandas if polars else pd.DataFrame
    model = pr.Model(f"`{names[-1]}` ~ {' + '.join(terms)}", table(frame))
    np.testing.assert_allclose(model.estimate().params * sizes, right * sizes, atol=1e-6)

    idata, chosen = fit_at(model), rng.permutation(kept.sum())[: rng.integers(1, 20)]
    np.testing.assert_allclose(model.predict(idata)[0, 0], X @ right, atol=1e-6)
    new = table(frame[kept].iloc[chosen])
    np.testing.assert_allclose(model.predict(idata, new), model.predict(idata)[..., chosen])
