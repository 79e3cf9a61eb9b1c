"""What symbolic moments use, whatever priors were put together to make it.

In ``X * (y - X @ (z * tau))``, the moments use the product, and know nothing of its factors.
Calibrating in terms of that product makes the result independent of how the priors are written.
"""

import math
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort

from ..data.graphs import interpret, is_continuous
from .symbolic import Packing

_STEP = 1e-4  # of an entry, for a central difference
_DEPENDENT = 1e-6  # a singular value of the scaled derivatives; their own error is 1e-8


class Unknowns(NamedTuple):
    """Variables through which all the parameters act, with a typical value for each."""

    variables: list[Variable]
    values: list[np.ndarray]

    @property
    def packing(self) -> Packing:
        """How the values lie in one vector."""
        return Packing([x.shape for x in self.values])

    @property
    def vector(self) -> np.ndarray:
        """The values, end to end."""
        return Packing.join(self.values)

    def at(self, vector: np.ndarray) -> "Unknowns":
        """Return the same variables with other values."""
        return Unknowns(self.variables, self.packing.split(vector))


def unknowns_of(output: Variable, parameters: Unknowns, n: int) -> Unknowns:
    """Move from the parameters toward the output, which has n rows, while that loses nothing.

    Variables take the place of those that act only through them, if those can give them any
    nearby value.
    """
    values = _small_intermediates(output, parameters, n)
    current = parameters.variables
    alone = [[x] for x in reversed(values)]  # those nearest the output come first
    for candidates in [*alone, *_made_together(output, parameters.variables, list(values))]:
        in_use = set(ancestors([output], current))
        candidates = [x for x in candidates if x in in_use and x not in current]
        if not candidates:
            continue
        reached = set(ancestors([output], [*current, *candidates]))
        hidden = [x for x in current if x not in reached]
        if _vary_freely(candidates, hidden, current, values):
            current = [x for x in current if x in reached] + candidates
    return Unknowns(current, [values[x] for x in current])


def data_in(moments: Variable, parameters: Unknowns, codes: np.ndarray) -> np.ndarray:
    """Return the data of moments that are data less something for each group.

    The something is whatever is computed from the parameters before it meets the data.
    """
    computed = [x for x in _computed_from(moments, parameters.variables) if is_continuous(x)]
    values = dict(zip(*parameters, strict=True))
    values |= zip(
        computed, interpret(parameters.variables, computed)(*parameters.values), strict=True
    )
    _, first, group = np.unique(codes, return_index=True, return_inverse=True)

    def holds_no_data(x: Variable) -> bool:
        column = values[x].ravel()
        return len(column) != len(codes) or np.allclose(column, column[first[group]], 1e-14, 0)

    blockers = [x for x in values if x in parameters.variables or holds_no_data(x)]
    shifts = [x for x in ancestors([moments], blockers) if x in blockers]
    return interpret(shifts, [moments])(*(np.zeros_like(values[x]) for x in shifts))[0]


def _computed_from(output: Variable, parameters: list[Variable]) -> list[Variable]:
    """List what lies between the parameters and the output, in the order of computation."""
    found = dict.fromkeys(parameters)
    for node in toposort([output], blockers=parameters):
        if any(x in found for x in node.inputs):
            found |= dict.fromkeys(node.outputs)
    return [x for x in found if x not in parameters]


def _small_intermediates(
    output: Variable, parameters: Unknowns, n: int
) -> dict[Variable, np.ndarray]:
    """Evaluate the parameters, and what is computed from them without being larger."""
    largest = min(sum(x.size for x in parameters.values), n - 1)
    candidates = [
        x
        for x in _computed_from(output, parameters.variables)
        if is_continuous(x) and math.prod(length or 1 for length in x.type.shape) <= largest
    ]
    values = interpret(parameters.variables, candidates)(*parameters.values)
    small = {x: v for x, v in zip(candidates, values, strict=True) if 0 < v.size <= largest}
    return dict(zip(*parameters, strict=True)) | small


def _made_together(
    output: Variable, parameters: list[Variable], small: list[Variable]
) -> list[list[Variable]]:
    """Group the last small variables that share a parameter, as correlated effects do."""
    reached = set(ancestors([output], small))
    last = [x for x in small if x in reached]
    sources = {x: set(ancestors([x], parameters)).intersection(parameters) for x in last}
    groups = [[y for y in last if sources[x] & sources[y]] for x in last]
    return [group for group in groups if len(group) > 1]


def _vary_freely(
    candidates: list[Variable],
    hidden: list[Variable],
    inputs: list[Variable],
    values: dict[Variable, np.ndarray],
) -> bool:
    """Tell whether the candidates' derivative by the `hidden` inputs has full row rank."""
    size = sum(values[x].size for x in candidates)
    if sum(values[x].size for x in hidden) < size:
        return False
    others = [x for x in inputs if x not in hidden]
    evaluate = interpret([*hidden, *others], candidates)
    packing = Packing([values[x].shape for x in hidden])
    here = packing.join([values[x] for x in hidden])

    def at(point: np.ndarray) -> np.ndarray:
        return Packing.join(evaluate(*packing.split(point), *(values[x] for x in others)))

    steps = np.diag(_STEP * np.where(here == 0, 1.0, here))
    derivative = np.array([at(here + step) - at(here - step) for step in steps])
    if not np.isfinite(derivative).all():
        return False
    for axis in 1, 0:  # neither the inputs' units nor the candidates' should matter
        lengths = np.linalg.norm(derivative, axis=axis, keepdims=True)
        derivative /= np.where(lengths > 0, lengths, 1.0)
    return np.linalg.matrix_rank(derivative, tol=_DEPENDENT) == size
