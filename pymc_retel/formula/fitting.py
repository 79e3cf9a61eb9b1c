"""From an analysis to its PyMC model, its estimate, its log likelihood and its draws."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from ..data.inputs import as_array
from ..estimation.criterion import criterion_at
from ..estimation.estimate import Estimate, estimate_from
from ..observed.cell_means import CellMeans
from ..observed.pooled import PooledLikelihood
from ..observed.regression import Regression
from ..posterior.sampling import sample_model
from ..posterior.storage import Trace
from .analysis import Analysis
from .draws import Draws
from .observations import add_log_likelihood
from .priors import dimension_for, register

_DRAWS = 1000
_QUANTILE_DRAWS = 2000  # its rougher posterior yields about half as many effective draws


def build_model(analysis: Analysis) -> pm.Model:
    """Add each term's variables to a new model, and then the likelihood's nodes."""
    likelihood = analysis.likelihood
    with pm.Model(coords={"term": analysis.mean.covariates.names}, model=None) as model:
        b = analysis.fixed.add_variables()
        effects: list[TensorVariable] = []
        if isinstance(likelihood, PooledLikelihood):
            for term in analysis.coarse_first:
                given = partial(likelihood.score_and_information, b, effects)
                effects = [*effects, *term.add_variables(given)]
        tau_prior = analysis.method.tau_prior
        tau = None if tau_prior is None else register("tau", tau_prior)

        if isinstance(likelihood, PooledLikelihood):
            cells = None
            if isinstance(likelihood, CellMeans):
                cells = dimension_for(likelihood.groups.name)
            likelihood.add_nodes(b, effects, tau=tau, dims=cells)
        else:
            likelihood.component.add_node("fit", b, tau=tau)
    return model


def estimate_analysis(analysis: Analysis) -> Estimate:
    """Estimate the regression that is left when any pooled effects are integrated out."""
    regression = analysis.regression
    if regression is None:
        raise ValueError(
            "`estimate` can integrate out only one (1 | group) in a linear model. For other "
            "pooled effects, use `fit` and `summary`. For robust errors without priors, drop "
            "the pooled terms and pass `design=pr.design.Clusters(group)`."
        )
    covariates = analysis.mean.covariates
    remarks = [f"First stage for {name}: F = {x:.1f}." for name, x in analysis.first_stage.items()]
    return estimate_regression(regression, covariates.names, covariates.to_original, remarks)


def estimate_regression(
    regression: Regression, names: Sequence[str], to_original: np.ndarray, remarks: Sequence[str]
) -> Estimate:
    """Maximise the likelihood, with the default τ in place of one that has a prior."""
    method, root = regression.method, regression.root
    options = dict(regression.options)
    if method.tau_prior is not None:
        del options["tau"]
    criterion = criterion_at(
        regression.conditions, root, method.likelihood, options, regression.calibration
    )
    found = estimate_from(criterion, root, names, to_original, (len(names),))
    return replace(found, _remarks=tuple(remarks))


def log_likelihood_at(analysis: Analysis, b: np.ndarray, effects: Any) -> np.ndarray:
    """Add up the nodes at (..., k) scaled coefficients, and at any (..., G) effects by name."""
    likelihood = analysis.likelihood
    batch = b.shape[:-1]
    b = b.reshape(math.prod(batch), b.shape[-1])
    if not isinstance(likelihood, PooledLikelihood):
        if effects is not None:
            raise ValueError("Give `intercepts` only if the model has pooled effects.")
        return likelihood.component.log_likelihood(b).reshape(batch)

    names = [name for term in analysis.coarse_first for name in term.names]
    if effects is not None and not isinstance(effects, Mapping):
        effects = {names[0]: effects}
    if any(name not in (effects or {}) for name in names):
        raise ValueError(f"`intercepts` must give the pooled effects: {', '.join(names)}.")
    centered: list[np.ndarray] = []
    for term in analysis.coarse_first:
        shape = (*batch, len(term.groups))
        original = [np.broadcast_to(as_array(x, effects[x]), shape) for x in term.names]
        flat = np.reshape(original, (len(original), -1, shape[-1]))
        centered.extend(np.tensordot(np.linalg.inv(term.to_original), flat, 1))
    return likelihood.log_likelihood(b, centered).reshape(batch)


def sample_analysis(
    analysis: Analysis,
    model: pm.Model,
    draws: int | None,
    arguments: dict[str, Any],
    estimate: Callable[[], Estimate],
) -> Trace:
    """Sample the analysis's PyMC model, which the user may have extended."""
    if draws is None:
        draws = _DRAWS if analysis.response.quantile is None else _QUANTILE_DRAWS
    fixed = analysis.fixed
    likelihood = analysis.likelihood
    whitened = None
    if isinstance(likelihood, PooledLikelihood):
        whitened = fixed.variable_names
        start = fixed.initial_values(likelihood.pilot.b)
        for term, positions in analysis.columns_by_term():
            start |= term.initial_values(likelihood.pilot.sds[positions])
        given = arguments.get("initvals") or {}
        if isinstance(given, Mapping):
            arguments["initvals"] = start | dict(given)
        else:
            arguments["initvals"] = [start | dict(each or {}) for each in given]
    idata = sample_model(model, draws, arguments, whitened)

    # Store the fit's identity, and its log likelihood unless `var_names` left something out.
    if not hasattr(idata, "posterior"):
        return idata
    analysis.identity.store(idata)
    analysis.setting.store(idata)
    needed = [x for term in analysis.pooled for x in [*term.names, *term.summarized()]]
    if all(name in idata.posterior for name in ["beta", *needed]):
        found = Draws(idata, fixed.covariates.names, lambda: estimate().params)
        add_log_likelihood(analysis, found, idata, always=False)
    return idata
