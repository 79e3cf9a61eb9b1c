"""First and second derivatives by every input, against finite differences."""

import jax
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from modes import PYTHON
from pymc.sampling.jax import get_jaxified_graph
from pytensor.gradient import jacobian

import pymc_retel as pr
from pymc_retel.auxiliary import Bernoulli, Discrete, Normal

RNG = np.random.default_rng(0)
DATA, SLOPES = RNG.normal(size=(12, 2)), RNG.normal(size=(12, 2)) / 3
GROUPS, WEIGHTS = np.arange(12) % 2, np.append(RNG.uniform(0.5, 2, 11), 0)
POINT = np.array([0.1, -0.2, 0.4, 0.7])
SQUARE = np.array([[2.0, 1.0], [1.0, 3.0]])


def moments(x):
    return DATA - x[:2] + x[0] * x[1] * SLOPES


LIKELIHOODS = {
    "default": lambda x: (pr.RETEL, moments(x), {"tau": 1 + x[2]}),
    "outside": lambda x: (
        pr.RETEL,
        moments(x) + 4,
        {"auxiliary": Normal(scale=x[3]), "reduced": True},
    ),
    "given": lambda x: (pr.RETEL, moments(x), {"auxiliary": Normal(x[2:], x[3] * SQUARE + x[2])}),
    "anchor": lambda x: (pr.RETEL, moments(x), {"auxiliary": Normal(mu=x[2]), "weights": WEIGHTS}),
    "pooled": lambda x: (
        pr.RETEL,
        moments(x),
        {"groups": GROUPS, "tau": x[2:], "weights": WEIGHTS},
    ),
    "redundant": lambda x: (pr.RETEL, moments(x)[:, [0, 1, 0]], {}),
    "bernoulli": lambda x: (pr.RETEL, moments(x)[:, 0], {"auxiliary": Bernoulli(x[2], x[3])}),
    "discrete": lambda x: (
        pr.RETEL,
        moments(x),
        {"auxiliary": Discrete(SQUARE * x[2]), "tau": x[3]},
    ),
    "ETEL": lambda x: (pr.ETEL, moments(x), {"weights": 1 + x[2] * WEIGHTS}),
    "EL": lambda x: (pr.EL, moments(x), {"weights": WEIGHTS}),
    "AETEL": lambda x: (pr.AETEL, moments(x), {"a": x[3], "groups": GROUPS}),
    "AEL": lambda x: (pr.AEL, moments(x), {"a": x[3]}),
    "BAEL": lambda x: (pr.BAEL, moments(x), {"s": 1 + x[3], "groups": GROUPS}),
    "WETEL": lambda x: (pr.WETEL, moments(x), {"pseudo": SQUARE - x[2:]}),
}


def total(name, x, form):
    """Weigh the groups unequally, so that each one's derivative must be right."""
    method, g, options = LIKELIHOODS[name](x)
    value = getattr(method, form)(g, **options)
    value = value.log_ratio if form == "solve" else value
    return value @ np.array([1.0, 3.0]) if "groups" in options else value


def differences(function, step=1e-5):
    return (
        np.array([function(POINT + h) - function(POINT - h) for h in step * np.eye(4)]) / step / 2
    )


def check(name, gradient, hessian):
    right = differences(lambda x: total(name, x, "solve"))
    np.testing.assert_allclose(gradient(POINT), right, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(hessian, differences(gradient), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_graph(name):
    x, direction = pt.vector(shape=(4,)), pt.vector(shape=(4,))
    gradient = pt.grad(total(name, x, "log_ratio"), x)
    product = pytensor.function([x, direction], pt.grad(gradient @ direction, x), mode=PYTHON)
    check(
        name, pytensor.function([x], gradient, mode=PYTHON), [product(POINT, e) for e in np.eye(4)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pooled", "given", "EL"])
def test_jax_hessian_and_vmap(name):
    x = pt.vector(shape=(4,))
    graph = get_jaxified_graph([x], [total(name, x, "log_ratio")])
    points = jax.numpy.stack(
        [POINT + h for h in (0 * POINT, *1e-5 * np.eye(4), *-1e-5 * np.eye(4))]
    )
    both = jax.jit(
        jax.vmap(lambda x: [f(lambda x: graph(x)[0])(x) for f in (jax.grad, jax.hessian)])
    )
    gradients, hessians = both(points)
    known = dict(zip(map(tuple, np.asarray(points)), np.asarray(gradients), strict=True))
    check(name, lambda x: known[tuple(x)], hessians[0])
    assert "callback" not in str(jax.make_jaxpr(graph)(POINT))


@pytest.mark.parametrize(("mode", "vectorize"), [("JAX", False), (PYTHON, True)])
def test_the_hessian_by_scan_and_vectorized(mode, vectorize):
    x = pt.vector(shape=(4,))
    gradient = pt.grad(total("AEL", x, "log_ratio"), x)
    hessian = pytensor.function([x], jacobian(gradient, x, vectorize=vectorize), mode=mode)
    check("AEL", pytensor.function([x], gradient, mode=PYTHON), hessian(POINT))


def test_third_derivative():
    theta = pt.scalar()
    third = pt.grad(
        pt.grad(pt.grad(pr.EL.log_ratio(np.array([-1, 1]) - theta), theta), theta), theta
    )
    right = 2 / 1.3**3 - 2 / 0.7**3  # the log ratio is log(1 - theta**2)
    assert third.eval({theta: 0.3}, mode=PYTHON) == pytest.approx(right)


@pytest.mark.slow
def test_the_derivative_through_the_multiplier_is_native_under_numba():
    weights = pt.vector(shape=(2,))
    gradient = pt.grad(pr.EL.log_ratio([-1.0, 3.0], weights=weights), weights)
    # The probabilities are 3/4 and 1/4 whatever the weights. Object mode would warn.
    right = np.log(np.array([3 / 4, 1 / 4]) * 7 / [2, 5])
    np.testing.assert_allclose(gradient.eval({weights: [2, 5]}, mode="NUMBA"), right)
