"""Tell whether a formula's expression has a slope in a column."""

import numpy as np
import pandas as pd

from ..reading.expressions import Expression, Reach
from ..reading.values import columns_in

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
        if any(np.asarray(x).dtype.kind != "f" for x in columns_in(value)):
            raise _Discrete
        return np.where(missing[:, None], np.nan, np.column_stack(columns_in(value)))

    def slopes(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return abs(at(table, high) - at(table, low)) / (high - low)[:, None]

    x = table[column].to_numpy(float, na_value=np.nan)
    try:
        ranges = _range_of(at(table, x))
    except _Discrete:
        return "jumps"
    if expression.code.startswith("C("):
        return "jumps"

    if expression.reach == Reach.ROW:
        chosen = np.resize(
            np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(x))), _PAIRS
        )
        rows = table.iloc[chosen].reset_index(drop=True)
        low, high = x[chosen], np.r_[np.nanmin(x), np.nanmax(x), x[chosen[::-1]][2:]]
        at_low, at_high = at(rows, low), at(rows, high)
        for _ in range(_HALVINGS):  # keep the half over which it changes more
            middle = (low + high) / 2
            at_middle = at(rows, middle)
            lower = _largest(at_middle - at_low, ranges) > _largest(at_high - at_middle, ranges)
            low, at_low = np.where(lower, low, middle), np.where(lower[:, None], at_low, at_middle)
            high, at_high = (
                np.where(lower, middle, high),
                np.where(lower[:, None], at_middle, at_high),
            )
        if _largest(at_high - at_low, ranges).max() > _JUMP:
            return "jumps"

    near = slopes(below, above)
    far = slopes(
        *(np.clip(x + _WIDER * (y - x), np.nanmin(below), np.nanmax(above)) for y in (below, above))
    )
    steep = ((near * np.nanstd(x) > _STEEP * ranges) & (near > _UNSETTLED * far)).any(axis=1)
    return f"is infinitely steep at {x[steep][0]:g}" if steep.any() else None


class _Discrete(Exception):
    """The expression gives labels or whole numbers, even for floats."""


def _range_of(values: np.ndarray) -> np.ndarray:
    ranges = np.fmax.reduce(values) - np.fmin.reduce(values)
    return np.where(ranges > 0, ranges, 1.0)


def _largest(changes: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    return np.nan_to_num(abs(changes) / ranges).max(axis=1)
