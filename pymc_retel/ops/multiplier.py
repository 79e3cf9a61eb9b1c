"""The defining Op: it returns λ, and its derivative is the implicit-function rule."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import jacobian
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import truncated_graph_inputs
from pytensor.tensor import TensorVariable

from ..solver import reference
from ..solver.problem import Details, Form, Problem, Status, given
from .arrays import Array, Grouping, Shape, namespace, solve
from .base import INTERPRETER_LOCK, ProblemOp, Storage, Variables, given_in_graph, pull_back, split

# The likelihoods as symbolic functions of λ, for PyTensor to differentiate.


class Expansion(NamedTuple):
    """The log ratio at λ, and the derivatives by λ of what λ minimises."""

    log_ratio: TensorVariable
    gradient: TensorVariable
    hessian: TensorVariable


def expand(
    problem: Problem, form: Form, lam: Variable, shift: Variable, cumulant: Variables = ()
) -> Expansion:
    """Write out a problem at λ. `shift` is about log c, and only prevents overflow.

    `cumulant` is K(λ), its gradient and its Hessian, by batch and group, if K is not the normal's.
    """
    grouping = Grouping(problem.codes, problem.groups)
    rows, given = problem.rows, given_in_graph(problem)
    weights = problem.weights if given.weights else pt.ones_like(rows[:1, :, 0])
    atoms, masses = problem.atoms, problem.masses
    if given.normal:
        value, mean, bend = cumulant or _normal(problem, grouping, weights, lam)
        atoms, masses, on_atoms = mean[:, :, None], problem.tau[..., None], value[..., None]
    elif given.atoms:
        on_atoms = (atoms * lam[:, :, None]).sum(axis=-1)
    else:
        atoms, masses = 0.0 * lam[:, :, None], pt.zeros((1, 1, 1), dtype="float64")
        on_atoms = 0.0 * shift[..., None]
    on_rows = (rows * grouping.spread(lam)).sum(axis=-1)

    def total(of_rows: TensorVariable, of_atoms: TensorVariable) -> TensorVariable:
        return grouping.sum(of_rows) + of_atoms.sum(axis=2)

    def mean_of(a: TensorVariable, b: TensorVariable) -> TensorVariable:
        return total(a[..., None] * rows, b[..., None] * atoms)

    def square_of(a: TensorVariable, b: TensorVariable) -> TensorVariable:
        outer = b[..., None, None] * atoms[..., :, None] * atoms[..., None, :]
        return grouping.sum_products(a[..., None] * rows, rows) + outer.sum(axis=2)

    if form == Form.EMPIRICAL:
        on_rows, on_atoms = _where_held(weights, on_rows), _where_held(masses, on_atoms)
        a, b = weights / (1 + on_rows), masses / (1 + on_atoms)
        return Expansion(
            -total(weights * pt.log1p(on_rows), masses * pt.log1p(on_atoms)),
            -mean_of(a, b),
            square_of(a / (1 + on_rows), b / (1 + on_atoms)),
        )

    on_rows, on_atoms = on_rows - grouping.spread(shift), on_atoms - shift[..., None]
    a = weights * pt.exp(_where_held(weights, on_rows))
    b = masses * pt.exp(_where_held(masses, on_atoms))
    c, count, added = _nonzero(total(a, b)), grouping.sum(weights), masses.sum(axis=2)
    log_c = pt.log(c / _nonzero(count + added))
    log_ratio = grouping.sum(weights * on_rows) - count * log_c
    if form == Form.TILTED:
        log_ratio += (masses * on_atoms).sum(axis=2) - added * log_c
    elif form == Form.FULL:
        log_tilt = on_atoms[..., 0] if given.normal else pt.log(b.sum(axis=2) / added)
        log_ratio += log_tilt - log_c
    a, b = a / grouping.spread(c), b / c[..., None]
    gradient = mean_of(a, b)
    hessian = square_of(a, b) - gradient[..., :, None] * gradient[..., None, :]
    if given.normal:
        hessian += b[..., None] * bend
    return Expansion(log_ratio, gradient, hessian)


def charge(spread: Array, at_pilot: Array, p: int) -> Array:
    """Return -(p / 2) log(spread / at_pilot): what a calibrated RETEL charges for wide moments."""
    return -p / 2 * namespace(spread).log(spread / at_pilot)


def _normal(problem: Problem, grouping: Grouping, weights: Variable, lam: Variable) -> Variables:
    count = grouping.sum(weights)
    mean = grouping.sum(weights[..., None] * problem.rows) / _nonzero(count)[..., None]
    mu, cov = problem.mu if given_in_graph(problem).mu else mean, problem.cov
    if not given_in_graph(problem).cov:
        centered = problem.rows - grouping.spread(mean)
        df = (count - (count > 0)).sum(axis=1)[:, None, None]
        cov = ((weights[..., None] * centered).mT @ centered / df)[:, None]
    sigma = problem.scale[..., None, None] * (cov + cov.mT) / 2
    pull = (sigma * lam[..., None, :]).sum(axis=-1)
    return [(lam * (mu + pull / 2)).sum(axis=-1), mu + pull, sigma]


def _where_held(mass: TensorVariable, exponent: TensorVariable) -> TensorVariable:
    """Keep a dropped row from overflowing, or from leaving EL's domain."""
    return pt.switch(mass > 0, exponent, 0.0)


