"""One regression, stated in different ways, has one posterior, test, first stage and Bayes factor.

The data are small, with rare levels and an uneven spread. A posterior is compared through its log
likelihood, at points a few standard errors from the estimate.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pymc_retel as pr
from pymc_retel.data.graphs import interpret

pytestmark = pytest.mark.filterwarnings("ignore::pymc_retel.DiagnosticWarning")

few = settings(
    max_examples=4, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
once = settings(few, max_examples=2)
seeds = st.integers(0, 2**16)
shifts = st.sampled_from([-7.0, 2000.0])
scales = st.sampled_from([1e-3, 40.0])
N = 120
DESIGNS = {
    "independent": lambda d: None,
    "clusters": lambda d: pr.design.Clusters(d.cluster.to_numpy()),
    "two ways": lambda d: pr.design.Clusters(d.cluster.to_numpy(), d.period.to_numpy()),
    "survey": lambda d: pr.design.Survey(d.weight.to_numpy(), d.cluster.to_numpy()),
    "weights": lambda d: pr.design.Survey(d.weight.to_numpy()),
    "series": lambda d: pr.design.TimeSeries(),
    "replicates": lambda d: pr.design.Replicates(
        d.weight.to_numpy(),
        d.weight.to_numpy()[:, None] * (d.cluster.to_numpy()[:, None] != np.arange(40)) * 40 / 39,
        39 / 40,
    ),
}
designs = pytest.mark.parametrize(
    "design", [pytest.param(x, marks=[pytest.mark.slow] * (k > 1)) for k, x in enumerate(DESIGNS)]
)
IV = "y ~ w + C(level) + [x ~ z + v]"


def draw(seed, n=N):
    rng = np.random.default_rng(seed)
    z, v, w, u, e = rng.normal(size=(5, n))
    level = rng.permutation(np.repeat([0, 1, 2, 3], [n // 2, n // 2 - 3, 1, 2]))
    x = z + v + u
    y = 3 + x + w + level + (u + e) * rng.uniform(0.3, 1, 4)[level] * np.exp(w / 4)
    rows = np.arange(n)
    others = {"cluster": rows // 3, "period": rng.permutation(n) % 30, "unit": rows // 2}
    columns = {"z": z, "v": v, "w": w, "x": x, "y": y, "level": level}
    return pd.DataFrame(columns | others | {"weight": rng.uniform(1, 3, n)})


def points_near(fit):
    steps = np.random.default_rng(0).normal(size=(6, len(fit.params)))
    return fit.params + steps @ np.linalg.cholesky(fit.cov).T


def matrices(data):
    common = np.c_[np.ones(len(data)), data.w, np.eye(4)[data.level, 1:]]
    return np.c_[common, data.x], np.c_[common, data.z, data.v]


def by_hand(data, priors=(0, 100), **options):
    X, Z = matrices(data)
    with pm.Model() as model:
        beta = pm.Normal("beta", *priors, shape=X.shape[1])
        moments = pr.moments.instrumental(data.y.to_numpy(), X, Z, beta)
        log_likelihood = interpret([beta], [pr.RETEL("fit", moments, calibrate=True, **options)])
    return model, lambda points: [log_likelihood(x)[0] for x in points]


def estimate_by_hand(data, **options):
    (X, Z), y = matrices(data), data.y.to_numpy()
    return pr.estimate(
        lambda b: Z * (y - X @ b)[:, None],
        np.zeros(6),
        names=["a", "w", "b", "c", "d", "x"],
        **options,
    )


def statistics(fit, scale=1.0):
    return [fit.test({"x": 0.8 / scale}).statistic, *fit.test_moments()]


def marginal_sd(model):
    """Find the sd of x's coefficient under a flat prior, by importance sampling."""
    fit, rng = model.estimate(), np.random.default_rng(0)
    k = len(fit.params)
    steps = rng.normal(size=(4000, k)) / np.sqrt(rng.chisquare(6, (4000, 1)) / 6)
    points = fit.params + 1.1 * steps @ np.linalg.cholesky(fit.cov).T
    logs = model.log_likelihood(points) + (6 + k) / 2 * np.log1p(np.sum(steps**2, axis=1) / 6)
    return np.sqrt(np.cov(points[:, model.terms.index("x")], aweights=np.exp(logs - logs.max())))


@designs
@few
@given(seeds, shifts, scales)
def test_a_formula_is_its_moments_at_any_origin_and_scale(design, seed, shift, scale):
    data = draw(seed)
    moved = data.assign(x=scale * (data.x + shift), w=data.w + shift, v=scale * data.v - shift)
    options = {"design": DESIGNS[design](data)}
    model, other = pr.Model(IV, data, **options), pr.Model(IV, moved, **options)
    points = points_near(model.estimate())
    mapped = points / [1, 1, 1, 1, 1, scale]
    mapped[:, 0] -= shift * (points[:, 1] + points[:, 5])

    right = model.log_likelihood(points)
    np.testing.assert_allclose(other.log_likelihood(mapped), right, 1e-3)
    np.testing.assert_allclose(by_hand(moved, **options)[1](mapped), right, 1e-3)
    for fit in other.estimate(), estimate_by_hand(moved, calibrate=True, **options):
        np.testing.assert_allclose(statistics(fit, scale), statistics(model.estimate()), 1e-3)
    assert other.first_stage["x"] == pytest.approx(model.first_stage["x"], rel=1e-6)


