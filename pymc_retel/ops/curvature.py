"""Second derivatives as one node.

Written out they are a thousand nodes for each of the model's variables, which Numba and
a C compiler need many minutes for. They are wanted at a few points only, so the node
interprets that graph instead, in milliseconds.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.graph import Apply, Variable
from scipy.linalg import LinAlgWarning

from ..solver.problem import Form, Problem
from ..solver.solution import ConvergenceWarning
from .base import FIELDS, INTEGER_FIELDS, ProblemOp, pull_back
from .multiplier import Multiplier
from .unpack import pack

# The positions of the float inputs of `LogRatioAndGradients`, with its cotangent.
FLOATS = [k for k in range(FIELDS + 1) if k not in INTEGER_FIELDS]

_LEAST_EIGENVALUE = 1e-10  # of Newton's Hessian with a unit diagonal


class Curvature(ProblemOp):
    """The pullback of `LogRatioAndGradients`: its inputs, then its outputs' cotangents."""

    def make_outputs(self, inputs: Sequence[Any], shape: tuple[Any, ...]) -> list[Variable]:
        """Declare a derivative for each float input."""
        return [inputs[k].type() for k in FLOATS]

    def output_shapes(self, inputs: Sequence[Any], shape: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        """Give the outputs' shapes."""
        return [inputs[k] for k in FLOATS]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Interpret the graph, and give NaN where rounding would swamp its result."""
        function = _interpreter(self.form, *(x.type for x in node.inputs))
        with (
            np.errstate(all="ignore"),
            warnings.catch_warnings(action="ignore", category=LinAlgWarning),
        ):
            hessian, *results = function(*inputs)
        sound = (np.linalg.eigvalsh(np.nan_to_num(hessian)) > _LEAST_EIGENVALUE).all()
        if not sound:
            warnings.warn(
                "Second derivatives are NaN here, because the tilted moments are nearly collinear. "
                "Evaluate them nearer the estimate, or centre and scale the covariates.",
                ConvergenceWarning,
                stacklevel=1,
            )
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.array(result) if sound else np.full(result.shape, np.nan)

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Variable]:
        """Write out the third derivatives."""
        return pull_back(partial(_second_derivatives, self.form), inputs, cotangents)

    L_op = pullback


def _second_derivatives(form: Form, *inputs: Variable) -> list[Variable]:
    def value_and_gradients(*inputs: Any) -> list[Any]:
        op, fields = Multiplier(form), inputs[:FIELDS]
        by_rows, *others = Problem(*op.gradients(fields, inputs[FIELDS])).differentiable()
        return [op.log_ratio(*fields), by_rows, pack(others)]

    results = pull_back(value_and_gradients, inputs[: FIELDS + 1], inputs[FIELDS + 1 :])
    return [pt.cast(results[k], "float64") for k in FLOATS]


@cache
def _interpreter(form: Form, *types: Any) -> Callable[..., Any]:
    inputs, mode = [kind() for kind in types], Mode(linker="py", optimizer="merge")
    solve = Multiplier(form).make_node(*inputs[:FIELDS])
    outputs = [
        solve.op.scaled_hessian(solve.inputs, solve.outputs)[0],
        *_second_derivatives(form, *inputs),
    ]
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
