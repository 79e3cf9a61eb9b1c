"""Make a model ready to be evaluated without compiling, and leave the user's own as it is."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
from pymc.util import treedict, treelist
from pytensor.graph import Apply, Variable

from ..data.graphs import may_overflow, plain, replaced, stabilized, value_of
from ..data.labels import storable
from ..ops.marker import Marker, MarkerInputs
from .nodes import Node, applications, find_nodes


def refreshed(model: pm.Model) -> pm.Model:
    """Return a model with the same random variables, and today's calibrations and group labels.

    Its moments and Deterministics also get the rewrites that keep a compiled graph finite.
    """
    outputs = [*model.potentials, *model.deterministics]
    stale = [x for x in applications(outputs, Marker) if not value_of(MarkerInputs.of(x).fresh)]
    with model:  # which has the initial values
        current = replaced(outputs, {x.outputs[0]: _calibrated_again(x) for x in stale})
    fragile = [x for x in applications(current, Marker) if may_overflow(MarkerInputs.of(x).moments)]
    current = replaced(current, {x.outputs[0]: x.op(*stabilized(x.inputs)) for x in fragile})
    for k in range(len(model.potentials), len(current)):
        if not applications(current[k : k + 1], Marker) and may_overflow(current[k]):
            (current[k],) = stabilized([plain(current[k])])
    labels = _new_labels(model)
    if current == outputs and not labels:
        return model

    for old, new in zip(outputs, current, strict=True):
        new.name = old.name
    copy = object.__new__(type(model))  # `Model.copy` would clone the random variables too
    vars(copy).update(vars(model))
    copy.potentials = treelist(current[: len(model.potentials)])
    copy.deterministics = treelist(current[len(model.potentials) :])
    copy.named_vars = treedict({**model.named_vars, **{x.name: x for x in current}})
    copy._coords = model.coords | {dim: tuple(x) for dim, x in labels.items()}
    lengths = {dim: pytensor.shared(len(x)) for dim, x in labels.items()}
    copy._dim_lengths = model.dim_lengths | lengths
    return copy


def _calibrated_again(marker: Apply) -> Variable:
    """Build a likelihood anew. Its record keeps the labels from which the model took its coords."""
    node = Node("", marker.outputs[0], marker)
    rebuilt = node.record.rebuild(node.tensors).owner
    return Marker(replace(rebuilt.op.notes, labels=node.record.labels))(*rebuilt.inputs)


def _new_labels(model: pm.Model) -> dict[str, np.ndarray]:
    """Return today's labels for each dimension that names changed groups, and no parameter."""
    of_parameters = {
        dim for x in model.free_RVs for dim in model.named_vars_to_dims.get(x.name, ())
    }
    found = {}
    for node in find_nodes(model):
        dims = model.named_vars_to_dims.get(node.potential_name)
        if not dims or node.labels is None or dims[-1] in of_parameters:
            continue
        built = storable(node.record.labels).tolist()
        now = storable(node.labels)
        if now.tolist() != built and storable(model.coords[dims[-1]] or ()).tolist() == built:
            found[dims[-1]] = now
    return found
