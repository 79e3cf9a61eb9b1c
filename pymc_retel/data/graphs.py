"""Questions about a PyTensor graph, and how to run one without compiling it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort, truncated_graph_inputs
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.type import RandomGeneratorType

from ..ops.arrays import Array
from ..ops.lowering import lowered
from ..ops.marker import Marker

_INTERPRETER = Mode(linker="py", optimizer="merge")
_ARITHMETIC = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Sqr", "Pow", "Cast", "Log", "Exp"}


def parameters_of(value: Variable) -> list[Variable]:
    """List the random variables and free inputs that the value uses directly."""
    everything = [x for x in ancestors([value]) if _is_parameter(x)]
    return [x for x in ancestors([value], blockers=everything) if _is_parameter(x)]


def data_of(values: Sequence[Variable]) -> list[SharedVariable]:
    """List the arrays behind these inputs that `pm.set_data` can change."""
    parameters = [x for value in values for x in parameters_of(value)]
    shared = (x for x in ancestors(values, parameters) if isinstance(x, SharedVariable))
    return [x for x in shared if is_array(x)]


def has_constant_data(value: Variable) -> bool:
    """Tell whether only random variables can change the value. A free input may be data."""
    return not data_of([value]) and all(x.owner for x in parameters_of(value))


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
    parameters = parameters_of(value)
    owners = (x.owner for x in ancestors([value], parameters) if x.owner and x not in parameters)
    steps = (owner.op.scalar_op for owner in owners if isinstance(owner.op, Elemwise))
    return any(type(step).__name__ not in _ARITHMETIC for step in steps)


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


def seeded(outputs: Sequence[Variable], rng: np.random.Generator) -> list[Variable]:
    """Copy a graph, so that whatever is drawn in it follows this generator."""
    shared = (x for x in ancestors(outputs) if isinstance(x, SharedVariable))
    generators = [x for x in shared if isinstance(x.type, RandomGeneratorType)]
    return replaced(outputs, {x: pytensor.shared(rng.spawn(1)[0]) for x in generators})


def without_markers(outputs: Sequence[Variable], inputs: Sequence[Variable] = ()) -> list[Variable]:
    """Skip the markers, whose other inputs would form a regression's moments to no purpose."""
    marked = [x for x in ancestors(outputs, inputs) if x.owner and isinstance(x.owner.op, Marker)]
    return replaced(outputs, {x: x.owner.inputs[0] for x in marked})


def interpret(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., list[np.ndarray]]:
    """Make a NumPy function of a graph in milliseconds. The inputs may be random variables.

    What does not depend on the inputs is evaluated now, with today's data.
    """
    outputs = _without_idle_sums(without_markers(outputs, inputs), inputs)
    stand_ins = [x.type() for x in inputs]
    outputs = replaced(outputs, dict(zip(inputs, stand_ins, strict=True)))
    graph = set(ancestors(outputs))
    outputs = _folded(lowered(outputs), [x for x in stand_ins if x in graph])
    # A loop, or another Op with a graph inside, would take seconds to compile that graph.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        function = pytensor.function(stand_ins, outputs, _INTERPRETER, on_unused_input="ignore")

    @np.errstate(all="ignore")
    def evaluate(*values: np.ndarray) -> list[np.ndarray]:
        return function(*(np.asarray(v, x.type.dtype) for v, x in zip(values, inputs, strict=True)))

    return evaluate


def _without_idle_sums(outputs: list[Variable], inputs: Sequence[Variable]) -> list[Variable]:
    """Skip sums over an axis of a single number, as in `pm.CAR`. Only the compiler accepts them."""
    sums = [x for x in ancestors(outputs, inputs) if x.owner and isinstance(x.owner.op, Sum)]
    idle = [x for x in sums if x.owner.op.axis and x.owner.inputs[0].ndim == 0]
    return replaced(outputs, {x: x.owner.inputs[0].astype(x.dtype) for x in idle})


def _folded(outputs: list[Variable], inputs: list[Variable]) -> list[Variable]:
    """Replace whatever is computed without the inputs by its value."""
    if not inputs:
        return outputs
    boundary = truncated_graph_inputs(outputs, inputs)
    fixed = [x for x in boundary if x.owner and isinstance(x.type, TensorType)]
    if not fixed:
        return outputs
    values = interpret([], fixed)()
    return replaced(
        outputs, {x: x.type.make_constant(v) for x, v in zip(fixed, values, strict=True)}
    )


def plain(x: Variable) -> Variable:
    """Strip the names from a variable's dimensions."""
    return x.values if hasattr(x.type, "dims") else x


def is_array(x: Variable) -> bool:
    """Tell a tensor, with or without named dimensions, from a generator or a slice."""
    return hasattr(x.type, "dtype") and hasattr(x.type, "shape")


def is_continuous(x: Variable) -> bool:
    """Tell whether a variable holds floats."""
    return is_array(x) and x.type.dtype.startswith("float")


def is_named_draw(x: Variable) -> bool:
    """Tell whether x is a random variable of `pymc.dims`, which is not measurable until lowered."""
    return type(x.owner.op).__name__ == "XRV"


def _is_parameter(x: Variable) -> bool:
    if x.owner is None:
        return not isinstance(x, Constant | SharedVariable)
    return is_array(x) and (isinstance(x.owner.op, MeasurableOp) or is_named_draw(x))
