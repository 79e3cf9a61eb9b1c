"""Find the likelihoods in a model, and evaluate them at parameter values.

They are recognised in the graph, not registered, so that they survive cloning.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from ..ops.base import FIELDS, ProblemOp
from ..solver.problem import Problem

Point = list[np.ndarray]  # a value for each of the model's free variables, untransformed


class Node(NamedTuple):
    """A Potential, and the solve behind it."""

    potential: Variable
    apply: Apply

    @property
    def name(self) -> str:
        """The Potential's name."""
        return self.potential.name

    @property
    def problem(self) -> Problem:
        """The symbolic problem."""
        return Problem(*self.apply.inputs[:FIELDS])


def find_solves(outputs: Sequence[Variable]) -> list[Apply]:
    """List the solves in a graph."""
    owners = (x.owner for x in ancestors(outputs) if x.owner)
    return list(dict.fromkeys(apply for apply in owners if isinstance(apply.op, ProblemOp)))


def find_nodes(model: pm.Model) -> list[Node]:
    """List the Potentials that are made of one likelihood each."""
    found = [(potential, find_solves([potential])) for potential in model.potentials]
    nodes = [Node(potential, solves[0]) for potential, solves in found if len(solves) == 1]
    if not nodes:
        raise ValueError(
            'The model has no likelihood from pymc_retel. Add one, as in pr.RETEL("fit", moments), '
            "or pass the right `model`."
        )
    return nodes


class Evaluator:
    """One node as a function of the model's free variables."""

    def __init__(self, model: pm.Model, node: Node) -> None:
        self.model, self.node = model, node
        self._function = self._compile([node.potential, *node.apply.inputs])

    def __call__(self, point: Point) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the Potential's value and the solver's inputs."""
        with np.errstate(all="ignore"):
            value, *inputs = self._function(*point)
        return value, inputs

    def log_density(self, point: Point) -> float:
        """Return the whole model's log density."""
        with np.errstate(all="ignore"):
            return float(self._log_density(*point)[0])

    @cached_property
    def _log_density(self) -> Any:
        terms = [pm.logp(x, x, warn_rvs=False).sum() for x in self.model.basic_RVs]
        return self._compile([sum(terms) + sum(x.sum() for x in self.model.potentials)])

    def _compile(self, outputs: list[Variable]) -> Any:
        inputs = {x: x.type() for x in self.model.free_RVs}
        data = {x: self.model.rvs_to_values[x] for x in self.model.observed_RVs}
        outputs = graph_replace(outputs, inputs | data, strict=False)
        return compile_graph(list(inputs.values()), outputs, on_unused_input="ignore")
