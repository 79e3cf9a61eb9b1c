"""Second derivatives as one node.

Written out they are a thousand nodes for each of the model's variables, which Numba and
a C compiler need many minutes for. They are wanted at a few points only, so the node
interprets that graph instead, in milliseconds.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.graph import Apply, Variable
from scipy.linalg import LinAlgWarning

from ..solver.problem import INTEGER_FIELDS, Form, Problem
from ..solver.solution import ConvergenceWarning
from .arrays import Shape
from .base import FIELDS, INTERPRETER_LOCK, ProblemOp, Storage, pull_back, split
from .multiplier import Multiplier
from .unpack import pack

# The positions of the float inputs of `LogRatioAndGradients`, with its cotangent.
FLOATS = [k for k, name in enumerate([*Problem._fields, "cotangent"]) if name not in INTEGER_FIELDS]

_LEAST_EIGENVALUE = 1e-10  # of Newton's Hessian with a unit diagonal


class Curvature(ProblemOp):
    """The pullback of `LogRatioAndGradients`: its inputs, then its outputs' cotangents."""

    def make_outputs(self, inputs: Sequence[Variable], shape: Shape) -> list[Variable]:
        """Declare a derivative for each float input."""
        return [inputs[k].type() for k in FLOATS]

    def output_shapes(self, inputs: Sequence[Shape], shape: Shape) -> list[Shape]:
        """Give the outputs' shapes."""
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

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Write out the third derivatives."""
        return pull_back(partial(_second_derivatives, self.form), inputs, cotangents)

    L_op = pullback


def _second_derivatives(form: Form, *inputs: Variable) -> list[Variable]:
    def value_and_gradients(*inputs: Variable) -> list[Variable]:
        op, (fields, (cotangent,)) = Multiplier(form), split(inputs)
        by_rows, *others = Problem(*op.gradients(fields, cotangent)).differentiable()
        return [op.log_ratio(*fields), by_rows, pack(others)]

    results = pull_back(value_and_gradients, inputs[: FIELDS + 1], inputs[FIELDS + 1 :])
    return [pt.cast(results[k], "float64") for k in FLOATS]


@cache
def _interpreter(form: Form, *types: pt.TensorType) -> Callable[..., list[np.ndarray]]:
    inputs, mode = [kind() for kind in types], Mode(linker="py", optimizer="merge")
    solve = Multiplier(form).make_node(*split(inputs)[0])
    outputs = [
        solve.op.scaled_hessian(solve.inputs, solve.outputs)[0],
        *_second_derivatives(form, *inputs),
    ]
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
