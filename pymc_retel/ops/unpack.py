"""Split the kernel's packed vector, by shapes that JAX can treat as static."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, Variable

from ..solver.problem import Field
from .arrays import Shape
from .base import Storage


def unpack(packed: Field, templates: Sequence[Field]) -> list[Field]:
    """Cut a NumPy or JAX vector into arrays shaped like the templates."""
    parts, start = [], 0
    for template in templates:
        parts.append(packed[start : start + template.size].reshape(template.shape))
        start += template.size
    return parts


class Unpack(Op):
    """Apply `unpack`. The node drops out of a graph that needs none of its outputs."""

    __props__ = ()

    def make_node(self, packed: Variable, *templates: Variable) -> Apply:
        """Give each output its template's type."""
        return Apply(self, [packed, *templates], [x.type() for x in templates])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        """Copy, since outputs may not share memory with an input."""
        for output, part in zip(outputs, unpack(inputs[0].copy(), inputs[1:]), strict=True):
            output[0] = part

    def infer_shape(self, *args: Sequence[Shape]) -> list[Shape]:
        """Pass on the templates' shapes."""
        return list(args[-1][1:])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect only the vector."""
        return [[k == 0] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Pack the cotangents."""
        parts = fill_disconnected(cotangents, inputs[1:])
        return [pack(parts), *(DisconnectedType()() for _ in parts)]

    L_op = pullback


def fill_disconnected(
    cotangents: Sequence[Variable], templates: Sequence[Variable]
) -> list[Variable]:
    """Put zeros, shaped like the templates, where there is no cotangent."""
    return [
        template.zeros_like() if isinstance(cotangent.type, DisconnectedType) else cotangent
        for cotangent, template in zip(cotangents, templates, strict=True)
    ]


def pack(parts: Sequence[Variable]) -> Variable:
    """Join tensors into one vector, leaving out those known to be empty."""
    kept = [x.ravel() for x in parts if 0 not in x.type.shape]
    return pt.concatenate(kept) if kept else pt.zeros((0,), dtype="float64")
