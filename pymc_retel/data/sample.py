"""The moments with their weights and groups, in the solver's layout."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt

from ..ops.arrays import Array, flatten_batch, namespace, restore_batch, shape_of, static_shape
from ..ops.log_ratio import rank
from ..solver.problem import Problem
from . import checks
from .designs import NOTHING_ABSORBED, Absorbed, Design, Units, require_design
from .graphs import (
    Preview,
    can_saturate,
    has_constant_data,
    has_missing_data,
    preview,
    split_product,
)
from .inputs import Values, as_array, axis_labels, common_rows, encode_groups, in_order, rows_first

# What moments, and the arguments that go with them, must satisfy before a sample is made.

Check: TypeAlias = Callable[[str, np.ndarray], None]
Lengths: TypeAlias = tuple[int | None, ...]  # None for a length that is unknown


class MissingMoments(ValueError):
    """Some moments are not finite."""


def finite_moments(moments: Array, known: Preview, weights: Array | None) -> None:
    """Require that the data behind the moments has no missing value in a row that counts."""
    if known.values is None:
        return
    checks.not_an_outer_difference(known.values)
    flagged = ~np.isfinite(known.values).all(axis=-1).reshape(-1, known.values.shape[-2])
    if not flagged.any():
        return
    if known.fixed and weights is not None and preview(weights).fixed:
        flagged = flagged & (preview(weights).values > 0)
    # Otherwise the fault may lie only in the parameter values that were tried.
    if flagged.any() and (known.fixed or has_missing_data(moments)):
        raise MissingMoments(
            "The data behind `moments` is missing or infinite in "
            f"{checks.name_rows(flagged.any(axis=0))}. Drop or impute those rows first."
        )


def enough_units(units: Units, moments: Preview) -> None:
    """Require more of a design's units than there are moments."""
    available = len(units.labels) if units.weights is None else np.count_nonzero(units.weights)
    if units.grouping.single and units.df is not None and units.repeats == 1:
        available = int(units.df) + 1
    if moments.values is None or available > moments.values.shape[-1]:
        return
    needed = rank(moments.values.reshape(-1, *moments.shape[-2:])).max()
    if available <= needed:
        raise ValueError(
            f"Too few clusters: the {units.noun}s that hold the data, less any strata, leave "
            f"{available - 1:g} degrees of freedom for {needed:g} moments. Use fewer moments or "
            "smaller clusters. If the moments have a dummy for each cluster, subtract the "
            "clusters' means instead, as pr.Model's `absorb=` does."
        )


def argument(
    name: str, value: Array, outer: Sequence[int | None], core: Lengths, check: Check | None
) -> None:
    """Require the shape `core`, once or for each of `outer`, and values that pass `check`."""
    known = preview(value)
    shape(name, known.shape, outer, core)
    if known.fixed:
        checks.finite(name, known.values)
        if check:
            check(name, known.values)


def shape(name: str, found: Lengths, outer: Sequence[int | None], core: Lengths) -> None:
    """Require the shape `core`, after leading axes that broadcast against `outer`."""
    wanted = (*outer, *core)
    fits = len(core) <= len(found) <= len(wanted)
    for from_end, (size, right) in enumerate(zip(found[::-1], wanted[::-1], strict=False)):
        shared = size == 1 and from_end >= len(core)
        fits &= size == right or None in (size, right) or shared
    if fits:
        return
    advice = f"{core}, or {wanted} to vary it by batch member or group" if outer else str(core)
    raise ValueError(
        f"`{name}` has shape {found}, which does not match the moments. Give it shape "
        f"{advice.replace('None', 'any')}."
    )


# The sample.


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

        self.moments, self.preview = _as_table(moments)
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
            argument("weights", weights, self.batch_now, (n_now,), checks.frequencies)
            self.weights = flatten_batch(weights, self.batch, 1)
        self._frequencies = self.weights  # of the observations, which a design does not replace
        self._weights_checked = isinstance(self.layout["weights"], checks.Counts)
        if not self.lenient:
            finite_moments(self.moments, self.preview, self.weights)

        self.units = None if design is None else self._apply(design)
        self.rows = self.arrange(flatten_batch(self.moments, self.batch, 2))
        if self.units:
            enough_units(self.units, self.preview)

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
        other = copy.copy(self)
        other.rows = rows
        other.p = shape_of(rows)[2]
        other.derived = True
        vars(other).pop("rank", None)
        return other

    def with_design(self, design: Design | None) -> "Sample":
        if design is self.design:
            return self
        if self.absorption is not NOTHING_ABSORBED:
            design = Absorbed(self.absorption, design)
        other = Sample(self.moments, self.layout["weights"], self.layout["groups"], design)
        other.preview = self.preview  # it is the same, and as large as the data
        return other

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
        return self.units.noun if self.units else "row"

    @property
    def is_clustered(self) -> bool:
        """Whether a row of the solver's may combine several observations."""
        return self.units is not None and self.n != self.preview.shape[-2]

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
        return x if self.weights is None else self.weights[..., None] * x

    def average(self, x: Array) -> Array:
        return self.grouping.sum(self.weighted(x)) / self.divisor[..., None]

    def centered(self, x: Array) -> Array:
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


def _as_table(moments: Values) -> tuple[Array, Preview]:
    """Return the moments as an array or tensor with an axis of columns, and their preview."""
    moments = as_array("moments", moments)
    if moments.ndim == 0:
        raise ValueError(
            "`moments` is a single number. Give one row per observation, as in `y - theta`, "
            "and do not average them."
        )
    table = moments[:, None] if moments.ndim == 1 else moments
    known = preview(table)
    if 0 in known.shape[-2:]:
        noun = "rows" if known.shape[-2] == 0 else "columns"
        raise ValueError(f"`moments` has no {noun}. Check the filter or the indexing that made it.")
    return table, known


