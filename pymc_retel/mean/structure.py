"""Find the pooled effects in the graph of a linear predictor, and cut it there.

A row depends on one of a grouping's effects. So one derivative gives the whole of that effect's
column, and nothing has to be dense in the groups.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import Elemwise

from ..data.graphs import interpret, is_continuous, parameters_of, replaced
from ..data.groupings import Groups
from ..observed.families import IDENTITY, LOG, LOGIT, Link
from ..observed.response import Response
from ..ops.marker import lowered
from ..posterior.density import Density
from ..tape.tape import function_of_vector

_FEWEST_GROUPS = 3
_MOST_COMMON = 50  # unpooled levels; more are left to the groups' own likelihoods
_FAR, _FAR_IF_BOUNDED = 1e6, 3.0  # in the sampler's coordinates; an exponential would overflow


class Effect(NamedTuple):
    """One pooled effect of each group."""

    groups: Groups
    entries: np.ndarray  # (G,): where the effects lie in the cut graph's vector


@dataclass(frozen=True, eq=False)
class CutGraph:
    """The rows' predictor as a function of one vector: the model's variables, then the sources.

    A source is an array of effects. The vector holds it on a scale on which it is unbounded.
    """

    density: Density
    start: np.ndarray
    at: Callable[[np.ndarray], np.ndarray]
    whole: Callable[[np.ndarray], np.ndarray]  # the uncut predictor, of the variables alone
    with_sources: Callable[[np.ndarray], np.ndarray]  # the vector that follows from the variables
    effects: Sequence[Effect]  # from the coarsest grouping to the finest
    common: Mapping[Variable, np.ndarray]  # variables that reach it otherwise, and their entries

    @property
    def fewest_groups(self) -> int:
        return len(self.effects[0].groups)


def near_and_far(density: Density, variable: Variable) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate it at the start, and at two opposite points that are far from there.

    At those, whatever can be negative is sure to be, somewhere.
    """
    signs = np.random.default_rng(0).uniform(-1, 1, len(density.start))
    step = np.where(density.transformed, _FAR_IF_BOUNDED, _FAR) * signs
    evaluate = interpret(density.variables, [variable])
    near, *far = (evaluate(*density.packing.split(density.start + x))[0] for x in (0, step, -step))
    return near, np.array(far)


def cut_graph(density: Density, eta: Variable, response: Response, rows: np.ndarray) -> CutGraph:
    """Cut a predictor in the model's value variables. `rows` are the entries with a response."""
    (eta,) = lowered([eta.ravel()[rows]], density.variables)
    search = _Search(density, eta, response)
    start = density.start
    sources, links, effects, edges, stand_ins = [], [], [], {}, {}
    for node, position, found in search.cuts():
        source = node.inputs[position]
        link, stand_in = _link_of(density, source), source.type()
        sources.append(source)
        links.append(link)
        edges[node, position] = link.inverse(stand_in)
        stand_ins[stand_in] = search.values[source].shape
        effects += [Effect(groups, len(start) + entries) for groups, entries in found]
        start = np.append(start, link.forward(search.values[source]))

    cut = _with_inputs(eta, edges)
    of_cut = function_of_vector(density.shapes | stand_ins, [cut])
    of_whole = function_of_vector(density.shapes, [eta])
    of_sources = function_of_vector(density.shapes, sources) if sources else None

    @np.errstate(all="ignore")
    def with_sources(x: np.ndarray) -> np.ndarray:
        values = zip(links, of_sources(x) if of_sources else (), strict=True)
        return np.concatenate([x, *(link.forward(v) for link, v in values)], axis=None)

    used = set(ancestors([cut]))
    common = [density.model.values_to_rvs[x] for x in density.variables if x in used]
    return CutGraph(
        density=density,
        start=start,
        at=lambda vector: of_cut(vector)[0].astype(float),
        whole=lambda x: of_whole(x)[0].astype(float),
        with_sources=with_sources,
        effects=sorted(effects, key=lambda x: len(x.groups)),
        common={rv: np.flatnonzero(density.entries_of([rv])) for rv in common},
    )


def _link_of(density: Density, source: Variable) -> Link:
    """Choose the scale on which effects that cannot be negative, or exceed 1, are unbounded."""
    near, far = near_and_far(density, source)
    if (far < 0).any() or not (near > 0).all():
        return IDENTITY
    return LOG if (far > 1).any() or (near >= 1).any() else LOGIT


def _with_inputs(output: Variable, new: dict[tuple[Apply, int], Variable]) -> Variable:
    """Replace single uses of variables. An array that is indexed twice gives two effects."""
    replacements: dict[Variable, Variable] = {}
    for node in dict.fromkeys(node for node, _ in new):
        inputs = [new.get((node, k), x) for k, x in enumerate(node.inputs)]
        copy = node.clone_with_new_inputs(inputs, strict=False)
        replacements |= dict(zip(node.outputs, copy.outputs, strict=True))
    # A copy's other inputs may hold further cuts.
    for _ in replacements:
        (output,) = replaced([output], replacements)
    return output


