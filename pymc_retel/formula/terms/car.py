"""``car(area, W)``: effects that are partly shared with neighbours (BYM2; Riebler et al., 2016).

An area's effect is σ (√φ s + √(1 - φ) v). The v are independent, and s is an intrinsic
conditional autoregression. Both have a typical variance of 1, so σ is the sd between areas.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from ...data.checks import listing, warn
from ...data.graphs import mark_stable
from ...data.inputs import known_spellings, near_match, positions_among, storable
from ...observed.effects_prior import NORMAL, ConditionalEffects
from ...ops.arrays import indicator_matrix
from ..frame import Frame
from ..matrices import inside, pieces
from ..priors import Priors, variable_name
from .base import Contribution, Predictor, Request
from .pooled import ScoreAndInformation, StructuredTerm

_SOLVED_AT_ONCE = 64  # columns of the inverse, so that memory does not grow with the areas squared


class CarTerm(StructuredTerm):
    """The effects of all the areas on a map, sampled or not."""

    def __init__(self, factor: str, neighbours: str) -> None:
        super().__init__("car", [factor], share="spatial_share")
        self.constant_codes = [neighbours]
        self.dimension = variable_name(f"{self.name}_on_map")

    @classmethod
    def parse(cls, text: str, negated: bool) -> Sequence[Self]:
        """Take ``car(area, W)``."""
        arguments = inside(text, "car(")
        if arguments is None:
            return []
        factor, *rest = pieces(arguments, ",")
        if negated or len(rest) != 1:
            raise ValueError(f"Cannot read '{text}'. Write + car(area, W), with W the neighbours.")
        return [cls(factor, re.sub(r"^W\s*=", "", rest[0]).strip())]

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Find the sampled areas on the map."""
        self.find_groups(predictor, frame)
        factor, code = self.group_codes[0], self.constant_codes[0]
        neighbours = frame.constant(code)
        # A fold of cross-validation has fewer areas, but the same map.
        areas = frame.complete.labels(factor).categories
        self._map = read_map(neighbours, code, areas, frame.complete.values[factor])
        self._sampled, _ = self._map.locate(self.groups.labels.tolist())
        self._field = _IntrinsicField(self._map.adjacency)
        return self.join(predictor, priors)

    def add_variables(self, given: ScoreAndInformation) -> list[TensorVariable]:
        """Add the hyperparameters and every area's effect. Return those of the sampled areas."""
        pm.modelcontext(None).add_coord(self.dimension, storable(self._map.labels))
        sd, share = self.add_hyperparameters()
        field_name, offset_name = self._offset_sizes()
        size = len(self._map.labels)
        score, information = given([])
        score = pt.zeros(size)[self._sampled].inc(score)
        information = np.bincount(self._sampled, information, size)

        spatial_sd, own_sd = sd * pt.sqrt(share), sd * pt.sqrt(1 - share)
        passed = spatial_sd / (1 + own_sd**2 * information)  # through the independent part
        field = self._field.add(
            field_name, self.dimension, passed * score, passed * spatial_sd * information
        )
        conditional = ConditionalEffects(spatial_sd * field, own_sd, score, information)
        effects = conditional.add(offset_name, dim=self.dimension)
        pm.Deterministic(self.names[0], effects, dims=self.dimension)
        return [effects[self._sampled]]

    def part(self, request: Request) -> Contribution:
        """Give each area its effect. One that a list of pairs leaves out is an island."""
        if request.groups is None:
            return self.part_of_population(request)
        codes, unseen = request.groups.locate(self.groups)
        request.new_groups[self.name] = len(unseen)
        positions, islands = self._map.locate(unseen)
        size = len(self._map.labels) + len(islands)
        known = self.effects_in(request.draws, self.names[0], self._map.labels)
        sds = request.draws[self.sd_name][:, None]
        draw = request.drawer_by_label(self.names[0], islands, NORMAL.draw)
        matrix = indicator_matrix(np.r_[self._sampled, positions][codes], size)
        return Contribution(matrix, lambda run: np.hstack([known[run], sds[run] * draw(run)]))

    def describe(self) -> dict[str, str]:
        adjacency = self._map.adjacency
        islands = np.sum(adjacency.sum(axis=1) == 0)
        return {
            "Groups": f"{len(self.groups)} of {self.name}, on a map of {adjacency.shape[0]} "
            f"(borders: {adjacency.nnz // 2}, islands: {islands})"
        }

    def _offset_sizes(self) -> dict[str, int]:
        names = f"{self.names[0]}_field_offset", f"{self.names[0]}_offset"
        return dict.fromkeys(names, len(self._map.labels))


