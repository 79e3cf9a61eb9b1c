"""Questions about a PyTensor graph, and how to run one without compiling it."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import Constant, Variable, rewrite_graph
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort, truncated_graph_inputs
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.subtensor import AdvancedSubtensor

from ..ops.arrays import Array, static_shape
from ..ops.base import INTERPRETER_LOCK
from ..ops.marker import Marker, lowered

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


def replaceable_in(values: Sequence[Variable]) -> list[Variable]:
    """List the data behind these inputs that `pm.set_data`, `pm.do` or `pm.observe` can change."""
    parameters = [x for value in values for x in parameters_of(value)]
    named = [x for x in ancestors(values, parameters) if x.name and x.owner and is_array(x)]
    observed = observations()
    derived = [x for x in named if observed.keys() >= set(parameters_of(x))]
    return [*data_of(values), *derived]


def observations(model: pm.Model | None = None) -> dict[Variable, Variable]:
    """Return the data of a model's observed variables. The default is the enclosing model."""
    model = model or pm.Model.get_context(error_if_none=False)
    if model is None:
        return {}
    free = set(model.free_RVs)
    return {x: like(x, plain(data)) for x, data in model.rvs_to_values.items() if x not in free}


def with_observations(value: Variable, model: pm.Model | None = None) -> Variable:
    """Put the data in place of any observed variable, such as the known part of an imputed one."""
    data = observations(model)
    parameters = parameters_of(value) if data else []
    if data.keys().isdisjoint(parameters):
        return value
    return replaced([value], {x: data.get(x, x) for x in parameters})[0]


def has_constant_data(value: Variable) -> bool:
    """Tell whether only random variables can change the value. A free input may be data."""
    return not replaceable_in([value]) and all(x.owner for x in parameters_of(value))


def has_missing_data(value: Variable) -> bool:
    """Tell whether any data array behind this input has an entry that is not finite."""
    for x in ancestors([value], blockers=parameters_of(value)):
        data = x.get_value(borrow=True) if isinstance(x, SharedVariable) else getattr(x, "data", 0)
        if isinstance(data, np.ndarray) and data.ndim and not np.isfinite(data).all():
            return True
    return False


def can_saturate(value: Variable) -> bool:
    """Tell whether varied data might give equal rows at some θ, as an indicator does."""
    nodes = toposort([value], blockers=parameters_of(value))
    steps = (node.op.scalar_op for node in nodes if isinstance(node.op, Elemwise))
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


@contextmanager
def _without_compiling() -> Iterator[None]:
    """Interpret the graph inside a loop or a compound Op too, which takes seconds to compile."""
    # The mode is the whole process's. Threads that overlapped would restore each other's.
    with INTERPRETER_LOCK, pytensor.config.change_flags(mode=_INNER_INTERPRETER):
        yield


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
    values = zip(fixed, interpret([], fixed)(), strict=True)
    return replaced(outputs, {x: x.type.make_constant(value) for x, value in values})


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
    return hasattr(x.type, "dtype") and hasattr(x.type, "shape")


def is_continuous(x: Variable) -> bool:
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
    return getattr(variable.tag, "is_stable", False)


def label(rv: Variable, template: str) -> Variable:
    """Give an internal variable the name that users know. ``{}`` stands for the entry's labels."""
    rv.tag.message_label = template
    return rv


def name_entry(model: pm.Model | None, rv: Variable, index: tuple[int, ...]) -> str:
    """Name an entry as ArviZ would, or by the variable's label."""
    coords = [None] * len(index)
    if model and rv.name in model.named_vars_to_dims:
        coords = [model.coords.get(dim) for dim in model.named_vars_to_dims[rv.name]]
    labels = [str(known[i] if known else i) for i, known in zip(index, coords, strict=False)]
    name = rv.name or f"f({', '.join(map(str, parameters_of(rv)))})"
    template = getattr(rv.tag, "message_label", f"{name}[{{}}]" if index else name)
    return template.replace("{}", ", ".join(labels))


# Evaluate symbolic inputs while a model is being built, with its parameters at typical values.

_NUDGE = 0.01, 0.1  # moves a typical value, so that no moment vanishes by coincidence
_FLAT_SD = 10.0  # of the draws that stand in for those of a prior that has none


class Preview(NamedTuple):
    """An input as far as it is known while the model is being built."""

    shape: tuple[int | None, ...]
    values: Any  # an array, with any parameters at typical values; None if unknown
    fixed: bool  # whether it depends on no parameter


def preview(value: Array) -> Preview:
    """Evaluate an input without compiling it."""
    if not isinstance(value, Variable):
        return Preview(value.shape, value, True)
    typical = _TypicalValues()
    try:
        values = typical.evaluate(value)
    except _Unknowable:
        return Preview(static_shape(value), None, False)
    return Preview(values.shape, values, not typical.chosen)


