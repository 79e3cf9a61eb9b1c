"""Threads, as nutpie uses, each get what they would get alone."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from modes import PYTHON

import pymc_retel as pr

Y = np.array([0.2, 0.9, 1.1, 1.8])
CUMULANT = pr.auxiliary.Cumulant(lambda lam: pt.sum(lam**2) / 2)


def cumulant():
    return lambda theta: pr.RETEL.solve(Y - theta, tau=1.5, auxiliary=CUMULANT).log_ratio


def hessian():
    theta = pt.dscalar()
    second = pt.grad(pt.grad(pr.RETEL.log_ratio(Y - theta), theta), theta)
    return pytensor.function([theta], second, mode=PYTHON)


@pytest.mark.parametrize("make", [cumulant, hessian])
def test_two_threads(make):
    functions, points, interval = (make(), make()), (0.5, 4.0), sys.getswitchinterval()
    alone = [f(x) for f, x in zip(functions, points, strict=True)]
    mode = pytensor.config.mode
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as pool:
            together = list(pool.map(lambda f, x: [f(x) for _ in range(20)], functions, points))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_array_equal(np.transpose(together), [alone] * 20)
    assert pytensor.config.mode == mode  # or whatever is compiled next would be interpreted
