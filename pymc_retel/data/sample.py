"""The moments with their weights and groups, in the solver's layout."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..ops.arrays import Array, flatten_batch, namespace, restore_batch, shape_of
from ..solver.problem import Problem
from . import checks
from .groups import encode_groups
from .inputs import as_array, can_saturate, has_missing_data, preview

Check = Callable[[str, np.ndarray], None]


class Sample:
    """Checked moments, weights and groups, as NumPy arrays or tensors.

    Results have a batch axis and then a group axis, either of which has length 1 if
    it is shared. A `lenient` sample leaves bad members of a batch to the solver's status.
    """

    def __init__(self, moments: Any, weights: Any, groups: Any, lenient: bool = False) -> None:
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
        if not self.lenient:
            self._check_finite()

        *batch, self.n, self.p = shape_of(self.moments)
        self.batch = tuple(batch)
        self.rows = flatten_batch(self.moments, self.batch, 2)
        self.grouping, self._grouping_now, self.labels = encode_groups(groups, n)
        self.weights = None
        if weights is not None:
            weights = as_array("weights", weights)
            self._check("weights", weights, self._batch_now, (n,), checks.frequencies)
            self.weights = flatten_batch(weights, self.batch, 1)

    @property
    def shape_now(self) -> tuple[int | None, ...]:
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

    def pilot_covariance(self, pilot: Any) -> Array:
        """Check moments at a pilot estimate, and return their covariance."""
        pilot = as_array("pilot", pilot)
        pilot = pilot[:, None] if pilot.ndim == 1 and self.p_now in (1, None) else pilot
        self._check("pilot", pilot, self._batch_now, self.preview.shape[-2:], None)
        cov = self.covariance(flatten_batch(pilot, self.batch, 2))
        if (known := preview(cov)).fixed:
            checks.covariance("the covariance of pilot", np.nan_to_num(known.values))
        return cov

    def option(
        self, name: str, value: Any, core: tuple[int | None, ...] = (), check: Check | None = None
    ) -> Array:
        """Check and lay out an option of shape `core`, given once or for each problem."""
        value = as_array(name, value)
        self._check(name, value, self.shape_now, core, check)
        if self.grouping.single or value.ndim == len(core):
            value = namespace(value).expand_dims(value, value.ndim - len(core))
        return flatten_batch(value, self.batch, 1 + len(core))

    def points(self, name: str, value: Any) -> Array:
        """Check and lay out a set of points; a vector will do if there is one moment."""
        value = as_array(name, value)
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
        grouping, p = self._grouping_now, self.p_now
        weights = None if self.weights is None else preview(self.weights)
        n = self.preview.shape[-2]
        if grouping is None or n is None or p is None or (weights and not weights.fixed):
            return
        held = np.ones((1, n)) if weights is None else weights.values
        count, rows = grouping.sum(held), grouping.sum(1.0 * (held > 0))
        if pooled:
            spare, freedom = ((x - (x > 0)).sum(axis=1) for x in (rows, count))
        else:
            spare, freedom = rows[rows > 0] - 1, count[rows > 0] - 1
        if (spare < p).any():
            within = "" if grouping.single else f" in {len(grouping.groups)} groups"
            raise ValueError(
                f"Too few rows for a sample covariance: {rows.sum(axis=1).min():g} rows{within} "
                f"for {p} moments. Rows are observations; if the matrix is transposed, pass "
                f"`moments.T`. Otherwise {advice}."
            )
        if (freedom <= 0).any():
            raise ValueError(
                "The weights leave a sample covariance no degrees of freedom. They are "
                f"frequencies, so scale them to sum to the sample size, or {advice}."
            )
        if not self.lenient and (constant := self._constant_columns(grouping, held)).any():
            raise ValueError(
                f"The moments are constant {'' if grouping.single else 'within groups '}in "
                f"{checks.name_rows(constant, 'column')}, so their sample covariance is "
                f"singular. Check the data, or {advice}."
            )

    def _constant_columns(self, grouping: Any, weights: np.ndarray) -> np.ndarray:
        """Flag constant columns. A column of zeros is only redundant, unless all are."""
        values = self.preview.values
        if values is None or (not self.preview.fixed and can_saturate(self.moments)):
            return np.zeros(1, bool)
        kept = np.flatnonzero((weights > 0).any(axis=0))
        codes = np.zeros(len(kept), int) if grouping.single else grouping.codes[kept]
        _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)

        rows = values.reshape(-1, *values.shape[-2:])[:, kept]
        constant = (rows == rows[:, first[inverse]]).all(axis=1)
        return (constant & (rows.any(axis=1) | constant.all(axis=1, keepdims=True))).any(axis=0)

    def _check_finite(self) -> None:
        values = self.preview.values
        if values is None or np.isfinite(values).all():
            return
        # Otherwise the fault may lie only in the parameter values that were tried.
        if self.preview.fixed or has_missing_data(self.moments):
            flagged = ~np.isfinite(values).all(axis=-1).reshape(-1, values.shape[-2]).all(axis=0)
            raise ValueError(
                f"The data behind `moments` is missing or infinite in {checks.name_rows(flagged)}. "
                "Drop or impute those rows first."
            )

    @staticmethod
    def _check(name: str, value: Array, outer: Any, core: Any, check: Check | None) -> None:
        shape, values, fixed = preview(value)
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
        if fixed and values is not None:
            checks.finite(name, values)
            if check:
                check(name, values)
