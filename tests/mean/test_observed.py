"""`pr.Observed` gets the formula's likelihood, whatever its spelling, and fits PyMC's workflow."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from modes import PYTHON
from scipy.optimize import curve_fit
from traces import as_idata

import pymc_retel as pr
from pymc_retel.data.graphs import interpret
from pymc_retel.posterior.nodes import records_of_observed, refreshed
from pymc_retel.posterior.sampling import _prepare

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
N, G = 240, 20
rng = np.random.default_rng(0)
g, h = np.arange(N) // 12, np.arange(N) % 12
x, w = rng.normal(size=(2, N))
eta = 1 + x / 2 + rng.normal(0, 0.4, G)[g]
y = eta + (rng.exponential(size=N) - 1) * np.exp(x / 3)
DATA = pd.DataFrame({"y": y, "x": x, "w": w, "g": g, "h": h, "yes": 1 * (y > 1)})
DATA["count"] = rng.negative_binomial(3, 3 / (3 + np.exp(eta)))
INVERSE = {"gaussian": lambda v: v, "poisson": pt.exp, "binomial": pt.sigmoid}
RESPONSES = {"gaussian": "y", "poisson": "count", "binomial": "yes"}


def log_likelihood(model, *variables):
    total = sum(term.sum() for term in refreshed(model).potentials)
    at = interpret(variables, [total])
    return lambda *values: at(*values)[0].item()


def pooled(name, size):
    return pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd", 2), shape=size)


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("clustered", [False, True])
def test_a_regression_gets_the_formulas_likelihood(family, clustered):
    options = {"family": family, "design": pr.design.Clusters(g) if clustered else None}
    data = DATA.assign(year=2000 + w)
    formula = pr.Model(f"{RESPONSES[family]} ~ x + year", data, **options)
    with pm.Model() as model:
        b = pm.Normal("b", 0, 1000, shape=3)
        mean = INVERSE[family](b[0] + b[1] * x + b[2] * (2000 + w))
        pr.Observed("y", mean, observed=data[RESPONSES[family]], **options)
    fit = formula.estimate()
    points = fit.params + rng.normal(size=(3, 3)) @ np.linalg.cholesky(fit.cov).T
    found = list(map(log_likelihood(model, b), points))
    np.testing.assert_allclose(found, formula.log_likelihood(points), 1e-3)


@pytest.mark.parametrize(
    ("family", "terms"),
    [
        ("gaussian", "(1 | g)"),
        ("gaussian", "(1 | g) + (1 | h)"),
        ("poisson", "(1 | g)"),
        ("binomial", "(1 | g)"),
    ],
)
def test_pooled_effects_get_the_formulas_likelihood(family, terms):
    formula = pr.Model(f"{RESPONSES[family]} ~ x + {terms}", DATA, family)
    with pm.Model() as model:
        b, u, v = pm.Normal("b", 0, 10, shape=2), pooled("u", G), pooled("v", 12)
        predictor = b[0] + b[1] * x + u[g] + (v[h] if "h" in terms else 0)
        pr.Observed(
            "y", INVERSE[family](predictor), observed=DATA[RESPONSES[family]], family=family
        )
    at, rng = log_likelihood(model, b, u, v), np.random.default_rng(1)
    points = [
        (rng.normal([1, 0.5], 0.1), rng.normal(0, 0.3, G), rng.normal(0, 0.1, 12)) for _ in "abc"
    ]
    right = [formula.log_likelihood(b, {"1|g": u, "1|h": v}) for b, u, v in points]
    np.testing.assert_allclose(np.diff([at(*each) for each in points]), np.diff(right), 0.01)


def test_crossed_groups_with_one_row_in_a_cell_get_retel_for_their_slope():
    formula = pr.Model("y ~ x + (1 | g) + (1 | h)", DATA)
    within = formula._analysis.likelihood.within
    absorbed = pr.Model("y ~ x", DATA, absorb=["g", "h"])
    slopes = absorbed.estimate().params + np.array([[-0.2], [0.05], [0.1]])
    scaled = formula._analysis.mean.covariates.coefficients(np.c_[np.zeros(3), slopes])
    np.testing.assert_allclose(within.log_likelihood(scaled), absorbed.log_likelihood(slopes), 1e-3)


def test_the_spelling_of_the_effects_does_not_matter():
    def value(spell, observed=y):
        with pm.Model() as model:
            b, sd, z = pm.Normal("b", shape=2), pm.HalfNormal("sd"), pm.Normal("z", shape=G)
            pr.Observed("y", spell(b, sd, z), observed=observed)
        return log_likelihood(model, b, sd, z)(np.array([1.1, 0.4]), 0.3, np.cos(np.arange(G)))

    right = value(lambda b, sd, z: (b[0] + sd * z)[g] + b[1] * x)
    outside = value(lambda b, sd, z: b[0] + sd * z[pm.Data("g", g)] + b[1] * pm.Data("x", x))
    table = value(
        lambda b, sd, z: b[0] + (sd * z)[:, None] + b[1] * x.reshape(G, 12), y.reshape(G, 12)
    )
    assert [outside, table] == pytest.approx([right, right], rel=1e-3)


def test_nor_does_it_in_a_curve_whose_parameters_are_one_vector():
    def value(spell):
        with pm.Model() as model:
            b, sd, z = pm.Normal("b", 1, 1, shape=2), pm.HalfNormal("sd"), pm.Normal("z", shape=G)
            pr.Observed("y", pt.exp(b[0] * x + spell(sd, z)) + b[1], observed=np.exp(eta) + y - eta)
        at, z = log_likelihood(model, b, sd, z), np.cos(np.arange(G))
        return at(np.array([0.55, 0.1]), 0.3, z) - at(np.array([0.5, 0.1]), 0.3, z)

    assert value(lambda sd, z: sd * z[g]) == pytest.approx(value(lambda sd, z: (sd * z)[g]), 0.05)


def test_missing_responses_are_left_out():
    def value(rows, response):
        with pm.Model() as model:
            b = pm.Normal("b", 0, 10, shape=2)
            design = pr.design.Clusters(g[rows])
            pr.Observed("y", b[0] + b[1] * x[rows], observed=response[rows], design=design)
        return log_likelihood(model, b)(np.array([1.1, 0.4]))

    assert value(slice(None), np.where(h < 3, np.nan, y)) == pytest.approx(value(h >= 3, y))


def test_a_curve_needs_no_start_and_gets_the_sandwichs_errors():
    t = np.linspace(1, 60, N)

    def curve(t, top, middle, width, exp=np.exp):
        return top / (1 + exp((middle - t) / width))

    response = curve(t, 900, 35, 6) * (1 + rng.normal(size=N) / 10)
    with pm.Model():
        params = pm.Normal("top", 0, 1e4), pm.Normal("middle", 0, 100), pm.HalfNormal("width", 50)
        pr.Observed("y", curve(t, *params, exp=pt.exp), observed=response)
        posterior = pr.sample(**QUIET).posterior
    fit, _ = curve_fit(curve, t, response, [900, 35, 6])
    slopes = np.transpose([curve(t, *fit + step) - curve(t, *fit) for step in 1e-6 * np.eye(3)])
    errors = np.linalg.norm(np.linalg.pinv(1e6 * slopes) * (response - curve(t, *fit)), axis=1)
    for name, right, error in zip(["top", "middle", "width"], fit, errors, strict=True):
        assert posterior[name].median() == pytest.approx(right, abs=0.3 * error)
        assert posterior[name].std() == pytest.approx(error, rel=0.2)


@pytest.fixture(scope="module")
def fitted():
    with pm.Model(coords={"row": range(N)}) as model:
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("x", x, dims="row")
        pr.Observed("y", pm.Deterministic("mean", mean, dims="row"), observed=y, dims="row")
        return model, pr.sample(500, **QUIET)


def test_the_draws_hold_the_response_and_say_which_likelihood_it_had(fitted):
    _, idata = fitted
    np.testing.assert_array_equal(idata.observed_data["y"].transpose("row"), y)
    assert pr.Plan.of(idata).likelihood == "y has RETEL for a, b"


@pytest.mark.slow
def test_pymcs_own_sampler_gives_the_same_posterior(fitted):
    model, idata = fitted
    found = pm.sample(500, tune=300, model=model, **QUIET).posterior["b"].values
    assert found.mean() == pytest.approx(idata.posterior["b"].values.mean(), abs=0.2 * found.std())
    assert found.std() == pytest.approx(idata.posterior["b"].values.std(), rel=0.15)


def test_changed_data_are_refused_until_the_model_is_calibrated_again(fitted):
    model, _ = fitted
    changed = [pm.do(model, {"x": -x}), pm.observe(model, {"y": -y})]
    for each in changed:
        for call in each.logp, lambda each=each: pr.sample(model=each):
            with pytest.raises(ValueError, match=r"Call pr\.robustify"):
                call()
        again = pr.robustify(each)
        slope = records_of_observed(again)["y"].start["b"]
        assert slope == pytest.approx(-np.polyfit(x, y, 1)[0], rel=1e-3)


@pytest.mark.parametrize("family", [*RESPONSES, "gamma", "trials"])
def test_new_observations_have_the_mean_and_the_spread_of_new_rows(family):
    def draw(x):
        mean, rng = np.exp(1 + x / 2), np.random.default_rng(2)
        chance = mean / (1 + mean)
        return {
            "gaussian": 1 + x / 2 + rng.exponential(size=len(x)) - 1,
            "poisson": rng.negative_binomial(3, 3 / (3 + mean)),
            "binomial": rng.binomial(1, chance),
            "gamma": rng.gamma(2, mean / 2),
            "trials": rng.binomial(20, rng.beta(5 * chance, 5 * (1 - chance))),
        }[family]

    old, new = np.random.default_rng(1).normal(size=3000), np.full(200, 0.5)
    options = {"family": "binomial", "trials": 20} if family == "trials" else {"family": family}
    with pm.Model():
        b = pm.Normal("b", 0, 10, shape=2)
        mean = INVERSE.get(options["family"], pt.exp)(b[0] + b[1] * pm.Data("x", old))
        pr.Observed("y", mean, observed=draw(old), **options)
        pm.set_data({"x": new})
        idata = as_idata(b=np.tile([1, 0.5], (50, 1)))
        found = pm.sample_posterior_predictive(
            idata,
            predictions=True,
            progressbar=False,
            random_seed=0,
            compile_kwargs={"mode": PYTHON},
        ).predictions["y"]
    right = draw(np.full(10**5, 0.5))
    assert found.shape == (1, 50, 200)
    assert found.mean() == pytest.approx(right.mean(), abs=0.05 * right.std())
    assert found.std() == pytest.approx(right.std(), rel=0.1)
    assert np.mean(found < right.mean()) == pytest.approx(np.mean(right < right.mean()), abs=0.04)


@pytest.mark.parametrize(
    ("mean", "options", "message"),
    [
        (lambda a: a + x, {"observed": DATA["count"], "family": "poisson"}, "link's scale"),
        (lambda a: a + x, {"observed": DATA["yes"], "family": "binomial"}, "link's scale"),
        (lambda a: (a + x)[:, None], {}, r"shape \(240, 1\)"),
        (lambda a: x, {}, "depends on a free variable"),
        (lambda a: a * np.where(h, x, np.nan), {}, "NaN in some rows"),
        (lambda a: a + pm.Bernoulli("k", 0.5) * x, {}, "sum out"),
        (lambda a: pt.exp(a), {"family": "poisson"}, "outside the poisson"),
        (lambda a: a, {"trials": 3}, "only with family"),
        (lambda a: a, {"design": pr.design.Clusters(g[1:])}, "239 rows"),
        (lambda a: a, {"observed": DATA.y, "design": pr.design.Clusters(DATA.g[::-1])}, "indexes"),
        (lambda a: pt.sqrt(-(a**2)) * x, {}, "No pilot fit"),
    ],
)
def test_bad_input_is_named(mean, options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pr.Observed("y", mean(pm.Normal("a")), **{"observed": y} | options)


def test_cross_validation_finds_the_term_that_matters():
    def model(covariate):
        with pm.Model() as model:
            pr.Observed("y", pm.Normal("a") + pm.Normal("b") * covariate, observed=y)
        return model

    options = {"folds": 3, "random_seed": 0, "progressbar": False}
    table = pr.compare({"w": model(w), "x": model(x)}, **options)
    right = pr.compare({name: pr.Model(f"y ~ {name}", DATA) for name in "wx"}, **options)
    assert list(table.index) == ["x", "w"]
    np.testing.assert_allclose(table["score"], right["score"], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("count", [125, 200])
def test_many_groups_take_few_steps_whichever_mass_matrix_they_get(count):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(count), 6)
    response = rng.normal(size=count)[group] + rng.exponential(size=len(group))
    with pm.Model():
        effects = pm.HalfNormal("sd", 2) * pm.Normal("z", shape=count)
        pr.Observed("y", pm.Normal("level", 0, 10) + effects[group], observed=response)
        idata = pr.sample(200, max_treedepth=7, compute_convergence_checks=False, **QUIET)
    assert idata.sample_stats["n_steps"].mean() < 32


def test_recentring_the_effects_counts_its_own_jacobian():
    with pm.Model() as model:
        mean = pm.Normal("level") + pm.Normal("slope") * x
        for name, codes in ("first", g), ("second", h):
            mean += (pm.HalfNormal(f"{name}_sd") * pm.Normal(name, shape=len(set(codes))))[codes]
        pr.Observed("y", mean, observed=y)
    whitening = _prepare(model, 1, {}, None).whitening
    points = np.random.default_rng(0).normal(size=(1, 3, len(whitening.center)))
    steps = 1e-6 * np.eye(points.shape[-1])
    determinants = [
        np.linalg.slogdet([whitening(z + dz) - whitening(z - dz) for dz in steps])[1]
        for z in points[0]
    ]
    assert np.ptp(determinants) > 1
    assert np.ptp(determinants - whitening.log_jacobians(points)[0]) < 1e-5


@pytest.mark.slow
def test_a_smooth_is_whitened_on_a_tape_and_keeps_its_posterior(monkeypatch):
    basis = np.exp(-((x[:, None] - np.linspace(-2, 2, 8)) ** 2))
    with pm.Model():
        curve = basis @ (pm.HalfNormal("sd", 2) * pm.Normal("z", shape=8))
        pr.Observed("y", pm.Normal("level", 0, 10) + curve, observed=y)
        whitened = pr.sample(2000, **QUIET)
        monkeypatch.setattr("pymc_retel.posterior.whitening._RIDGE", np.inf)
        plain = pr.sample(4000, target_accept=0.99, **QUIET)
    assert pr.Plan.of(whitened).density.value == "tape"
    assert whitened.sample_stats["n_steps"].mean() < plain.sample_stats["n_steps"].mean() / 2
    for name in "sd", "level":
        ours, right = whitened.posterior[name], plain.posterior[name]
        assert abs(ours.mean() - right.mean()) < 0.15 * right.std()
        assert abs(ours.std() / right.std() - 1) < 0.12