class _Search:
    """The walk down from the predictor to the arrays that its rows pick their entries from."""

    def __init__(self, density: Density, eta: Variable, response: Response) -> None:
        self._density, self._eta, self._response = density, eta, response
        self._start = density.packing.split(density.start)
        self._sizes = dict(zip(density.variables, map(np.size, self._start), strict=True))
        moving = [x for x in ancestors([eta]) if is_continuous(x) and parameters_of(x)]
        values = interpret(density.variables, moving)(*self._start)
        self.values = dict(zip(moving, values, strict=True))
        self._groupings: list[Groups] = []

    def cuts(self) -> Iterator[tuple[Apply, int, list[Effect]]]:
        """Yield each use of a source, with its effects, whose entries are the source's own."""
        queue, seen = deque([self._eta.owner]), set()
        while queue:
            node = queue.popleft()
            if node is None or node in seen:
                continue
            seen.add(node)
            for position, x in enumerate(node.inputs):
                effects = self._is_spread(node, position) and self._effects_in(node, position)
                if effects:
                    yield node, position, effects
                elif not is_continuous(x) or x in self.values:
                    queue.append(x.owner)

    def _is_spread(self, node: Apply, position: int) -> bool:
        """Tell whether this step hands an array's entries to rows, by codes or along an axis."""
        x = node.inputs[position]
        if x not in self.values or not self._has_free_entries(x, node.outputs[0]):
            return False
        if type(node.op).__name__.startswith("AdvancedSubtensor"):
            return position == 0
        broadcasts = isinstance(node.op, Elemwise | Alloc) and node.outputs[0] in self.values
        return broadcasts and self.values[x].size < self.values[node.outputs[0]].size

    def _has_free_entries(self, x: Variable, spread: Variable) -> bool:
        """Tell whether it is an array of pooled effects, or of very many unpooled ones."""
        variables, size = parameters_of(x), self.values[x].size
        # Effects that add up to zero have one entry less.
        if size < _FEWEST_GROUPS or sum(map(self._sizes.get, variables)) < size - 1:  # type: ignore[arg-type]
            return False
        rv = self._density.model.values_to_rvs[variables[0]]
        is_pooled = len(variables) > 1 or has_random_parameters(rv) or self._is_scaled(spread)
        return is_pooled or size > _MOST_COMMON

    def _is_scaled(self, x: Variable) -> bool:
        """Tell whether a variable scales all its rows alike, as in ``sd * z[group]``."""
        for y in self.values:
            if not (y.owner and x in y.owner.inputs and x in self.values):
                continue
            step = type(getattr(y.owner.op, "scalar_op", y.owner.op)).__name__
            others = [self.values[each] for each in y.owner.inputs if each in self.values]
            if step in ("Mul", "Dot") and any(each.size < self.values[x].size for each in others):
                return True
            if step in ("Mul", "Subtensor", "DimShuffle") and self._is_scaled(y):
                return True
        return False

    def _effects_in(self, node: Apply, position: int) -> list[Effect]:
        """Take the source as one effect, or else each of its columns or rows as one."""
        source = node.inputs[position]
        stand_in, values = source.type(), self.values[source]
        graph = _with_inputs(self._eta, {(node, position): stand_in})
        evaluate = interpret([stand_in, *self._density.variables], [graph])

        def rows_that_use(entries: np.ndarray) -> np.ndarray:
            spoilt = values.copy()
            spoilt.flat[entries] = np.nan
            return np.isnan(evaluate(spoilt, *self._start)[0])

        places = np.arange(values.size).reshape(values.shape)
        by_last, by_first = places.reshape(-1, places.shape[-1]).T, places.reshape(len(places), -1)
        for blocks in places.reshape(1, -1), by_last, by_first:
            if blocks.shape[1] < _FEWEST_GROUPS:
                continue
            found = []
            for block in blocks:
                codes = _codes_by_bits(rows_that_use, block)
                if codes is None:
                    break
                used, codes = np.unique(codes, return_inverse=True)
                if len(used) >= _FEWEST_GROUPS and self._fits(used):
                    found.append((codes, block[used]))
            else:
                return [Effect(self._grouping(x, source), used) for x, used in found]
        return []

    def _fits(self, effects: np.ndarray) -> bool:
        """Tell whether the effects can be told from the errors by anything but their prior."""
        response = self._response
        are_the_dispersion = response.are_counts or response.counts_successes
        return len(effects) < len(response.y) or are_the_dispersion

    def _grouping(self, codes: np.ndarray, source: Variable) -> Groups:
        for groups in self._groupings:
            if np.array_equal(groups.codes, codes):
                return groups
        largest = max(parameters_of(source), key=self._sizes.__getitem__)
        name = self._density.model.values_to_rvs[largest].name
        name += "'" * sum(x.name.rstrip("'") == name for x in self._groupings)
        groups = Groups.of(name, {name: pd.Categorical(codes)}, self._response.sampling_weights)
        self._groupings.append(groups)
        return groups


def _codes_by_bits(
    rows_that_use: Callable[[np.ndarray], np.ndarray], entries: np.ndarray
) -> np.ndarray | None:
    """Find which of the entries each row uses, digit by digit, unless a row uses several."""
    codes = 0
    for digit in range(math.ceil(math.log2(len(entries)))):
        is_set = (np.arange(len(entries)) >> digit) % 2 == 1
        if_set = rows_that_use(entries[is_set])
        if (if_set & rows_that_use(entries[~is_set])).any():
            return None
        codes = codes + (if_set << digit)
    return np.asarray(codes)


def has_random_parameters(rv: Variable) -> bool:
    return any(parameters_of(x) for x in rv.owner.inputs if is_continuous(x))
