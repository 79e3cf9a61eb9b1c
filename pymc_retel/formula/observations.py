"""Draws of new observations, a few rows and draws at a time."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile import Mode

from ..data import checks
from ..data.groupings import Located
from ..data.inputs import storable
from ..observed.effects_prior import NORMAL
from ..observed.predictive import NewRows, drawer_for
from ..observed.quasi import ExactLikelihood
from ..posterior import storage
from ..posterior.probes import function_of_draws
from ..posterior.storage import Trace
from .analysis import Analysis
from .draws import Draws
from .frame import Rows
from .prediction import Prediction, means, require_room, result_of, unestimable_rows
from .tables import read_columns

_CHUNK = 2**18  # observations that are drawn at once, which then stay in the cache


def runs_of(count: int, width: int, held: int) -> list[slice]:
    """Cut so many draws or rows, each of so many floats, into runs that hold about `held`."""
    length = max(held // width, 1)
    return [slice(first, min(first + length, count)) for first in range(0, count, length)]


class Simulator:
    """New observations for some rows, on the model's scale. `sizes` has their trials or errors.

    If they are to be `continuous`, each count is spread over the interval up to the next.
    """

    def __init__(
        self, prediction: Prediction, rows: Rows, sizes: np.ndarray, continuous: bool = False
    ) -> None:
        if prediction.groups != "own":
            raise ValueError(
                "New observations need groups of their own. For one from the population of groups, "
                "give the row a label that the fit has not seen."
            )
        self._analysis = analysis = prediction.analysis
        self._spreads_counts = continuous and analysis.response.are_counts
        self.request = request = prediction.request(rows)
        self.unestimable = unestimable_rows(analysis, request)
        self.keys = rows.digests(prediction.codes)
        parts = [term.part(request) for term in analysis.terms]
        self._parts = [(x.matrix, x.coefficients(slice(None)).T.copy()) for x in parts]
        areas = analysis.areas
        located = rows.locate(areas) if areas else Located(np.zeros(len(rows), int), [])
        self.areas, unseen = located.codes, located.unseen
        self.area_labels = [*(areas.labels if areas else [""]), *unseen]
        self.mean_predictors = np.sum([z @ x.mean(axis=1) for z, x in self._parts], axis=0)
        new = NewRows(
            predictors=self.mean_predictors,
            sizes=sizes,
            areas=self.areas if areas else None,
            scores=request.drawer_by_label("scale", unseen, NORMAL.draw)(slice(None)),
            rng=request.generator_for("the errors"),
        )
        self._draw = drawer_for(analysis.response, areas, prediction.fitted_predictors, new)

    def back(self, values: np.ndarray) -> np.ndarray:
        """Return values to the response's own scale and range."""
        family = self._analysis.response.family
        values = self._analysis.own_scale().back(values.clip(family.low, family.high))
        return np.floor(values) if self._spreads_counts else values

    def predictors(self, rows: np.ndarray | slice) -> Callable[[slice], np.ndarray]:
        """Return the function from a run of draws to these rows' (run, rows) linear predictors."""
        parts = [(matrix[rows], coefficients) for matrix, coefficients in self._parts]
        return lambda run: np.ascontiguousarray(sum(matrix @ x[:, run] for matrix, x in parts).T)  # type: ignore[union-attr]

    def drawer(self, rows: np.ndarray) -> Callable[[slice, np.random.Generator], np.ndarray]:
        """Return the function that draws a run of these rows' observations from a stream."""
        predictors = self.predictors(rows)

        def draw(run: slice, rng: np.random.Generator) -> np.ndarray:
            eta = predictors(run)
            values = self._draw(eta, run, rows, rng.random(eta.shape, np.float32))
            return values + rng.random(eta.shape) if self._spreads_counts else values

        return draw

    def by_row(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield blocks of rows with all their draws, which follow from their index and values."""
        rows = self.request.rows
        named = pd.DataFrame({"index": rows.index[rows.kept], "values": self.keys})
        named["repeat"] = named.groupby(list(named), dropna=False, sort=False).cumcount()
        keys = pd.util.hash_pandas_object(named, index=False).to_numpy()
        everything, places = slice(None), np.arange(len(rows))
        for block in runs_of(len(rows), len(self.request.draws), _CHUNK):
            eta = self.predictors(block)(everything)
            levels = self.request.levels_by_key(keys[block])
            yield block, self._draw(eta, everything, places[block], levels)


def predict_observations(prediction: Prediction, own_scale: bool = True) -> xr.DataArray:
    """Draw a new observation for each row. With trials, they count successes."""
    analysis, draws = prediction.analysis, prediction.draws
    if prediction.sampled:
        raise ValueError("`sampled=True` applies to averages of means. Leave it out.")
    rows = prediction.rows()
    averages = prediction.averages(rows) if prediction.is_averaged else None
    width = len(averages.groups if averages else rows)
    require_room(draws, width)
    sizes = _sizes(prediction, rows)
    name = analysis.own_scale().name if own_scale else analysis.response.name
    simulator = Simulator(prediction, rows, sizes)

    values = np.zeros((len(draws), width))
    shares = averages.matrix.tocsc() if averages else None
    for block, found in simulator.by_row():
        found = prediction.back(found) if own_scale else found
        if analysis.response.trials is not None:
            found = np.round(found * sizes[block])
        if averages and shares is not None:
            touched = np.unique(averages.groups.codes[block])
            values[:, touched] += (shares[:, block][touched] @ found.T).T
        else:
            values[:, block] = found
    return result_of(prediction, simulator.request, averages, values, simulator.unestimable, name)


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
_OWN_EFFECTS = "Rows have effects of their own, which these are given, so LOO does not apply."
_CLEARLY = 3  # standard errors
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
    name = str(replicated.name)
    data = xr.DataArray(y, {"row": replicated["row"]})
    storage.update(idata, "posterior_predictive", {name: replicated})
    storage.update(idata, "observed_data", {name: data})
    _name_densities_as_observed(idata)
    weights = response.sampling_weights
    if np.ptp(weights[response.counted]) > 0:
        storage.update(idata, "constant_data", {"sampling_weight": data.copy(data=weights)})
        _warn_if_informative(prediction)


def _warn_if_informative(prediction: Prediction) -> None:
    """Warn if the weights follow the residuals, since the sample then differs from the model."""
    response = prediction.analysis.response
    means = response.family.link.inverse(prediction.fitted_predictors).mean(axis=0)
    residuals = (response.y - means)[response.counted]
    weights = response.sampling_weights[response.counted]
    products = (weights - weights.mean()) * (residuals - residuals.mean())
    if abs(products.sum()) > _CLEARLY * np.linalg.norm(products):
        checks.warn(
            "The sampling weights follow the response. The new observations describe the "
            "population, so even a right model's differ from the unweighted sample. Weigh both by "
            '`constant_data["sampling_weight"]`, or check `plot_residuals`, which does.'
        )


def _name_densities_as_observed(idata: Trace) -> None:
    """Give the rows' densities the response's name, by which ArviZ pairs them with its values.

    They stay readable as "fit", but as a coordinate, so that ArviZ has one variable to choose from.
    """
    stored = storage.dataset(idata, "log_likelihood")
    observed = storage.dataset(idata, "observed_data")
    names = [name for name, x in observed.data_vars.items() if x.dims == ("row",)]
    if names and "fit" in stored.data_vars and "row" in stored["fit"].dims:
        densities = stored["fit"].assign_coords(fit=stored["fit"])
        storage.update(idata, "log_likelihood", {str(names[-1]): densities}, stale=["fit"])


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
    request = Prediction(analysis, draws).request(fitted)
    densities = likelihood.log_densities(means(analysis, request))
    coords = {"row": storable(fitted.index[fitted.kept])}
    stored = draws.as_result(densities, "fit", coords)
    # Without its one row, a group's effect has only its prior, which reweighting cannot reach.
    if 2 * len(analysis.mean.areas) > len(fitted) + 1:
        stored.attrs["note"] = f"{_OWN_EFFECTS} Use pr.compare."
    earlier = [x for x, y in storage.dataset(idata, "log_likelihood").items() if "fit" in y.coords]
    storage.update(idata, "log_likelihood", {"fit": stored}, stale=earlier)
    _name_densities_as_observed(idata)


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
    storage.add_observed_log_likelihood(idata, model)


def sample_prior(model: pm.Model, draws: int, seed: Any) -> Trace:
    """Draw the parameters from their priors. The likelihoods are meant to be left out."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The effect of Potentials")
        uncompiled = {"mode": Mode("py", None)}
        return pm.sample_prior_predictive(draws, model, random_seed=seed, compile_kwargs=uncompiled)
