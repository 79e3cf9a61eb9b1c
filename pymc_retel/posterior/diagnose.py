"""Run the solver at the posterior draws, store what it finds, and report."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._runtime import working
from ..data import checks
from . import storage
from .approximation import Geometry, find_geometry
from .density import Density
from .findings import Inspection, Report, convergence_findings, sampler_findings
from .probes import Draw, Evaluator, function_of_draws
from .storage import Trace

_BUDGET = 5e7  # entries of the moments that `sample` evaluates, over all draws
_FEWEST_DRAWS = 25  # of each chain, however large the data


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
    model : pm.Model or Model, optional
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
    density = Density(pm.modelcontext(getattr(model, "pymc_model", model)))
    if not (density.nodes or density.own_potentials):
        raise ValueError(
            'The model has no likelihood from pymc_retel. Add one, as in pr.RETEL("fit", moments), '
            "or pass the right `model`."
        )
    with working("Finding the mode", progressbar):
        geometry = find_geometry(density) if density.nodes else None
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
    convergence: bool = True,
) -> Report:
    """Solve at the draws, and report. After `sample`, large data get only some of the draws."""
    model = density.model
    posterior = getattr(idata, "posterior", xr.Dataset())
    missing = [x.name for x in model.free_RVs if x.name not in posterior]
    if missing:
        raise ValueError(
            f"`idata` has no posterior draws of {missing}. Pass the result of sampling this "
            "model, with all its free variables kept."
        )
    stride = 1
    if after_sample:
        storage.mark_as_ours(idata)
        stride = _affordable_stride(posterior, density)
    elif model.observed_RVs:
        storage.add_observed_log_likelihood(idata, model)
    draws, coords = read_draws(idata, model, stride)
    # A partial group would keep `pm.compute_log_likelihood` from adding the rest.
    whole_log_likelihood = stride == 1 and (not model.observed_RVs or "log_likelihood" in idata)

    ours = storage.format_version(idata) is not None
    statistics = getattr(idata, "sample_stats", None)
    by_gradient = statistics is None or "diverging" in statistics
    rows = {}
    with working("Checking the draws", progressbar):
        findings = list(convergence_findings(idata, model, ours)) if convergence else []
        findings += sampler_findings(idata, ours)
        for node in density.nodes:
            evaluate = Evaluator(model, node, draws[0])
            results = _evaluate_all(evaluate, draws, probabilities)
            storage.store(idata, model, node, results, evaluate.even, coords, whole_log_likelihood)
            inspection = Inspection(evaluate, draws, results, density, geometry, ours, by_gradient)
            rows[node.name] = inspection.row()
            findings += inspection.findings()
        stored = storage.dataset(idata, "log_likelihood")  # a formula may have it row by row
        lacking = [x for x in density.own_potentials if x.name not in stored]
        for potential in lacking if whole_log_likelihood else ():
            value_at = function_of_draws(model, draws[0], [potential])
            values = np.array([value_at(*draw)[0] for draw in draws])
            storage.store_log_likelihood(idata, model, potential.name, values, coords)
    for finding in findings:
        checks.warn(finding.message)
    return Report(pd.DataFrame.from_dict(rows, orient="index"), tuple(findings))


def _affordable_stride(posterior: xr.Dataset, density: Density) -> int:
    """Return k such that every k-th draw can be examined within the budget."""
    draws = posterior.sizes["draw"]
    entries = posterior.sizes["chain"] * draws * sum(node.record.size for node in density.nodes)
    return int(np.clip(np.ceil(entries / _BUDGET), 1, max(draws // _FEWEST_DRAWS, 1)))


def read_draws(
    idata: Trace, model: pm.Model, stride: int
) -> tuple[list[Draw], dict[str, np.ndarray]]:
    """List the draws of all chains in one sequence, and return their coordinates too."""
    posterior = idata.posterior
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values[::stride]}
    arrays = []
    for rv in model.free_RVs:
        values = posterior[rv.name].transpose("chain", "draw", ...).values
        arrays.append(values[:, ::stride].astype(rv.type.dtype, order="C"))
    positions = np.ndindex(arrays[0].shape[:2])
    return [[x[chain, draw, ...] for x in arrays] for chain, draw in positions], coords


def _evaluate_all(evaluate: Evaluator, draws: list[Draw], per_row: bool) -> dict[str, np.ndarray]:
    """Stack a node's results, with the draws on the first axis."""
    results = {}
    length = evaluate.draws_at_once
    with working(f"Diagnosing {evaluate.node.name}", total=len(draws)) as advance:
        for first in range(0, len(draws), length):
            for name, values in evaluate(draws[first : first + length], per_row).items():
                if first == 0:
                    results[name] = np.empty((len(draws), *values.shape[1:]), values.dtype)
                results[name][first : first + length] = values
            advance(length)
    return results
