"""The moments with their weights and groups, in the solver's layout."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..ops.arrays import Array, flatten_batch, namespace, restore_batch, shape_of, static_shape
from ..ops.rank import rank
from ..solver.problem import Problem
from . import checks, requirements
from .designs import Design, Units
from .designs.absorbed import NOTHING_ABSORBED, Absorbed
from .designs.base import require_design
from .graphs import has_constant_data
from .groups import encode_groups
from .inputs import Values, as_array
from .labels import axis_labels, common_rows, rows_first
from .previews import preview
from .products import split_product
from .requirements import Lengths


class Sample:
    """Checked moments, weights and groups, as NumPy arrays or tensors.

    `moments` is what the user gave, with N *observations*. `rows` is what the solver gets:
    (B, n, p), with a design's units in place of the observations. Results have a batch axis and
    then a group axis, either of which has length 1 if it is shared. A `lenient` sample leaves
    bad members of a batch to the solver's status. Names that end in `_now` hold what a tensor is
    with today's data.
    """

    def __init__(
        self,
        moments: Values,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
        lenient: bool = False,
    ) -> None:
        require_design(design)
        self.layout: dict[str, Any] = {"weights": weights, "groups": groups, "design": design}
        self.absorption = NOTHING_ABSORBED
        if isinstance(design, Absorbed):
            self.absorption, design = design.absorption, design.design
        self.design = design
        per_row = {"weights": weights, "groups": groups} | (design.columns() if design else {})
        moments = rows_first(moments, *per_row.values())
        on_table = design is not None and design.is_on_table
        self.index = None if on_table else common_rows(moments=moments, **per_row)
        self.columns = axis_labels(moments, -1) if getattr(moments, "ndim", 0) > 1 else None

        self.moments = _as_table(moments)
        self.preview = preview(self.moments)
        requirements.not_empty(self.preview)
        *self.batch_now, n_now, self.p_now = self.preview.shape
        *batch, self.n, self.p = shape_of(self.moments)
        self.batch = tuple(batch)
        self.lenient = lenient and bool(batch)
        self.derived = False  # whether the rows are other than the user's, and so need no checks

        self.grouping, self._grouping_now, self.labels = encode_groups(groups, n_now)
        self._observation_grouping = self._grouping_now
        self.weights = None
        if weights is not None:
            weights = as_array("weights", weights)
            requirements.argument("weights", weights, self.batch_now, (n_now,), checks.frequencies)
            self.weights = flatten_batch(weights, self.batch, 1)
        self._frequencies = self.weights  # of the observations, which a design does not replace
        self._weights_checked = isinstance(self.layout["weights"], checks.Counts)
        if not self.lenient:
            requirements.finite_moments(self.moments, self.preview, self.weights)

        self.units = None if design is None else self._apply(design)
        self.rows = self.arrange(flatten_batch(self.moments, self.batch, 2))
        if self.units:
            requirements.enough_units(self.units, self.preview)

    def _apply(self, design: Design) -> Units:
        """Take the design's units, with their weights and groups, for the rows."""
        n = self.preview.shape[-2]
        symbolic = namespace(self.weights, self.grouping.codes) is pt
        if n is None or symbolic or (self.weights is not None and len(self.weights) > 1):
            raise TypeError(
                "With a `design`, the number of rows must be known, and `groups` and `weights` "
                "must be plain vectors, not pm.Data or batches."
            )
        if self.grouping.single:
            design.check_index(self.index)
        units = design.units(n, self.grouping, None if self.weights is None else self.weights[0])
        self.grouping = self._grouping_now = units.grouping
        self.weights = units.weights
        self.n = len(units.labels)
        return units

    # From observations to rows

    def arrange(self, observations: Array) -> Array:
        """Turn (B, N, p) observations into the solver's rows."""
        return self.recenter(self.totals(observations))

    def totals(self, observations: Array) -> Array:
        """Combine the observations of each unit: the first half of `arrange`."""
        if self._frequencies is not None:
            observations = _without_dropped(observations, self._frequencies)
        if not self.units:
            return observations
        if namespace(observations) is pt:  # compiled indexing checks no bounds
            observations = pt.specify_shape(observations, (None, self.preview.shape[-2], None))
        return self.units.totals(observations)

    def recenter(self, totals: Array) -> Array:
        """Give the totals the spread that the design implies: the second half of `arrange`."""
        return self.units.recenter(totals) if self.units else totals

    # Copies

    def with_rows(self, rows: Array) -> "Sample":
        """Return a copy with other (B, n, p) rows, unchecked."""
        other = copy.copy(self)
        other.rows = rows
        other.p = shape_of(rows)[2]
        other.derived = True
        vars(other).pop("rank", None)
        return other

    def with_design(self, design: Design | None) -> "Sample":
        """Return the same observations under another design."""
        if design is self.design:
            return self
        if self.absorption is not NOTHING_ABSORBED:
            design = Absorbed(self.absorption, design)
        return Sample(self.moments, self.layout["weights"], self.layout["groups"], design)

    def frozen(self) -> "Sample":
        """Return a copy that holds today's numbers in place of every tensor."""
        other = copy.copy(self)
        for name in "count", "divisor", "df", "rank":
            vars(other).pop(name, None)
        other.moments = self.preview.values
        other.grouping = self._grouping_now or self.grouping
        other.batch = tuple(self.batch_now)
        if self.weights is not None:
            other.weights = preview(self.weights).values
        if self._frequencies is not None:
            other._frequencies = preview(self._frequencies).values
        if other.moments is not None:
            with np.errstate(all="ignore"):
                other.rows = other.arrange(flatten_batch(other.moments, other.batch, 2))
            _, other.n, other.p = other.rows.shape
        return other

    def emptied(self) -> "Sample":
        """Return a copy that keeps the layout, and lets go of the moments' memory."""
        other = self.with_rows(np.broadcast_to(np.nan, self.rows.shape))
        other.moments = np.broadcast_to(np.nan, self.moments.shape)
        other.preview = self.preview._replace(values=other.moments)
        return other

    # What is known of the observations

    @property
    def is_known(self) -> bool:
        """Whether the sample can be evaluated today, at some value of the parameters."""
        weights_known = self.weights is None or preview(self.weights).fixed
        return self.preview.values is not None and self._grouping_now is not None and weights_known

    @property
    def table_shape(self) -> tuple[int, int]:
        """Today's number of observations and of moments, if the sample is known."""
        return self.preview.values.shape[-2:]

    @property
    def dropped(self) -> Array | None:
        """Which observations have weight 0, with shape (B, N)."""
        return None if self._frequencies is None else self._frequencies == 0

    @property
    def observation_weights(self) -> np.ndarray:
        """Each observation's (N,) weight in a total, for a numeric sample that is no batch."""
        if self.units and self.units.weights_of_rows is not None:
            return self.units.weights_of_rows
        if self._frequencies is not None:
            return self._frequencies[0]
        return np.ones(self.moments.shape[-2])

    @property
    def observation_codes(self) -> np.ndarray:
        """Each observation's group today."""
        assert self._observation_grouping is not None
        return self._observation_grouping.codes

    @cached_property
    def product(self) -> tuple[np.ndarray, pt.TensorVariable] | None:
        """Today's instruments and the symbolic residual, if the moments are a regression's."""
        if namespace(self.moments) is np:
            return None
        return split_product(self.moments, self.preview.shape)

    def check_weights(self, needs_covariance: bool) -> None:
        """Object, once, to weights that do not look like frequencies."""
        if self._frequencies is None or self.units or self.derived or self._weights_checked:
            return
        self._weights_checked = True
        known = preview(self._frequencies)
        if known.fixed:
            checks.look_like_frequencies(known.values, refuse=needs_covariance)

    # Counts of the rows

    @property
    def noun(self) -> str:
        """What a row is called."""
        return self.units.noun if self.units else "row"

    @property
    def shape_now(self) -> Lengths:
        """The result's shape with today's data, with None for what is unknown."""
        if self.grouping.single:
            return tuple(self.batch_now)
        return (*self.batch_now, None if self.labels is None else len(self.labels))

    @property
    def row_weights(self) -> np.ndarray:
        """The rows' (n,) frequencies, for a numeric sample that is no batch."""
        return np.ones(self.n) if self.weights is None else self.weights[0]

    @cached_property
    def count(self) -> Array:
        """Each group's n."""
        if self.weights is not None:
            return self.grouping.sum(self.weights)
        if self.grouping.single:
            return self.n * np.ones((1, 1))
        codes = self.grouping.codes
        return self.grouping.sum(namespace(codes).ones_like(codes, dtype="float64")[None])

    @cached_property
    def divisor(self) -> Array:
        """Each group's n, but 1 for an empty group, whose results are not used."""
        return namespace(self.count).where(self.count > 0, self.count, 1.0)

    @property
    def occupied(self) -> Array:
        """Like `divisor`, but without those of a survey's units that hold none of the group."""
        if self.units and self.units.occupied is not None:
            return np.maximum(self.units.occupied, 1.0)
        return self.divisor

    @cached_property
    def df(self) -> Array:
        """The degrees of freedom of the covariance pooled within groups."""
        return (self.divisor - 1).sum(axis=1, keepdims=True)

    @property
    def design_df(self) -> Array:
        """Those degrees of freedom, less what a survey's strata take."""
        return self.df - (self.units.lost_df if self.units else 0)

    @cached_property
    def rank(self) -> Array:
        """The number of moments that are not redundant, for each member of the batch."""
        if self.p_now == 1:
            return np.ones((1, 1))
        only_theta_varies = (
            namespace(self.rows) is pt
            and namespace(self.weights) is np
            and self.is_known
            and has_constant_data(self.moments)
        )
        if only_theta_varies and (self.frozen().rank == self.p_now).all():
            return np.full((1, 1), self.p_now, float)  # no need to count at every θ
        return rank(self.rows, self.weights)

    # Sums over (B, n, p) rows

    def weighted(self, x: Array) -> Array:
        """Multiply each row by its weight."""
        return x if self.weights is None else self.weights[..., None] * x

    def average(self, x: Array) -> Array:
        """Average the rows within groups."""
        return self.grouping.sum(self.weighted(x)) / self.divisor[..., None]

    def centered(self, x: Array) -> Array:
        """Subtract its group's average from each row."""
        return x - self.grouping.spread(self.average(x))

    def squares(self, x: Array) -> Array:
        """Return each group's (B, G, p, p) weighted sum of squares and products."""
        return self.grouping.sum_products(self.weighted(x), x)

    def covariance(self, x: Array) -> Array:
        """Pool the sample covariance within groups."""
        centered = self.centered(x)
        return (self.weighted(centered).mT @ centered)[:, None] / self.df[..., None, None]

    # To and from the solver

    def problem(self, **parts: Array) -> Problem:
        """Join the sample and a likelihood's own parts."""
        if self.weights is not None:
            parts["weights"] = self.weights
        return Problem(self.rows, codes=self.grouping.codes, groups=self.grouping.groups, **parts)

    def restore(self, x: Array) -> Array:
        """Give a (B, G, ...) result the user's batch axes, and a group axis if any."""
        return restore_batch(x.squeeze(1) if self.grouping.single else x, self.batch)


def _as_table(moments: Values) -> Array:
    """Convert the moments to an array or tensor with an axis of columns."""
    moments = as_array("moments", moments)
    if moments.ndim == 0:
        raise ValueError(
            "`moments` is a single number. Give one row per observation, as in `y - theta`, "
            "and do not average them."
        )
    return moments[:, None] if moments.ndim == 1 else moments


def _without_dropped(observations: Array, frequencies: Array) -> Array:
    """Put zeros in the observations of weight 0, so that not even NaN can leave them."""
    if None in (static_shape(observations)[1], static_shape(frequencies)[1]):
        # If only one of the two is resized, let the solver be the one to say so.
        positions = pt.arange(shape_of(observations)[1]) % shape_of(frequencies)[1]
        frequencies = pt.take(frequencies, positions, 1)
    dropped = abs(frequencies[..., None]) <= 0  # `==` would compare tensors as objects
    return namespace(observations, frequencies).where(dropped, 0.0, observations)
