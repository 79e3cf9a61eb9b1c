"""Questions about a PyTensor graph, and how to run one without compiling it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import Constant, Variable, rewrite_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort, truncated_graph_inputs
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.subtensor import AdvancedSubtensor

from ..ops.arrays import Array
from ..ops.lowering import lowered
from ..ops.marker import Marker

_INTERPRETER = Mode(linker="py", optimizer="merge")
_INNER_INTERPRETER = Mode(linker="py", optimizer="fast_compile")
_ARITHMETIC = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Sqr", "Pow", "Cast", "Log", "Exp"}
_EXPONENTIALS = {"Exp", "Expm1", "Sigmoid", "Erf", "Erfc", "Tanh"}  # they overflow, or round to 1
_INVERSES = {"Log", "Log1p", "TrueDiv", "Reciprocal"}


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


def may_overflow(value: Variable) -> bool:
    """Tell whether it takes the log of an exponential, or divides by one, after other steps.

    Such a graph, as ``exp(x) / (1 + exp(x))`` is, needs the compiler's rewrites to stay finite.
    """
    exponential: set[Variable] = set()
    for node in toposort([value], blockers=parameters_of(value)):
        step = type(getattr(node.op, "scalar_op", None)).__name__
        if step in _INVERSES and node.inputs[-1] in exponential:
            return True
        if step in _EXPONENTIALS or not exponential.isdisjoint(node.inputs):
            exponential.update(node.outputs)
    return False


def stabilized(outputs: Sequence[Variable]) -> list[Variable]:
    """Apply the compiler's algebraic rewrites to a copy of a graph, down to its parameters."""
    stand_ins = {x: x.type() for y in outputs for x in parameters_of(y)}
    copies = clone_replace(lowered(replaced(outputs, stand_ins)))
    with warnings.catch_warnings():  # one rewrite looks for a BLAS, which nothing here will need
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        rewritten = rewrite_graph(copies, include=("canonicalize", "stabilize", "specialize"))
    return replaced(list(rewritten), {y: x for x, y in stand_ins.items()})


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


def take_rows(x: Variable, rows: np.ndarray) -> Variable:
    """Return ``x[rows]``, and compute only those rows wherever the graph shows how.

    It does not look inside a named variable, which `pm.do` may replace.
    """
    if isinstance(x, Constant):
        return pt.constant(x.data[rows])
    op, inputs = (x.owner.op, x.owner.inputs) if x.owner and not x.name else (None, [])
    if isinstance(op, Elemwise) and len(x.owner.outputs) == 1:
        return op(*(y if y.type.broadcastable[0] else take_rows(y, rows) for y in inputs))
    if isinstance(op, DimShuffle) and op.new_order[0] == 0:
        return op(take_rows(inputs[0], rows))
    codes = codes_of(x) if op else None
    if not isinstance(codes, Constant):
        return x[rows]
    takes_each_once = np.array_equal(codes.data[rows], np.arange(inputs[0].type.shape[0] or 0))
    return inputs[0] if takes_each_once else inputs[0][codes.data[rows]]


def codes_of(x: Variable) -> Variable | None:
    """Return the vector of integers, if x is ``source[codes]``. The source is its first input."""
    op = x.owner and x.owner.op
    if not isinstance(op, AdvancedSubtensor) and type(op).__name__ != "AdvancedSubtensor1":
        return None
    _, codes, *others = x.owner.inputs
    on_first_axis = getattr(op, "idx_list", [0])[0] == 0
    is_vector = is_array(codes) and codes.ndim == 1 and "int" in codes.dtype
    return codes if on_first_axis and is_vector and not others else None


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
    with _without_compiling():
        function = pytensor.function(stand_ins, outputs, _INTERPRETER, on_unused_input="ignore")

    @np.errstate(all="ignore")
    def evaluate(*values: np.ndarray) -> list[np.ndarray]:
        return function(*(np.asarray(v, x.type.dtype) for v, x in zip(values, inputs, strict=True)))

    if any(hasattr(node.op, "fgraph") for node in toposort(outputs)):
        return _without_compiling()(evaluate)  # PyTensor 2 waits for the first call
    return evaluate


def interpret_stably(
    inputs: Sequence[Variable], output: Variable
) -> Callable[..., list[np.ndarray]]:
    """Do as `interpret`, for an output that must be finite wherever its compiled graph is."""
    stand_ins = [x.type() for x in inputs]
    (output,) = replaced([output], dict(zip(inputs, stand_ins, strict=True)))
    return interpret(stand_ins, stabilized([output]) if may_overflow(output) else [output])


def value_of(x: Variable) -> np.ndarray:
    """Evaluate a graph that has no parameters, with today's data."""
    return x.data if isinstance(x, Constant) else interpret([], [x])()[0]


def _without_compiling() -> Any:
    """Interpret the graph inside a loop or a compound Op too, which takes seconds to compile."""
    return pytensor.config.change_flags(mode=_INNER_INTERPRETER)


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


def like(original: Variable, tensor: Variable) -> Variable:
    """Give a tensor the dtype and any named dimensions of the variable that it replaces."""
    tensor = pt.specify_shape(tensor.astype(original.type.dtype), original.type.shape)
    if not hasattr(original.type, "dims"):
        return tensor
    from pytensor.xtensor import as_xtensor  # loaded already, if the model uses it

    return as_xtensor(tensor, dims=original.type.dims)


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


def mark_stable(variable: Variable) -> Variable:
    """Mark a Potential or a variable of ours, which keeps its digits without any rewrites."""
    variable.tag.is_stable = True
    return variable


def is_marked_stable(variable: Variable) -> bool:
    """Tell whether a variable has that mark."""
    return getattr(variable.tag, "is_stable", False)


def label(rv: Variable, template: str) -> Variable:
    """Give an internal variable the name that users know. ``{}`` stands for the entry's labels."""
    rv.tag.message_label = template
    return rv
