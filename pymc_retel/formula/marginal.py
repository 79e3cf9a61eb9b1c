"""What the response's mean does when one column changes, and the others stay as they are."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from ..data.checks import listing
from .analysis import Analysis
from .draws import Draws
from .effects.base import Request
from .frame import Rows
from .prediction import Seed, averages_for, means, with_new_groups
from .reading.tables import Table, is_number
from .reading.values import columns_in

_STEP = 1e-5  # of a value or of its column's sd; the difference then errs by about 1e-10


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Some rows, in which one column can be given other values."""

    analysis: Analysis
    draws: Draws
    column: str
    table: pd.DataFrame
    rows: Rows
    rng: np.random.Generator

    @classmethod
    def of(
        cls, analysis: Analysis, draws: Draws, column: str, new_data: Table | None, seed: Seed
    ) -> "Scenarios":
        """Take the fitted rows or new ones. The column must be a covariate."""
        frame = analysis.frame
        codes = analysis.prediction_codes
        groups = [code for effect in analysis.effects for code in effect.group_codes]
        covariates = frame.columns_of(set(codes) - set(groups))
        if column not in covariates:
            raise ValueError(
                f"'{column}' is not a column of the model's covariates, which are "
                f"{listing(sorted(covariates)) or 'none'}. To compare groups, use `predict`."
            )
        rng = np.random.default_rng(seed)
        if new_data is None:
            return cls(analysis, draws, column, frame.table, frame.rows, rng)
        table = frame.new_table(new_data, codes)
        return cls(analysis, draws, column, table, frame.new_rows(new_data, codes), rng)

    @property
    def fitted_values(self) -> pd.Series:
        """The column in the rows that were fitted."""
        frame = self.analysis.frame
        return frame.table[self.column][frame.rows.kept]

    def levels(self) -> list[Any] | None:
        """List the column's levels, with the baseline first, or return None for a number."""
        levels = list(pd.Categorical(self.fitted_values).remove_unused_categories().categories)
        as_category = [code for code in self._codes if code.startswith("C(")]
        if is_number(self.fitted_values) and set(levels) != {0, 1}:
            frame = self.analysis.frame
            coded = [len(frame.rows.labels(code).categories) for code in as_category]
            if len(levels) not in coded:
                return None
        # A formula may choose another baseline. It is the one level that has no term.
        names = [x for x in self.analysis.fixed.coding.names if x.startswith(tuple(as_category))]
        without = [x for x in levels if not any(f"[T.{x}]" in name for name in names)]
        baseline = without[0] if len(without) == 1 else levels[0]
        return [baseline, *(x for x in levels if x != baseline)]

    def require_smooth(self) -> None:
        """Raise if a term jumps as the column changes, since it then has no slope."""
        for code in self._codes:
            kinds = {
                np.asarray(x).dtype.kind for x in columns_in(self.analysis.frame.rows.values[code])
            }
            if kinds & set("bOU") or code.startswith("C("):
                raise ValueError(
                    f"'{code}' jumps as '{self.column}' changes, so the mean has no slope in it. "
                    "Make that term a column of the data, and ask for its effect."
                )

    def request(self, values: Any) -> Request:
        """Give the column these values. Every request draws the same effects for new groups."""
        table = self.table.copy(deep=False)
        table[self.column] = values
        if isinstance(self.table[self.column].dtype, pd.CategoricalDtype):
            table[self.column] = table[self.column].astype(self.table[self.column].dtype)
        codes = self.analysis.prediction_codes
        rows = self.analysis.frame.evaluate(table, codes, self.rows.index)
        if not rows.kept[self.rows.kept].all():
            raise ValueError(
                f"The formula's terms are undefined at other values of '{self.column}'."
            )
        return Request(rows.only(self.rows.kept[rows.kept]), self.draws, copy.deepcopy(self.rng))

    @property
    def _codes(self) -> list[str]:
        expressions = self.analysis.frame.expressions
        return [x for x in self.analysis.prediction_codes if self.column in expressions[x].columns]


def average_effect(
    scenarios: Scenarios,
    new_data: Table | None,
    by: str | list[str] | None,
    weights: ArrayLike | str | None,
) -> xr.DataArray:
    """Do the work of `Model.effect`."""
    analysis = scenarios.analysis
    averages = averages_for(analysis, scenarios.rows, new_data, by, weights)
    levels = scenarios.levels()
    if levels is None:
        scenarios.require_smooth()
        below, above = _around(scenarios)
        distances = (above - below)[scenarios.rows.kept]
        averager = averages.matrix @ sparse.diags_array(1 / distances)
        requests = [scenarios.request(x) for x in (below, above)]
    else:
        averager = averages.matrix
        requests = [scenarios.request(x) for x in levels]

    baseline, *others = (means(analysis, request, averager) for request in requests)
    if len(others) == 1:
        result = averages.labelled(others[0] - baseline, scenarios.draws, scenarios.column)
    else:
        assert levels is not None
        contrasts = np.stack([x - baseline for x in others], axis=-1)
        result = averages.labelled(contrasts, scenarios.draws, scenarios.column, level=levels[1:])
    return with_new_groups(result, requests[0])


def _around(scenarios: Scenarios) -> tuple[np.ndarray, np.ndarray]:
    """Return values a small step to each side. They keep to the fit's range, as splines must."""
    fitted = scenarios.fitted_values.astype(float)
    values = scenarios.table[scenarios.column].to_numpy(float, na_value=np.nan)
    step = _STEP * np.where(values == 0, fitted.std(), np.minimum(abs(values), fitted.std()))
    low = np.minimum(values, fitted.min())
    high = np.maximum(values, fitted.max())
    return np.maximum(values - step, low), np.minimum(values + step, high)
