"""Finite differences that choose their own steps."""

import numpy as np
import pytest

from pymc_retel.calibration.conditions import Conditions, central_difference, linearize
from pymc_retel.data.sample import Sample

Y, X = np.random.default_rng(0).normal(size=(2, 50))


def difference(function, at):
    conditions, params = Conditions(lambda x: function(x[0]), Sample(Y)), np.array([at])
    values = conditions(params)
    sizes = conditions.sizes(values)
    return central_difference(conditions, params, values, np.ones(1), 1e-5, 1e60, sizes)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_a_derivative_in_any_units(unit):
    found = difference(lambda b: Y - np.exp(unit * b * X), 0.0)
    np.testing.assert_allclose(found.slope.ravel() / found.step, -unit * X, rtol=1e-6)
    assert not found.one_sided
    assert not found.jumps


def test_an_indicator_jumps():
    assert difference(lambda b: (b > Y) - 0.5, 0.1).jumps


def test_a_saturated_side_is_noticed():
    assert difference(lambda b: Y - np.exp(b), -30.0).one_sided


def test_the_edge_of_the_domain_takes_one_side():
    found = difference(lambda b: np.where(b >= 0, Y - 3 * b, np.nan), 0.0)
    assert np.isfinite(found.slope).all()
    assert not found.jumps


@pytest.mark.parametrize(("second", "rank"), [(2000 + X, 2), (3 * np.ones(50), 1)])
def test_the_rank_tells_nearly_collinear_from_collinear(second, rank):
    Z = np.c_[np.ones(50), second]
    conditions = Conditions(lambda b: Y - Z @ b, Sample(Z), Z)
    local = linearize(conditions, np.zeros(2), conditions(np.zeros(2)))
    assert local.rank == rank
    step = -local.basis @ (local.residual @ local.jacobian)
    np.testing.assert_allclose(Z @ step, Z @ np.linalg.lstsq(Z, Y)[0], atol=1e-6)
