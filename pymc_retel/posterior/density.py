"""A model's log density as a NumPy function of one vector, with nothing compiled."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_fn
from pymc.logprob.utils import ParameterValueError
from pytensor.graph import Variable
from pytensor.graph.null_type import NullType
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from ..calibration.conditions import Conditions
from ..data.graphs import (
    data_of,
    interpret,
    is_marked_stable,
    like,
    name_entry,
    parameters_of,
    plain,
    replaced,
)
from ..data.sample import Sample
from ..likelihoods.pilot import Packing, conditions_of
from ..ops.marker import lowered
from ..tape.tape import Runner, function_of_vector, record
from .nodes import Node, find_nodes, records_of_observed, refreshed

Point = dict[str, np.ndarray]
Function = Callable[[np.ndarray], list[np.ndarray]]  # of x


class Density:
    """The posterior over x, the model's continuous variables as a sampler sees them.

    They are transformed to be unbounded, and laid end to end. Discrete variables stay at
    their initial values.
    """

    def __init__(self, model: pm.Model, initvals: Mapping | None = None) -> None:
        self.given = model
        self.model = refreshed(model)
        self.observed = records_of_observed(model)
        self.nodes = find_nodes(self.model)
        self.own_potentials = [x for x in self.model.potentials if is_marked_stable(x)]
        self.variables = model.continuous_value_vars
        pilots = {name: x for each in self.observed.values() for name, x in each.start.items()}
        overrides = {x: pilots[x.name] for x in model.free_RVs if x.name in pilots}
        overrides |= convert_str_to_rv_dict(model, initvals or {})
        self.initial = make_initial_point_fn(model=model, overrides=overrides)(0)
        self.packing = Packing([self.initial[x.name].shape for x in self.variables])
        self.shapes = dict(zip(self.variables, self.packing.shapes, strict=True))
        self.start = self.joined(self.initial)

    @cached_property
    def logp(self) -> Variable:
        """The symbolic log density, in terms of the model's value variables."""
        return self._logp_with(self.model.potentials)

    def __call__(self, x: np.ndarray) -> float:
        """Return the log density, or -inf where it is undefined."""
        return float(np.nan_to_num(self._logp(x)[0], nan=-np.inf, neginf=-np.inf))

    def rest(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density without our likelihoods, and its gradient."""
        value, gradient = self._rest(x)
        return value, gradient if np.isfinite(value) else np.full(len(x), np.nan)

    def point(self, x: np.ndarray) -> Point:
        """Name the transformed values."""
        parts = zip(self.variables, self.packing.split(x), strict=True)
        return self.initial | {v.name: part.astype(v.type.dtype) for v, part in parts}

    def natural(self, x: np.ndarray) -> Point:
        """Name the untransformed values, as `initvals` expects."""
        values = zip(self.model.free_RVs, self._natural(x), strict=True)
        return {rv.name: np.array(value) for rv, value in values}

    def vector(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return the x at which the free variables have these untransformed values."""
        return self.packing.join(self._transformed(*values))

    def joined(self, point: Point) -> np.ndarray:
        """Return the x that has these transformed values."""
        return self.packing.join([point[x.name] for x in self.variables])

    def start_at(self, initvals: Mapping) -> np.ndarray:
        """Return the x at which PyMC would start with these `initvals`."""
        return self.joined(make_initial_point_fn(model=self.model, overrides=initvals)(0))

    def conditions(self, node: Node) -> tuple[Conditions, np.ndarray] | None:
        """Return a node's moment conditions and the positions in x that they use, if it has any."""
        sample = node.arguments.sample()
        if not sample.is_known:
            return None
        instruments, output = sample.product or (None, sample.moments)
        return self.conditions_of(output, sample.frozen().emptied(), instruments)

    def conditions_of(
        self, output: Variable, sample: Sample, instruments: np.ndarray | None = None
    ) -> tuple[Conditions, np.ndarray] | None:
        """Do the same for any moments or residual, in the layout of this numeric sample."""
        (output,) = self._with_discrete_fixed(self.model.replace_rvs_by_values([output]))
        graph = set(ancestors([output]))
        used = [k for k, x in enumerate(self.variables) if x in graph]
        if not used:
            return None
        inputs = [self.variables[k] for k in used]
        packing = Packing([self.packing.shapes[k] for k in used])
        conditions = conditions_of(output, inputs, packing, sample, instruments, is_stable=True)
        return conditions, np.r_[*(self.packing.slices[k] for k in used)]

    def by_values(self, outputs: Sequence[Variable]) -> list[Variable]:
        return self.model.replace_rvs_by_values([plain(x) for x in outputs])

    def in_terms_of(
        self, x: Variable, outputs: Sequence[Variable], inputs: Sequence[Variable]
    ) -> list[Variable]:
        """Put a symbolic x, which is computed from `inputs`, in the value variables' place."""
        one_vector = self.packing.shapes == [self.start.shape]  # it compiles faster whole
        parts = [x] if one_vector else self.packing.split(x)
        values = {v: like(v, part) for v, part in zip(self.variables, parts, strict=True)}
        # Today's data become constants, which lets the compiler drop the checks on them.
        values |= {v: like(v, pt.constant(v.get_value())) for v in data_of(outputs)}
        return lowered(graph_replace(outputs, values, strict=False), inputs)

    def entries_of(self, rvs: Collection[Variable]) -> np.ndarray:
        """Flag the entries of x that belong to these random variables."""
        chosen = np.array([self.model.values_to_rvs[x] in rvs for x in self.variables], bool)
        return np.repeat(chosen, [part.stop - part.start for part in self.packing.slices])

    @cached_property
    def hyperparameters(self) -> np.ndarray:
        """Flag the entries of x that shape other variables' priors."""
        arguments = [x for rv in self.model.free_RVs for x in rv.owner.inputs]
        return self.entries_of({parent for x in arguments for parent in parameters_of(x)})

    @cached_property
    def transformed(self) -> np.ndarray:
        """Flag the entries of x that stand for a bounded variable."""
        transforms = self.model.rvs_to_transforms
        return self.entries_of({rv for rv in self.model.free_RVs if transforms[rv] is not None})

    def name_of(self, position: int) -> str:
        return name_entry(self.model, *self._locate(position))

    def describe(self, x: np.ndarray, position: int) -> str:
        rv, index = self._locate(position)
        return f"{self.name_of(position)} = {self.natural(x)[rv.name][index]:.3g}"

    def _locate(self, position: int) -> tuple[Variable, tuple[int, ...]]:
        k = next(k for k, part in enumerate(self.packing.slices) if position < part.stop)
        index = np.unravel_index(position - self.packing.slices[k].start, self.packing.shapes[k])
        return self.model.values_to_rvs[self.variables[k]], index

    def _logp_with(self, potentials: Sequence[Variable]) -> Variable:
        terms = self.model.replace_rvs_by_values(list(potentials))
        return sum((plain(x).sum() for x in terms), self._without_potentials)

    @cached_property
    def _without_potentials(self) -> Variable:
        return self.model.logp(vars=self.model.basic_RVs)

    @cached_property
    def _logp(self) -> Function:
        return self._interpret([self.logp], self.variables)

    @cached_property
    def _natural(self) -> Function:
        return self._interpret(self.by_values(self.model.free_RVs), self.variables)

    @cached_property
    def _transformed(self) -> Callable[..., list[np.ndarray]]:
        outputs = []
        for rv in map(self.model.values_to_rvs.get, self.variables):
            transform = self.model.rvs_to_transforms[rv]
            outputs.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
        return interpret(self.model.free_RVs, [plain(x) for x in outputs])

    @cached_property
    def _rest(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        ours = {node.potential for node in self.nodes}
        value = self._logp_with([x for x in self.model.potentials if x not in ours])
        tape = record(self.shapes, self._with_discrete_fixed([value]))
        if tape:
            return Runner(tape).value_and_gradient

        tensors = [plain(x).type() for x in self.variables]
        replacements = {x: like(x, y) for x, y in zip(self.variables, tensors, strict=True)}
        (value,) = lowered([graph_replace(value, replacements, strict=False)])
        gradients = pt.grad(value, tensors, disconnected_inputs="ignore", null_gradients="return")
        for k, gradient in enumerate(gradients):
            if isinstance(gradient.type, NullType):
                gradients[k] = pt.zeros_like(tensors[k])
        evaluate = self._interpret([value, *gradients], tensors)

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, *gradients = evaluate(x)
            return float(value), self.packing.join(gradients)

        return value_and_gradient

    def _with_discrete_fixed(self, outputs: Sequence[Variable]) -> list[Variable]:
        discrete = self.model.discrete_value_vars
        fixed = {x: like(x, pt.as_tensor(self.initial[x.name])) for x in discrete}
        return replaced(outputs, fixed)

    def _interpret(self, outputs: Sequence[Variable], inputs: Sequence[Variable]) -> Function:
        shapes = dict(zip(inputs, self.packing.shapes, strict=True))
        evaluate = function_of_vector(shapes, self._with_discrete_fixed(outputs))

        def of_vector(x: np.ndarray) -> list[np.ndarray]:
            try:
                return evaluate(x)
            except (ParameterValueError, np.linalg.LinAlgError):
                return [np.array(-np.inf)]

        return of_vector
