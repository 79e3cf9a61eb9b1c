"""Value and gradient for a matrix of standard normal moments."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

import pymc_retel as pr

from .timing import Row, at_least, at_most, race

PASSES = {(200, 10): 4, (600, 30): 5, (10**4, 5): 3.5, (10**6, 5): 3.5}
OPTIONS = {pr.RETEL: {"auxiliary": pr.auxiliary.Normal(scale=1)}, pr.EL: {}}


def compile_value_and_gradient(method: Any, shape: tuple[int, int], **options: Any) -> Callable:
    """Compile the public graph on the Numba backend."""
    g = pt.matrix(shape=shape)
    value = method.log_ratio(g, **OPTIONS[method] | options).sum()
    outputs = [value, pt.grad(value, g)]
    return pytensor.function([g], outputs, mode="NUMBA", trust_input=True)


def _moments(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def numpy_pass(g: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """Do one Newton step's main work: the unit in which cost is counted."""
    return (g.T * np.exp(g @ lam)) @ g


def passes() -> Iterator[Row]:
    """Count the cost in NumPy passes."""
    for shape, limit in PASSES.items():
        g = _moments(*shape)
        ours = [partial(compile_value_and_gradient(method, shape), g) for method in OPTIONS]
        unit, *times = race(partial(numpy_pass, g, pr.ETEL.solve(g).multiplier), *ours)
        for method, seconds in zip(OPTIONS, times, strict=True):
            work = f"{method.__name__}, value and gradient, {shape}"
            yield at_most(work, f"one NumPy pass ({1e6 * unit:,.0f} µs)", seconds / unit, limit)


def _optimistix(method: Any, g: np.ndarray) -> Callable[[], Any]:
    import jax
    import jax.numpy as jnp
    import optimistix

    jax.config.update("jax_enable_x64", True)
    (n, p), tau = g.shape, np.log(len(g))

    def parts(lam: Any, data: Any) -> tuple[Any, Any]:
        """Return what λ minimises, and the log ratio."""
        g, mean, cov = data
        if method is pr.EL:
            value = -jnp.log1p(g @ lam).sum()
            return value / n, value
        cumulant = lam @ (mean + cov @ lam / 2)
        log_c = jnp.log((jnp.exp(g @ lam).sum() + tau * jnp.exp(cumulant)) / (n + tau))
        return log_c, n * mean @ lam + cumulant - (n + 1) * log_c

    def log_ratio(g: Any) -> Any:
        data = g, g.mean(axis=0), jnp.cov(g.T)
        slope = jax.grad(lambda lam, data: parts(lam, data)[0])
        newton = optimistix.Newton(rtol=1e-8, atol=1e-8)
        return parts(
            optimistix.root_find(slope, newton, jnp.zeros(p), data, throw=False).value, data
        )[1]

    function, on_device = jax.jit(jax.value_and_grad(log_ratio)), jnp.asarray(g)
    return lambda: jax.block_until_ready(function(on_device))


def rivals() -> Iterator[Row]:
    """Race the other solvers that a Python user would reach for."""
    from statsmodels.emplike.descriptive import DescStatMV

    for shape in [(51, 2), *PASSES]:
        g = _moments(*shape)
        for method in OPTIONS:
            ours = partial(compile_value_and_gradient(method, shape), g)
            others = {"Optimistix": _optimistix(method, g)}
            for found, right in zip(others["Optimistix"](), ours(), strict=True):
                np.testing.assert_allclose(found, right, atol=1e-6)
            if method is pr.EL:  # it gives only the value
                others["statsmodels"] = partial(DescStatMV(g).mv_test_mean, np.zeros(shape[1]))
                np.testing.assert_allclose(others["statsmodels"]()[0], -2 * ours()[0], atol=1e-6)
            seconds, *times = race(ours, *others.values(), rounds=7)
            beside = list(others)[np.argmin(times)] + ", the faster" * (len(others) > 1)
            work = f"{method.__name__}, value and gradient, {shape}"
            yield at_least(work, beside, min(times) / seconds, 2)


def grouped_labels(count: int) -> np.ndarray:
    """Label this many groups of 1 to 50 rows."""
    return np.repeat(np.arange(count), np.random.default_rng(0).integers(1, 51, count))


def groups() -> Iterator[Row]:
    """Check that the cost follows the number of rows."""
    contestants = []
    for labels in map(grouped_labels, (10_000, 1_000)):
        function = compile_value_and_gradient(pr.RETEL, (len(labels), 1), groups=labels)
        contestants.append(partial(function, _moments(len(labels), 1)))
    many, few = race(*contestants)
    yield at_most(
        "10,000 groups of 1 to 50 rows", f"1,000 groups ({1e3 * few:.1f} ms)", many / few, 12
    )


def cumulant() -> Iterator[Row]:
    """Time the slow path for a user's own auxiliary."""
    g = _moments(51, 2)
    auxiliaries = pr.auxiliary.Cumulant(lambda lam: lam @ lam / 2), pr.auxiliary.Normal(0, 1)
    functions = [
        partial(compile_value_and_gradient(pr.RETEL, g.shape, auxiliary=x), g) for x in auxiliaries
    ]
    np.testing.assert_allclose(functions[0]()[1], functions[1]()[1], atol=1e-9)
    slow, fast = race(*functions)
    work = "`Cumulant` auxiliary, value and gradient, (51, 2)"
    yield Row(work, "the same normal as `Normal`", f"{slow / fast:.0f}×", "none", True)


def batch() -> Iterator[Row]:
    """Time a million tiny problems."""
    g = _moments(10**6, 5, 1)
    unit, *times = race(
        partial(np.exp, g), *(partial(method.solve, g) for method in OPTIONS), rounds=7
    )
    for method, seconds in zip(OPTIONS, times, strict=True):
        work = f"`{method.__name__}.solve`, 10⁶ problems of 5 rows"
        yield at_most(work, f"`np.exp` of that shape ({1e3 * unit:.1f} ms)", seconds / unit, 100)
