"""Turn operations on named dimensions, as `pymc.dims` makes them, into plain ones."""

from collections.abc import Sequence

from pytensor.graph import Apply, FunctionGraph, Variable, node_rewriter, rewrite_graph
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.basic import register_canonicalize

from .marker import Marker


def lowered(outputs: Sequence[Variable], kept: Sequence[Variable] = ()) -> list[Variable]:
    """Return the same values by plain operations, which can be interpreted and differentiated.

    The result is a copy of the graph, down to its inputs and the variables in `kept`.
    """
    if not _computed_by_name(outputs):
        return list(outputs)
    stand_ins = {x: x.type() for x in kept}
    plain = rewrite_graph(clone_replace(list(outputs), stand_ins), include=("lower_xtensor",))
    return graph_replace(list(plain), {y: x for x, y in stand_ins.items()}, strict=False)


def _computed_by_name(outputs: Sequence[Variable]) -> list[Variable]:
    return [x for x in ancestors(outputs) if x.owner and hasattr(x.type, "dims")]


@register_canonicalize
@node_rewriter([Marker])
def lower_likelihood(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Lower a likelihood before PyMC differentiates it. PyMC does so for no Potential."""
    if not _computed_by_name(node.inputs[:1]) or _computed_by_name(
        plain := lowered(node.inputs[:1])
    ):
        return None
    return [node.op(*plain, *node.inputs[1:])]
