"""The groups of ArviZ's objects that its checks read."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import Mode

from ...data.labels import storable
from ...observed.quasi import ExactLikelihood
from ...posterior import storage
from ...posterior.diagnostics.evaluation import function_of_draws
from ...posterior.storage import Trace
from ..analysis import Analysis
from ..draws import Draws
from ..priors import variable_name
from .observations import predict_observations
from .prediction import Prediction, means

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
