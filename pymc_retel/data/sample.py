"""The moments with their weights and groups, in the solver's layout."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..ops.arrays import Array, flatten_batch, namespace, restore_batch, shape_of, static_shape
from ..ops.rank import rank
from ..solver.problem import Problem
from . import checks
from .designs import Design
from .graphs import can_saturate, has_constant_data, has_missing_data, preview
from .groups import encode_groups
from .inputs import Values, as_array
from .labels import axis_labels, common_rows, in_order, rows_first
from .products import split_product
from .units import Units

Check = Callable[[str, np.ndarray], None]
Lengths = tuple[int | None, ...]


class Sample:
    """Checked moments, weights and groups, as NumPy arrays or tensors.

    `moments` is what the user gave, and `rows` is what the solver gets: (B, n, p), with a
    design's units in place of observations. Results have a batch axis and then a group
    axis, either of which has length 1 if it is shared. A `lenient` sample leaves bad
    members of a batch to the solver's status.
    """

    def __init__(
        self,
        moments: Values,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
        lenient: bool = False,
    ) -> None:
        if not isinstance(design, Design | None):
            raise TypeError(
                f"`design` must be an instance, like pr.design.Clusters(labels), not {design!r}."
            )
        per_row = {"weights": weights, "groups": groups} | (design._columns() if design else {})
        self.layout: dict[str, Any] = {"weights": weights, "groups": groups, "design": design}
        moments = rows_first(moments, *per_row.values())
        partial = design is not None and design._kept is not None
        self.index = None if partial else common_rows(moments=moments, **per_row)
        self.columns = axis_labels(moments, -1) if getattr(moments, "ndim", 0) > 1 else None
        moments = as_array("moments", moments)
        if moments.ndim == 0:
            raise ValueError(
                "`moments` is a single number. Give one row per observation, as in `y - theta`, "
                "and do not average them."
            )
        self.moments = moments[:, None] if moments.ndim == 1 else moments
        self.preview = preview(self.moments)
        *self._batch_now, n, self.p_now = self.preview.shape
        if 0 in (n, self.p_now):
            raise ValueError(
                f"`moments` has no {'rows' if n == 0 else 'columns'}. Check the filter or the "
                "indexing that made it."
            )
        self.lenient = lenient and moments.ndim > 2
        *batch, self.n, self.p = shape_of(self.moments)
        self.batch = tuple(batch)
        self.grouping, self._grouping_now, self.labels = encode_groups(groups, n)
        self.weights = self._frequencies = None
        self._weights_checked = self._derived = False
        if weights is not None:
            weights = as_array("weights", weights)
            self._check("weights", weights, self._batch_now, (n,), checks.frequencies)
            self.weights = self._frequencies = flatten_batch(weights, self.batch, 1)
        if not self.lenient:
            self._check_values()
        self.units = None if design is None else self._apply(design)
        self.rows = self.arrange(flatten_batch(self.moments, self.batch, 2))
        if self.units:
            self._require_enough_units()

    def arrange(self, rows: Array) -> Array:
        """Turn (B, N, p) observations into the solver's rows."""
        return self.units.recenter(self.totals(rows)) if self.units else self.totals(rows)

    def totals(self, rows: Array) -> Array:
        """Combine the observations of each unit: the first half of `arrange`."""
        if (weights := self._frequencies) is not None:  # not even NaN may leave a row of weight 0
            if None in (static_shape(rows)[1], static_shape(weights)[1]):
                # If only one of the two is resized, let the solver be the one to say so.
                weights = pt.take(weights, pt.arange(shape_of(rows)[1]) % shape_of(weights)[1], 1)
            rows = namespace(rows, weights).where(abs(weights[..., None]) <= 0, 0.0, rows)
        if self.units and namespace(rows) is pt:  # compiled indexing checks no bounds
            rows = pt.specify_shape(rows, (None, self.preview.shape[-2], None))
        return self.units.totals(rows) if self.units else rows

    def with_rows(self, rows: Array) -> "Sample":
        """Return a copy with other (B, n, p) rows, unchecked."""
        other = copy.copy(self)
        other.rows, other.p = rows, shape_of(rows)[2]
        other._derived = other._weights_checked = True
        vars(other).pop("rank", None)
        return other

    def frozen(self) -> "Sample":
        """Return a copy that holds today's numbers in place of every tensor."""
        other = copy.copy(self)
        for name in "count", "divisor", "freedom", "rank":
            vars(other).pop(name, None)
        other.moments, other.grouping = self.preview.values, self._grouping_now or self.grouping
        other.weights, other._frequencies = (
            None if x is None else preview(x).values for x in (self.weights, self._frequencies)
        )
        other.batch = tuple(self._batch_now)
        if other.moments is not None and other.grouping is not None:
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

    @property
    def dropped(self) -> Array | None:
        """Which observations have weight 0, with shape (B, N)."""
        return None if self._frequencies is None else self._frequencies == 0

    @cached_property
    def product(self) -> tuple[np.ndarray, pt.TensorVariable] | None:
        """Today's instruments and the symbolic residual, if the moments are a regression's."""
        return (
            split_product(self.moments, self.preview.shape)
            if namespace(self.moments) is pt
            else None
        )

    @property
    def noun(self) -> str:
        """What a row is called."""
        return self.units.noun if self.units else "row"

    @cached_property
    def rank(self) -> Array:
        """The number of moments that are not redundant, for each member of the batch."""
        if self.p_now == 1:
            return np.ones((1, 1))
        if namespace(self.rows) is pt and self.is_known and has_constant_data(self.moments):
            full = self.frozen().rank == self.p_now
            if full.all() and namespace(self.weights) is np:  # no need to count at every θ
                return np.full((1, 1), self.p_now, float)
        return rank(self.rows, self.weights)

    @property
    def is_known(self) -> bool:
        """Whether the sample can be evaluated today, at some value of the parameters."""
        weights_known = self.weights is None or preview(self.weights).fixed
        return self.preview.values is not None and self._grouping_now is not None and weights_known

    @property
    def shape_now(self) -> Lengths:
        """The result's shape with today's data, with None for what is unknown."""
        groups = (
            () if self.grouping.single else (None if self.labels is None else len(self.labels),)
        )
        return (*self._batch_now, *groups)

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

    @cached_property
    def freedom(self) -> Array:
        """The degrees of freedom of the covariance pooled within groups."""
        return (self.divisor - 1).sum(axis=1, keepdims=True)

    def weighted(self, x: Array) -> Array:
        """Multiply each row of a (B, N, p) array by its weight."""
        return x if self.weights is None else self.weights[..., None] * x

    def average(self, x: Array) -> Array:
        """Average a (B, N, p) array within groups."""
        return self.grouping.sum(self.weighted(x)) / self.divisor[..., None]

    def covariance(self, x: Array) -> Array:
        """Pool the sample covariance of a (B, N, p) array within groups."""
        centered = x - self.grouping.spread(self.average(x))
        return (self.weighted(centered).mT @ centered)[:, None] / self.freedom[..., None, None]

    def pilot_rows(self, pilot: Values) -> Array:
        """Check and lay out the moments at a pilot estimate."""
        table = getattr(pilot, "ndim", 0) > 1
        pilot = in_order(rows_first(pilot), self.index, -2 if table else 0)
        pilot = as_array("pilot", in_order(pilot, self.columns) if table else pilot)
        pilot = pilot[:, None] if pilot.ndim == 1 and self.p_now in (1, None) else pilot
        shape = preview(pilot).shape
        self._check_shape("pilot", shape, self._batch_now, self.preview.shape[-2:])
        rows = self.arrange(flatten_batch(pilot, self.batch, 2))
        if (known := preview(rows)).fixed:
            checks.finite("pilot", known.values)
        return rows

    def check_weights(self, needs_covariance: bool) -> None:
        """Object to weights that do not look like frequencies."""
        if self._frequencies is not None and not self.units and not self._weights_checked:
            self._weights_checked = True
            if (known := preview(self._frequencies)).fixed:
                checks.look_like_frequencies(known.values, refuse=needs_covariance)

    def option(
        self, name: str, value: Values, core: Lengths = (), check: Check | None = None
    ) -> Array:
        """Check and lay out an option of shape `core`, given once or for each problem."""
        if getattr(value, "ndim", 0) > len(core):
            value = in_order(value, self.labels, -1 - len(core))
        value = as_array(name, value)
        self._check(name, value, self.shape_now, core, check)
        if self.grouping.single or value.ndim == len(core):
            value = namespace(value).expand_dims(value, value.ndim - len(core))
        return flatten_batch(value, self.batch, 1 + len(core))

    def points(self, name: str, value: Values) -> Array:
        """Check and lay out a set of points; a vector will do if there is one moment."""
        value = as_array(name, in_order(value, self.columns))
        if value.ndim == 1 and self.p_now in (1, None):
            value = value[:, None]
        if 0 in preview(value).shape:
            raise ValueError(f"`{name}` is empty. Give at least one point.")
        return self.option(name, value, (None, self.p_now))

    def problem(self, **parts: Array) -> Problem:
        """Join the sample and a likelihood's own parts."""
        if self.weights is not None:
            parts["weights"] = self.weights
        return Problem(self.rows, codes=self.grouping.codes, groups=self.grouping.groups, **parts)

    def restore(self, x: Array) -> Array:
        """Give a (B, G, ...) result the user's batch axes, and a group axis if any."""
        return restore_batch(x.squeeze(1) if self.grouping.single else x, self.batch)

    def require_covariance(self, advice: str, pooled: bool = True) -> None:
        """Raise if the sample covariance is sure to be unusable."""
        self.check_weights(needs_covariance=True)
        if self._derived or not self.is_known:
            return
        now = (
            self if namespace(self.rows, self.weights, self.grouping.codes) is np else self.frozen()
        )
        grouping, held = now.grouping, np.ones((1, now.n)) if now.weights is None else now.weights
        count, rows = grouping.sum(held), grouping.sum(1.0 * (held > 0))
        if pooled:
            spare, freedom = ((x - (x > 0)).sum(axis=1) for x in (rows, count))
        else:
            spare, freedom = rows[rows > 0] - 1, count[rows > 0] - 1
        if (spare < now.p).any() and spare.min() < now.rank.max():
            within = "" if grouping.single else f" in {len(grouping.groups)} groups"
            raise ValueError(
                f"Too few rows for a sample covariance: {rows.sum(axis=1).min():g} "
                f"{self.noun}s{within} for {now.p} moments. Rows are observations; if the matrix "
                f"is transposed, pass `moments.T`. Otherwise {advice}."
            )
        if (freedom <= 0.1).any():
            raise ValueError(
                "The weights leave a sample covariance no degrees of freedom. They are "
                f"frequencies, so scale them to sum to the sample size, or {advice}."
            )
        if not self.lenient and (constant := self._constant_columns(now, held)).any():
            raise ValueError(
                f"The moments are constant {'' if grouping.single else 'within groups '}in "
                f"{checks.name_rows(constant, 'column')}, so their sample covariance is "
                f"singular. Check the data, or {advice}."
            )

    def _constant_columns(self, now: "Sample", weights: np.ndarray) -> np.ndarray:
        """Flag constant columns. A column of zeros is only redundant, unless all are."""
        if not self.preview.fixed and can_saturate(self.moments):
            return np.zeros(1, bool)
        grouping = now.grouping
        kept = np.flatnonzero((weights > 0).any(axis=0))
        codes = np.zeros(len(kept), int) if grouping.single else grouping.codes[kept]
        _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)

        rows = now.rows[:, kept]
        constant = (rows == rows[:, first[inverse]]).all(axis=1)
        return (constant & (rows.any(axis=1) | constant.all(axis=1, keepdims=True))).any(axis=0)

    def _apply(self, design: Design) -> Units:
        """Take the design's units, with their weights and groups, for the rows."""
        n, weights = self.preview.shape[-2], self.weights
        if (
            n is None
            or namespace(weights, self.grouping.codes) is pt
            or (weights is not None and len(weights) > 1)
        ):
            raise TypeError(
                "With a `design`, the number of rows must be known, and `groups` and `weights` "
                "must be plain vectors, not pm.Data or batches."
            )
        units = design._units(n, self.grouping, None if weights is None else weights[0])
        self.grouping = self._grouping_now = units.grouping
        self.weights, self.n = units.weights, len(units.labels)
        return units

    def _require_enough_units(self) -> None:
        count = self.n if self.weights is None else np.count_nonzero(self.weights)
        count -= self.units.lost_freedom if self.units and self.grouping.single else 0
        if count > (self.p_now or 1) or self.preview.values is None:
            return
        moments = rank(self.preview.values.reshape(-1, *self.preview.shape[-2:])).max()
        if count <= moments:
            raise ValueError(
                f"Too few clusters: {self.n} {self.noun}s leave {count - 1:g} degrees of freedom "
                f"for {moments:g} moments. Use fewer moments or smaller clusters. If the moments "
                "have a dummy for each cluster, subtract the clusters' means instead, as "
                "pr.Model's `absorb=` does."
            )

    def _check_values(self) -> None:
        values = self.preview.values
        if values is None:
            return
        checks.not_an_outer_difference(values)
        if np.isfinite(values).all():
            return
        flagged = ~np.isfinite(values).all(axis=-1).reshape(-1, values.shape[-2])
        if self.preview.fixed and self.weights is not None and preview(self.weights).fixed:
            flagged = flagged & (preview(self.weights).values > 0)
        # Otherwise the fault may lie only in the parameter values that were tried.
        if flagged.any() and (self.preview.fixed or has_missing_data(self.moments)):
            raise ValueError(
                "The data behind `moments` is missing or infinite in "
                f"{checks.name_rows(flagged.any(axis=0))}. Drop or impute those rows first."
            )

    def _check(
        self,
        name: str,
        value: Array,
        outer: Sequence[int | None],
        core: Lengths,
        check: Check | None,
    ) -> None:
        shape, values, fixed = preview(value)
        self._check_shape(name, shape, outer, core)
        if fixed and values is not None:
            checks.finite(name, values)
            if check:
                check(name, values)

    @staticmethod
    def _check_shape(name: str, shape: Lengths, outer: Sequence[int | None], core: Lengths) -> None:
        leading = len(shape) - len(core)
        fits = 0 <= leading <= len(outer)
        for k, (size, wanted) in enumerate(zip(shape[::-1], (*outer, *core)[::-1], strict=False)):
            fits &= size == wanted or None in (size, wanted) or (size == 1 and k >= len(core))
        if not fits:
            once, each = (str(tuple(s)).replace("None", "any") for s in (core, (*outer, *core)))
            raise ValueError(
                f"`{name}` has shape {shape}, which does not match the moments. Give it shape "
                + (
                    f"{once}, or {each} to vary it by batch member or group."
                    if outer
                    else f"{once}."
                )
            )
