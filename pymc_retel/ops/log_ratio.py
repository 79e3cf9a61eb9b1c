"""The hot path: the log ratio, and its first derivatives from the same kernel call."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, node_rewriter
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import vectorize_node_fallback
from pytensor.tensor.rewriting.basic import register_specialize
from scipy.linalg import LinAlgWarning

from ..solver import kernel
from ..solver.problem import INTEGER_FIELDS, ConvergenceWarning, Field, Form, Gradients, Problem
from .arrays import Array, Shape, flatten_batch, namespace, restore_batch, shape_of
from .base import FIELDS, INTERPRETER_LOCK, BaseOp, ProblemOp, Storage, Variables, pull_back, split
from .multiplier import Multiplier


class LogRatio(ProblemOp):
    """Return the log ratios, with shape (B, G), and compute no derivative."""

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        outputs[0][0] = kernel.log_ratios(Problem(*inputs), self.form)

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Ask the kernel for all derivatives but the rarely wanted one by the weights."""
        _, by_rows, packed = LogRatioAndGradients(self.form)(*inputs, cotangents[0])
        fused = Gradients(by_rows, *Unpack()(packed, *Problem(*inputs).differentiable()[1:]))
        weights, unused = Problem(*inputs).weights, DisconnectedType()()
        if isinstance(weights, Constant):
            position = Problem._fields.index("weights")
            by_weights = grad_not_implemented(self, position, weights, "They are constant.")
        else:
            by_weights = Problem(*Multiplier(self.form).gradients(inputs, cotangents[0])).weights
        return list(Problem(**fused._asdict(), weights=by_weights, codes=unused, groups=unused))


class LogRatioAndGradients(ProblemOp):
    """Return what `kernel.log_ratios_and_gradients` does; the last input is the cotangent."""

    def make_node(self, *inputs: Variable) -> Apply:
        problem, (cotangent,) = split(inputs)
        return super().make_node(*problem, pt.cast(cotangent, "float64"))

    def make_outputs(self, inputs: Variables, shape: Shape) -> list[Variable]:
        return [pt.tensor(dtype="float64", shape=shape[:2]), inputs[0].type(), pt.dvector()]

    def output_shapes(self, inputs: Sequence[Shape], shape: Shape) -> list[Shape]:
        rows, *others = split(inputs)[0].differentiable()
        return [shape[:2], tuple(rows), (sum(map(math.prod, others)),)]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        results = kernel.log_ratios_and_gradients(tuple(inputs[:FIELDS]), self.form, inputs[FIELDS])
        outputs[0][0], outputs[1][0], outputs[2][0] = results

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Differentiate the same quantities as written on the defining Op."""
        seeds = [x.astype("float64") for x in fill_disconnected(cotangents, outputs)]
        results = dict(zip(FLOATS, Curvature(self.form)(*inputs, *seeds), strict=True))
        return [results.get(k, DisconnectedType()()) for k in range(len(inputs))]


@register_specialize
@node_rewriter([LogRatio])
def share_the_solve(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Take the value from the node that computes its gradients, if there is one."""
    for client, _ in fgraph.clients[node.inputs[0]]:
        if (
            client.op == LogRatioAndGradients(node.op.form)
            and list(split(client.inputs)[0]) == node.inputs
            and node.outputs[0] not in ancestors(split(client.inputs)[1])
        ):
            return client.outputs[:1]
    return None


@_vectorize_node.register(LogRatio)
def _vectorize(op: LogRatio, node: Apply, *inputs: Variable) -> Apply | list[Variable]:
    """Fold new leading axes into the batch, so that one kernel call serves them all."""
    extra = [new.ndim - old.ndim for new, old in zip(inputs, node.inputs, strict=True)]
    if not any(extra):
        return op.make_node(*inputs)
    if any(getattr(Problem(*extra), name) for name in INTEGER_FIELDS):
        return vectorize_node_fallback(op, node, *inputs)
    leading = [shape_of(x)[:k] for x, k in zip(inputs, extra, strict=True) if k]
    outer = pt.broadcast_shape(*leading, arrays_are_shapes=True)
    batch = (*outer, shape_of(inputs[0])[-3])
    rows = pt.broadcast_to(inputs[0], (*batch, *shape_of(inputs[0])[-2:]))
    flat = [
        x if name in INTEGER_FIELDS else flatten_batch(x, batch, old.ndim - 1)
        for name, x, old in zip(Problem._fields, [rows, *inputs[1:]], node.inputs, strict=True)
    ]
    shape = (None,) * len(outer) + node.outputs[0].type.shape
    return [pt.specify_shape(restore_batch(op(*flat), batch), shape)]


# Split the kernel's packed vector, by shapes that JAX can treat as static.


def unpack(packed: Field, templates: Sequence[Field]) -> list[Field]:
    """Cut a NumPy or JAX vector into arrays shaped like the templates."""
    parts, start = [], 0
    for template in templates:
        parts.append(packed[start : start + template.size].reshape(template.shape))
        start += template.size
    return parts


