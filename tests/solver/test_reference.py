"""The fast backends agree with the plain NumPy statement of the method."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_retel as pr
from pymc_retel.solver import reference
from pymc_retel.solver.problem import Form

MU, COV = np.array([0.3, -0.2, 0.1]), np.eye(3) + 0.4
NORMAL = {"tau": 2.0, "auxiliary": pr.auxiliary.Normal(MU, COV)}
FORMS = {
    Form.FULL: (pr.RETEL, NORMAL),
    Form.REDUCED: (pr.RETEL, NORMAL | {"reduced": True}),
    Form.TILTED: (pr.ETEL, {}),
    Form.EMPIRICAL: (pr.EL, {}),
}


def normal(lam):
    return lam @ MU + lam @ COV @ lam / 2, MU + COV @ lam, COV


@pytest.mark.parametrize("mode", ["NUMBA", pytest.param("JAX", marks=pytest.mark.slow)])
@pytest.mark.parametrize("form", FORMS)
def test_value_and_gradient(form, mode):
    (method, options), rng = FORMS[form], np.random.default_rng(0)
    g, weights = pt.matrix(shape=(40, 3)), rng.integers(1, 4, 40).astype(float)
    value = method.log_ratio(g, weights=weights, **options)
    function = pytensor.function([g], [value, pt.grad(value, g)], mode=mode)
    for rows in rng.standard_t(4, (20, 40, 3)) + 0.2:
        result = reference.solve(rows, weights, form, *((2.0, normal) if options else ()))
        found, gradient = function(rows)
        assert float(found) == pytest.approx(reference.log_ratio(result.iterate, weights, form))
        np.testing.assert_allclose(
            gradient, reference.gradient_by_rows(result.iterate, weights, form), atol=1e-8
        )
