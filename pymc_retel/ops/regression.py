"""A faster route to RETEL for regressions. It gives what `RegressionLogRatio.written_out` does."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable

from ..solver import kernel
from ..solver.problem import Details, Form, Problem, Status
from ..solver.regression import Constants, load_regression_kernel
from ..solver.simd import WIDTH
from .arrays import Array, Shape
from .base import BaseOp, Storage, Variables, pull_back
from .log_ratio import LogRatio
from .multiplier import charge


class RegressionLogRatio(BaseOp):
    """Return the log ratio of the moments zᵢρᵢ, and its gradient by the residuals ρ.

    The other inputs are the fields of `Constants`. With a design, `arrange` is what its sums do.
    """

    __props__ = ("form", "charged", "arrange")

    def __init__(
        self, form: Form, charged: bool, arrange: Callable[[Array], Array] | None = None
    ) -> None:
        self.form = form
        self.charged = charged
        self.arrange = arrange

    def make_node(self, residual: Variable, *constants: Variable | np.ndarray) -> Apply:
        residual = pt.cast(residual, "float64")
        inputs = [residual, *map(pt.as_tensor_variable, constants)]
        return Apply(self, inputs, [pt.dscalar(), residual.type()])

    def infer_shape(self, *args: Sequence[Shape]) -> list[Shape]:
        return [(), args[-1][0]]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        residual, *constants = map(np.ascontiguousarray, inputs)
        solve = load_regression_kernel().entry_point
        value, gradient, *_ = solve(residual, Constants(*constants), self.form, self.charged)
        outputs[0][0], outputs[1][0] = np.asarray(value), gradient

    def solve(
        self, residuals: np.ndarray, *constants: np.ndarray
    ) -> tuple[np.ndarray, Details, np.ndarray]:
        """Return what `ProblemOp.solve` does for (B, N) residuals, and then the Op's own values.

        Only those last include the charge. The solver's effort is NaN.
        """
        given = Constants(*map(np.ascontiguousarray, constants))
        solve = load_regression_kernel().entry_point
        values = np.empty((len(residuals), 1))
        multipliers = np.empty((len(residuals), 1, len(given.cov)))
        probabilities = np.empty((len(residuals), given.n[0]))
        status = np.full(values.shape, Status.CONVERGED)
        outputs = np.empty(len(residuals))
        for k, residual in enumerate(np.ascontiguousarray(residuals, float)):
            results = solve(residual, given, self.form, self.charged)
            outputs[k], _, multipliers[k], probabilities[k], values[k] = results
        for k in np.flatnonzero(np.isnan(multipliers[:, 0, 0])).tolist():
            _, found = kernel.log_ratios_and_details(self._problem(residuals[k], given), self.form)
            multipliers[k] = found.multiplier[0]
            probabilities[k] = found.probabilities[0]
            status[k] = found.status[0]
        unknown = np.full(values.shape, np.nan)
        details = Details(
            multiplier=multipliers,
            active=np.ones_like(multipliers),
            probabilities=probabilities,
            auxiliary_probability=1 - probabilities.sum(axis=1, keepdims=True),
            log_normalizer=unknown,
            status=status,
            iterations=unknown,
            residual=unknown,
        )
        return values, details, outputs

    def written_out(self, residual: Variable, *constants: Variable) -> list[TensorVariable]:
        """Build both outputs on the general solver, for JAX and for second derivatives."""
        given = Constants(*(x.data for x in constants))
        problem = self._problem(residual, given)
        value = LogRatio(self.form)(*problem)[0, 0]
        if self.charged:
            rows = problem.rows[0]
            weights = problem.weights[0]
            centered = rows - weights @ rows / weights.sum()
            spread = weights @ (centered**2).sum(axis=1) + given.tau[0] * np.trace(given.cov)
            value += charge(spread, len(given.cov), len(given.cov))
        return [value, pt.grad(value, residual)]

    def _problem(self, residual: Array, given: Constants) -> Problem:
        p = len(given.cov)
        if self.arrange:
            moments = residual[:, None] * given.instruments[:, :p]
            rows = self.arrange(moments[None]) + given.blocks
        else:
            instruments = given.blocks.reshape((-1, p, WIDTH)).mT.reshape((-1, p))[: given.n[0]]
            rows = (residual[:, None] * instruments)[None]
        return Problem(
            rows,
            weights=given.frequencies()[None],
            tau=given.tau[None],
            scale=np.ones((1, 1)),
            cov=given.cov[None, None],
        )

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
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