class _IntrinsicField:
    """Values whose differences across borders are standard normal. PyMC's own needs a dense W.

    Each connected piece of the map is centred and scaled by itself, and an island's value is
    standard normal (Freni-Sterrantino, Ventrucci and Rue, 2018).
    """

    def __init__(self, adjacency: sparse.csr_array) -> None:
        self._adjacency = adjacency
        self._ends = sparse.triu(adjacency).nonzero()
        _, self._pieces = connected_components(adjacency, directed=False)
        self._sizes = np.bincount(self._pieces)

    def add(
        self, name: str, dimension: str, score: TensorVariable, information: TensorVariable
    ) -> TensorVariable:
        """Add the field's offsets to the enclosing model, and return it centred and scaled.

        They are offsets from roughly where the data put it, which changes no prior.
        """
        information = information / self._scales**2
        stiffness = np.maximum(self._adjacency.sum(axis=1), 1)  # the precision given the neighbours
        center = score / self._scales / (stiffness + information)
        width = pt.sqrt(stiffness / (stiffness + information))
        offset = pm.CustomDist(
            name,
            center,
            width,
            logp=self._log_density,
            random=lambda center, width, rng, size: (self._draw(rng, size) - center) / width,
            signature="(n),(n)->(n)",
            dims=dimension,
        )
        raw = center + width * mark_stable(offset)
        on_mainland = self._sizes[self._pieces] > 1
        return (raw - on_mainland * (self._totals(raw) / self._sizes)[self._pieces]) / self._scales

    def _totals(self, raw: TensorVariable) -> TensorVariable:
        return pt.zeros(len(self._sizes))[self._pieces].inc(raw)

    def _log_density(
        self, offset: TensorVariable, center: TensorVariable, width: TensorVariable
    ) -> TensorVariable:
        """Give each piece's mean a normal prior too. Centring removes it, except on an island."""
        raw = center + width * offset
        first, second = self._ends
        across_borders = pt.sum((raw[first] - raw[second]) ** 2)
        of_means = pt.sum(self._totals(raw) ** 2 / self._sizes)
        return pt.log(width).sum() - (across_borders + of_means) / 2

    def _draw(self, rng: np.random.Generator, size: Any) -> np.ndarray:
        count = int(np.prod(size or ()))
        first, second = self._ends
        areas = len(self._pieces)
        differences = indicator_matrix(first, areas) - indicator_matrix(second, areas)
        field = self._solver()(differences.T @ rng.normal(size=(len(first), count)))
        means = rng.normal(size=(len(self._sizes), count)) / np.sqrt(self._sizes[:, None])
        return (field + means[self._pieces]).T.reshape(*(size or ()), areas)

    @cached_property
    def _scales(self) -> np.ndarray:
        """For each area, the geometric mean of the sds in its piece."""
        areas = len(self._pieces)
        solve = self._solver()
        variances = np.ones(areas)
        for first in range(0, areas, _SOLVED_AT_ONCE):
            columns = np.eye(areas, min(_SOLVED_AT_ONCE, areas - first), -first)
            variances[first : first + _SOLVED_AT_ONCE] = np.diagonal(solve(columns), -first)
        variances[self._sizes[self._pieces] == 1] = 1.0
        return np.exp(np.bincount(self._pieces, np.log(variances) / 2) / self._sizes)[self._pieces]

    def _solver(self) -> Any:
        """Return a function that applies the generalized inverse of the field's precision."""
        in_pieces = indicator_matrix(self._pieces, len(self._sizes))
        anchors = np.zeros(len(self._pieces))
        anchors[np.unique(self._pieces, return_index=True)[1]] = 1.0
        factor = splu((laplacian(self._adjacency) + sparse.diags_array(anchors)).tocsc())

        def centered(x: np.ndarray) -> np.ndarray:
            return x - in_pieces @ (in_pieces.T @ x / self._sizes[:, None])

        return lambda x: centered(factor.solve(centered(x)))


