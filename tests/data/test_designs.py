"""Each design equals the likelihood of rows that are built by hand."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.optimize import approx_fprime

import pymc_retel as pr
from pymc_retel.design import Clusters, Replicates, Survey, TimeSeries

rng = np.random.default_rng(0)
G, W = pd.DataFrame(rng.normal(0.1, 1, (60, 2))), rng.uniform(100, 900, 60)
CLUSTER, STRATUM, UNIT = rng.permutation(60) % 12, np.arange(60) % 4, np.arange(60) % 3
TOTALS = G.mul(W, axis=0).groupby([STRATUM, UNIT]).sum()
CASES = {
    "clusters": (Clusters(CLUSTER), G.groupby(CLUSTER).sum(), None),
    "survey": (
        Survey(W, UNIT, STRATUM),
        TOTALS.mean() + 1.5**0.5 * (TOTALS - TOTALS.groupby(level=0).transform("mean")),
        None,
    ),
    "two-way": (
        Clusters(CLUSTER, STRATUM),
        G.sum() / 16
        + pd.concat([x - x.mean() for x in (G.groupby(CLUSTER).sum(), G.groupby(STRATUM).sum())]),
        None,
    ),
    "series": (TimeSeries(5), G.rolling(5).mean().dropna(), np.full(56, 60 / (56 * 5))),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", [pr.RETEL, pr.ETEL, pr.EL, pr.AEL, pr.BAEL])
def test_rows_by_hand(name, method):
    design, rows, weights = CASES[name]
    options = {"auxiliary": pr.auxiliary.Normal(scale=1)} if method is pr.RETEL else {}
    right = method.solve(rows.to_numpy(), weights=weights, **options).log_ratio
    assert method.solve(G, design=design, **options).log_ratio == pytest.approx(right)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NUMBA", "CVM", "JAX"])
def test_backends(mode):
    def total(theta, form):
        return sum(form(G.to_numpy() - theta, design=design) for design, *_ in CASES.values())

    def numeric(theta):
        return total(theta, lambda g, design: pr.ETEL.solve(g, design=design).log_ratio)

    theta, at = pt.vector(shape=(2,)), np.array([0.1, 0.2])
    value = total(theta, pr.ETEL.log_ratio)
    found, gradient = pytensor.function([theta], [value, pt.grad(value, theta)], mode=mode)(at)
    assert float(found) == pytest.approx(numeric(at))
    np.testing.assert_allclose(gradient, approx_fprime(at, numeric), rtol=1e-5)


def test_a_surveys_areas_keep_every_unit():
    area, design = rng.integers(2, size=60), CASES["survey"][0]
    found = pr.EL.solve(G[0], groups=area, design=design).log_ratio
    for k in 0, 1:
        assert found[k] == pytest.approx(pr.EL.solve(G[0] * (area == k), design=design).log_ratio)
        assert found[k] == pytest.approx(
            pr.EL.solve(G[0], weights=area == k, design=design).log_ratio
        )


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (lambda: Clusters(np.arange(60) % 2), "Too few clusters"),
        (lambda: Clusters(CLUSTER[1:]), "59"),
        (lambda: Survey(W, UNIT * (STRATUM > 0), STRATUM), "Stratum 0 has one sampling unit"),
        (lambda: Survey(W, UNIT * (STRATUM > 0), STRATUM), 'lonely="adjust"'),
        (lambda: Survey(W, lonely="remove"), '"certainty"'),
        (lambda: Survey(W, UNIT, STRATUM, population=2), "smaller than"),
        (lambda: Survey(W, UNIT, STRATUM, population=W), "the same in each stratum"),
        (lambda: Replicates(W, 1 + np.eye(60), 1), "full weights"),
        (lambda: Replicates(W, np.c_[W, W, W], [1, 1]), "each of 3"),
        (lambda: Survey(-W), "negative"),
        (lambda: Survey(np.r_[np.nan, W[1:]]), "missing"),
        (lambda: TimeSeries(50), "block"),
    ],
)
def test_errors(design, message):
    with pytest.raises(ValueError, match=message):
        pr.RETEL.solve(G, design=design())


def test_survey_weights_given_as_frequencies_point_here():
    with pytest.warns(pr.DiagnosticWarning, match="Survey"):
        pr.RETEL.solve(G, weights=W)


def error_of_the_mean(design, **options):
    return pr.estimate(lambda mean: G[0] - mean, 0.0, design=design, **options).stderr


INFLUENCE = W * (G[0] - np.average(G[0], weights=W)) / W.sum()


@pytest.mark.parametrize("lonely", ["adjust", "average", "certainty"])
@pytest.mark.parametrize("population", [None, 10, 0.25])
def test_lonely_strata_and_a_finite_population(lonely, population):
    unit = UNIT * (STRATUM > 1)
    totals = INFLUENCE.groupby([STRATUM, unit]).sum().groupby(level=0)
    n = totals.size()
    unsampled = 1 - {None: 0 * n, 10: n / 10, 0.25: 0.25 + 0 * n}[population]
    by_stratum = unsampled * n * totals.var()
    right = {
        "certainty": by_stratum.sum(),
        "average": 4 * by_stratum.mean(),
        "adjust": by_stratum.fillna(unsampled * totals.sum() ** 2).sum(),
    }
    design = Survey(W, unit, STRATUM, population, lonely)
    assert error_of_the_mean(design) == pytest.approx(right[lonely] ** 0.5)


def test_a_jackknife_is_the_survey_that_it_was_made_from():
    replicates = W[:, None] * (CLUSTER[:, None] != np.arange(12)) * 12 / 11
    found = pr.ETEL.solve(G, design=Replicates(W, replicates, 11 / 12))
    assert found.log_ratio == pytest.approx(pr.ETEL.solve(G, design=Survey(W, CLUSTER)).log_ratio)


@pytest.mark.parametrize("scale", [4 / 80, np.linspace(0.01, 0.1, 80)])
def test_any_replicates_give_their_formulas_variance(scale):
    replicates = W[:, None] * np.random.default_rng(1).choice([-0.2, 1, 2.2], (60, 80))
    right = np.sum(scale * (INFLUENCE / W @ replicates) ** 2) ** 0.5
    assert error_of_the_mean(Replicates(W, replicates, scale)) == pytest.approx(right)


@pytest.mark.parametrize("design", [Clusters(CLUSTER, STRATUM), Replicates(W, np.c_[W, W], 1)])
def test_a_design_that_cannot_answer_for_groups_refuses(design):
    with pytest.raises(ValueError, match="`groups`"):
        pr.RETEL.solve(G[0], groups=UNIT, design=design)
