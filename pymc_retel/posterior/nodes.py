"""Find the likelihoods in a model.

They are recognised in the graph by their markers, not registered, so they survive cloning.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import UnionType

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from ..data.graphs import interpret, replaced
from ..data.groups import NO_GROUPS, encode_groups
from ..likelihoods.record import Arguments, Record
from ..ops import CumulantMultiplier, LogRatio
from ..ops.arrays import Grouping
from ..ops.base import split
from ..ops.marker import Marker
from ..ops.regression import Regression


@dataclass(frozen=True, eq=False)
class Node:
    """One likelihood. Its name is its Potential's, numbered if that holds several."""

    name: str
    potential: Variable
    marker: Apply
    potential_name: str = ""

    @property
    def record(self) -> Record:
        """How it was built."""
        return self.marker.op.notes

    @property
    def arguments(self) -> Arguments:
        """Its arguments, with this model's own tensors."""
        _, _, moments, *symbolic = self.marker.inputs
        return self.record.arguments_with(moments, symbolic)

    @property
    def labels(self) -> pd.Index | None:
        """The groups' labels under today's data."""
        groups = self.arguments.groups
        return (
            encode_groups(groups, None)[2] if isinstance(groups, Variable) else self.record.labels
        )

    @cached_property
    def solve(self) -> Apply:
        """The node of the graph that finds λ."""
        return find_solves(self.marker.inputs[:1])[0]

    def layout(self, inputs: Sequence[np.ndarray]) -> tuple[Grouping, np.ndarray | None]:
        """Return the rows' groups and weights, given the values of the solve's inputs."""
        if isinstance(self.solve.op, Regression):
            return NO_GROUPS, None
        problem = split(inputs)[0]
        return Grouping(
            problem.codes, problem.groups
        ), problem.weights if problem.weights.size else None


def find_solves(outputs: Sequence[Variable]) -> list[Apply]:
    """List the solves in a graph."""
    return _applications(outputs, LogRatio | CumulantMultiplier | Regression)


def current_potentials(model: pm.Model) -> list[Variable]:
    """Return the model's Potentials, calibrated again where the data have changed."""
    rebuilt = {}
    for marker in _applications(model.potentials, Marker):
        if not interpret([], marker.inputs[1:2])()[0]:
            node = Node("", marker.outputs[0], marker)
            rebuilt[marker.outputs[0]] = node.record.build(node.arguments)
    return replaced(model.potentials, rebuilt)


def find_nodes(model: pm.Model, potentials: Sequence[Variable]) -> list[Node]:
    """List the likelihoods in the model's current Potentials."""
    nodes = []
    for original, potential in zip(model.potentials, potentials, strict=True):
        markers = _applications([potential], Marker)[::-1]
        for k, marker in enumerate(markers):
            nodes.append(
                Node(
                    original.name + (f"_{k}" if len(markers) > 1 else ""),
                    potential,
                    marker,
                    original.name,
                )
            )
    return nodes


def _applications(outputs: Sequence[Variable], kind: type | UnionType) -> list[Apply]:
    owners = (x.owner for x in ancestors(outputs) if x.owner)
    return list(dict.fromkeys(apply for apply in owners if isinstance(apply.op, kind)))
