"""A model's log density as a NumPy function of one vector, with nothing compiled."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.utils import ParameterValueError
from pytensor.graph import Variable
from pytensor.graph.null_type import NullType
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from ..calibration.conditions import Conditions
from ..data.graphs import interpret, parameters_of
from ..data.sample import Sample
from ..likelihoods.symbolic import Packing, conditions_of
from ..ops.lowering import lowered
from .nodes import Node, current_potentials, find_nodes

Point = dict[str, np.ndarray]


class Density:
    """The posterior over x, the model's continuous variables as a sampler sees them.

    They are transformed to be unbounded, and laid end to end. Discrete variables stay at
    their initial values.
    """

    def __init__(self, model: pm.Model, initvals: Mapping | None = None) -> None:
        self.model, self.potentials = model, current_potentials(model)
        self.nodes = find_nodes(model, self.potentials)
        self.variables = model.continuous_value_vars
        self.initial: Point = make_initial_point_fn(
            model=model, overrides=initvals, jitter_rvs=set()
        )(0)
        self.packing = Packing([self.initial[x.name].shape for x in self.variables])
        self.start = self.packing.join([self.initial[x.name] for x in self.variables])

    @cached_property
    def logp(self) -> Variable:
        """The symbolic log density, in terms of the model's value variables."""
        terms = self.model.replace_rvs_by_values(self.potentials)
        return sum((plain(x).sum() for x in terms), self.model.logp(vars=self.model.basic_RVs))

    def __call__(self, x: np.ndarray) -> float:
        """Return the log density, or -inf where it is undefined."""
        return float(np.nan_to_num(self._logp(x)[0], nan=-np.inf, neginf=-np.inf))

    def rest(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density without our likelihoods, and its gradient."""
        value, *gradients = self._rest(x)
        return float(value), self.packing.join(gradients) if gradients else np.full(len(x), np.nan)

    def point(self, x: np.ndarray) -> Point:
        """Name the transformed values."""
        parts = zip(self.variables, self.packing.split(x), strict=True)
        return self.initial | {v.name: part.astype(v.type.dtype) for v, part in parts}

    def natural(self, x: np.ndarray) -> Point:
        """Name the untransformed values, as `initvals` expects."""
        values = self.function(self.model.free_RVs)(x)
        return {
            rv.name: np.array(value) for rv, value in zip(self.model.free_RVs, values, strict=True)
        }

    @cached_property
    def vector(self) -> Callable[[Sequence[np.ndarray]], np.ndarray]:
        """The function that maps a value for each free variable to x."""
        outputs = []
        for rv in map(self.model.values_to_rvs.get, self.variables):
            transform = self.model.rvs_to_transforms[rv]
            outputs.append(
                plain(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
            )
        evaluate = interpret(self.model.free_RVs, outputs)
        return lambda values: self.packing.join(evaluate(*values))

    def function(self, outputs: Sequence[Variable]) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Interpret graphs of the model's random variables as a function of x."""
        return self._interpret(self.model.replace_rvs_by_values([plain(x) for x in outputs]))

    def conditions(self, node: Node) -> tuple[Conditions, np.ndarray] | None:
        """Return a node's moment conditions and the positions in x that they use, if it has any."""
        arguments = node.arguments
        sample = Sample(*arguments[:4])
        if not sample.is_known:
            return None
        instruments, output = sample.product or (None, sample.moments)
        output = self._with_discrete_fixed(self.model.replace_rvs_by_values([output]))[0]
        graph = set(ancestors([output]))
        used = [k for k, x in enumerate(self.variables) if x in graph]
        if not used:
            return None
        packing, inputs = (
            Packing([self.packing.shapes[k] for k in used]),
            [self.variables[k] for k in used],
        )
        now = sample.frozen().emptied()
        return conditions_of(output, inputs, packing, now, instruments), np.r_[
            *(self.packing.slices[k] for k in used)
        ]

    @cached_property
    def hyperparameters(self) -> np.ndarray:
        """Flag the entries of x that shape other variables' priors, and enter no moments."""
        parents = {
            x for rv in self.model.free_RVs for y in rv.owner.inputs for x in parameters_of(y)
        }
        parents -= {x for node in self.nodes for x in parameters_of(node.arguments.moments)}
        flags = [
            np.full(shape, self.model.values_to_rvs[x] in parents)
            for x, shape in zip(self.variables, self.packing.shapes, strict=True)
        ]
        return self.packing.join(flags) > 0

    def name_of(self, position: int) -> str:
        """Name an entry of x as ArviZ would."""
        k = next(k for k, part in enumerate(self.packing.slices) if position < part.stop)
        name, shape = self.model.values_to_rvs[self.variables[k]].name, self.packing.shapes[k]
        index = np.unravel_index(position - self.packing.slices[k].start, shape)
        coords = [
            self.model.coords.get(dim)
            for dim in self.model.named_vars_to_dims.get(name, [None] * len(shape))
        ]
        labels = [str(known[i] if known else i) for i, known in zip(index, coords, strict=False)]
        return f"{name}[{', '.join(labels)}]" if shape else name

    @cached_property
    def _logp(self) -> Callable[[np.ndarray], list[np.ndarray]]:
        return self._interpret([self.logp])

    @cached_property
    def _rest(self) -> Callable[[np.ndarray], list[np.ndarray]]:
        ours = {node.potential for node in self.nodes}
        others = self.model.replace_rvs_by_values([x for x in self.potentials if x not in ours])
        value = sum((plain(x).sum() for x in others), self.model.logp(vars=self.model.basic_RVs))
        tensors = [plain(x).type() for x in self.variables]
        value = graph_replace(
            value,
            {x: like(x, y) for x, y in zip(self.variables, tensors, strict=True)},
            strict=False,
        )
        (value,) = lowered([value])
        gradients = pt.grad(value, tensors, disconnected_inputs="ignore", null_gradients="return")
        gradients = [
            pt.zeros_like(x) if isinstance(g.type, NullType) else g
            for g, x in zip(gradients, tensors, strict=True)
        ]
        return self._interpret([value, *gradients], tensors)

    def _with_discrete_fixed(self, outputs: Sequence[Variable]) -> list[Variable]:
        fixed = {
            x: like(x, pt.as_tensor(self.initial[x.name])) for x in self.model.discrete_value_vars
        }
        return graph_replace(list(outputs), fixed, strict=False)

    def _interpret(
        self, outputs: Sequence[Variable], inputs: Sequence[Variable] | None = None
    ) -> Callable[[np.ndarray], list[np.ndarray]]:
        evaluate = interpret(inputs or self.variables, self._with_discrete_fixed(outputs))

        def of_vector(x: np.ndarray) -> list[np.ndarray]:
            try:
                return evaluate(*self.packing.split(x))
            except (ParameterValueError, np.linalg.LinAlgError):
                return [np.array(-np.inf)]

        return of_vector


def plain(x: Variable) -> Variable:
    """Strip the names from a variable's dimensions."""
    return x.values if hasattr(x.type, "dims") else x


def like(original: Variable, tensor: Variable) -> Variable:
    """Give a tensor the dtype and any named dimensions of the variable that it replaces."""
    tensor = pt.specify_shape(tensor.astype(original.type.dtype), original.type.shape)
    if not hasattr(original.type, "dims"):
        return tensor
    from pytensor.xtensor import as_xtensor  # loaded already, if the model uses it

    return as_xtensor(tensor, dims=original.type.dims)
