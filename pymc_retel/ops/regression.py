"""A faster route to RETEL for regressions. It gives what `Regression.written_out` does."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, Variable
from pytensor.tensor import TensorVariable

from ..solver.numba import kernel, regression_kernel
from ..solver.numba.lowlevel.lanes import WIDTH
from ..solver.problem import Details, Form, Problem
from ..solver.status import Status
from .arrays import Array, Shape, static_shape
from .base import Storage, pull_back
from .formulas import charge
from .log_ratio import LogRatio


class Regression(Op):
    """Return the log ratio of the rows zᵢρᵢ, and its gradient by the residuals ρ.

    The other inputs are constants: the two arrays of `to_blocks`, τ and Σ.
    """

    __props__ = ("form", "charged")

    def __init__(self, form: Form, charged: bool) -> None:
        self.form, self.charged = form, charged

    def make_node(self, residual: Variable, *constants: Variable | np.ndarray) -> Apply:
        """Declare the outputs."""
        residual = pt.cast(residual, "float64")
        inputs = [residual, *map(pt.as_tensor_variable, constants)]
        return Apply(self, inputs, [pt.dscalar(), residual.type()])

    def infer_shape(self, *args: Sequence[Shape]) -> list[Shape]:
        """Give the outputs' shapes."""
        return [(), args[-1][0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect the residuals alone."""
        return [[k == 0] * 2 for k in range(len(node.inputs))]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        """Run the solver."""
        value, gradient, *_ = self._run(*inputs)
        outputs[0][0], outputs[1][0] = np.asarray(value), gradient

    def solve(self, *inputs: np.ndarray) -> tuple[np.ndarray, Details]:
        """Return what `ProblemOp.solve` does, without the charge. The solver's effort is NaN."""
        value, _, multiplier, probabilities = Regression(self.form, charged=False)._run(*inputs)
        if np.isnan(multiplier).any():
            return kernel.log_ratios_and_details(_problem(*inputs), self.form)
        one = np.ones((1, 1))
        return value * one, Details(
            multiplier=multiplier[None, None],
            active=np.ones((1, 1, len(multiplier))),
            probabilities=probabilities[None],
            auxiliary_probability=(1 - probabilities.sum()) * one,
            log_normalizer=np.nan * one,
            status=Status.CONVERGED * one,
            iterations=np.nan * one,
            residual=np.nan * one,
        )

    def _run(
        self,
        residual: np.ndarray,
        blocks: np.ndarray,
        squares: np.ndarray,
        tau: np.ndarray,
        cov: np.ndarray,
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        arrays = map(np.ascontiguousarray, (blocks, squares, residual))
        solve = regression_kernel.load_kernel().entry_point
        return solve(*arrays, float(tau), np.ascontiguousarray(cov), self.form, self.charged)

    def written_out(self, residual: Variable, *constants: Variable) -> list[TensorVariable]:
        """Build both outputs on the general solver, for JAX and for second derivatives."""
        problem = _problem(residual, *constants)
        value = LogRatio(self.form)(*problem)[0, 0]
        if self.charged:
            squares = ((problem.rows - problem.rows.mean(axis=1)) ** 2).sum()
            p = pt.as_tensor(problem.cov).type.shape[-1]
            value += charge(squares + problem.tau[0, 0] * pt.trace(problem.cov[0, 0]), p, p)
        return [value, pt.grad(value, residual)]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Use the gradient that came with the value."""
        residual, *constants = inputs
        of_value, of_gradient = (not isinstance(x.type, DisconnectedType) for x in cotangents)
        result = cotangents[0] * outputs[1] if of_value else 0.0
        if of_gradient:
            (second,) = pull_back(
                lambda x: self.written_out(x, *constants)[1:], [residual], cotangents[1:]
            )
            result = result + second
        return [result, *(DisconnectedType()() for _ in constants)]

    L_op = pullback


def _problem(residual: Array, blocks: Array, _: Array, tau: Array, cov: Array) -> Problem:
    p = static_shape(cov)[0]
    instruments = blocks.reshape((-1, p, WIDTH)).mT.reshape((-1, p))[: residual.shape[0]]
    rows = (instruments * residual[:, None])[None]
    return Problem(rows, tau=tau[None, None], scale=np.ones((1, 1)), cov=cov[None, None])
