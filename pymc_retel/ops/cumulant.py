"""The multiplier under a cumulant function that the user wrote in PyTensor."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import jacobian
from pytensor.graph import Constant, Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import truncated_graph_inputs
from pytensor.tensor import TensorVariable

from ..solver import reference
from ..solver.problem import Details, Form, Problem, given
from ..solver.status import Status
from .base import INTERPRETER_LOCK, split
from .formulas import Expansion, expand
from .multiplier import Multiplier


class CumulantGraph:
    """K, its gradient and its Hessian, as a graph of λ and of K's own parameters."""

    def __init__(self, inputs: list[Variable], outputs: list[TensorVariable]) -> None:
        self.inputs, self.outputs = inputs, outputs

    @classmethod
    def trace(
        cls, function: Callable[[TensorVariable], Variable], p: int | None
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

    def __call__(self, *arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Evaluate the graph at λ and K's parameters."""
        with INTERPRETER_LOCK:
            value, gradient, hessian = map(np.array, self._compiled(*arguments))
        return value, gradient, hessian

    @cached_property
    def _compiled(self) -> Callable[..., list[np.ndarray]]:
        return pytensor.function(self.inputs, self.outputs, on_unused_input="ignore")

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the graph without its compiled form."""
        return type(self), (self.inputs, self.outputs)


class CumulantMultiplier(Multiplier):
    """`Multiplier` with K in place of the normal part. K's parameters are the last inputs."""

    __props__ = ("form", "graph")

    def __init__(self, form: Form, graph: CumulantGraph) -> None:
        super().__init__(form)
        self.graph = graph

    def solve(self, *inputs: np.ndarray) -> tuple[np.ndarray, Details]:
        """Run the reference solver."""
        problem, parameters = split(inputs)
        return _solve_each(problem, self.form, lambda lam: self.graph(lam, *parameters))

    def expand(self, lam: TensorVariable, shift: TensorVariable, *inputs: Variable) -> Expansion:
        """Write out the problem at λ."""
        problem, parameters = split(inputs)

        def cumulant(lam: TensorVariable) -> Sequence[Variable]:
            arguments = dict(zip(self.graph.inputs, [lam, *parameters], strict=True))
            return vectorize_graph(self.graph.outputs, arguments)

        return expand(problem, self.form, lam, shift, cumulant)


def _solve_each(
    problem: Problem, form: Form, cumulant: reference.Cumulant
) -> tuple[np.ndarray, Details]:
    """Solve every group of every member of the batch in turn."""
    batch, n, p = problem.rows.shape
    shape = (batch, len(problem.groups))
    codes = problem.codes if given(problem).codes else np.zeros(n, int)
    weights = np.broadcast_to(problem.weights if given(problem).weights else 1.0, (batch, n))
    tau = np.broadcast_to(problem.tau, shape)
    values = np.full(shape, -np.inf)
    out = Details(
        multiplier=np.full((*shape, p), np.nan),
        active=np.zeros((*shape, p)),
        probabilities=np.where(weights == 0, 0.0, np.nan),
        auxiliary_probability=np.full(shape, np.nan),
        log_normalizer=np.zeros(shape),
        status=np.full(shape, float(Status.INVALID_INPUT)),
        iterations=np.zeros(shape),
        residual=np.full(shape, np.nan),
    )
    for b, g in np.ndindex(shape):
        members = (codes == g) & (weights[b] != 0)
        rows, held = problem.rows[b, members], weights[b, members]
        mass = np.append(held, tau[b, g])
        if not len(rows) and shape[1] > 1:
            values[b, g] = out.multiplier[b, g] = out.auxiliary_probability[b, g] = 0.0
            out.status[b, g], out.residual[b, g] = Status.CONVERGED, 0.0
        elif len(rows) and np.isfinite(rows).all() and np.isfinite(mass).all() and mass.min() > 0:
            found, *report = reference.solve(rows, held, form, float(tau[b, g]), cumulant)
            out.status[b, g], out.iterations[b, g], out.residual[b, g] = report
            if out.status[b, g] == Status.CONVERGED:
                values[b, g] = reference.log_ratio(found, held, form)
                out.multiplier[b, g], out.active[b, g] = found.multiplier, True
                out.probabilities[b, members] = found.probabilities[:-1]
                out.auxiliary_probability[b, g] = found.probabilities[-1]
                out.log_normalizer[b, g] = found.objective
    return values, out
