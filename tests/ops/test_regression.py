"""The fast route for regressions gives what the general solver does."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from modes import PYTHON
from pytensor.graph.traversal import ancestors
from scipy.optimize import approx_fprime

import pymc_retel as pr
from pymc_retel.ops.regression import Regression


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
    assert any(x.owner and isinstance(x.owner.op, Regression) for x in ancestors([value]))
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