def _nonzero(x: TensorVariable) -> TensorVariable:
    return pt.switch(x > 0, x, 1.0)


class Multiplier(ProblemOp):
    """Return λ, which of its entries are active, log c, and which groups are solved.

    Only λ has a derivative. Entries that are redundant or unsolved are zero.
    """

    def make_outputs(self, inputs: Variables, shape: Shape) -> list[Variable]:
        dtypes = ("float64", "bool", "float64", "bool")
        shapes = self.output_shapes(inputs, shape)
        return [pt.tensor(dtype=d, shape=s) for d, s in zip(dtypes, shapes, strict=True)]

    def output_shapes(self, inputs: Sequence[Shape], shape: Shape) -> list[Shape]:
        return [shape, shape, shape[:2], shape[:2]]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        values, details = self.solve(*inputs)
        outputs[0][0] = np.where(details.active, details.multiplier, 0.0)
        outputs[1][0] = details.active > 0
        outputs[2][0] = details.log_normalizer
        outputs[3][0] = values > -np.inf

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[row[0], False, False, False] for row in super().connection_pattern(node)]

    def expand(self, lam: TensorVariable, shift: TensorVariable, *inputs: Variable) -> Expansion:
        """Write out the problem at λ."""
        return expand(split(inputs)[0], self.form, lam, shift)

    def log_ratio(self, *inputs: Variable) -> TensorVariable:
        """Build the log ratio on λ, so that it has derivatives of every order."""
        node = self.make_node(*inputs)
        lam, _, shift, solved = node.outputs
        return pt.switch(solved, self.expand(lam, shift, *node.inputs).log_ratio, -np.inf)

    def gradients(self, inputs: Variables, cotangent: Variable) -> list[Variable]:
        """Differentiate the log ratio by every input."""
        return pull_back(lambda *x: [self.log_ratio(*x)], inputs, [cotangent])

    def scaled_hessian(self, inputs: Variables, outputs: Variables) -> tuple[Variable, Variable]:
        """Return H and its scales. With a unit diagonal, units cannot make it look singular."""
        lam, active, shift, _ = outputs
        identity = pt.eye(lam.shape[-1], dtype="float64")
        both = active[..., :, None] & active[..., None, :]
        hessian = pt.switch(both, self.expand(lam, shift, *inputs).hessian, identity)
        spread = pt.sqrt((hessian * identity).sum(axis=-1))
        return hessian / spread[..., :, None] / spread[..., None, :], spread

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Differentiate F(λ, inputs) = 0: dλ = -H⁻¹ ∂F."""
        lam, active, shift, _ = outputs
        hessian, spread = self.scaled_hessian(inputs, outputs)
        adjoint = solve(hessian, pt.switch(active, -cotangents[0], 0.0) / spread)
        adjoint = pt.specify_shape(adjoint / spread, lam.type.shape)
        arguments = [lam, shift, *inputs]
        return pull_back(lambda *x: [self.expand(*x).gradient], arguments, [adjoint])[2:]


# The multiplier under a cumulant function that the user wrote in PyTensor.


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
        problem, parameters = split(inputs)
        return _solve_each(problem, self.form, lambda lam: self.graph(lam, *parameters))

    def expand(self, lam: TensorVariable, shift: TensorVariable, *inputs: Variable) -> Expansion:
        problem, parameters = split(inputs)
        arguments = dict(zip(self.graph.inputs, [lam, *parameters], strict=True))
        cumulant = vectorize_graph(self.graph.outputs, arguments)
        return expand(problem, self.form, lam, shift, cumulant)


def _solve_each(
    problem: Problem, form: Form, cumulant: reference.Cumulant
) -> tuple[np.ndarray, Details]:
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
