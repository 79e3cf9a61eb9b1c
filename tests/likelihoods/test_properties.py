"""What must hold for any input."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from independent import inside_hull

import pymc_retel as pr

Normal = pr.auxiliary.Normal
METHODS = [pr.RETEL, pr.ETEL, pr.EL, pr.AETEL, pr.AEL, pr.BAEL]
methods = pytest.mark.parametrize("method", METHODS)
generators = st.integers(0, 2**32).map(np.random.default_rng)


def draw_moments(rng):
    p = rng.integers(1, 5)
    return rng.standard_t(4, (rng.integers(p + 2, 25), p)) + rng.normal(0, 0.5, p)


def assert_same(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-10)


@methods
@given(generators)
def test_row_order_does_not_matter(method, rng):
    g = draw_moments(rng)
    order = rng.permutation(len(g))
    before, after = method.solve(g), method.solve(g[order])
    assert_same(after.log_ratio, before.log_ratio)
    assert_same(after.probabilities, before.probabilities[order])


@methods
@given(generators)
def test_invertible_maps_of_the_columns_do_not_matter(method, rng):
    g = draw_moments(rng)
    mixing = rng.normal(size=(g.shape[1],) * 2)
    assume(np.linalg.cond(mixing) < 1e3)
    units = 10 ** rng.uniform(-250, 250, g.shape[1])
    assert_same(method.solve(g @ mixing * units).log_ratio, method.solve(g).log_ratio)


@methods
@given(generators)
def test_redundant_columns_do_not_matter(method, rng):
    g = draw_moments(rng)
    g = np.vstack([g, g + rng.normal(size=g.shape)])
    wider = np.c_[g @ rng.normal(size=g.shape[1]), np.zeros(len(g)), g]
    options = {"auxiliary": Normal(scale=2)} if method is pr.RETEL else {}
    found, right = method.solve(wider, **options), method.solve(g, **options)
    assert_same(found.log_ratio, right.log_ratio)
    assert found.df == right.df


@methods
@given(generators)
def test_integer_weights_equal_repeated_rows(method, rng):
    g = draw_moments(rng)
    weights = rng.integers(0, 4, len(g))
    assume(np.count_nonzero(weights) > g.shape[1])
    repeated = method.solve(np.repeat(g, weights, axis=0))
    assert_same(method.solve(g, weights=weights).log_ratio, repeated.log_ratio)


@pytest.mark.parametrize("method", [*METHODS, pr.WETEL])
@given(generators)
def test_batches_of_weighted_groups_equal_a_loop(method, rng):
    labels = rng.permutation(np.repeat(list("cab"), rng.integers(3, 12, 3)))
    g, weights = rng.normal(0.2, 1, (2, len(labels), 2)), rng.uniform(1, 2, len(labels))
    options = {
        pr.RETEL: {"auxiliary": Normal(cov=[[2, 1], [1, 3]])},
        pr.WETEL: {"pseudo": pr.normal_quantiles(9, 2)},
    }.get(method, {})
    found = method.solve(g, weights=weights, groups=labels, **options)
    for b, k in np.ndindex(2, 3):
        rows = labels == "abc"[k]
        right = method.solve(g[b, rows], weights=weights[rows], **options)
        assert_same(found.log_ratio[b, k], right.log_ratio)
        assert_same(found.probabilities[b, rows], right.probabilities)


@given(generators)
def test_the_default_covariance_is_pooled_within_groups(rng):
    labels = rng.permutation(np.repeat(range(4), [1, 2, 6, 9]))
    g = rng.normal(size=(18, 2)) + labels[:, None] / 3
    parts = [g[labels == k] for k in range(4)]
    pooled = sum((x - x.mean(axis=0)).T @ (x - x.mean(axis=0)) for x in parts) / (18 - 4)
    right = [pr.RETEL.solve(x, auxiliary=Normal(cov=pooled, scale=2)).log_ratio for x in parts]
    assert_same(pr.RETEL.solve(g, groups=labels, auxiliary=Normal(scale=2)).log_ratio, right)


@settings(max_examples=500)
@given(generators, st.booleans(), st.sampled_from(["bridge", "anchor", "given"]))
def test_retel_is_finite_wherever_the_covariance_is_positive_definite(rng, reduced, mean):
    n, p = rng.integers(1, 12), rng.integers(1, 6)
    spread, offset, tau, far = 10 ** rng.uniform([-8, -8, -6, -3], [8, 8, 6, 7])
    g = spread * (rng.standard_t(3, (n, p)) + offset * rng.normal(size=p))
    root = rng.normal(size=(p, p + 2))
    mu = {"bridge": None, "anchor": 0, "given": far * rng.normal(size=p)}[mean]
    solution = pr.RETEL.solve(g, tau=tau, auxiliary=Normal(mu, root @ root.T), reduced=reduced)
    assert np.isfinite(solution.log_ratio)
    assert_same(solution.probabilities.sum() + solution.auxiliary_probability, 1)


@pytest.mark.parametrize("method", [pr.ETEL, pr.EL])
@settings(max_examples=400)
@given(arrays(int, st.tuples(st.integers(1, 9), st.integers(1, 3)), elements=st.integers(-3, 3)))
def test_support_agrees_with_a_linear_program(method, g):
    right = pr.Status.CONVERGED if inside_hull(g) else pr.Status.NO_SOLUTION
    assert method.solve(g).status == right
    assert method.solve(0.1 * g).status == right


@pytest.mark.parametrize("method", [pr.ETEL, pr.EL])
@given(generators)
def test_a_slanted_face_separates_finite_from_infinite(method, rng):
    p = rng.integers(2, 5)
    face = np.c_[np.zeros(p + 1), rng.integers(-9, 10, (p + 1, p - 1))]
    face[0] -= face.sum(axis=0)
    g = np.vstack([face, np.c_[rng.integers(3, 9, 4), rng.integers(-4, 5, (4, p - 1))]])
    mixing = rng.integers(-3, 4, (p, p))
    assume(np.linalg.cond(mixing) < 50 and np.linalg.matrix_rank(face) == p - 1)
    inward = 1e-9 * np.eye(p)[0]
    assert method.solve(g @ mixing).status == pr.Status.NO_SOLUTION
    assert method.solve((g + inward) @ mixing).status == pr.Status.NO_SOLUTION
    inside = method.solve((g - inward) @ mixing).log_ratio
    assert inside == pytest.approx(method.solve(g - inward).log_ratio, rel=1e-4)
    assert np.isfinite(inside)
