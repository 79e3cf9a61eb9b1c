"""Find the likelihoods in a model.

They are recognised in the graph by their markers, not registered, so they survive cloning.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import UnionType

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.util import treedict, treelist
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from ..calibration.learnt import LearntCalibration
from ..data.graphs import (
    mark_stable,
    may_overflow,
    observations,
    plain,
    replaced,
    stabilized,
    value_of,
    with_observations,
)
from ..data.inputs import NO_GROUPS, encode_groups, storable
from ..likelihoods.base import Arguments, Record
from ..observed.whole import MeanRecord, marker_of
from ..ops import CumulantMultiplier, LogRatio
from ..ops.arrays import Grouping
from ..ops.base import split
from ..ops.marker import Marker, MarkerInputs
from ..ops.regression import RegressionLogRatio
from ..solver.regression import Constants


@dataclass(frozen=True, eq=False)
class Node:
    """One likelihood. Its name is its Potential's, numbered if that holds several."""

    name: str
    potential: Variable
    marker: Apply

    @property
    def record(self) -> Record:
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
    nodes = []
    for potential in model.potentials:
        markers = applications([potential], Marker)[::-1]
        for k, marker in enumerate(markers):
            name = f"{potential.name}_{k}" if len(markers) > 1 else potential.name
            nodes.append(Node(name, potential, marker))
    return nodes


def find_solves(outputs: Sequence[Variable]) -> list[Apply]:
    return applications(outputs, LogRatio | CumulantMultiplier | RegressionLogRatio)


def applications(outputs: Sequence[Variable], kind: type | UnionType) -> list[Apply]:
    owners = (x.owner for x in ancestors(outputs) if x.owner)
    return list(dict.fromkeys(apply for apply in owners if isinstance(apply.op, kind)))


# Make a model ready to be evaluated without compiling, and leave the user's own as it is.


def refreshed(model: pm.Model) -> pm.Model:
    """Return a model with the same random variables, and today's calibrations and group labels.

    Its moments and Deterministics also get the rewrites that keep a compiled graph finite.
    """
    model = _with_terms_of_observed(model)
    labels = _new_labels(model)  # first, since reading an old release's record says what to do
    outputs = [*model.potentials, *model.deterministics]
    stale = [x for x in applications(outputs, Marker) if not _is_fresh(x, model)]
    with model:  # which has the initial values
        current = replaced(outputs, {x.outputs[0]: _calibrated_again(x) for x in stale})
    fragile = [x for x in applications(current, Marker) if may_overflow(MarkerInputs.of(x).moments)]
    current = replaced(current, {x.outputs[0]: x.op(*stabilized(x.inputs)) for x in fragile})
    for k in range(len(model.potentials), len(current)):
        if not applications(current[k : k + 1], Marker) and may_overflow(current[k]):
            (current[k],) = stabilized([plain(current[k])])
    if current == outputs and not labels:
        return model

    for old, new in zip(outputs, current, strict=True):
        new.name = old.name
        vars(new.tag).update(vars(old.tag))
    copy = shallow_copy(model)
    copy.potentials = treelist(current[: len(model.potentials)])
    copy.deterministics = treelist(current[len(model.potentials) :])
    copy.named_vars = treedict({**model.named_vars, **{x.name: x for x in current}})
    copy._coords = model.coords | {dim: tuple(x) for dim, x in labels.items()}
    lengths = {dim: pytensor.shared(len(x)) for dim, x in labels.items()}
    copy._dim_lengths = model.dim_lengths | lengths
    return copy


def shallow_copy(model: pm.Model) -> pm.Model:
    """Return a model whose lists may be replaced. `Model.copy` would clone the variables too."""
    copy = object.__new__(type(model))
    vars(copy).update(vars(model))
    return copy


def without_likelihoods(model: pm.Model) -> pm.Model:
    """Return the same variables with their priors alone."""
    copy = shallow_copy(model)
    copy.potentials, copy.deterministics, copy.observed_RVs = treelist(), treelist(), treelist()
    values = {x: y for x, y in model.rvs_to_values.items() if not marker_of(x)}
    copy.rvs_to_values = treedict(values)
    return copy


def records_of_observed(model: pm.Model) -> dict[str, MeanRecord]:
    return {rv.name: marker.op.notes for rv in model.observed_RVs if (marker := marker_of(rv))}


def _with_terms_of_observed(model: pm.Model) -> pm.Model:
    """Put a Potential for each of an `Observed` variable's terms in that variable's place."""
    ours = {rv: marker for rv in model.observed_RVs if (marker := marker_of(rv))}
    if not ours:
        return model
    data = observations(model)
    terms = []
    for rv, marker in ours.items():
        marker = replaced(marker.outputs, data)[0].owner
        for name, term in marker.op.notes.terms(marker, data[rv]).items():
            term.name = f"{rv.name}_{name}"
            terms.append(term if applications([term], Marker) else mark_stable(term))

    others = [*model.potentials, *model.deterministics]
    renewed = replaced(others, {rv: data[rv] for rv in ours})
    for old, new in zip(others, renewed, strict=True):
        new.name = old.name
    copy = shallow_copy(model)
    copy.potentials = treelist([*renewed[: len(model.potentials)], *terms])
    copy.deterministics = treelist(renewed[len(model.potentials) :])
    copy.observed_RVs = treelist([x for x in model.observed_RVs if x not in ours])
    copy.named_vars = treedict({**model.named_vars, **{x.name: x for x in [*renewed, *terms]}})
    in_use = set(ancestors(copy.basic_RVs))
    copy.rvs_to_values = treedict({x: y for x, y in model.rvs_to_values.items() if x in in_use})
    return copy


def _is_fresh(marker: Apply, model: pm.Model) -> bool:
    return bool(value_of(with_observations(MarkerInputs.of(marker).fresh, model)))


def _calibrated_again(marker: Apply) -> Variable:
    """Build a likelihood anew. Its record keeps the labels from which the model took its coords."""
    node = Node("", marker.outputs[0], marker)
    rebuilt = node.record.rebuild(node.tensors).owner
    return Marker(replace(rebuilt.op.notes, labels=node.record.labels))(*rebuilt.inputs)


def _new_labels(model: pm.Model) -> dict[str, np.ndarray]:
    """Return today's labels for each dimension that names changed groups, and no parameter."""
    dims_of = model.named_vars_to_dims
    of_parameters = {dim for x in model.free_RVs for dim in dims_of.get(x.name, ())}
    found = {}
    for node in find_nodes(model):
        dims = dims_of.get(node.potential.name)
        if node.labels is None or not dims or dims[-1] in of_parameters:
            continue
        built = storable(node.record.labels).tolist()
        now = storable(node.labels)
        if now.tolist() != built and storable(model.coords[dims[-1]] or ()).tolist() == built:
            found[dims[-1]] = now
    return found