# Read which areas border on which, from any of the usual ways of writing that down.

_MOST_ISLANDS = 0.2  # of the sampled areas; if a list of pairs lacks more, it has other labels


class Map(NamedTuple):
    """Every area, with a 1 for each pair of neighbours."""

    name: str  # as the formula has it
    labels: pd.Index
    adjacency: sparse.csr_array
    lists_islands: bool = True  # a list of pairs cannot

    def locate(self, labels: Sequence[object]) -> tuple[np.ndarray, list[object]]:
        """Return these areas' positions. Unlisted islands come after the map's own areas."""
        positions = positions_among(self.name, labels, self.labels)
        missing = [x for x, position in zip(labels, positions, strict=True) if position < 0]
        if missing and (self.lists_islands or near_match(missing, self.labels)):
            raise self.mismatch(missing)
        positions[positions < 0] = len(self.labels) + np.arange(len(missing))
        return positions, missing

    def mismatch(self, missing: Sequence[object]) -> ValueError:
        pair = near_match(missing, self.labels)
        nearly = f" It has {pair[1]!r} for their {pair[0]!r}." if pair else ""
        return ValueError(
            f"'{self.name}' does not match the data's labels. It lacks {len(missing)} of them "
            f"({listing(list(map(repr, missing)))}), and has "
            f"{listing(list(map(repr, self.labels.tolist())))}. Label every area in it as the data "
            f"do.{nearly}"
        )


def read_map(given: Any, name: str, sampled: pd.Index, column: Any) -> Map:
    """Read the neighbours of the `sampled` areas, whose labels come from this column."""
    if hasattr(given, "id_order") or hasattr(given, "unique_ids"):  # libpysal's W and Graph
        labels = given.id_order if hasattr(given, "id_order") else given.unique_ids
        found = _from_matrix(name, pd.Index(list(labels)), given.sparse)
    elif isinstance(given, pd.DataFrame) and given.shape[0] == given.shape[1]:
        found = _from_table(name, given)
    elif isinstance(given, Mapping):
        found = _from_mapping(name, given)
    elif sparse.issparse(given) or _is_square(given):
        found = _from_matrix(name, _implied_labels(name, np.shape(given), sampled, column), given)
    else:
        found = _from_pairs(name, given)

    _, islands = found.locate(sampled.tolist())
    if len(islands) > max(_MOST_ISLANDS * len(sampled), 1):
        raise found.mismatch(islands)
    if islands and not found.lists_islands and _are_off_by_one(sampled, found.labels):
        warn(
            f"'{name}' lacks {listing(islands)}, but would match the data if its labels moved by "
            "one. If its pairs count from 0 and the areas from 1, or the reverse, the whole map is "
            "shifted. Label the pairs as the data do."
        )
    if not found.adjacency.nnz:
        raise ValueError(f"'{name}' has no neighbours at all. Check it, or write (1 | area).")
    adjacency = found.adjacency.copy()
    adjacency.resize((len(found.labels) + len(islands),) * 2)
    labels = pd.Index([*found.labels, *islands])
    return found._replace(labels=labels, adjacency=adjacency)


def _are_off_by_one(sampled: pd.Index, on_map: pd.Index) -> bool:
    if not all(map(pd.api.types.is_numeric_dtype, (sampled, on_map))):
        return False
    would_match = any((sampled + step).isin(on_map).all() for step in (-1, 1))
    return would_match and not on_map.isin(sampled).all()


