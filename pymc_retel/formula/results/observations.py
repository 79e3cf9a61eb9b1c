"""Draws of new observations, a few rows and draws at a time."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from ...observed.errors import NewRows, drawer_for
from ..reading.rows import Rows
from ..reading.tables import read_columns
from .prediction import (
    Prediction,
    by_row,
    linear_predictors,
    require_room,
    unestimable_rows,
    with_new_groups,
    without_unestimable,
)

_CHUNK = 2**17  # observations that are drawn at once, which then stay in the cache


class Simulator:
    """New observations for some rows. `sizes` has their trials or standard errors."""

    def __init__(
        self,
        prediction: Prediction,
        rows: Rows,
        sizes: np.ndarray,
        back: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> None:
        if prediction.groups != "own":
            raise ValueError(
                "New observations need groups of their own. For one from the population of groups, "
                "give the row a label that the fit has not seen."
            )
        analysis = prediction.analysis
        self.request = prediction.request(rows)
        self.unestimable = unestimable_rows(analysis, self.request)
        self._back = back
        parts = [term.part(self.request) for term in analysis.terms]
        self._parts = [(x.matrix, x.coefficients(slice(None)).T.copy()) for x in parts]
        areas = analysis.areas
        new = NewRows(
            predictors=linear_predictors(analysis, self.request),
            sizes=sizes,
            areas=None if areas is None else rows.locate(areas).codes,
            draws=len(prediction.draws),
            rng=self.request.rng,
        )
        self._draw = drawer_for(analysis.response, areas, prediction.fitted_predictors, new)

    def runs(
        self, rows: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield runs of draws, each with (run, rows) observations for the rows at these places."""
        parts = [(matrix[rows], coefficients) for matrix, coefficients in self._parts]
        length = max(_CHUNK // len(rows), 1)
        for first in range(0, len(self.request.draws), length):
            run = slice(first, first + length)
            eta = np.ascontiguousarray(sum(matrix @ x[:, run] for matrix, x in parts).T)  # type: ignore[union-attr]
            yield run, self._back(self._draw(eta, run, rows, rng))


def predict_observations(prediction: Prediction, own_scale: bool = True) -> xr.DataArray:
    """Draw a new observation for each row. With trials, they count successes."""
    analysis, draws = prediction.analysis, prediction.draws
    if prediction.sampled:
        raise ValueError("`sampled=True` applies to averages of means. Leave it out.")
    rows = prediction.rows()
    averages = prediction.averages(rows) if prediction.is_averaged else None
    require_room(draws, len(averages.groups if averages else rows))
    sizes = _sizes(prediction, rows)
    back = analysis.own_scale().back if own_scale else np.asarray
    name = analysis.own_scale().name if own_scale else analysis.response.name
    simulator = Simulator(prediction, rows, sizes, back)

    values = np.empty((len(draws), len(averages.groups if averages else rows)))
    for run, found in simulator.runs(np.arange(len(rows)), simulator.request.rng):
        if analysis.response.trials is not None:
            found = np.round(found * sizes)
        values[run] = (averages.matrix @ found.T).T if averages else found
    unknown = simulator.unestimable
    values = without_unestimable(
        analysis, values, averages.matrix @ unknown > 0 if averages else unknown
    )
    if averages:
        return with_new_groups(averages.labelled(values, draws, name), simulator.request)
    return with_new_groups(by_row(prediction, rows, values, name), simulator.request)


def _sizes(prediction: Prediction, rows: Rows) -> np.ndarray:
    """Read the rows' trials or standard errors."""
    response, arguments = prediction.analysis.response, prediction.analysis.arguments
    column = arguments.trials or arguments.se
    if column is None:
        return np.ones(len(rows))
    if prediction.new_data is None:
        return response.row_trials if response.standard_errors is None else response.standard_errors
    sizes = read_columns(prediction.new_data, [column])[column].to_numpy(float)[rows.kept]
    if not (sizes > 0).all():
        raise ValueError(f"'{column}' must be positive in every row of the new data.")
    return sizes