def _without_dropped(observations: Array, frequencies: Array) -> Array:
    """Put zeros in the observations of weight 0, so that not even NaN can leave them."""
    if None in (static_shape(observations)[1], static_shape(frequencies)[1]):
        # If only one of the two is resized, let the solver be the one to say so.
        positions = pt.arange(shape_of(observations)[1]) % shape_of(frequencies)[1]
        frequencies = pt.take(frequencies, positions, 1)
    dropped = abs(frequencies[..., None]) <= 0  # `==` would compare tensors as objects
    return namespace(observations, frequencies).where(dropped, 0.0, observations)


# Check a likelihood's own options against a sample, and lay them out as the solver needs.


def option(
    sample: Sample, name: str, value: Values, core: Lengths = (), check: Check | None = None
) -> Array:
    """Lay out an option of shape `core`, which is given once or for each problem."""
    if getattr(value, "ndim", 0) > len(core):
        value = in_order(value, sample.labels, -1 - len(core))
    value = as_array(name, value)
    argument(name, value, sample.shape_now, core, check)
    if sample.grouping.single or value.ndim == len(core):
        value = namespace(value).expand_dims(value, value.ndim - len(core))
    return flatten_batch(value, sample.batch, 1 + len(core))


def points(sample: Sample, name: str, value: Values) -> Array:
    """Lay out a set of points. A vector will do if there is one moment."""
    value = _as_columns(sample, as_array(name, in_order(value, sample.columns)))
    if 0 in preview(value).shape:
        raise ValueError(f"`{name}` is empty. Give at least one point.")
    return option(sample, name, value, (None, sample.p_now))


def pilot_rows(sample: Sample, pilot: Values) -> Array:
    """Lay out the moments at a pilot estimate."""
    pilot = rows_first(pilot)
    if getattr(pilot, "ndim", 0) > 1:
        pilot = in_order(in_order(pilot, sample.index, -2), sample.columns)
    else:
        pilot = in_order(pilot, sample.index, 0)
    pilot = _as_columns(sample, as_array("pilot", pilot))
    shape("pilot", preview(pilot).shape, sample.batch_now, sample.preview.shape[-2:])
    rows = sample.arrange(flatten_batch(pilot, sample.batch, 2))
    known = preview(rows)
    if known.fixed:
        checks.finite("pilot", known.values)
    return rows


def _as_columns(sample: Sample, value: Array) -> Array:
    return value[:, None] if value.ndim == 1 and sample.p_now in (1, None) else value


# Tell, when a likelihood is built, that the rows cannot have a usable sample covariance.

_LEAST_DF = 0.1  # less is left only by weights that were scaled to sum to about 1


def require_enough_rows(now: Sample, advice: str, pooled: bool = True) -> None:
    """Raise unless a numeric sample has more rows than moments, together or in each group."""
    weights = np.ones((1, now.n)) if now.weights is None else now.weights
    distinct_rows = now.grouping.sum(1.0 * (weights > 0))

    spare_rows = _df(distinct_rows, pooled)
    if (spare_rows < now.p).any() and spare_rows.min() < now.rank.max():
        within = "" if now.grouping.single else f" in {len(now.grouping.groups)} groups"
        raise ValueError(
            f"Too few rows for a sample covariance: {distinct_rows.sum(axis=1).min():g} "
            f"{now.noun}s{within} for {now.p} moments. Rows are observations; if the matrix "
            f"is transposed, pass `moments.T`. Otherwise {advice}."
        )


def require_covariance(sample: Sample, advice: str, pooled: bool = True) -> None:
    """Raise if the sample covariance, pooled within groups or of each, is sure to be unusable."""
    sample.check_weights(needs_covariance=True)
    if sample.derived or not sample.is_known:
        return
    numeric = namespace(sample.rows, sample.weights, sample.grouping.codes) is np
    now = sample if numeric else sample.frozen()
    require_enough_rows(now, advice, pooled)
    weights = np.ones((1, now.n)) if now.weights is None else now.weights
    if (_df(now.grouping.sum(weights), pooled) <= _LEAST_DF).any():
        raise ValueError(
            "The weights leave a sample covariance no degrees of freedom. They are "
            f"frequencies, so scale them to sum to the sample size, or {advice}."
        )

    constant_by_chance = not sample.preview.fixed and can_saturate(sample.moments)
    if sample.lenient or constant_by_chance:
        return
    constant = _constant_columns(now, weights)
    if constant.any():
        within = "" if now.grouping.single else "within groups "
        raise ValueError(
            f"The moments are constant {within}in {checks.name_rows(constant, 'column')}, so "
            f"their sample covariance is singular. Check the data, or {advice}."
        )


def _df(counts: np.ndarray, pooled: bool) -> np.ndarray:
    """Return n - 1 for each occupied group, or its sum for each member of the batch."""
    if pooled:
        return (counts - (counts > 0)).sum(axis=1)
    return counts[counts > 0] - 1


def _constant_columns(sample: Sample, weights: np.ndarray) -> np.ndarray:
    """Flag constant columns. A column of zeros is only redundant, unless all are."""
    kept = np.flatnonzero((weights > 0).any(axis=0))
    codes = np.zeros(len(kept), int) if sample.grouping.single else sample.grouping.codes[kept]
    _, first, group = np.unique(codes, return_index=True, return_inverse=True)
    rows = sample.rows[:, kept]
    constant = (rows == rows[:, first[group]]).all(axis=1)
    matters = rows.any(axis=1) | constant.all(axis=1, keepdims=True)
    return (constant & matters).any(axis=0)