def typical_values(parameters: Sequence[Variable]) -> list[np.ndarray] | None:
    """Pick a value for each parameter as `preview` does, or return None if that cannot be done."""
    typical = _TypicalValues()
    try:
        return [typical.of(x) for x in parameters]
    except _Unknowable:
        return None


def start_of(parameter: Variable) -> np.ndarray:
    """Return a variable's `initval`, or else the very centre of its prior."""
    typical = _TypicalValues()
    value = typical.of(parameter) if parameter in initial_values() else typical.center(parameter)
    return np.asarray(value, parameter.type.dtype)


def prior_draws(parameters: Sequence[Variable]) -> Iterator[list[np.ndarray]]:
    """Draw parameters that have typical values from their prior, with a fixed seed, for ever."""
    rng = np.random.default_rng(0)
    while True:
        drawn = _PriorDraw(rng)
        yield [drawn.of(x) for x in parameters]


def initial_values() -> Mapping[Variable, Any]:
    """Return the numbers that the enclosing model's variables were given as `initval`."""
    model = pm.Model.get_context(error_if_none=False)
    given = {} if model is None else model.rvs_to_initial_values
    return {rv: x for rv, x in given.items() if not isinstance(x, str | None)}


class _Unknowable(Exception):
    """The graph has an input of unknown shape, or cannot run in Python."""


class _TypicalValues:
    """One value for each parameter, chosen when it is first needed."""

    def __init__(self, rng: np.random.Generator | None = None) -> None:
        self.chosen: dict[Variable, np.ndarray] = {}
        self._rng = rng or np.random.default_rng(0)

    def evaluate(self, value: Variable) -> np.ndarray:
        parameters = parameters_of(value)
        return _run(value, parameters, [self.of(x) for x in parameters])

    def of(self, parameter: Variable) -> np.ndarray:
        if parameter not in self.chosen:
            self.chosen[parameter] = np.asarray(self._choose(parameter), parameter.type.dtype)
        return self.chosen[parameter]

    def _choose(self, parameter: Variable) -> np.ndarray:
        center = self.center(parameter)
        given = initial_values().get(parameter)
        if given is not None:
            return np.broadcast_to(preview(pt.as_tensor(given)).values, center.shape)
        return center + (self._rng.uniform(*_NUDGE, center.shape) * is_continuous(parameter))

    def center(self, parameter: Variable) -> np.ndarray:
        """Return PyMC's support point or, as PyMC does where there is none, a draw."""
        if parameter.owner is None:
            if not isinstance(parameter.type, TensorType) or None in parameter.type.shape:
                raise _Unknowable
            return np.zeros(parameter.type.shape)
        if is_named_draw(parameter):
            return self.evaluate(lowered([parameter.values])[0])
        try:
            point = support_point(parameter)
        except NotImplementedError:
            return self._draw(parameter)

        # Some support points take their shape from the variable itself.
        used = parameters_of(point)
        return _run(point, used, [self._draw(x) if x is parameter else self.of(x) for x in used])

    def _draw(self, parameter: Variable) -> np.ndarray:
        """Draw a variable, given the values of those that shape its prior."""
        if parameter.owner is None:
            raise _Unknowable
        if is_named_draw(parameter):
            return self.evaluate(lowered([parameter.values])[0])
        inputs = filter(is_array, parameter.owner.inputs)
        parents = list(dict.fromkeys(x for each in inputs for x in parameters_of(each)))
        values = {x: x.type.make_constant(self.of(x)) for x in parents}
        return _run(seeded(replaced([parameter], values), self._rng)[0], [], [])


class _PriorDraw(_TypicalValues):
    """The same, with random values."""

    def _choose(self, parameter: Variable) -> np.ndarray:
        try:
            return self._draw(parameter)
        except (_Unknowable, ValueError):  # it is flat, or its parents' draws are out of range
            center = _TypicalValues().of(parameter)
        if not is_continuous(parameter):
            return center
        return self._rng.normal(center, _FLAT_SD)


def _run(value: Variable, inputs: list[Variable], values: list[np.ndarray]) -> np.ndarray:
    try:
        return np.asarray(interpret(inputs, [value])(*values)[0])
    except (NotImplementedError, np.linalg.LinAlgError) as error:
        raise _Unknowable from error


# Recognise moments that are fixed instruments times one residual, however they were written.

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
    op, inputs = x.owner.op, x.owner.inputs
    if type(op).__name__ in _REARRANGEMENTS:
        return not isinstance(op, DimShuffle) or inputs[0].ndim > 0
    if not isinstance(op, Elemwise) or type(op.scalar_op).__name__ not in _SCALINGS:
        return False
    varying = [not parameters.isdisjoint(ancestors([y])) for y in inputs]
    in_the_divisor = type(op.scalar_op).__name__ == "TrueDiv" and varying[1]
    return sum(varying) == 1 and not in_the_divisor
