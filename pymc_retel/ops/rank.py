"""The number of moments that are not redundant, by the solver's own rule."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Variable

from ..solver.numba import kernel
from ..solver.problem import Form, Problem
from .arrays import Array, Shape, namespace
from .base import ProblemOp, Storage


class Rank(ProblemOp):
    """Return the rank of each member of the batch, with shape (B, 1)."""

    def make_outputs(self, inputs: Sequence[Variable], shape: Shape) -> list[Variable]:
        """Declare the output."""
        return [pt.tensor(dtype="float64", shape=shape[:2])]

    def output_shapes(self, inputs: Sequence[Shape], shape: Shape) -> list[Shape]:
        """Give the output's shape."""
        return [shape[:2]]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        """Ask the kernel."""
        outputs[0][0] = kernel.ranks(Problem(*inputs))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect nothing: a count has no derivative."""
        return [[False] for _ in node.inputs]

    def pullback(self, inputs: Sequence[Variable], *_: object) -> list[Variable]:
        """Give no derivative."""
        return [DisconnectedType()() for _ in inputs]

    L_op = pullback


def rank(rows: Array, weights: Array | None = None) -> Array:
    """Count the independent columns of (B, N, p) rows, at least 1, with shape (B, 1)."""
    problem = Problem(rows) if weights is None else Problem(rows, weights)
    xp = namespace(*problem)
    return xp.maximum(kernel.ranks(problem) if xp is np else Rank(Form.TILTED)(*problem), 1.0)