@few
@given(seeds)
def test_counts_are_rows(seed):
    table = draw(seed)
    counts = np.where(table.level < 2, np.random.default_rng(seed).integers(0, 4, N), 1)
    counts[table.level == 2] = 2
    rows = table.loc[table.index.repeat(counts)].reset_index(drop=True)
    fit = estimate_by_hand(rows, calibrate=True)
    points = points_near(fit)
    found = by_hand(table, weights=counts)[1](points)
    np.testing.assert_allclose(found, by_hand(rows)[1](points), 1e-3)
    from_counts = estimate_by_hand(table, weights=counts, calibrate=True)
    np.testing.assert_allclose(statistics(from_counts), statistics(fit), 1e-3)


@designs
@once
@given(seeds)
def test_an_intercept_is_one_more_dummy(design, seed):
    data = draw(seed)
    first, second = (
        pr.Model(x, data, design=DESIGNS[design](data)) for x in (IV, IV.replace("~ w", "~ 0 + w"))
    )
    assert second.first_stage["x"] == pytest.approx(first.first_stage["x"], rel=1e-6)
    # Each coefficient is widened by its own degrees of freedom, and the two have other ones.
    np.testing.assert_allclose(statistics(second.estimate()), statistics(first.estimate()), 0.1)
    assert marginal_sd(second) == pytest.approx(marginal_sd(first), rel=0.1)


def panel(seed):
    data = draw(seed)
    differences = data.iloc[1::2].reset_index(drop=True) - data.iloc[::2].reset_index(drop=True)
    priors = {"priors": {"x": pm.Normal.dist(0, 3)}}
    return (
        pr.Model("y ~ [x ~ z + v]", data, absorb="unit", **priors),
        pr.Model("y ~ 0 + [x ~ z + v]", differences, **priors),
        pr.Model("y ~ C(unit) + [x ~ z + v]", data, **priors),
    )


@few
@given(seeds)
def test_absorbed_effects_are_differences_and_dummies(seed):
    absorbed, differences, dummies = panel(seed)
    right = absorbed.estimate()
    for model in differences, dummies:
        fit = model.estimate()
        assert fit.stderr[-1] == pytest.approx(right.stderr[0], rel=1e-4)
        # With spare moments, the estimate depends a little on the number of rows.
        assert fit.params[-1] == pytest.approx(right.params[0], abs=0.05 * right.stderr[0])
        np.testing.assert_allclose(fit.test_moments(), right.test_moments(), 1e-4)
        assert model.first_stage["x"] == pytest.approx(absorbed.first_stage["x"], rel=1e-6)
        # Differences are half as many rows, and so get a slightly longer t interval.
        length = np.ptp(fit.interval("x"))
        assert length == pytest.approx(np.ptp(right.interval("x")), rel=0.1)
    assert marginal_sd(differences) == pytest.approx(marginal_sd(absorbed), rel=0.1)

    steps = np.outer([-3, -1, 2], fit.cov[-1] / fit.stderr[-1])
    at_x = right.params + steps[:, -1:]
    found = dummies.log_likelihood(fit.params + steps)
    np.testing.assert_allclose(found, absorbed.log_likelihood(at_x), 1e-3)


@pytest.mark.slow
@once
@given(seeds, shifts, scales)
def test_bayes_factors_agree(seed, shift, scale):
    def factor(model, doubted):
        return pr.bayes_factor(model, doubted, draws=2000, random_seed=0).log

    table = draw(seed)
    counts = np.where(table.level < 2, np.random.default_rng(seed).integers(1, 4, N), 1)
    rows = table.loc[table.index.repeat(counts)].reset_index(drop=True)
    moved = table.assign(v=scale * table.v + shift + table.z)
    vague = dict.fromkeys(["Intercept", "w", "C(level)", "x"], pm.Normal.dist(0, 100))
    right = factor(by_hand(rows)[0], 6)
    assert factor(by_hand(moved, weights=counts)[0], np.int64(6)) == pytest.approx(right, abs=0.2)
    for formula in IV, IV.replace("~ w", "~ 0 + w"):
        priors = {name: x for name, x in vague.items() if name != "Intercept" or formula == IV}
        assert factor(pr.Model(formula, rows, priors=priors), "v") == pytest.approx(right, abs=0.2)

    absorbed, differences, _ = panel(seed)
    assert factor(absorbed, "v") == pytest.approx(factor(differences, "v"), abs=0.2)
