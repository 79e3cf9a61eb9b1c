"""The fast route for regressions gives what the general solver does."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from modes import PYTHON
from pytensor.graph.traversal import ancestors
from scipy.optimize import approx_fprime

import pymc_retel as pr
from pymc_retel.calibration.conditions import Conditions
from pymc_retel.data.graphs import interpret
from pymc_retel.data.sample import Sample
from pymc_retel.likelihoods import fast_route
from pymc_retel.ops.regression import RegressionLogRatio


def problem(n, p, reduced=False):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(n), rng.lognormal(size=(n, p - 1))] * 10.0 ** (np.arange(p) % 5)
    y = rng.standard_t(3, n)
    best = np.linalg.lstsq(X, y)[0]
    options = {
        "auxiliary": pr.auxiliary.Normal(pilot=pr.moments.linear(y, X, best)),
        "reduced": reduced,
    }
    beta = pt.vector(shape=(p,))
    value = pr.RETEL.log_ratio(X * (y - X @ beta)[:, None], **options)
    assert any(x.owner and isinstance(x.owner.op, RegressionLogRatio) for x in ancestors([value]))
    step = np.linalg.solve(np.linalg.qr(X, mode="r"), rng.normal(size=p))
    return (
        beta,
        value,
        best,
        step,
        lambda b: pr.RETEL.solve(pr.moments.linear(y, X, b), **options).log_ratio,
    )


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize(("n", "p"), [(7, 1), (13, 3), (500, 5), (5003, 21)])
def test_value_and_gradient_near_and_far_in_any_order(n, p, reduced):
    beta, value, best, step, general = problem(n, p, reduced)
    function = pytensor.function([beta], [value, pt.grad(value, beta) @ step], mode=PYTHON)
    first = function(best + step)
    for distance in 0, 0.1, 1, 10, 1000:
        found, slope = function(at := best + distance * step)
        h = 1e-4 * max(1, distance)
        assert found == pytest.approx(general(at), rel=1e-9, abs=1e-10)
        assert slope == pytest.approx(
            (general(at + h * step) - general(at - h * step)) / (2 * h), rel=1e-5, abs=1e-6
        )
    assert function(best + step) == first
    assert function(best * np.nan)[0] == -np.inf


@pytest.mark.parametrize("mode", ["NUMBA", "CVM", "JAX"])
def test_backends(mode):
    beta, value, best, step, _ = problem(13, 3)
    outputs = [value, pt.grad(value, beta)]
    found, right = (pytensor.function([beta], outputs, mode=x)(best + step) for x in (mode, PYTHON))
    np.testing.assert_allclose(np.append(*found), np.append(*right), rtol=1e-8)


def test_second_derivatives():
    beta, value, best, step, _ = problem(13, 3)
    slope = pt.grad(value, beta) @ step
    function = pytensor.function([beta], [slope, pt.grad(slope, beta) @ step], mode=PYTHON)
    right = approx_fprime([1.0], lambda t: function(best + t * step)[0], 1e-6)
    assert function(best + step)[1] == pytest.approx(right[0], rel=1e-4)


N = 90
INDEX = np.arange(N)
UNEVEN = 1 + INDEX % 7 / 3
LAYOUTS = {
    "frequencies": {"weights": INDEX % 4},
    "equal frequencies": {"weights": np.full(N, 3)},
    "clusters": {"design": pr.design.Clusters(INDEX**2 % 41)},
    "weighted clusters": {"design": pr.design.Clusters(INDEX // 3), "weights": 1 * (INDEX > 4)},
    "two ways": {"design": pr.design.Clusters(INDEX % 11, INDEX // 7)},
    "sampling weights": {"design": pr.design.Survey(UNEVEN)},
    "strata": {"design": pr.design.Survey(UNEVEN, INDEX // 2, INDEX // 16, population=20)},
    "subpopulation": {
        "design": pr.design.Survey(UNEVEN, INDEX // 2, INDEX // 16),
        "weights": 1 * (INDEX % 9 > 2),
    },
    "lonely units": {
        "design": pr.design.Survey(UNEVEN, INDEX // 2, np.minimum(INDEX // 2, 3), lonely="adjust")
    },
    "series": {"design": pr.design.TimeSeries(block=4)},
    "series of single rows": {"design": pr.design.TimeSeries(block=1)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_regressions_sums_are_those_of_its_rows(layout):
    rng = np.random.default_rng(0)
    Z, residuals = rng.normal(size=(N, 3)), rng.normal(size=N)
    sample = Sample(Z * residuals[:, None], **LAYOUTS[layout])
    conditions = Conditions(lambda _: residuals, sample, Z)
    right = sample.row_weights @ sample.rows[0]
    np.testing.assert_allclose(conditions.sums(conditions(np.zeros(1)))[0, 0], right, rtol=1e-11)


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize(("layout", "p"), [*((x, 3) for x in LAYOUTS), ("sampling weights", 19)])
def test_weights_and_designs_give_what_the_general_solver_does(layout, p, calibrate, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(N), rng.normal(size=(N, p - 1))]
    y = rng.poisson(np.exp(0.5 + 0.3 * X[:, 1]))
    beta = pt.vector(shape=(p,))
    best = pr.estimate(lambda b: pr.moments.glm(y, X, b, "poisson"), np.zeros(p)).params
    held = pr.auxiliary.Normal(pilot=pr.moments.glm(y, X, best, "poisson"))
    options = LAYOUTS[layout] | ({"calibrate": True} if calibrate else {"auxiliary": held})

    def build():
        value = pr.RETEL.log_ratio(pr.moments.glm(y, X, beta, "poisson"), **options)
        solves = [
            x for x in ancestors([value]) if x.owner and isinstance(x.owner.op, RegressionLogRatio)
        ]
        return value, solves

    fast, (solve,) = build()
    monkeypatch.setattr(fast_route, "_as_regression", lambda sample: None)
    general, none = build()
    assert not none
    written_out = solve.owner.op.written_out(*solve.owner.inputs)[0]
    outputs = [fast, general, solve, written_out, pt.grad(fast, beta), pt.grad(general, beta)]
    function = interpret([beta], outputs)
    for distance in 0, 0.03, 0.2, 2:  # the last is beyond what the quick steps can solve
        values = function(best + distance * np.cos(np.arange(p)))
        for found, right in zip(values[::2], values[1::2], strict=True):
            np.testing.assert_allclose(found, right, rtol=1e-7, atol=1e-8)
