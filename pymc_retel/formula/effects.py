"""What the response's mean does when one column changes, and the others stay as they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..data.checks import listing
from .expressions import Expression, Reach, columns_in
from .frame import Rows
from .prediction import (
    Averages,
    Prediction,
    departures_from_collinearity,
    unestimable_rows,
    with_new_groups,
    without_unestimable,
)
from .tables import is_number, like_fitted
from .terms.base import Request

_STEP = 1e-5  # of a value or of its column's sd; the difference then errs by about 1e-10
_ESTIMABLE = 1e-6  # of the spread of the columns in a collinearity, for each sd of the change
_ROUNDING = 1e-14  # of their size


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Some rows, in which one column can be given other values."""

    prediction: Prediction
    column: str
    table: pd.DataFrame
    rows: Rows
    fitted_values: pd.Series  # of the column
    codes: list[str]  # of the covariates that use it

    @classmethod
    def of(cls, prediction: Prediction, column: str) -> "Scenarios":
        """Take the fitted rows or new ones. The column must be a covariate."""
        frame, all_codes = prediction.analysis.frame, prediction.analysis.covariate_codes
        covariates = frame.columns_of(all_codes)
        if column not in covariates:
            raise ValueError(
                f"'{column}' is not a column of the model's covariates, which are "
                f"{listing(sorted(covariates)) or 'none'}. To compare groups, use `predict`."
            )
        table = frame.table
        if prediction.new_data is not None:
            table = frame.new_table(prediction.new_data, prediction.codes)
        fitted_values = frame.table[column][frame.rows.kept]
        codes = [x for x in all_codes if column in frame.expressions[x].columns]
        return cls(prediction, column, table, prediction.rows(), fitted_values, codes)

    def levels(self) -> list[Any] | None:
        """List the column's levels, with the baseline first, or return None for a number."""
        analysis = self.prediction.analysis
        levels = list(pd.Categorical(self.fitted_values).remove_unused_categories().categories)
        as_category = [code for code in self.codes if code.startswith("C(")]
        if is_number(self.fitted_values) and set(levels) != {0, 1}:
            coded = [len(analysis.frame.rows.labels(code).categories) for code in as_category]
            if len(levels) not in coded:
                return None
        # A formula may choose another baseline. It is the one level that has no term.
        names = [x for x in analysis.fixed.coding.names if x.startswith(tuple(as_category))]
        without = [x for x in levels if not any(f"[T.{x}]" in name for name in names)]
        baseline = without[0] if len(without) == 1 else self._first_that_is_false(levels)
        return [baseline, *(x for x in levels if x != baseline)]

    def _first_that_is_false(self, levels: list[Any]) -> Any:
        """Return the first level that meets none of the comparisons, as in I(arm == "drug")."""
        rows = self.prediction.analysis.frame.rows
        meets_one = np.zeros(len(rows), bool)
        for code in self.codes:
            first, *others = map(np.asarray, columns_in(rows.values[code]))
            is_comparison = first.dtype.kind in "bif" and np.isin(first, [0, 1]).all()
            if is_comparison and not others and not code.startswith("C("):
                meets_one |= first == 1
        never = set(levels) - set(self.fitted_values[meets_one])
        return next((x for x in levels if x in never), levels[0])

    def around(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the column a small step to each side, unless the mean has no slope in it."""
        frame = self.prediction.analysis.frame
        below, above = self._steps(self.table)
        for code in self.codes:
            expression = frame.expressions[code]
            # Jumps are sought over the fit's whole range, and infinite slopes in these rows too.
            tables = [frame.table] if self.table is frame.table else [frame.table, self.table]
            for table in tables:
                reason = why_no_slope(expression, table, self.column, *self._steps(table))
                if reason:
                    raise ValueError(
                        f"'{code}' {reason}, so the mean has no slope in '{self.column}'. Compare "
                        "two values of it with `values=(first, second)`."
                    )
        return below, above

    def request(self, values: Any, same_groups: bool = False) -> Request:
        """Give the column these values. If it also labels groups, those follow or stay."""
        table = self.table.copy(deep=False)
        table[self.column] = values
        if isinstance(self.table[self.column].dtype, pd.CategoricalDtype):
            table[self.column] = table[self.column].astype(self.table[self.column].dtype)
        prediction = self.prediction
        codes = prediction.analysis.covariate_codes if same_groups else prediction.codes
        rows = prediction.analysis.frame.evaluate(table, codes, self.rows.index)
        if not rows.kept[self.rows.kept].all():
            raise ValueError(
                f"The formula's terms are undefined at other values of '{self.column}'."
            )
        rows = rows.only(self.rows.kept[rows.kept])
        return prediction.request(rows, self.rows if same_groups else None)

    def _steps(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        fitted = self.fitted_values.astype(float)
        values = table[self.column].to_numpy(float, na_value=np.nan)
        scales = np.full(len(values), fitted.std())
        if not fitted.min() < 0 < fitted.max():  # a logarithm bends fast near zero
            scales = np.where(values == 0, scales, np.minimum(abs(values), scales))
        expressions = self.prediction.analysis.frame.expressions
        if any(expressions[code].reach == Reach.ORDER for code in self.codes):
            step = _STEP * np.nanmin(scales)  # a lasting change moves a row and its lags alike
            return values - step, values + step
        # They keep to the fit's range, as splines must.
        low = np.minimum(values, fitted.min())
        high = np.maximum(values, fitted.max())
        return np.maximum(values - _STEP * scales, low), np.minimum(values + _STEP * scales, high)


def average_effect(scenarios: Scenarios, values: Sequence[Any] | None, ratio: bool) -> xr.DataArray:
    """Return draws of the average change in the mean, as a slope or between two values."""
    prediction = scenarios.prediction
    averages = prediction.averages(scenarios.rows)
    if values is None:
        levels = scenarios.levels()
    elif np.ndim(values) != 1 or len(values) < 2:
        raise ValueError(
            "`values` must list a baseline and at least one other value, as in (0, 1)."
        )
    else:
        given = pd.Series(list(values))
        levels = list(like_fitted(scenarios.column, given, scenarios.fitted_values))
    distances = None
    if levels is None:
        below, above = scenarios.around()
        distances = (above - below)[scenarios.rows.kept]
        baseline, *others = (scenarios.request(x, same_groups=True) for x in (below, above))
    else:
        baseline, *others = (scenarios.request(x) for x in levels)

    comparison = _Comparison(scenarios, averages, baseline, distances, ratio)
    changes = np.stack([comparison.change_to(x) for x in others], axis=-1)
    unknown = np.stack([comparison.is_unknown(x) for x in others], axis=-1)
    changes = without_unestimable(prediction.analysis, changes, unknown)
    if levels is None or len(others) == 1:
        result = averages.labelled(changes[..., 0], prediction.draws, scenarios.column)
    else:
        result = averages.labelled(changes, prediction.draws, scenarios.column, level=levels[1:])
    if levels is not None:
        result.attrs["comparison"] = f"from {levels[0]} to {', '.join(map(str, levels[1:]))}"
    return with_new_groups(result, baseline)


@dataclass(frozen=True, eq=False)
class _Comparison:
    """Changes from a baseline. For a slope, each row's is divided by its distance."""

    scenarios: Scenarios
    averages: Averages
    baseline: Request
    distances: np.ndarray | None
    ratio: bool

    def change_to(self, other: Request) -> np.ndarray:
        """Return the (draws, groups) changes in the average, or its ratios."""
        prediction = self.scenarios.prediction
        averages = self.averages
        per_unit = 1 / (np.ones(len(other.rows)) if self.distances is None else self.distances)
        averager = averages.matrix @ sparse.diags_array(per_unit)
        start = self.baseline.afresh()
        change = prediction.means(other.afresh(), averager) - prediction.means(start, averager)
        self.baseline.new_groups.update(start.new_groups)
        level = self._positive_level() if self.ratio else np.ones_like(change)
        change = change / level

        if averages.sampled:
            at_baseline = prediction.by_row(self.baseline)
            pulls = averages.pulls(per_unit * (prediction.by_row(other) - at_baseline))
            if self.ratio:
                of_level = averages.pulls(at_baseline)
                pulls = pulls - sparse.diags_array(change.mean(axis=0)) @ of_level
            errors = averages.sampling_errors(pulls, len(change), self.baseline.rng)
            change = change + errors / level.mean(axis=0)
        if not self.ratio:
            return change
        return 1 + change if self.distances is None else np.exp(change)

    def is_unknown(self, other: Request) -> np.ndarray:
        """Flag the groups in which the change rests on a dropped term."""
        analysis = self.scenarios.prediction.analysis
        first, sizes = departures_from_collinearity(analysis, self.baseline)
        second, other_sizes = departures_from_collinearity(analysis, other)
        rounding = _ROUNDING * (sizes + other_sizes)
        length = 1.0
        if self.distances is not None:
            length = self.distances[:, None] / self.scenarios.fitted_values.std()
        unknown = abs(second - first) > _ESTIMABLE * length + rounding
        rows = unknown.any(axis=1)
        if self.ratio or self.scenarios.prediction.inverse_link:  # the level matters too
            rows |= unestimable_rows(analysis, self.baseline)
        return self.averages.matrix @ rows > 0

    def _positive_level(self) -> np.ndarray:
        level = self.scenarios.prediction.means(self.baseline.afresh(), self.averages.matrix)
        if (level <= 0).any():
            raise ValueError(
                "`ratio=True` needs a positive mean, but the baseline's is not in every draw. Ask "
                "for the difference, or use a family with a log link."
            )
        return level


# Tell whether a formula's expression has a slope in a column.

_PAIRS = 200  # of values, between which a jump is looked for
_HALVINGS = 60  # they leave two neighbouring floats
_JUMP = 1e-6  # of the expression's range, between those
_STEEP = 5  # times its range, for each sd of the column
_WIDER, _UNSETTLED = 8, 1.2  # a slope that shrinks that much over a wider step has no limit


def why_no_slope(
    expression: Expression, table: pd.DataFrame, column: str, below: np.ndarray, above: np.ndarray
) -> str | None:
    """Return what is wrong, given the rows and their values a small step to each side."""
    if expression.is_a_column:
        return None
    if expression.reach == Reach.COLUMN:
        return "depends on the whole column, as a rank does"

    def at(rows: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        value, missing = expression.repeat(rows.assign(**{column: values}))
        return np.where(missing[:, None], np.nan, np.column_stack(columns_in(value)))

    def slopes(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return abs(at(table, high) - at(table, low)) / (high - low)[:, None]

    x = table[column].to_numpy(float, na_value=np.nan)
    of_floats = columns_in(expression.repeat(table.assign(**{column: x})).value)
    gives_floats = all(np.asarray(each).dtype.kind == "f" for each in of_floats)
    if not gives_floats or expression.code.startswith("C("):  # it gives labels or whole numbers
        return "jumps"
    ranges = _range_of(at(table, x))

    if expression.reach == Reach.ROW:
        shuffled = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(x)))
        chosen = np.resize(shuffled, _PAIRS)
        rows = table.iloc[chosen].reset_index(drop=True)
        low, high = x[chosen], np.r_[np.nanmin(x), np.nanmax(x), x[chosen[::-1]][2:]]
        at_low, at_high = at(rows, low), at(rows, high)
        for _ in range(_HALVINGS):  # keep the half over which it changes more
            middle = (low + high) / 2
            at_middle = at(rows, middle)
            lower = _largest(at_middle - at_low, ranges) > _largest(at_high - at_middle, ranges)
            high[lower], at_high[lower] = middle[lower], at_middle[lower]
            low[~lower], at_low[~lower] = middle[~lower], at_middle[~lower]
        if _largest(at_high - at_low, ranges).max() > _JUMP:
            return "jumps"

    near = slopes(below, above)
    limits = np.nanmin(below), np.nanmax(above)
    far = slopes(*(np.clip(x + _WIDER * (y - x), *limits) for y in (below, above)))
    steep = ((near * np.nanstd(x) > _STEEP * ranges) & (near > _UNSETTLED * far)).any(axis=1)
    return f"is infinitely steep at {x[steep][0]:g}" if steep.any() else None


def _range_of(values: np.ndarray) -> np.ndarray:
    ranges = np.fmax.reduce(values) - np.fmin.reduce(values)
    return np.where(ranges > 0, ranges, 1.0)


def _largest(changes: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    return np.nan_to_num(abs(changes) / ranges).max(axis=1)
