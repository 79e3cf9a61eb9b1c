"""An Op that does nothing, but lets a likelihood be found again in a model's graph."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, FunctionGraph, Variable, node_rewriter, rewrite_graph
from pytensor.graph.replace import _vectorize_node, clone_replace, graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.basic import register_canonicalize

from .arrays import Shape
from .base import BaseOp, Storage, Variables


class Notes(Protocol):
    """What a marker carries."""

    def before_gradient(self, value: Variable, fresh: Variable) -> None:
        """Object if the gradient that is being built cannot work."""


class MarkerInputs(NamedTuple):
    """What a marker keeps in the graph."""

    value: Variable  # the log likelihood
    fresh: Variable  # whether the data are still those that it was calibrated for
    moments: Variable  # as the solver gets them
    params: Variable  # what the moments use, if a pilot was found in terms of it
    tensors: Variables  # among the user's own arguments

    @classmethod
    def of(cls, marker: Apply) -> "MarkerInputs":
        value, fresh, moments, params, *tensors = marker.inputs
        return cls(value, fresh, moments, params, tensors)


class Marker(BaseOp):
    """Return the first input. The others stay in the graph, and so follow a model's clones.

    Compilation removes the node, so it costs nothing to run.
    """

    view_map = {0: [0]}  # noqa: RUF012

    def __init__(self, notes: Notes) -> None:
        self.notes = notes

    def make_node(self, value: Variable, *others: Variable) -> Apply:
        return Apply(self, [value, *others], [value.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        outputs[0][0] = inputs[0]

    def infer_shape(self, *args: Sequence[Shape]) -> list[Shape]:
        return [args[-1][0]]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        self.notes.before_gradient(*inputs[:2])
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


@node_rewriter([Marker])
def remove_marker(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    """Drop the node, and with it the inputs that only it used."""
    return node.inputs[:1]


optdb.register(
    "pymc_retel_marker", in2out(remove_marker), "fast_run", "fast_compile", position=0.01
)


@_vectorize_node.register(Marker)
def _vectorize(op: Marker, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)


# Turn operations on named dimensions, as `pymc.dims` makes them, into plain ones.


def lowered(outputs: Variables, kept: Variables = ()) -> list[Variable]:
    """Return the same values by plain operations, which can be interpreted and differentiated.

    The result is a copy of the graph, down to its inputs and the variables in `kept`.
    """
    if not _computed_by_name(outputs):
        return list(outputs)
    stand_ins = {x: x.type() for x in kept}
    plain = rewrite_graph(clone_replace(list(outputs), stand_ins), include=("lower_xtensor",))
    return graph_replace(list(plain), {y: x for x, y in stand_ins.items()}, strict=False)


def _computed_by_name(outputs: Variables) -> list[Variable]:
    return [x for x in ancestors(outputs) if x.owner and hasattr(x.type, "dims")]


@register_canonicalize
@node_rewriter([Marker])
def lower_likelihood(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Lower a likelihood before PyMC differentiates it. PyMC does so for no Potential."""
    if not _computed_by_name(node.inputs[:1]):
        return None
    plain = lowered(node.inputs[:1])
    return None if _computed_by_name(plain) else [node.op(*plain, *node.inputs[1:])]
