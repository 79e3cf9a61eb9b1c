"""A table of the posterior, and the printed form of a model."""

from collections.abc import Mapping
from html import escape

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from ...estimation.results import Estimate
from ..analysis import Analysis
from ..draws import Draws
from ..likelihoods.single_level import SingleLevelLikelihood
from ..priors import describe_prior

_HEADINGS = "Formula", "Family", "Likelihood", "Rows", "Design", "Groups", "Moments"


def summarize(
    analysis: Analysis, draws: Draws, estimate: Estimate | None, level: float
) -> pd.DataFrame:
    """Tabulate the coefficients, sds and correlations, beside the estimate if there is one."""
    scalars = [name for term in analysis.terms for name in term.summarized()]
    if analysis.likelihood.method.tau_prior is not None:
        scalars.append("tau")
    names = [*analysis.fixed.covariates.names, *scalars]
    values = np.column_stack([draws.beta, *(draws[name] for name in scalars)])
    dataset = draws.as_result(values, "x", {"term": np.arange(len(names))}).to_dataset()

    tails = (1 - level) / 2, (1 + level) / 2
    table = pd.DataFrame({"median": np.median(values, axis=0), "sd": values.std(axis=0)}, names)
    for tail in tails:
        table[f"{100 * tail:g}%"] = np.quantile(values, tail, axis=0)
    if estimate is not None:
        table = table.join(estimate.table)
    table["ess_bulk"] = az.ess(dataset)["x"].values.round()
    table["r_hat"] = _rhat(dataset)
    if isinstance(
        analysis.likelihood, SingleLevelLikelihood
    ):  # last, so that no other column has moved
        table["df"] = pd.Series(
            analysis.likelihood.freedom.round(1), analysis.fixed.covariates.names
        )
    return table


def _rhat(dataset: xr.Dataset) -> np.ndarray | float:
    return az.rhat(dataset)["x"].values.round(3) if dataset.sizes["chain"] > 1 else np.nan


def describe(formula: str, analysis: Analysis) -> tuple[dict[str, str], dict[str, str]]:
    """Return the printed model's lines by heading, and its priors by name."""
    rows = analysis.frame.rows
    lines = dict.fromkeys(_HEADINGS, "") | analysis.likelihood.describe()
    lines["Formula"] = formula
    lines["Rows"] = f"{len(rows)} used, {np.sum(~rows.kept)} dropped as incomplete"
    design = analysis.likelihood.method.design
    if design:
        lines["Design"] = design.describe(len(rows))
    priors: dict[str, str] = {}
    for term in analysis.terms:
        priors |= term.describe_priors()
        for heading, text in term.describe().items():
            earlier = lines.get(heading)
            lines[heading] = f"{earlier}; {text}" if earlier and text not in earlier else text
    if analysis.likelihood.method.tau_prior is not None:
        priors["tau"] = describe_prior(analysis.likelihood.method.tau_prior)
    return {heading: text for heading, text in lines.items() if text}, priors


def as_text(lines: Mapping[str, str], priors: Mapping[str, str]) -> str:
    """Lay out a description for a terminal."""
    width = max(map(len, priors))
    top = [f"{heading + ':':<13}{text}" for heading, text in lines.items()]
    bottom = [f"  {name:<{width}} ~ {prior}" for name, prior in priors.items()]
    return "\n".join([*top, "Priors:", *bottom])


def as_html(lines: Mapping[str, str], priors: Mapping[str, str]) -> str:
    """Lay out a description for a notebook."""
    rows = [*lines.items(), *((f"Prior for {name}", prior) for name, prior in priors.items())]
    left = 'style="text-align: left"'
    cells = [f"<tr><th {left}>{escape(a)}</th><td {left}>{escape(b)}</td></tr>" for a, b in rows]
    return f"<table>{''.join(cells)}</table>"
