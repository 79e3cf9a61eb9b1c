"""What a formula tells the sampler, and what it checks afterward."""

from collections.abc import Callable, Mapping
from typing import Any

import pymc as pm

from ..estimation.results import Estimate
from ..posterior.sampling import sample_model
from ..posterior.storage import Trace
from .analysis import Analysis
from .draws import Draws
from .likelihoods.mixed import MixedLikelihood
from .likelihoods.weak_terms import warn_of_sliding
from .results.checking import add_log_likelihood

_DRAWS = 1000
_QUANTILE_DRAWS = 2000  # its rougher posterior yields about half as many effective draws


def fit(
    analysis: Analysis,
    model: pm.Model,
    draws: int | None,
    arguments: dict[str, Any],
    estimate: Callable[[], Estimate],
) -> Trace:
    """Sample the analysis's PyMC model, which the user may have extended."""
    if draws is None:
        draws = _DRAWS if analysis.arguments.quantile is None else _QUANTILE_DRAWS
    fixed = analysis.fixed
    likelihood = analysis.likelihood
    if isinstance(likelihood, MixedLikelihood):
        start = fixed.initial_values(likelihood.pilot.b) | likelihood.initial_values()
        given = arguments.get("initvals") or {}
        if isinstance(given, Mapping):
            arguments["initvals"] = start | dict(given)
        else:
            arguments["initvals"] = [start | dict(each or {}) for each in given]
        idata = sample_model(model, draws, arguments, fixed.variable_names)
        return _completed(idata, analysis, estimate)

    idata = _completed(sample_model(model, draws, arguments), analysis, estimate)
    has_link = likelihood.regression.family.link.name != "identity"
    if has_link and "beta" in getattr(idata, "posterior", ()):
        terms = fixed.covariates.names
        beta = Draws(idata, terms, lambda: estimate().params).beta
        warn_of_sliding(terms, beta, estimate().stderr)
    return idata


def _completed(idata: Trace, analysis: Analysis, estimate: Callable[[], Estimate]) -> Trace:
    """Store the fit's identity, and its log likelihood unless `var_names` left something out."""
    if not hasattr(idata, "posterior"):
        return idata
    analysis.identity.store(idata)
    needed = [x for term in analysis.pooled for x in [*term.names, *term.summarized()]]
    if all(name in idata.posterior for name in ["beta", *needed]):
        draws = Draws(idata, analysis.fixed.covariates.names, lambda: estimate().params)
        add_log_likelihood(analysis, draws, idata, always=False)
    return idata
