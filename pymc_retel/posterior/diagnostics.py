"""Run the solver at the posterior draws, store what it finds, and report."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from rich.progress import track

from ..data import checks
from . import storage
from .density import Density
from .evaluation import Draw, Evaluator
from .findings import Inspection, chain_findings
from .geometry import Geometry, find_geometry
from .report import Report
from .storage import Trace

_BUDGET = 5e7  # entries of the moments that `sample` evaluates, over all draws
_MARK = "sampled_by"


def diagnose(
    idata: Trace,
    model: pm.Model | None = None,
    *,
    probabilities: bool = True,
    progressbar: bool = True,
) -> Report:
    """Add the solver's results to `idata`, and report what looks wrong.

    For a node named ``fit``, the group ``tilting`` gains, per draw, ``fit_multiplier``,
    ``fit_probabilities``, ``fit_auxiliary_probability``, ``fit_effective_rows`` and
    ``fit_status``. The group ``log_likelihood`` gains ``fit``, with one log ratio per
    independent group. Those are not predictive densities: do not rank models by elpd.
    Any observed variables get their log likelihoods too.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling. It is changed in place.
    model : Model, optional
        The default is the enclosing model. It must hold the data that was sampled.
    probabilities : bool, default True
        Whether to store the rows' probabilities, which take draws × rows floats.
    progressbar : bool, default True

    Returns
    -------
    Report

    Warns
    -----
    DiagnosticWarning
        Once for each of the report's findings.

    Examples
    --------
    >>> y = np.array([1.2, 0.4, 3.1, 2.2, 0.9, 1.7])
    >>> with pm.Model():
    ...     fit = pr.RETEL("fit", y - pm.Normal("theta", 0, 10))
    ...     idata = pm.sample(200, chains=1, random_seed=1, progressbar=False)
    ...     report = pr.diagnose(idata, progressbar=False)
    >>> idata["tilting"]["fit_probabilities"].shape, report.findings
    ((1, 200, 6), ())
    """
    density = Density(pm.modelcontext(model))
    if not density.nodes:
        raise ValueError(
            'The model has no likelihood from pymc_retel. Add one, as in pr.RETEL("fit", moments), '
            "or pass the right `model`."
        )
    geometry = find_geometry(density)
    return examine(
        idata,
        density,
        geometry,
        after_sample=False,
        probabilities=probabilities,
        progressbar=progressbar,
    )


def examine(
    idata: Trace,
    density: Density,
    geometry: Geometry | None,
    *,
    after_sample: bool,
    probabilities: bool,
    progressbar: bool,
) -> Report:
    """Do the work of `diagnose`. After `sample`, large data get only some of the draws."""
    model, posterior = density.model, getattr(idata, "posterior", xr.Dataset())
    if missing := [x.name for x in model.free_RVs if x.name not in posterior]:
        raise ValueError(
            f"`idata` has no posterior draws of {missing}. Pass the result of sampling this "
            "model, with all its free variables kept."
        )
    step = 1
    if after_sample:
        posterior.attrs[_MARK] = "pymc_retel"
        size = (
            posterior.sizes["chain"]
            * posterior.sizes["draw"]
            * sum(node.record.size for node in density.nodes)
        )
        step = int(np.clip(np.ceil(size / _BUDGET), 1, max(posterior.sizes["draw"] // 25, 1)))
    draws, coords = _read_draws(idata, model, step)
    if model.observed_RVs and not after_sample:
        storage.add_observed_log_likelihood(idata, model)

    started, stats = _MARK in posterior.attrs, getattr(idata, "sample_stats", None)
    by_gradient = stats is None or "diverging" in stats
    rows, findings = {}, list(chain_findings(idata, model, started))
    for node in density.nodes:
        evaluate, results = Evaluator(model, node), dict[str, np.ndarray]()
        for k, draw in enumerate(
            track(draws, f"Diagnosing {node.name}", disable=not progressbar, transient=True)
        ):
            for name, value in evaluate(draw, probabilities).items():
                if k == 0:
                    results[name] = np.empty((len(draws), *value.shape), value.dtype)
                results[name][k] = value
        # A partial group would keep `pm.compute_log_likelihood` from adding the rest.
        whole = not after_sample or (
            step == 1 and (not model.observed_RVs or "log_likelihood" in idata)
        )
        storage.store(idata, model, node, results, evaluate.even, coords, log_likelihood=whole)
        inspection = Inspection(evaluate, draws, results, density, geometry, started, by_gradient)
        rows[node.name] = inspection.row()
        findings += inspection.findings()
    for finding in findings:
        checks.warn(finding.message)
    return Report(pd.DataFrame.from_dict(rows, orient="index"), tuple(findings))


def _read_draws(
    idata: Trace, model: pm.Model, step: int
) -> tuple[list[Draw], dict[str, np.ndarray]]:
    posterior = idata.posterior
    arrays = [
        posterior[x.name]
        .transpose("chain", "draw", ...)
        .values[:, ::step]
        .astype(x.type.dtype, order="C")
        for x in model.free_RVs
    ]
    draws = [[x[(*index, ...)] for x in arrays] for index in np.ndindex(arrays[0].shape[:2])]
    return draws, {"chain": posterior["chain"].values, "draw": posterior["draw"].values[::step]}
