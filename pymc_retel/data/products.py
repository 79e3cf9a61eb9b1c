"""Recognise moments that are fixed instruments times one residual, however they were written."""

from collections import deque

import numpy as np
from pytensor.graph import Constant, Variable
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from .graphs import interpret, is_continuous, parameters_of

_REARRANGEMENTS = {"DimShuffle", "Join", "SpecifyShape"}
_SUMS = {"Add", "Sub"}
_SCALINGS = {"Mul", "Neg", "TrueDiv", "Cast", "Identity"}


def split_product(
    moments: Variable, shape: tuple[int | None, ...]
) -> tuple[np.ndarray, TensorVariable] | None:
    """Return today's (n, p) instruments and the (n,) residual, if the moments are their product."""
    parameters = set(parameters_of(moments))
    if len(shape) != 2 or None in shape or not parameters:
        return None
    residual, *copies = _innermost_factors(moments, parameters)
    if residual.type.broadcastable.count(False) != 1 or not is_continuous(residual):
        return None
    if not all(equal_computations([residual], [x]) for x in copies):
        return None

    evaluate = interpret([residual, *copies], [moments])
    layout = [1 if shared else -1 for shared in residual.type.broadcastable]

    def moments_at(values: np.ndarray) -> np.ndarray:
        return evaluate(*[values.reshape(layout)] * (1 + len(copies)))[0]

    probe = np.asarray(np.random.default_rng(0).normal(size=shape[0]), residual.dtype)
    try:
        instruments = _shared(moments_at(np.ones_like(probe)), moments)
        rows = moments_at(probe)
    except (TypeError, ValueError):  # the vector is not one value per row
        return None
    columns = zip(rows.T, instruments.T, strict=True)
    if rows.shape != shape or not all(np.allclose(a, probe * b, atol=0) for a, b in columns):
        return None
    return instruments, residual.squeeze().astype("float64")


def common_residual(
    moments: Variable, parameters: list[Variable], values: list[np.ndarray], n: int
) -> list[Variable]:
    """Find a difference with n entries of which all the moments are multiples. List its copies.

    Its multipliers may depend on the parameters, as in the score of nonlinear least squares.
    """
    between = list(toposort([moments], blockers=parameters))[::-1]
    sums = [x.outputs[0] for x in between if type(getattr(x.op, "scalar_op", 0)).__name__ in _SUMS]
    sums = [x for x in sums if x.ndim and parameters_of(x)]
    found = dict(zip(sums, interpret(parameters, sums)(*values), strict=True))
    for value in [x for x in found.values() if x.size == n]:
        copies = [x for x in sums if np.array_equal(found[x], value)]
        zeros = [np.zeros_like(value)] * len(copies)
        (rows,) = interpret([*parameters, *copies], [moments])(*values, *zeros)
        if not np.nan_to_num(rows).any() and np.isfinite(rows).any():
            return copies
    return []


def _innermost_factors(moments: Variable, parameters: set[Variable]) -> list[Variable]:
    """Walk down from the moments to where the rearranging and scaling ends."""
    found = []
    queue = deque([moments])
    while queue:
        x = queue.popleft()
        if parameters.isdisjoint(ancestors([x])):
            continue
        if x not in parameters and _scales(x, parameters):
            queue.extend(x.owner.inputs)
        elif x not in found:
            found.append(x)
    return found


def _shared(instruments: np.ndarray, moments: Variable) -> np.ndarray:
    """Return the user's own matrix if it equals the instruments, to save memory."""
    for x in ancestors([moments]):
        is_matrix = isinstance(x, Constant) and getattr(x, "dtype", None) == "float64"
        if is_matrix and np.array_equal(x.data, instruments):
            return x.data
    return instruments


def _scales(x: Variable, parameters: set[Variable]) -> bool:
    """Tell whether x only moves or rescales one input that depends on the parameters."""
    if x.owner is None:
        return False
    if type(x.owner.op).__name__ in _REARRANGEMENTS:
        return not isinstance(x.owner.op, DimShuffle) or x.owner.inputs[0].ndim > 0
    if not isinstance(x.owner.op, Elemwise) or type(x.owner.op.scalar_op).__name__ not in _SCALINGS:
        return False
    varying = [not parameters.isdisjoint(ancestors([y])) for y in x.owner.inputs]
    in_the_divisor = type(x.owner.op.scalar_op).__name__ == "TrueDiv" and varying[1]
    return sum(varying) == 1 and not in_the_divisor
