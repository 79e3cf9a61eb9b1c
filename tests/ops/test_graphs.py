"""What tends to break custom Ops."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from modes import PYTHON
from pytensor.graph.replace import vectorize_graph

import pymc_retel as pr
from pymc_retel.auxiliary import Normal

Y = np.random.default_rng(0).exponential(size=20)
backends = pytest.mark.parametrize("mode", ["NUMBA", PYTHON], ids=["numba", "perform"])


def our_ops(function):
    names = [type(node.op).__name__ for node in function.maker.fgraph.apply_nodes]
    return [name for name in names if "LogRatio" in name or "Multiplier" in name]


def potential(model, mode=PYTHON, name="fit"):
    (value,) = model.replace_rvs_by_values([model[name]])
    return model.compile_fn(value, mode=mode)


def run_python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout


def test_one_solve_serves_value_and_gradient_and_none_is_wasted():
    with pm.Model() as model:
        pr.RETEL("fit", Y - pm.Normal("theta"))
    assert our_ops(model.compile_logp().f) == ["LogRatio"]
    function = model.logp_dlogp_function(ravel_inputs=True)._pytensor_function
    assert our_ops(function) == ["LogRatioAndGradients"]


def test_a_cotangent_may_depend_on_the_value():
    theta = pt.scalar()
    square = pr.EL.log_ratio(Y - theta) ** 2
    function = pytensor.function([theta], [square, pt.grad(square, theta)], mode="NUMBA")
    right = (function(1 + 1e-6)[0] - function(1 - 1e-6)[0]) / 2e-6
    assert function(1.0)[1] == pytest.approx(right, rel=1e-6)
    np.testing.assert_equal(pickle.loads(pickle.dumps(function))(1.0), function(1.0))


@pytest.mark.parametrize("mode", ["NUMBA", PYTHON, "JAX"], ids=["numba", "perform", "jax"])
def test_trouble_gives_minus_infinity_and_a_finite_gradient(mode):
    inputs = g, tau, cov = pt.matrix(shape=(3, 2)), pt.scalar(), pt.matrix(shape=(2, 2))
    value = pr.RETEL.log_ratio(g, tau=tau, auxiliary=Normal(cov=cov))
    function = pytensor.function(inputs, [value, *pt.grad(value, inputs)], mode=mode)
    rows, identity = Y[:6].reshape(3, 2), np.eye(2)
    assert np.isfinite(function(rows, 1.0, identity)[0])
    for arguments in [
        *[(rows * bad, 1.0, identity) for bad in (np.nan, np.inf, 1e300)],
        *[(rows, bad, identity) for bad in (0.0, -1.0, np.nan, np.inf)],
        *[(rows, 1.0, bad) for bad in (-identity, 0 * identity, np.nan * identity, np.tri(2))],
    ]:
        value, *gradients = function(*arguments)
        assert value == -np.inf
        assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.parametrize(
    "mode", [pytest.param("NUMBA", marks=pytest.mark.slow), PYTHON], ids=["numba", "perform"]
)
def test_defaults_and_groups_follow_set_data(mode):
    with pm.Model() as model:
        y, groups = pm.Data("y", Y), pm.Data("groups", np.arange(20) % 4)
        weights, theta = pm.Data("weights", np.ones(20)), pm.Normal("theta")
        pr.RETEL("plain", y - theta)
        pr.RETEL("grouped", y - theta, groups=groups, weights=weights)
        outputs = model.replace_rvs_by_values(model.potentials)
        function = model.compile_fn(outputs, mode=mode)
        for rows, labels in (Y, np.arange(20) % 4), (Y[:7], np.array([9, 5, 9, 9, 5, 9, 7])):
            pm.set_data({"y": rows, "groups": labels, "weights": np.ones(len(rows))})
            plain, grouped = function({"theta": np.array(0.8)})
            np.testing.assert_allclose(plain, pr.RETEL.solve(rows - 0.8).log_ratio)
            np.testing.assert_allclose(grouped, pr.RETEL.solve(rows - 0.8, groups=labels).log_ratio)
        pm.set_data({"y": Y})
        with pytest.raises((ValueError, IndexError)):
            function({"theta": np.array(0.8)})


@pytest.mark.parametrize("bad", [0.0, -0.5, -1.0, np.nan])
def test_the_default_scale_keeps_the_gradient_finite_at_a_bad_tau(bad):
    tau = pt.scalar()
    value = pr.RETEL.log_ratio(Y - 1, tau=tau)
    assert pytensor.function([tau], [value, pt.grad(value, tau)], mode=PYTHON)(bad) == [-np.inf, 0]


def test_data_resized_in_part_is_named():
    weights = pytensor.shared(np.ones(20))
    function = pytensor.function([], pr.EL.log_ratio(Y - 1, weights=weights), mode=PYTHON)
    weights.set_value(np.ones(7))
    with pytest.raises(ValueError, match="`weights` needs one entry per row"):
        function()


@pytest.mark.parametrize("floatX", ["float64", "float32"])
@pytest.mark.parametrize("dtype", ["float32", "int16"])
def test_other_dtypes(dtype, floatX):
    y = (10 * Y).astype(dtype)
    with pytensor.config.change_flags(floatX=floatX), pm.Model() as model:
        fit = pr.RETEL("fit", y - pm.Normal("theta", 0, 1e3))
        point = {"theta": np.array(8.0, floatX)}
        value, gradient = potential(model)(point), model.compile_dlogp(mode=PYTHON)(point)
    values = pr.RETEL.solve(y[:, None] - np.array([8, 8.001, 7.999])[:, None, None]).log_ratio
    assert fit.dtype == gradient.dtype == floatX
    assert value == pytest.approx(values[0], rel=1e-5)
    assert gradient[0] == pytest.approx((values[1] - values[2]) / 0.002, rel=1e-3)


def test_vectorize_graph():
    theta, tau, thetas, taus = pt.scalar(), pt.scalar(), pt.tensor(shape=(3, 1)), pt.vector()
    options = {"groups": np.arange(20) % 3, "auxiliary": Normal(scale=2)}
    value = pr.RETEL.log_ratio(Y - theta, tau=tau, **options)
    outputs = vectorize_graph([value, pt.grad(value.sum(), theta)], {theta: thetas, tau: taus})
    values, slopes = pytensor.function([thetas, taus], outputs, mode=PYTHON)(
        [[0.5], [1], [9]], [1, 2]
    )
    for (i, t), (j, mass) in [(a, b) for a in enumerate([0.5, 1, 9]) for b in enumerate([1, 2])]:
        right = [pr.RETEL.solve(Y - t - h, tau=mass, **options).log_ratio for h in (0, 1e-6, -1e-6)]
        np.testing.assert_allclose(values[i, j], right[0])
        assert slopes[i, j] == pytest.approx(np.sum(right[1] - right[2]) / 2e-6, rel=1e-6)


def test_two_nodes_under_do_and_clone():
    with pm.Model() as model:
        theta, shift = pm.Flat("theta"), pm.Flat("shift")
        pr.RETEL("first", Y[:10] - theta)
        pr.EL("second", Y[10:] - theta - shift)
    right = pr.RETEL.solve(Y[:10] - 1).log_ratio + pr.EL.solve(Y[10:] - 1.25).log_ratio
    point = {"theta": np.array(1.0), "shift": np.array(0.25)}
    for copy in model, model.copy():
        assert copy.compile_logp(mode=PYTHON)(point) == pytest.approx(right)
    fixed = pm.do(model, {"shift": 0.25})
    assert fixed.compile_logp(mode=PYTHON)({"theta": point["theta"]}) == pytest.approx(right)


@pytest.mark.slow
def test_import_changes_no_global_setting_and_jax_needs_no_other_import():
    run_python(
        """
