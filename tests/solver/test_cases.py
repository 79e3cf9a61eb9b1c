"""The reference cases, whose values come from an independent 80-digit solver."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import recompute
from pymc.sampling.jax import get_jaxified_graph
from scipy.linalg import block_diag

import pymc_retel as pr

CASES = json.loads((Path(__file__).parent / "cases.json").read_text())
every_case = pytest.mark.parametrize("case", CASES, ids=[case["id"] for case in CASES])


def arguments(case):
    """Flatten a case into its numeric inputs and a hashable rest."""
    options = {"moments": case["moments"], **case["options"]}
    options |= {f"auxiliary.{k}": v for k, v in options.pop("auxiliary", {}).items()}
    rest = {k: options.pop(k) for k in ("reduced", "rescale", "auxiliary.kind") if k in options}
    if not rest.get("reduced"):
        rest.pop("reduced", None)
    inputs = {k: np.array(v, dtype=float) for k, v in options.items()}
    if "groups" in inputs:
        rest["groups"] = tuple(inputs.pop("groups"))
    return inputs, (case["method"], *rest.items())


def call(form, inputs, rest):
    options = inputs | dict(rest[1:])
    auxiliary = {k.split(".")[1]: options.pop(k) for k in list(options) if "." in k}
    if auxiliary:
        options["auxiliary"] = getattr(pr.auxiliary, auxiliary.pop("kind"))(**auxiliary)
    return getattr(getattr(pr, rest[0]), form)(**options)


@cache
def graph(ranks, rest):
    inputs = {name: pt.tensor(name, shape=(None,) * rank) for name, rank in ranks}
    return inputs, call("log_ratio", inputs, rest)


@cache
def compiled(ranks, rest, mode):
    inputs, value = graph(ranks, rest)
    wrt = [inputs[name] for name in ("moments", "tau") if name in inputs]
    return pytensor.function(list(inputs.values()), [value, *pt.grad(value.sum(), wrt)], mode=mode)


@cache
def differentiated_by_jax(ranks, rest):
    import jax

    inputs, value = graph(ranks, rest)
    function = get_jaxified_graph(list(inputs.values()), [value])

    def total(values):
        (result,) = function(*(values[name] for name in inputs))
        return result.sum(), result

    return jax.jit(jax.grad(total, has_aux=True))


def assert_close(found, right, rtol):
    assert np.shape(found) == np.shape(right)
    assert np.all(np.abs(found - np.array(right)) <= rtol * np.maximum(1, np.abs(right)))


def check(case, value, by_moments=None, by_tau=None):
    if case["log_ratio"] == "-inf":
        assert value == -np.inf
    else:
        assert_close(value, case["log_ratio"], case["rtol"])
    if by_moments is not None:
        assert np.isfinite(by_moments).all()
        if "derivative" in case:
            along = np.sum(by_moments * np.array(case["direction"]))
            assert_close(along, case["derivative"], 100 * case["rtol"])
        if "derivative_tau" in case:
            assert_close(by_tau, case["derivative_tau"], 100 * case["rtol"])


@every_case
def test_solve(case):
    solution = call("solve", *arguments(case))
    check(case, solution.log_ratio)
    expected = pr.Status.NO_SOLUTION if case["log_ratio"] == "-inf" else pr.Status.CONVERGED
    assert np.all(solution.status == expected)


# JAX compiles anew for each shape. Its solver meets every case in the next test, padded,
# so a few are enough to check the gradient Op around it and the shapes as they come.
GRAPH_CASES = [(mode, case) for mode in ("NUMBA", "CVM") for case in CASES]
ON_JAX = "RETEL/one-row", "RETEL/groups", "ETEL/n6p1-outside", "BAEL/n6p1-outside"
GRAPH_CASES += [("JAX", case) for case in CASES if case["id"] in ON_JAX]


def graph_case(mode, case):
    """BAEL's graph has a linear solve, which takes half a minute to compile."""
    slow = mode != "JAX" and case["id"].startswith("BAEL")
    return pytest.param(mode, case, id=f"{mode}-{case['id']}", marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(("mode", "case"), [graph_case(*x) for x in GRAPH_CASES])
def test_graph(mode, case):
    inputs, rest = arguments(case)
    ranks = tuple((name, x.ndim) for name, x in inputs.items())
    check(case, *map(np.asarray, compiled(ranks, rest, mode)(*inputs.values())))


def padded(inputs, rest):
    """Add weightless rows and idle columns, so that few shapes are left to compile."""
    g = inputs["moments"].reshape(len(inputs["moments"]), -1)
    n, p = g.shape
    rows, columns = (
        0 if "groups" in dict(rest[1:]) else 48 - n,
        0 if "auxiliary.p" in inputs else 5 - p,
    )
    inputs = inputs | {
        "moments": np.pad(g, ((0, rows), (0, columns))),
        "weights": np.pad(inputs.get("weights", np.ones(n)), (0, rows)),
    }
    if "pseudo" in inputs:
        inputs["pseudo"] = np.pad(inputs["pseudo"], ((0, 0), (0, columns)))
    if "auxiliary.mu" in inputs:
        inputs["auxiliary.mu"] = np.pad(inputs["auxiliary.mu"], (0, columns))
    if "auxiliary.cov" in inputs:
        inputs["auxiliary.cov"] = block_diag(inputs["auxiliary.cov"], np.eye(columns))
    return dict(sorted(inputs.items())), np.s_[:n, :p]


@every_case
@pytest.mark.slow
def test_jax_backend_and_jax_grad(case):
    inputs, rest = arguments(case)
    inputs, original = padded(inputs, rest)
    ranks = tuple((name, x.ndim) for name, x in inputs.items())
    gradients, value = differentiated_by_jax(ranks, rest)(inputs)
    check(case, np.asarray(value), np.asarray(gradients["moments"])[original], gradients.get("tau"))


@pytest.mark.parametrize("cases", [CASES[::20], pytest.param(CASES, marks=pytest.mark.slow)])
def test_the_stored_values_can_be_recomputed(cases):
    assert [case["id"] for case in cases if not recompute.agrees(case)] == []
