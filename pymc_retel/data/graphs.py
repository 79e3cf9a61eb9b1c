"""Evaluate symbolic inputs while a model is being built, without compiling them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort, truncated_graph_inputs
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import Elemwise

from ..ops.arrays import Array, static_shape
from ..ops.lowering import lowered
from ..ops.marker import Marker

_INTERPRETER = Mode(linker="py", optimizer="merge")


class Preview(NamedTuple):
    """An input as far as it is known while the model is being built."""

    shape: tuple[int | None, ...]
    values: Any  # an array, with any parameters at arbitrary values; None if unknown
    fixed: bool  # whether it depends on no parameter


def preview(value: Array) -> Preview:
    """Evaluate an input without compiling it."""
    if not isinstance(value, Variable):
        return Preview(value.shape, value, True)
    chosen: dict[Variable, np.ndarray] = {}
    try:
        values = _evaluate(value, chosen, np.random.default_rng(0))
    except _Unknowable:
        return Preview(static_shape(value), None, False)
    return Preview(values.shape, values, not chosen)


def has_missing_data(value: Array) -> bool:
    """Tell whether any data array behind this input has an entry that is not finite."""
    if not isinstance(value, Variable):
        return not np.isfinite(value).all()
    for x in ancestors([value], blockers=parameters_of(value)):
        data = x.get_value(borrow=True) if isinstance(x, SharedVariable) else getattr(x, "data", 0)
        if isinstance(data, np.ndarray) and data.ndim and not np.isfinite(data).all():
            return True
    return False


def can_saturate(value: Variable) -> bool:
    """Tell whether varied data might give equal rows at some θ, as an indicator does."""
    arithmetic = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Sqr", "Pow", "Cast", "Log", "Exp"}
    parameters = parameters_of(value)
    owners = (x.owner for x in ancestors([value], parameters) if x.owner and x not in parameters)
    steps = (owner.op.scalar_op for owner in owners if isinstance(owner.op, Elemwise))
    return any(type(step).__name__ not in arithmetic for step in steps)


def data_of(values: Sequence[Variable]) -> list[SharedVariable]:
    """List the arrays behind these inputs that `pm.set_data` can change."""
    blockers = [x for value in values for x in parameters_of(value)]
    shared = (x for x in ancestors(values, blockers) if isinstance(x, SharedVariable))
    return [x for x in shared if _is_array(x)]


def has_constant_data(value: Variable) -> bool:
    """Tell whether only random variables can change the value. A free input may be data."""
    return not data_of([value]) and all(x.owner for x in parameters_of(value))


def parameters_of(value: Variable) -> list[Variable]:
    """List the random variables and free inputs that the value uses directly."""

    def is_parameter(x: Variable) -> bool:
        if x.owner is None:
            return not isinstance(x, Constant | SharedVariable)
        return _is_array(x) and _is_random(x)

    everything = [x for x in ancestors([value]) if is_parameter(x)]
    return [x for x in ancestors([value], blockers=everything) if is_parameter(x)]


def typical_values(parameters: Sequence[Variable]) -> list[np.ndarray] | None:
    """Pick a value for each parameter as `preview` does, or return None if that cannot be done."""
    chosen: dict[Variable, np.ndarray] = {}
    rng = np.random.default_rng(0)
    try:
        return [_arbitrary(x, chosen, rng) for x in parameters]
    except _Unknowable:
        return None


def replaced(
    outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]
) -> list[Variable]:
    """Copy what depends on the replaced variables, and nothing else.

    PyTensor 2's `graph_replace` fails when one of them is computed from another.
    """
    new = {x: x.type.filter_variable(y) for x, y in replacements.items()}
    for node in toposort(outputs, blockers=list(replacements)):
        if any(x in new for x in node.inputs):
            copy = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
            for x, y in zip(node.outputs, copy.outputs, strict=True):
                new.setdefault(x, y)
    return [new.get(x, x) for x in outputs]


def interpret(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., list[np.ndarray]]:
    """Make a NumPy function of a graph in milliseconds. The inputs may be random variables.

    What does not depend on the inputs is evaluated now, with today's data.
    """
    stand_ins = [x.type() for x in inputs]
    # A marker's other inputs would form a regression's moments only to discard them.
    marked = [x for x in ancestors(outputs, inputs) if x.owner and isinstance(x.owner.op, Marker)]
    outputs = replaced(outputs, {x: x.owner.inputs[0] for x in marked})
    outputs = replaced(outputs, dict(zip(inputs, stand_ins, strict=True)))
    graph = set(ancestors(outputs))
    outputs = lowered(outputs)
    used = [x for x in stand_ins if x in graph]
    fixed = [
        x
        for x in (truncated_graph_inputs(outputs, used) if used else ())
        if x.owner and isinstance(x.type, TensorType)
    ]
    values = interpret([], fixed)() if fixed else []
    folded = {x: x.type.make_constant(value) for x, value in zip(fixed, values, strict=True)}
    outputs = replaced(outputs, folded)
    function = pytensor.function(stand_ins, outputs, mode=_INTERPRETER, on_unused_input="ignore")

    def evaluate(*values: np.ndarray) -> list[np.ndarray]:
        typed = (np.asarray(v, x.type.dtype) for v, x in zip(values, inputs, strict=True))
        with np.errstate(all="ignore"):
            return function(*typed)

    return evaluate


class _Unknowable(Exception):
    """The graph has an input of unknown shape, or cannot run in Python."""


def _is_array(x: Variable) -> bool:
    return hasattr(x.type, "dtype") and hasattr(x.type, "shape")


def _is_random(x: Variable) -> bool:
    # The random variables of `pymc.dims` are not measurable until they are lowered.
    return isinstance(x.owner.op, MeasurableOp) or type(x.owner.op).__name__ == "XRV"


def _evaluate(
    value: Variable, chosen: dict[Variable, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    parameters = parameters_of(value)
    values = [_arbitrary(x, chosen, rng) for x in parameters]
    try:
        return np.asarray(interpret(parameters, [value])(*values)[0])
    except (NotImplementedError, np.linalg.LinAlgError) as error:
        raise _Unknowable from error


def _arbitrary(
    x: Variable, chosen: dict[Variable, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Pick a typical value, moved a little so that no moment vanishes by coincidence."""
    if x in chosen:
        return chosen[x]
    if x.owner is None:
        if not isinstance(x.type, TensorType) or None in x.type.shape:
            raise _Unknowable
        center = np.zeros(x.type.shape)
    else:
        try:
            named = type(x.owner.op).__name__ == "XRV"
            center = _evaluate(lowered([x.values])[0] if named else support_point(x), chosen, rng)
        except NotImplementedError as error:
            raise _Unknowable from error
    nudge = rng.uniform(0.01, 0.1, center.shape) if x.type.dtype.startswith("float") else 0
    chosen[x] = np.asarray(center + nudge, dtype=x.type.dtype)
    return chosen[x]
