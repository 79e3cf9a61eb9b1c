"""The defining Op: it returns λ, and its derivative is the implicit-function rule."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable

from .arrays import Shape, solve
from .base import ProblemOp, Storage, pull_back, split
from .formulas import Expansion, expand


class Multiplier(ProblemOp):
    """Return λ, which of its entries are active, log c, and which groups are solved.

    Only λ has a derivative. Entries that are redundant or unsolved are zero.
    """

    def make_outputs(self, inputs: Sequence[Variable], shape: Shape) -> list[Variable]:
        """Declare the outputs."""
        dtypes = ("float64", "bool", "float64", "bool")
        shapes = self.output_shapes(inputs, shape)
        return [pt.tensor(dtype=d, shape=s) for d, s in zip(dtypes, shapes, strict=True)]

    def output_shapes(self, inputs: Sequence[Shape], shape: Shape) -> list[Shape]:
        """Give the outputs' shapes."""
        return [shape, shape, shape[:2], shape[:2]]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        """Run the solver."""
        values, details = self.solve(*inputs)
        outputs[0][0] = np.where(details.active, details.multiplier, 0.0)
        outputs[1][0] = details.active > 0
        outputs[2][0] = details.log_normalizer
        outputs[3][0] = values > -np.inf

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect the inputs to λ alone."""
        return [[row[0], False, False, False] for row in super().connection_pattern(node)]

    def expand(self, lam: TensorVariable, shift: TensorVariable, *inputs: Variable) -> Expansion:
        """Write out the problem at λ."""
        return expand(split(inputs)[0], self.form, lam, shift)

    def log_ratio(self, *inputs: Variable) -> TensorVariable:
        """Build the log ratio on λ, so that it has derivatives of every order."""
        node = self.make_node(*inputs)
        lam, _, shift, solved = node.outputs
        return pt.switch(solved, self.expand(lam, shift, *node.inputs).log_ratio, -np.inf)

    def gradients(self, inputs: Sequence[Variable], cotangent: Variable) -> list[Variable]:
        """Differentiate the log ratio by every input."""
        return pull_back(lambda *x: [self.log_ratio(*x)], inputs, [cotangent])

    def scaled_hessian(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable]
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return H and its scales. With a unit diagonal, units cannot make it look singular."""
        lam, active, shift, _ = outputs
        identity = pt.eye(lam.shape[-1], dtype="float64")
        both = active[..., :, None] & active[..., None, :]
        hessian = pt.switch(both, self.expand(lam, shift, *inputs).hessian, identity)
        spread = pt.sqrt((hessian * identity).sum(axis=-1))
        return hessian / spread[..., :, None] / spread[..., None, :], spread

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Differentiate F(λ, inputs) = 0: dλ = -H⁻¹ ∂F."""
        lam, active, shift, _ = outputs
        hessian, spread = self.scaled_hessian(inputs, outputs)
        adjoint = solve(hessian, pt.switch(active, -cotangents[0], 0.0) / spread)
        adjoint = pt.specify_shape(adjoint / spread, lam.type.shape)
        arguments = [lam, shift, *inputs]
        return pull_back(lambda *x: [self.expand(*x).gradient], arguments, [adjoint])[2:]

    L_op = pullback
