"""A tape gives the values and the gradients that PyTensor's own graphs do."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import pymc_retel as pr
from pymc_retel.data.graphs import interpret
from pymc_retel.ops.arrays import Splines, Whitener
from pymc_retel.tape.tape import Runner, function_of_vector, record

RNG = np.random.default_rng(0)
A = RNG.normal(size=(13, 12))
Y = RNG.exponential(size=12)
CODES = np.array([2, 0, 0, 1, 2, 2, 1, 0, 1, 1, 0, 2])
KNOTS = np.sort(RNG.normal(size=(12, 5)))
SPLINES = Splines.through(KNOTS, np.sin(KNOTS), np.cos(KNOTS))

GRAPHS = {
    "arithmetic": lambda x: (x + 2) * x[::-1] / (3 - x) - x[0],
    "powers": lambda x: x**3 + abs(x) ** 0.3 + (x + 9) ** -2 + pt.sqrt(x**2 + 1),
    "extremes": lambda x: pt.maximum(x, x[::-1]) * pt.minimum(x, 0.1),
    "hyperbolic": lambda x: pt.sinh(x) + pt.log(pt.cosh(x)),
    "a branch that is NaN": lambda x: pt.switch(x > 0, pt.log(x), pt.sqrt(-x)),
    "logic": lambda x: x * ((x > 0) & pt.neq(x, 1) | (x <= -1)) + pt.all(x < 9) + pt.all(x < 0),
    "broadcasting": lambda x: x[:3, None] * x[3:7] + A[:3, :4],
    "sums by axis": lambda x: x.reshape((2, 3, 2)).sum(axis=1) * x.reshape((6, 2)).mean(axis=0),
    "transposing": lambda x: x.reshape((3, 4)).T * A[:4, :3],
    "repeated positions": lambda x: x[CODES] * x[[-1]],
    "a mask": lambda x: x[CODES == 1] ** 2,
    "products": lambda x: x.reshape((3, 4)).prod(axis=0) * x[:2].prod(),
    "increments": lambda x: pt.zeros(3)[CODES].inc(x) * x[:3][1:].inc(x[5]),
    "assignments": lambda x: x[2:5].set(x[:3] ** 2)[[0, 7]].set(1.5),
    "joining": lambda x: pt.concatenate([x[:2], Y[:3], pt.stack([x[4], 2.0, x[0] * x[1]])]),
    "running sums": lambda x: pt.cumsum(x.reshape((2, 3, 2)), axis=1),
    "by rows": lambda x: A @ x,
    "by columns": lambda x: pt.dot(np.asfortranarray(A), x) * (x @ A.T),
    "matrices": lambda x: A[:5, :3] @ x.reshape((3, 4)) @ x.reshape((4, 3)) @ A[:3, :2],
    "a batch of matrices": lambda x: x.reshape((2, 2, 3)) @ A[:3, :4],
    "a batch on the right": lambda x: A[:4, :3] @ x.reshape((2, 3, 2)),
    "two vectors": lambda x: x @ x[::-1],
    "splines": SPLINES,
    "a whitener": lambda x: Whitener.of(np.eye(3) + x.reshape((3, 4)) @ x.reshape((3, 4)).T),
    "a table": lambda x: x * pt.take(Y, (x > 0) - 2),
    "groups that count unequally": lambda x: pr.RETEL.log_ratio(Y - x[CODES], groups=CODES),
    "options": lambda x: pr.RETEL.log_ratio(
        Y - x[0], tau=pt.exp(x[1]), auxiliary=pr.auxiliary.Normal(mu=x[2], cov=1 + x[3] ** 2)
    ),
    "atoms": lambda x: pr.AEL.log_ratio(A[:, :2] - x[:2]),
    "a batch": lambda x: pr.RETEL.log_ratio(Y[:, None] - x[:3, None, None]),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients(name):
    x = pt.vector(shape=(12,))
    result = GRAPHS[name](x).ravel()
    total = pt.sum(result * (1.0 + pt.arange(result.size)))
    right = interpret([x], [total, result])
    runner = Runner(record({x: (12,)}, [total, result]))
    for point in np.random.default_rng(1).normal(size=(3, 12)):
        np.testing.assert_allclose(runner(point)[1], right(point)[1], rtol=1e-12)
        steps = 1e-6 * np.eye(12)
        slopes = [(right(point + h)[0] - right(point - h)[0]) / 2e-6 for h in steps]
        value, gradient = runner.value_and_gradient(point)
        assert value == pytest.approx(right(point)[0], rel=1e-12)
        np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-6)


FUNCTIONS = [
    (pt.exp, np.exp),
    (pt.log, np.log),
    (pt.log1p, np.log1p),
    (pt.sqrt, np.sqrt),
    (pt.sigmoid, special.expit),
    (pt.softplus, lambda x: np.logaddexp(0, x)),
    (pt.erfcx, special.erfcx),
    (lambda x: pt.maximum(1.0, x), lambda x: np.maximum(1.0, x)),
    (lambda x: x <= 1, lambda x: x <= 1),
    (lambda x: pt.log(pt.exp(x)), lambda x: x),
    (lambda x: pt.log(pt.sigmoid(x)), special.log_expit),
    (lambda x: pt.log(1 - pt.sigmoid(x)), lambda x: special.log_expit(-x)),
    (lambda x: pt.log1p(-pt.sigmoid(x)), lambda x: special.log_expit(-x)),
    (lambda x: pt.log1p(pt.exp(x)), lambda x: np.logaddexp(0, x)),
]


@pytest.fixture(scope="module")
def elementary():
    x = pt.dscalar()
    return function_of_vector({x: ()}, [ours(x) for ours, _ in FUNCTIONS])


SPECIAL = st.sampled_from([0.0, 1.0, -1.0, 25.0, 800.0, -800.0, np.inf, -np.inf, np.nan])
SIZES = st.floats(1e-300, 700) | st.floats(710, 1e300)  # the machine's exp overflows from 709


@given(SPECIAL | SIZES | SIZES.map(np.negative) | st.floats(-40, 40).filter(lambda x: x * x > 0))
def test_elementary_functions_over_their_whole_range(elementary, x):
    with np.errstate(all="ignore"):
        right = [theirs(np.float64(x)) for _, theirs in FUNCTIONS]
    np.testing.assert_allclose(np.array(elementary(np.array([x]))), right, rtol=2e-13, atol=1e-300)


def test_a_parameter_out_of_range_gives_no_density():
    sd = pt.dscalar()
    runner = Runner(record({sd: ()}, [pm.logp(pm.Normal.dist(0, sd), 1.0)]))
    assert runner(np.array([-1.0]))[0] == -np.inf
    assert runner(np.array([1.0]))[0] == pytest.approx(-0.5 - np.log(2 * np.pi) / 2)


@pytest.mark.parametrize(
    "graph",
    [pt.gammaln, pt.sort, lambda x: x[x > 0], lambda x: x.astype("int64"), lambda x: x[:2] ** x[2]],
)
def test_what_the_machine_lacks_is_interpreted(graph):
    x = pt.vector(shape=(3,))
    assert record({x: (3,)}, [graph(x)]) is None
    point = np.array([2.5, 0.5, 1.5])
    found = function_of_vector({x: (3,)}, [graph(x)])(point)
    np.testing.assert_array_equal(found[0], interpret([x], [graph(x)])(point)[0])


def test_runners_in_threads_have_their_own_memory():
    x = pt.dscalar()
    tape = record({x: ()}, [pt.exp(x * np.linspace(0, 1, 20_000)).sum()])
    points = np.linspace(-1, 1, 200)[:, None]

    def evaluate_all(_):
        runner = Runner(tape)
        return [np.r_[runner.value_and_gradient(at)] for at in points]

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(evaluate_all, range(2)))
    np.testing.assert_array_equal(found, [evaluate_all(0)] * 2)
