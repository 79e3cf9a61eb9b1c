"""Draws of new observations, a few rows and draws at a time."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import Mode

from ..data.inputs import storable
from ..observed.predictive import NewRows, drawer_for
from ..observed.quasi import ExactLikelihood
from ..posterior import storage
from ..posterior.probes import function_of_draws
from ..posterior.storage import Trace
from .analysis import Analysis
from .draws import Draws
from .frame import Rows
from .prediction import (
    Prediction,
    by_row,
    linear_predictors,
    means,
    require_room,
    unestimable_rows,
    with_new_groups,
    without_unestimable,
)
from .priors import variable_name
from .tables import read_columns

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


# The groups of ArviZ's objects that its checks read.

_NO_DENSITY = "These are no predictive densities, so LOO does not apply. Use pr.compare."
_MOST_STORED = 5e7  # floats of draws × rows that a fit stores unasked


def add_predictive(prediction: Prediction, idata: Trace) -> None:
    """Add the observed data and new observations to `idata`, for ArviZ's checks."""
    analysis = prediction.analysis
    response = analysis.response
    own_scale = analysis.has_own_scale
    replicated = predict_observations(prediction, own_scale)
    replicated = replicated.assign_coords(row=storable(replicated.get_index("row")))
    replicated.attrs = {}
    y = analysis.own_scale().values if own_scale else response.y
    if response.trials is not None:
        y = np.round(y * response.trials)
    if response.family.name in ("binomial", "poisson") and not (y % 1).any():
        y, replicated = y.astype(np.int64), replicated.astype(np.int64)  # ArviZ goes by the dtype
    name = variable_name(str(replicated.name))
    data = xr.DataArray(y, {"row": replicated["row"]})
    storage.update(idata, "posterior_predictive", {name: replicated})
    storage.update(idata, "observed_data", {name: data})


def add_log_likelihood(analysis: Analysis, draws: Draws, idata: Trace, always: bool) -> None:
    """Store a true density row by row, and say of any other values that they are none."""
    likelihood = analysis.likelihood
    if not isinstance(likelihood, ExactLikelihood):
        for values in storage.dataset(idata, "log_likelihood").data_vars:
            idata["log_likelihood"][values].attrs["note"] = _NO_DENSITY
        return
    fitted = analysis.frame.rows
    if len(draws) * len(fitted) > _MOST_STORED and not always:
        storage.update(idata, "log_likelihood", {}, stale=["fit"])
        return
    densities = likelihood.log_densities(
        means(analysis, Prediction(analysis, draws).request(fitted))
    )
    coords = {"row": storable(fitted.index[fitted.kept])}
    storage.update(idata, "log_likelihood", {"fit": draws.as_result(densities, "fit", coords)})


def add_log_prior(model: pm.Model, draws: Draws, idata: Trace) -> None:
    """Store the priors' log densities, and the likelihoods' at any draws that lack them.

    The pooled effects' own distribution is part of the model, and no prior to be varied.
    """
    points = list(zip(*(draws[x.name] for x in model.free_RVs), strict=True))
    priors = [x for x in model.free_RVs if not x.name.endswith("_offset")]
    terms = {"log_prior": {x.name: pm.logp(x, x) for x in priors}}
    stored = storage.dataset(idata, "log_likelihood")
    if stored.sizes.get("draw") != len(draws.coords["draw"]) or not stored.data_vars:
        terms["log_likelihood"] = {x.name: x for x in model.potentials}
    for group, outputs in terms.items():
        evaluate = function_of_draws(model, list(points[0]), list(outputs.values()))
        values = np.array([[np.sum(x) for x in evaluate(*point)] for point in points])
        arrays = {
            x: draws.as_result(values[:, [k]], x, {f"{x}_sum": [0]}) for k, x in enumerate(outputs)
        }
        storage.update(idata, group, arrays)


def sample_prior(model: pm.Model, draws: int, seed: Any) -> Trace:
    """Draw the parameters from their priors. The likelihoods are meant to be left out."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The effect of Potentials")
        uncompiled = {"mode": Mode("py", None)}
        return pm.sample_prior_predictive(draws, model, random_seed=seed, compile_kwargs=uncompiled)
