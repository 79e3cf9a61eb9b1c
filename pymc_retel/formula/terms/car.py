"""``car(area, W)``: effects that are partly shared with neighbours (BYM2; Riebler et al., 2016).

An area's effect is σ (√φ s + √(1 - φ) v). The v are independent, and s is an intrinsic
conditional autoregression. Both have a typical variance of 1, so σ is the sd between areas.
"""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from ...data.graphs import mark_stable
from ...data.labels import storable
from ...observed.skew_t import NORMAL, ConditionalEffects
from ...ops.arrays import indicator_matrix
from ..frame import Frame
from ..predictor import Predictor, ScoreAndInformation
from ..priors import Priors, variable_name
from ..reading.neighbours import read_map
from ..reading.sums import inside, pieces
from .base import Contribution, Request
from .pooled import StructuredTerm, code_of_labels, effects_in

_SOLVED_AT_ONCE = 64  # columns of the inverse, so that memory does not grow with the areas squared


class CarTerm(StructuredTerm):
    """The effects of all the areas on a map, sampled or not."""

    share: ClassVar = "spatial_share"

    def __init__(self, factor: str, neighbours: str) -> None:
        self._factor = code_of_labels(factor)
        self._neighbours = neighbours
        self.name = factor.strip("`")
        self.names = [variable_name(f"car({self.name})")]
        self._dimension = variable_name(f"{self.name}_on_map")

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

    @property
    def group_codes(self) -> list[str]:
        """The column of labels."""
        return [self._factor]

    @property
    def constant_codes(self) -> list[str]:
        """The neighbours."""
        return [self._neighbours]

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Find the sampled areas on the map."""
        groups = frame.rows.groups(self.name, self.group_codes, predictor.response.sampling_weights)
        neighbours = frame.constant(self._neighbours)
        column = frame.rows.values[self._factor]
        self._map = read_map(neighbours, self._neighbours, groups.labels, column)
        self._sampled = self._map.labels.get_indexer(groups.labels)
        self._field = _IntrinsicField(self._map.adjacency)
        return self.fit_groups(predictor, groups, priors)

    def add_variables(self, given: ScoreAndInformation) -> list[TensorVariable]:
        """Add the hyperparameters and every area's effect. Return those of the sampled areas."""
        pm.modelcontext(None).add_coord(self._dimension, storable(self._map.labels))
        sd, share = self.add_hyperparameters()
        field_name, offset_name = self._offset_sizes()
        size = len(self._map.labels)
        score, information = given([])
        score = pt.zeros(size)[self._sampled].inc(score)
        information = np.bincount(self._sampled, information, size)

        spatial_sd, own_sd = sd * pt.sqrt(share), sd * pt.sqrt(1 - share)
        passed = spatial_sd / (1 + own_sd**2 * information)  # through the independent part
        field = self._field.add(
            field_name, self._dimension, passed * score, passed * spatial_sd * information
        )
        conditional = ConditionalEffects(spatial_sd * field, own_sd, score, information)
        effects = conditional.add(offset_name, dim=self._dimension)
        pm.Deterministic(self.names[0], effects, dims=self._dimension)
        return [effects[self._sampled]]

    def part(self, request: Request) -> Contribution:
        """Give each area its effect. One that a list of pairs leaves out is an island."""
        if request.groups is None:
            return self.part_of_population(request)
        codes, unseen = request.groups.locate(self.groups)
        request.new_groups[self.name] = len(unseen)
        positions, islands = self._map.locate(unseen)
        size = len(self._map.labels) + len(islands)
        known = effects_in(request.draws, self.names[0], self._dimension, self._map.labels)
        sds = request.draws[self.summarized()[0]][:, None]
        draw = request.drawer_for(self.names[0], islands, NORMAL.draw)
        matrix = indicator_matrix(np.r_[self._sampled, positions][codes], size)
        return Contribution(matrix, lambda run: np.hstack([known[run], sds[run] * draw(run)]))

    def describe(self) -> dict[str, str]:
        """Count the areas, the borders and the islands."""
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
