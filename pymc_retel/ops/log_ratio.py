"""The hot path: the log ratio, and its first derivatives from the same kernel call."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, node_rewriter
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import vectorize_node_fallback
from pytensor.tensor.rewriting.basic import register_specialize

from ..solver.numba import kernel
from ..solver.problem import INTEGER_FIELDS, Gradients, Problem
from .arrays import Shape, flatten_batch, restore_batch, shape_of
from .base import FIELDS, ProblemOp, Storage, split
from .curvature import FLOATS, Curvature
from .multiplier import Multiplier
from .unpack import Unpack, fill_disconnected


class LogRatio(ProblemOp):
    """Return the log ratios, with shape (B, G), and compute no derivative."""

    def make_outputs(self, inputs: Sequence[Variable], shape: Shape) -> list[Variable]:
        """Declare the output."""
        return [pt.tensor(dtype="float64", shape=shape[:2])]

    def output_shapes(self, inputs: Sequence[Shape], shape: Shape) -> list[Shape]:
        """Give the output's shape."""
        return [shape[:2]]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        """Run the solver."""
        outputs[0][0] = kernel.log_ratios(Problem(*inputs), self.form)

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Ask the kernel for all derivatives but the rarely wanted one by the weights."""
        _, by_rows, packed = LogRatioAndGradients(self.form)(*inputs, cotangents[0])
        fused = Gradients(by_rows, *Unpack()(packed, *Problem(*inputs).differentiable()[1:]))
        weights, unused = Problem(*inputs).weights, DisconnectedType()()
        if isinstance(weights, Constant):
            by_weights = grad_not_implemented(
                self, Problem._fields.index("weights"), weights, "They are constant."
            )
        else:
            by_weights = Problem(*Multiplier(self.form).gradients(inputs, cotangents[0])).weights
        return list(Problem(**fused._asdict(), weights=by_weights, codes=unused, groups=unused))

    L_op = pullback


class LogRatioAndGradients(ProblemOp):
    """Return what `kernel.log_ratios_and_gradients` does; the last input is the cotangent."""

    def make_node(self, *inputs: Variable) -> Apply:
        """Cast the cotangent too."""
        problem, (cotangent,) = split(inputs)
        return super().make_node(*problem, pt.cast(cotangent, "float64"))

    def make_outputs(self, inputs: Sequence[Variable], shape: Shape) -> list[Variable]:
        """Declare the outputs."""
        return [pt.tensor(dtype="float64", shape=shape[:2]), inputs[0].type(), pt.dvector()]

    def output_shapes(self, inputs: Sequence[Shape], shape: Shape) -> list[Shape]:
        """Give the outputs' shapes."""
        rows, *others = split(inputs)[0].differentiable()
        return [shape[:2], tuple(rows), (sum(map(math.prod, others)),)]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        """Run the solver."""
        results = kernel.log_ratios_and_gradients(tuple(inputs[:FIELDS]), self.form, inputs[FIELDS])
        outputs[0][0], outputs[1][0], outputs[2][0] = results

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Differentiate the same quantities as written on the defining Op."""
        seeds = [x.astype("float64") for x in fill_disconnected(cotangents, outputs)]
        results = dict(zip(FLOATS, Curvature(self.form)(*inputs, *seeds), strict=True))
        return [results.get(k, DisconnectedType()()) for k in range(len(inputs))]

    L_op = pullback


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
    return [
        pt.specify_shape(
            restore_batch(op(*flat), batch), (None,) * len(outer) + node.outputs[0].type.shape
        )
    ]
