"""What the Ops have in common. Most take a `Problem` as their first inputs."""

import threading
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.replace import graph_replace

from ..solver import kernel
from ..solver.problem import INTEGER_FIELDS, Details, Form, Given, Problem, given
from .arrays import Shape

FIELDS = len(Problem._fields)
_AXES = {"rows": 3} | {name: default.ndim for name, default in Problem._field_defaults.items()}

# A PyTensor function keeps its intermediate values in itself, so threads that share one
# (nutpie's chains do) must take turns.
INTERPRETER_LOCK = threading.RLock()

Item = TypeVar("Item")
Variables: TypeAlias = Sequence[Variable]
Storage = list[list[np.ndarray | None]]  # where `perform` leaves its outputs


def split(inputs: Sequence[Item]) -> tuple[Problem, tuple[Item, ...]]:
    """Name an Op's first inputs, or their values or shapes, and return the others too."""
    return Problem._make(inputs[:FIELDS]), tuple(inputs[FIELDS:])


def given_in_graph(problem: Problem) -> Given:
    """Apply `given` to a symbolic problem, whose defaults have a static length of 0."""
    return given(Problem._make(pt.as_tensor_variable(x).type for x in problem))


class BaseOp(Op):
    """An Op that serves PyTensor 2 and 3. By default, only its first input has a derivative."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k == 0] * len(node.outputs) for k in range(len(node.inputs))]

    def L_op(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Answer to PyTensor 2's name for `pullback`."""
        return self.pullback(inputs, outputs, cotangents)


class ProblemOp(BaseOp):
    """An Op without state, whose inputs start with the fields of a problem."""

    __props__: tuple[str, ...] = ("form",)

    def __init__(self, form: Form) -> None:
        self.form = form

    def make_node(self, *inputs: Variable) -> Apply:
        """Cast the fields to the kernel's types, which it does not check again."""
        problem, others = split([pt.as_tensor_variable(x) for x in inputs])
        for name, x in problem._asdict().items():
            if x.ndim != _AXES[name]:
                raise TypeError(f"`{name}` must have {_AXES[name]} axes.")
            dtype = "int64" if name in INTEGER_FIELDS else "float64"
            problem = problem._replace(**{name: x.astype(dtype)})
        variables = [*problem, *others]
        batch, _, p = pt.as_tensor(problem.rows).type.shape
        shape = batch, *pt.as_tensor(problem.groups).type.shape, p
        return Apply(self, variables, self.make_outputs(variables, shape))

    def make_outputs(self, inputs: Variables, shape: Shape) -> list[Variable]:
        """Declare the outputs, given the static (B, G, p). The default is one of shape (B, G)."""
        return [pt.tensor(dtype="float64", shape=shape[:2])]

    def output_shapes(self, inputs: Sequence[Shape], shape: Shape) -> list[Shape]:
        """Give the outputs' shapes from the inputs' shapes and (B, G, p)."""
        return [shape[:2]]

    def infer_shape(self, *args: Sequence[Shape]) -> list[Shape]:
        """Find the outputs' shapes; PyTensor 2 passes one more argument than 3."""
        shapes = split(args[-1])[0]
        return self.output_shapes(args[-1], (shapes.rows[0], shapes.groups[0], shapes.rows[2]))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect every float input to every output."""
        return [[_is_float(x)] * len(node.outputs) for x in node.inputs]

    def solve(self, *inputs: np.ndarray) -> tuple[np.ndarray, Details]:
        """Return the log ratios and the details for numeric inputs."""
        return kernel.log_ratios_and_details(Problem(*inputs), self.form)


def _is_float(x: Variable) -> bool:
    return x.type.dtype.startswith("float")


def pull_back(
    function: Callable[..., Variables], arguments: Variables, cotangents: Variables
) -> list[Variable]:
    """Differentiate `function` by each argument, holding the others fixed.

    The arguments may depend on one another, so the function is traced on stand-ins.
    """
    stand_ins = [x.type() for x in arguments]
    known = {
        output: cotangent
        for output, cotangent in zip(function(*stand_ins), cotangents, strict=True)
        if not isinstance(cotangent.type, DisconnectedType)
    }
    seeds = {output: cotangent.type() for output, cotangent in known.items()}
    floats = [x for x in stand_ins if _is_float(x)]
    gradients = pt.grad(None, floats, known_grads=seeds, disconnected_inputs="ignore")
    replacements = dict(
        zip([*stand_ins, *seeds.values()], [*arguments, *known.values()], strict=True)
    )
    results = iter(graph_replace(gradients, replacements, strict=False))
    return [next(results) if _is_float(x) else DisconnectedType()() for x in arguments]
