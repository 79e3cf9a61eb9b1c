"""What must not matter: the rows' order, the groups' labels, units, origins and integer types."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from traces import fit_at

import pymc_retel as pr

rng = np.random.default_rng(0)
N = 240
DATA = pd.DataFrame({"a": np.arange(N) // 20, "b": rng.integers(0, 6, N)}).assign(
    x=rng.normal(size=N),
    w=rng.uniform(1, 3, N),
    eta=lambda d: d.x / 2 + rng.normal(0, 0.5, 12)[d.a] + rng.normal(0, 0.5, 6)[d.b],
    y=lambda d: d.eta + rng.exponential(size=N),
    yes=lambda d: rng.binomial(1, expit(d.eta)),
    events=lambda d: rng.poisson(np.exp(d.eta) * rng.gamma(3, 1, N)),
)
SINGLE = [
    # A calibration widens each coefficient by its own df, and a new origin mixes these two.
    ("y ~ x + I(x**2)", {"calibrate": False}),
    ("y ~ x + C(b)", {}),
    ("yes ~ x * C(b)", {"family": "binomial"}),
    ("events ~ bs(x, df=4)", {"family": "poisson", "design": pr.design.Survey("w", "a")}),
    ("y ~ x", {"absorb": "b", "design": pr.design.Clusters("a")}),
]
POOLED = [
    ("y ~ x + (1 | a)", {}),
    ("y ~ x + (1 | a) + (1 | b)", {}),
    ("y ~ x + (x | a)", {}),
    ("yes ~ x + (1 | a) + (1 | b)", {"family": "binomial"}),
    ("events ~ x + (1 | a)", {"family": "poisson"}),
]
few = settings(max_examples=6, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**16)
units = st.sampled_from([1e-6, 1.0, 37.0, 1e8])
origins = st.sampled_from([0.0, -3.0, 2000.0])  # in sds
timestamps = st.sampled_from([0.0, -3.0, 1e7])


def disguised(seed, unit=1.0, origin=0.0):
    """Shuffle the rows, relabel the groups, and move x. Also return each old label's new one."""
    rng = np.random.default_rng(seed)
    labels = {"a": rng.permutation(12), "b": rng.permutation(6)}
    relabelled = {name: new[DATA[name]] for name, new in labels.items()}
    data = DATA.assign(x=unit * (DATA.x + origin), **relabelled)
    return data.iloc[rng.permutation(N)], labels


@pytest.mark.parametrize(("formula", "options"), SINGLE)
@few
@given(seeds, units, origins)
def test_an_effect_and_its_error_stay(formula, options, seed, unit, origin):
    def slope_and_error(data):
        model = pr.Model(formula, data, **options)
        found = model.estimate()
        errors = np.sqrt(np.diag(found.cov))
        values, vectors = np.linalg.eigh(found.cov / np.outer(errors, errors))
        steps = (errors[:, None] * vectors * np.sqrt(values.clip(0))).T
        draws = np.vstack([found.params, found.params + 1e-3 * steps])
        slopes = model.effect(fit_at(model, draws), "x", sampled=False).values[0]
        return np.array([slopes[0], np.linalg.norm(slopes[1:] - slopes[0]) / 1e-3])

    found = unit * slope_and_error(disguised(seed, unit, origin)[0])
    np.testing.assert_allclose(found, slope_and_error(DATA), rtol=1e-2)


@pytest.mark.parametrize(("formula", "options"), POOLED)
@few
@given(seeds, units, timestamps)
def test_a_pooled_likelihood_stays(formula, options, seed, unit, origin):
    rng = np.random.default_rng(seed)
    data, labels = disguised(seed, unit, origin)
    beta = rng.normal([1, 0.5], 0.1, (4, 2))
    sizes = {"1|a": 12, "1|b": 6, "x|a": 12}
    effects = {name: rng.normal(0, 0.2, (4, size)) for name, size in sizes.items()}
    right = pr.Model(formula, DATA, **options).log_likelihood(beta, effects)

    beta = np.c_[beta[:, 0] - origin * beta[:, 1], beta[:, 1] / unit]
    if "x |" in formula:
        effects["1|a"] = effects["1|a"] - origin * effects["x|a"]
    effects["x|a"] = effects["x|a"] / unit
    effects = {name: x[:, np.argsort(labels[name[-1]])] for name, x in effects.items()}
    found = pr.Model(formula, data, **options).log_likelihood(beta, effects)
    np.testing.assert_allclose(np.diff(found), np.diff(right), rtol=1e-4, atol=1e-3)


@pytest.fixture(scope="module")
def fitted():
    model = pr.Model("events ~ scale(x) + (x | a) + (1 | b)", DATA, "poisson")
    any_draws = {"compute_convergence_checks": False, "progressbar": False}
    return model, model.fit(400, chains=2, random_seed=0, **any_draws)


@few
@given(seeds, st.integers(2, 5))
def test_a_prediction_can_be_made_in_pieces(fitted, seed, count):
    model, idata = fitted
    rng = np.random.default_rng(seed)
    census = pd.DataFrame({"a": rng.integers(8, 16, 30), "b": rng.integers(4, 8, 30)})
    census["x"] = rng.normal(size=30)
    whole = model.predict(idata, census).values
    for rows in np.array_split(rng.permutation(30), count):
        np.testing.assert_allclose(model.predict(idata, census.iloc[rows]), whole[..., rows])


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint64", "UInt8", "Int16", "float16"])
def test_the_type_of_whole_numbers_does_not_matter(dtype):
    data = DATA[["a", "b", "yes"]].assign(k=(DATA.w * 40).astype(int), m=DATA.b + 100)
    formula = "yes ~ I(k * k) + I(b - k) + k:m + offset(-b)"
    options = {"design": pr.design.Survey("m", "a")}
    right = pr.Model(formula, data, **options).estimate().table
    found = pr.Model(formula, data.astype(dtype), **options).estimate().table
    pd.testing.assert_frame_equal(found, right)


def test_an_uncorrelated_slope_far_from_its_origin_asks_to_be_centred():
    with pytest.warns(pr.DiagnosticWarning, match="[Cc]ent"):
        pr.Model("y ~ x + (x || a)", DATA.assign(x=DATA.x + 1e9))