def _from_mapping(name: str, given: Mapping) -> Map:
    """Read each area's neighbours: a list, or a mapping to 1, to 0 or to a border's details."""
    labels = pd.Index(list(given), tupleize_cols=False)
    lists = [
        [b for b, x in others.items() if x != 0] if isinstance(others, Mapping) else others
        for others in given.values()
    ]
    if any(isinstance(x, str) or not isinstance(x, Iterable) for x in lists):
        raise ValueError(
            f"'{name}' must give each area a list of neighbours. Split any text into one."
        )
    lists = list(map(list, lists))
    # JSON turns the keys into text, and leaves the numbers in the lists.
    neighbours = known_spellings(name, pd.Index([b for x in lists for b in x]), labels)
    areas = labels.repeat(list(map(len, lists)))
    pairs = [*zip(labels, labels, strict=True), *zip(areas, neighbours, strict=True)]
    return _from_pairs(name, pairs)._replace(lists_islands=True)


def _is_square(given: Any) -> bool:
    if not isinstance(given, np.ndarray | list) or not len(given):
        return False
    if len(given) == 2:  # two pairs, unless they hold only 0 and 1
        return np.shape(given) == (2, 2) and bool(np.isin(given, [0, 1]).all())
    return np.ndim(given[0]) == 1 and len(given[0]) == len(given)


def _from_table(name: str, table: pd.DataFrame) -> Map:
    """Match the columns to the index. A file's header turns numbers into text."""
    order = table.columns.astype(str).get_indexer_for(table.index.astype(str))
    if (order < 0).any() or not table.index.is_unique:
        raise ValueError(f"The table '{name}' must have each area once, as index and as column.")
    return _from_matrix(name, table.index, table.to_numpy(float)[:, order])


def _from_matrix(name: str, labels: pd.Index, given: Any) -> Map:
    matrix = sparse.csr_array(given, dtype=float)
    matrix = matrix - sparse.diags_array(matrix.diagonal())
    matrix.eliminate_zeros()
    largest = np.repeat(matrix.max(axis=1).toarray().ravel(), np.diff(matrix.indptr))
    if not ((matrix.data > 0).all() and np.allclose(matrix.data, largest)):
        raise ValueError(
            f"'{name}' must say only who borders on whom, but its entries differ within a row, or "
            "are negative or missing. Give 1 for neighbours and 0 for others, as in W > 0."
        )
    return Map(name, labels, _symmetric(matrix))


def _from_pairs(name: str, given: Any) -> Map:
    try:
        pairs = pd.DataFrame(given if hasattr(given, "shape") else list(given))
    except (TypeError, ValueError):
        pairs = pd.DataFrame()
    if pairs.shape[1] != 2 or pairs.isna().any(axis=None):
        raise ValueError(
            f"Cannot read '{name}' as neighbours. Give a square matrix or table, a list of pairs "
            "of labels, or a libpysal graph."
        )
    codes, labels = pd.factorize(pd.concat([pairs.iloc[:, 0], pairs.iloc[:, 1]]), sort=True)
    first, second = codes.reshape(2, -1)
    matrix = sparse.csr_array((1.0 * (first != second), (first, second)), (len(labels),) * 2)
    return Map(name, labels, _symmetric(matrix), lists_islands=False)


def _symmetric(matrix: sparse.csr_array) -> sparse.csr_array:
    """Count two areas as neighbours if either names the other."""
    return sparse.csr_array((matrix + matrix.T) > 0, dtype=float)


def _implied_labels(name: str, shape: tuple, sampled: pd.Index, column: Any) -> pd.Index:
    """Label a bare matrix by the column's categories, by its sorted values, or by counting."""
    size = shape[0]
    candidates = [getattr(getattr(column, "dtype", None), "categories", sampled), sampled]
    if pd.api.types.is_numeric_dtype(sampled):  # the first or the last says where counting starts
        if sampled.min() == 0:
            candidates.append(pd.RangeIndex(size))
        if sampled.max() == size:
            candidates.append(pd.RangeIndex(1, size + 1))
    for labels in candidates:
        if shape == (len(labels), len(labels)) and sampled.isin(labels).all():
            return labels
    raise ValueError(
        f"'{name}' has shape {shape}, which does not match the data's {len(sampled)} areas. A "
        "bare matrix needs a row for each, in sorted order. If some areas have no sample, label "
        f"it: pd.DataFrame({name}, index=labels, columns=labels)."
    )