class Unpack(BaseOp):
    """Apply `unpack`. The node drops out of a graph that needs none of its outputs."""

    __props__ = ()

    def make_node(self, packed: Variable, *templates: Variable) -> Apply:
        return Apply(self, [packed, *templates], [x.type() for x in templates])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        """Copy, since outputs may not share memory with an input."""
        for output, part in zip(outputs, unpack(inputs[0].copy(), inputs[1:]), strict=True):
            output[0] = part

    def infer_shape(self, *args: Sequence[Shape]) -> list[Shape]:
        return list(args[-1][1:])

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        parts = fill_disconnected(cotangents, inputs[1:])
        return [pack(parts), *(DisconnectedType()() for _ in parts)]


def fill_disconnected(cotangents: Variables, templates: Variables) -> list[Variable]:
    """Put zeros, shaped like the templates, where there is no cotangent."""
    return [
        template.zeros_like() if isinstance(cotangent.type, DisconnectedType) else cotangent
        for cotangent, template in zip(cotangents, templates, strict=True)
    ]


def pack(parts: Variables) -> Variable:
    """Join tensors into one vector, leaving out those known to be empty."""
    kept = [x.ravel() for x in parts if 0 not in x.type.shape]
    return pt.concatenate(kept) if kept else pt.zeros((0,), dtype="float64")


# Second derivatives as one node.
#
# Written out they are a thousand nodes for each of the model's variables, which Numba and
# a C compiler need many minutes for. They are wanted at a few points only, so the node
# interprets that graph instead, in milliseconds.

# The positions of the float inputs of `LogRatioAndGradients`, with its cotangent.
FLOATS = [k for k, name in enumerate([*Problem._fields, "cotangent"]) if name not in INTEGER_FIELDS]

_LEAST_EIGENVALUE = 1e-10  # of Newton's Hessian with a unit diagonal


class Curvature(ProblemOp):
    """The pullback of `LogRatioAndGradients`: its inputs, then its outputs' cotangents."""

    def make_outputs(self, inputs: Variables, shape: Shape) -> list[Variable]:
        return [inputs[k].type() for k in FLOATS]

    def output_shapes(self, inputs: Sequence[Shape], shape: Shape) -> list[Shape]:
        return [inputs[k] for k in FLOATS]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        """Interpret the graph, and give NaN where rounding would swamp its result."""
        with (
            INTERPRETER_LOCK,
            np.errstate(all="ignore"),
            warnings.catch_warnings(action="ignore", category=LinAlgWarning),
        ):
            function = _interpreter(self.form, *(x.type for x in node.inputs))
            hessian, *results = map(np.array, function(*inputs))
        sound = (np.linalg.eigvalsh(np.nan_to_num(hessian)) > _LEAST_EIGENVALUE).all()
        if not sound:
            warnings.warn(
                "Second derivatives are NaN here, because the tilted moments are nearly collinear. "
                "Evaluate them nearer the estimate, or centre and scale the covariates.",
                ConvergenceWarning,
                stacklevel=1,
            )
        for output, result in zip(outputs, results, strict=True):
            output[0] = result if sound else np.full(result.shape, np.nan)

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Write out the third derivatives."""
        return pull_back(partial(_second_derivatives, self.form), inputs, cotangents)


def _second_derivatives(form: Form, *inputs: Variable) -> list[Variable]:
    def value_and_gradients(*inputs: Variable) -> list[Variable]:
        op, (fields, (cotangent,)) = Multiplier(form), split(inputs)
        by_rows, *others = Problem(*op.gradients(fields, cotangent)).differentiable()
        return [op.log_ratio(*fields), by_rows, pack(others)]

    results = pull_back(value_and_gradients, inputs[: FIELDS + 1], inputs[FIELDS + 1 :])
    return [pt.cast(results[k], "float64") for k in FLOATS]


@cache
def _interpreter(form: Form, *types: pt.TensorType) -> Callable[..., list[np.ndarray]]:
    inputs = [kind() for kind in types]
    solve = Multiplier(form).make_node(*split(inputs)[0])
    hessian, _ = solve.op.scaled_hessian(solve.inputs, solve.outputs)
    outputs = [hessian, *_second_derivatives(form, *inputs)]
    mode = Mode(linker="py", optimizer="merge")
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


class Rank(ProblemOp):
    """Count the moments that are not redundant, by the solver's own rule, with shape (B, 1)."""

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        outputs[0][0] = kernel.ranks(Problem(*inputs))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect nothing: a count has no derivative."""
        return [[False] for _ in node.inputs]


def rank(rows: Array, weights: Array | None = None) -> Array:
    """Count the independent columns of (B, N, p) rows, at least 1, with shape (B, 1)."""
    problem = Problem(rows) if weights is None else Problem(rows, weights)
    xp = namespace(*problem)
    return xp.maximum(kernel.ranks(problem) if xp is np else Rank(Form.TILTED)(*problem), 1.0)