import sys, warnings, jax, numpy as np, pymc as pm, pytensor
import numba, pandas, pooch, scipy.stats, xarray
filters, settings = list(warnings.filters), str(pytensor.config.mode)
import pymc_retel as pr
assert not jax.config.jax_enable_x64 and warnings.filters == filters
assert str(pytensor.config.mode) == settings
assert "pytensor.link.jax.dispatch" not in sys.modules

pytensor.config.floatX = "float32"
theta, y = pytensor.tensor.scalar(), np.array([0, 1, 4], "float32")
value = pr.RETEL.log_ratio(y - theta)
from pymc.sampling.jax import get_jaxified_graph
graph = get_jaxified_graph([theta], [value])
value, slope = jax.jit(jax.value_and_grad(lambda x: graph(x)[0]))(np.float32(1))
right = pr.RETEL.solve(y[:, None] - np.array([1, 1.001, 0.999])[:, None, None]).log_ratio
np.testing.assert_allclose([value, slope], [right[0], (right[1] - right[2]) / 0.002], rtol=1e-4)
assert not jax.config.jax_enable_x64
"""
    )


@pytest.mark.slow
def test_graphs_are_cached_and_an_edited_kernel_is_not_served_stale(tmp_path):
    pr.EL.solve(Y - 1)  # so that the copy starts with a cached kernel
    shutil.copytree(Path(pr.__file__).parent, tmp_path / "pymc_retel")
    code = """
import pytensor, pymc_retel as pr
g = pytensor.tensor.dvector()
function = pytensor.function([g], pr.EL.log_ratio(g), mode="NUMBA")
print(function([-1.0, 3.0]), sum(function.vm.jit_fn.stats.cache_hits.values()))
"""

    def run():
        return [float(x) for x in run_python(code, cwd=tmp_path).split()]

    assert run()[0] == pytest.approx(np.log(0.75))
    assert run() == [pytest.approx(np.log(0.75)), 1]
    callee = tmp_path / "pymc_retel" / "solver" / "simd.py"
    callee.write_text(
        callee.read_text().replace("return k * _LOG2_HIGH", "return 1.0 + k * _LOG2_HIGH")
    )
    assert run()[0] == pytest.approx(np.log(0.75) - 2)  # each of the two logs gained 1


@pytest.mark.slow
def test_jax_with_its_optimiser_on():
    """The other tests turn it off, to compile sooner. It must not change the answers."""
    run_python(
        """
import os
os.environ["XLA_FLAGS"] = ""
import numpy as np, pytensor, pymc_retel as pr
g = pytensor.tensor.matrix(shape=(20, 2))
value = pytensor.tensor.stack([pr.RETEL.log_ratio(g), pr.EL.log_ratio(g)])
function = pytensor.function([g], value, mode="JAX")
rows = np.sin(np.arange(40.0) ** 2).reshape(20, 2)
for x in rows + 0.2, rows + 1e4, rows * [1e-30, 1e30], rows[:, [0, 0]]:
    np.testing.assert_allclose(function(x), [pr.RETEL.solve(x).log_ratio, pr.EL.solve(x).log_ratio])
"""
    )
