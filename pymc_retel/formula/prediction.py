"""Draws of the response's mean, for each row or averaged over groups of rows."""

import logging
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from ..data.checks import name_rows
from ..data.designs.survey import checked_weights
from .analysis import Analysis
from .draws import Draws
from .effects.base import Request
from .frame import Rows
from .groups import Groups, indicators
from .mixed.varying import dimension_for
from .reading.tables import Table, names_of, read_columns

Seed = int | np.random.Generator | None

_CHUNK = 2**22  # floats of draws × rows that are held at once
_log = logging.getLogger("pymc_retel")


class Averages(NamedTuple):
    """Weighted means over some rows, in each of their groups or in all."""

    matrix: sparse.csr_array  # (groups, rows)
    coords: dict[str, pd.Index]  # empty for one mean over all

    def labelled(self, values: np.ndarray, draws: Draws, name: str, **more: object) -> xr.DataArray:
        """Label (draws, groups, ...) values."""
        return draws.as_result(values if self.coords else values[:, 0], name, self.coords | more)


def predict(
    analysis: Analysis,
    draws: Draws,
    new_data: Table | None,
    by: str | list[str] | None,
    weights: ArrayLike | str | None,
    seed: Seed,
) -> xr.DataArray:
    """Do the work of `Model.predict`."""
    rows = analysis.frame.rows
    if new_data is not None:
        rows = analysis.frame.new_rows(new_data, analysis.prediction_codes)
    request = Request(rows, draws, np.random.default_rng(seed))
    if by is not None or weights is not None:
        averages = averages_for(analysis, rows, new_data, by, weights)
        result = averages.labelled(
            means(analysis, request, averages.matrix), draws, analysis.response
        )
    elif new_data is None or rows.kept.all():
        coords = {"row": rows.index[rows.kept]}
        result = draws.as_result(means(analysis, request), analysis.response, coords)
    else:  # a transform is undefined in some rows, as a lag is in the first
        values = np.full((len(draws), len(rows.kept)), np.nan)
        values[:, rows.kept] = means(analysis, request)
        result = draws.as_result(values, analysis.response, {"row": rows.index})
    return with_new_groups(result, request)


def with_new_groups(result: xr.DataArray, request: Request) -> xr.DataArray:
    """Say how many groups had no sample, in the log and in the result's attributes."""
    for name, count in request.new_groups.items():
        if count:
            groups = "1 new group" if count == 1 else f"{count} new groups"
            _log.warning("'%s' has %s, whose effects are drawn from the population.", name, groups)
    if not request.new_groups:
        return result
    return result.assign_attrs(new_groups=sum(request.new_groups.values()))


def means(
    analysis: Analysis, request: Request, averager: sparse.csr_array | None = None
) -> np.ndarray:
    """Return the (draws, rows) means, or their (draws, groups) averages."""
    link = analysis.observed.family.link
    parts = [effect.part(request) for effect in analysis.effects]
    if averager is not None and link.name == "identity":  # average first, which is much less work
        parts = [part._replace(matrix=averager @ part.matrix) for part in parts]
        averager = None

    n = parts[0].matrix.shape[0]
    result = np.empty((len(request.draws), n if averager is None else averager.shape[0]))
    length = max(_CHUNK // max(max(part.matrix.shape) for part in parts), 1)
    for first in range(0, len(result), length):
        run = slice(first, first + length)
        eta: Any = sum(part.matrix @ part.coefficients(run).T for part in parts)
        values = link.inverse(eta)
        result[run] = (values if averager is None else averager @ values).T
    return result


def averages_for(
    analysis: Analysis,
    rows: Rows,
    new_data: Table | None,
    by: str | list[str] | None,
    weights: ArrayLike | str | None,
) -> Averages:
    """Read the groups and the weights. The fitted rows have their own weights by default."""
    names = [by] if isinstance(by, str) else list(by or [])
    wanted = [*names, weights] if isinstance(weights, str) else names
    if new_data is None:
        table = _fitted_columns(analysis, wanted)
    else:
        table = read_columns(new_data, wanted)
        if not rows.kept.all():
            raise ValueError(
                f"The formula's terms are undefined in {name_rows(~rows.kept)} of the new data, "
                "so there is no average. Drop those rows."
            )

    if weights is not None:
        column = table[weights] if isinstance(weights, str) else weights
        row_weights = checked_weights("weights", column, rows.kept)
    elif new_data is None:
        row_weights = analysis.observed.population_weights
    else:
        row_weights = np.ones(len(rows))
    if not names:
        return Averages(sparse.csr_array(row_weights[None] / row_weights.sum()), {})

    for name in names:
        unlabelled = table[name].isna().to_numpy() & rows.kept
        if unlabelled.any():
            raise ValueError(
                f"'{name}' has no label in {name_rows(unlabelled)}. Fill or drop them."
            )
    labels = Rows(dict(table[names].items()), np.ones(len(table), bool), rows.index).only(rows.kept)
    groups = Groups.of(":".join(names), names, labels, row_weights)
    shares = np.where(groups.sizes[groups.codes] > 0, groups.shares, np.nan)  # no weight, no mean
    matrix = indicators(groups.codes, len(groups), shares).T.tocsr()
    return Averages(matrix, {dimension_for(groups.name): groups.labels.rename(None)})


def _fitted_columns(analysis: Analysis, names: list[str]) -> pd.DataFrame:
    table = analysis.frame.table
    for name in names:
        if name not in names_of(table):
            raise ValueError(
                f"The model keeps only the columns that it uses, and '{name}' is not among them. "
                "Pass the data as `new_data`."
            )
    return table
