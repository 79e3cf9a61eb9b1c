"""The multiplier under a cumulant function that the user wrote in PyTensor."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import jacobian
from pytensor.graph import Constant, Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import truncated_graph_inputs
from pytensor.tensor import TensorVariable

from ..solver.cumulant import solve_with_cumulant
from ..solver.problem import Details, Form, Problem
from .base import FIELDS
from .formulas import Expansion, expand
from .multiplier import Multiplier


class CumulantGraph:
    """K, its gradient and its Hessian, as a graph of λ and of K's own parameters."""

    def __init__(self, inputs: list[Variable], outputs: list[TensorVariable]) -> None:
        self.inputs, self.outputs = inputs, outputs

    @classmethod
    def trace(
        cls, function: Callable[[TensorVariable], Any], p: int | None
    ) -> tuple["CumulantGraph", list[Variable]]:
        """Return the graph of `function`, and the outer variables that it uses."""
        lam = pt.tensor("multiplier", dtype="float64", shape=(p,))
        value = pt.as_tensor_variable(function(lam))
        if any(size != 1 for size in value.type.shape):
            raise ValueError(
                "The cumulant function must turn the vector λ into a scalar, but it returned "
                f"shape {value.type.shape}. For independent moments, sum their cumulants."
            )
        used = truncated_graph_inputs([value], [lam])
        parameters = [x for x in used if x is not lam and not isinstance(x, Constant)]
        stand_ins = [x.type() for x in parameters]
        value = graph_replace(value.sum(), dict(zip(parameters, stand_ins, strict=True)))
        gradient = pt.grad(value, lam)
        hessian = jacobian(gradient, lam, disconnected_inputs="ignore", vectorize=True)
        return cls([lam, *stand_ins], [value, gradient, hessian]), parameters

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        """The graph as a function of arrays."""
        return pytensor.function(self.inputs, self.outputs, on_unused_input="ignore")

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the graph without its compiled form."""
        return type(self), (self.inputs, self.outputs)


class CumulantMultiplier(Multiplier):
    """`Multiplier` with K in place of the normal part. K's parameters are the last inputs."""

    __props__ = ("form", "graph")

    def __init__(self, form: Form, graph: CumulantGraph) -> None:
        super().__init__(form)
        self.graph = graph

    def solve(self, *inputs: np.ndarray) -> tuple[np.ndarray, Details]:
        """Run the NumPy solver."""
        problem, parameters = Problem(*inputs[:FIELDS]), inputs[FIELDS:]
        return solve_with_cumulant(
            problem, self.form, lambda lam: self.graph.compiled(lam, *parameters)
        )

    def expand(self, lam: TensorVariable, shift: TensorVariable, *inputs: Variable) -> Expansion:
        """Write out the problem at λ."""

        def cumulant(lam: TensorVariable) -> Sequence[Any]:
            arguments = dict(zip(self.graph.inputs, [lam, *inputs[FIELDS:]], strict=True))
            return vectorize_graph(self.graph.outputs, arguments)

        return expand(Problem(*inputs[:FIELDS]), self.form, lam, shift, cumulant)
