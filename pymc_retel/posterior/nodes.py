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
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from ..calibration.learnt import LearntCalibration
from ..data.groups import NO_GROUPS, encode_groups
from ..likelihoods.record import Arguments, Record
from ..ops import CumulantMultiplier, LogRatio
from ..ops.arrays import Grouping
from ..ops.base import split
from ..ops.marker import Marker, MarkerInputs
from ..ops.regression import RegressionLogRatio
from ..solver.numba.regression.layout import Constants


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
    def inputs(self) -> MarkerInputs:
        """What its marker keeps, in this model's own variables."""
        return MarkerInputs.of(self.marker)

    @property
    def tensors(self) -> dict[str, Variable]:
        """The user's own symbolic arguments, by name."""
        return dict(zip(self.record.tensors, self.inputs.tensors, strict=True))

    @property
    def arguments(self) -> Arguments:
        """Its arguments, with the moments and the design as the solver gets them."""
        return self.record.arguments.updated(self.tensors | {"moments": self.inputs.moments})

    @property
    def distance(self) -> Variable:
        """Its conditions in standard errors, as if they were linear around its pilot."""
        root = self.record.pilot
        assert root is not None
        return pt.dot(root.local.to_standard_errors(), self.inputs.params - root.params)

    @property
    def labels(self) -> pd.Index | None:
        """The groups' labels under today's data."""
        if isinstance(self.arguments.groups, Variable):
            return encode_groups(self.arguments.groups, None)[2]
        return self.record.labels

    @property
    def learnt(self) -> LearntCalibration | None:
        """Its learnt auxiliary, if it has one. That needs no solve in the graph."""
        calibration = self.record.calibration
        return calibration if isinstance(calibration, LearntCalibration) else None

    @property
    def residual(self) -> Variable | None:
        """A regression's residuals, if the solver takes those in place of the moments."""
        if self.learnt or not isinstance(self._solve.op, RegressionLogRatio):
            return None
        return self._solve.inputs[0]

    @property
    def solver_inputs(self) -> list[Variable]:
        """The variables whose values `solve` and `layout` take. The first holds the rows."""
        return [self.arguments.moments] if self.learnt else self._solve.inputs

    @property
    def solver_outputs(self) -> list[Variable]:
        """The variables whose values `solve` finds too, so that the graph need not solve again."""
        return [] if self.residual is None else self._solve.outputs[:1]

    def solve(self, firsts: Sequence[np.ndarray], others: Sequence[np.ndarray]) -> tuple:
        """Solve for several values of the first input, as one batch.

        Return the log ratios, the `Details`, and the values of `solver_outputs`.
        """
        if self.learnt:
            return self.learnt.solve(np.stack(firsts))
        join = np.stack if self.residual is not None else np.concatenate
        return self._solve.op.solve(join(firsts), *others)

    def layout(self, inputs: Sequence[np.ndarray]) -> tuple[Grouping, np.ndarray | None]:
        """Return the rows' groups and any frequencies."""
        if self.learnt:
            return self.learnt.grouping, self.learnt.frequencies[None]
        if self.residual is not None:
            return NO_GROUPS, Constants(*inputs[1:]).frequencies()[None]
        problem, _ = split(inputs)
        weights = problem.weights if problem.weights.size else None
        return Grouping(problem.codes, problem.groups), weights

    @cached_property
    def _solve(self) -> Apply:
        return find_solves([self.inputs.value])[0]


def find_nodes(model: pm.Model) -> list[Node]:
    """List the likelihoods in the model's Potentials."""
    nodes = []
    for potential in model.potentials:
        markers = applications([potential], Marker)[::-1]
        for k, marker in enumerate(markers):
            name = f"{potential.name}_{k}" if len(markers) > 1 else potential.name
            nodes.append(Node(name, potential, marker, potential.name))
    return nodes


def find_solves(outputs: Sequence[Variable]) -> list[Apply]:
    """List the solves in a graph."""
    return applications(outputs, LogRatio | CumulantMultiplier | RegressionLogRatio)


def applications(outputs: Sequence[Variable], kind: type | UnionType) -> list[Apply]:
    """List the uses of one kind of Op in a graph."""
    owners = (x.owner for x in ancestors(outputs) if x.owner)
    return list(dict.fromkeys(apply for apply in owners if isinstance(apply.op, kind)))
