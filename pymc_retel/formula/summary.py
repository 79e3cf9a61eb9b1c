"""A table of the posterior, and the printed form of a model."""

from collections.abc import Mapping
from html import escape

import arviz as az
import numpy as np
import pandas as pd

from ..estimation.estimate import Estimate
from ..observed.regression import Regression
from .analysis import Analysis
from .draws import Draws
from .priors import describe_prior

_HEADINGS = "Formula", "Family", "Likelihood", "Rows", "Design", "Groups", "Moments"


def summarize(
    analysis: Analysis, draws: Draws, estimate: Estimate | None, level: float
) -> pd.DataFrame:
    """Tabulate the coefficients, sds and correlations, beside the estimate if there is one."""
    scalars = [name for term in analysis.terms for name in term.summarized()]
    if analysis.method.tau_prior is not None:
        scalars.append("tau")
    names = [*analysis.fixed.covariates.names, *scalars]
    values = np.column_stack([draws.beta, *(draws[name] for name in scalars)])
    dataset = draws.as_result(values, "x", {"term": np.arange(len(names))}).to_dataset()

    table = pd.DataFrame({"median": np.median(values, axis=0), "sd": values.std(axis=0)}, names)
    for tail in (1 - level) / 2, (1 + level) / 2:
        table[f"{100 * tail:g}%"] = np.quantile(values, tail, axis=0)
    if estimate is not None:
        table = table.join(estimate.table)
    table["ess_bulk"] = az.ess(dataset)["x"].values.round()
    has_chains = dataset.sizes["chain"] > 1
    table["r_hat"] = az.rhat(dataset)["x"].values.round(3) if has_chains else np.nan
    if isinstance(analysis.likelihood, Regression):  # last, so that no other column has moved
        covariates = analysis.mean.covariates
        df = analysis.likelihood.df_of(covariates.to_original)
        table["df"] = pd.Series(df, covariates.names).round(1)
    return table


def describe(formula: str, analysis: Analysis) -> tuple[dict[str, str], dict[str, str]]:
    """Return the printed model's lines by heading, and its priors by name."""
    rows = analysis.frame.rows
    lines = dict.fromkeys(_HEADINGS, "") | _describe_likelihood(analysis)
    lines["Formula"] = formula
    lines["Rows"] = f"{len(rows)} used, {np.sum(~rows.kept)} dropped as incomplete"
    design = analysis.design
    if design:
        lines["Design"] = design.describe(len(rows))
    priors: dict[str, str] = {}
    for term in analysis.terms:
        priors |= term.describe_priors()
        for heading, text in term.describe().items():
            earlier = lines.get(heading)
            lines[heading] = f"{earlier}; {text}" if earlier and text not in earlier else text
    if analysis.method.tau_prior is not None:
        priors["tau"] = describe_prior(analysis.method.tau_prior)
    return {heading: text for heading, text in lines.items() if text}, priors


def _describe_likelihood(analysis: Analysis) -> dict[str, str]:
    likelihood = analysis.likelihood
    family = likelihood.family if isinstance(likelihood, Regression) else analysis.response.family
    lines = {"Family": f"{family.name}, {family.link.name} link"}
    if not isinstance(likelihood, Regression):
        lines["Likelihood"] = likelihood.describe()
        lines["Moments"] = f"{family.equation} has mean zero, given the terms and the groups"
        return lines
    lines["Likelihood"] = analysis.method.describe()
    instruments = ", ".join(analysis.mean.instruments.names)
    lines["Moments"] = f"{family.equation}, times each of {instruments}"
    if likelihood.frequencies is not None:
        lines["Trials"] = "taken as independent, since the table has a term for each row"
    strengths = [f"F = {value:.1f} for {name}" for name, value in analysis.first_stage.items()]
    return lines | {"First stage": ", ".join(strengths)}


def as_text(lines: Mapping[str, str], priors: Mapping[str, str]) -> str:
    width = max(map(len, priors))
    top = [f"{heading + ':':<13}{text}" for heading, text in lines.items()]
    bottom = [f"  {name:<{width}} ~ {prior}" for name, prior in priors.items()]
    return "\n".join([*top, "Priors:", *bottom])


def as_html(lines: Mapping[str, str], priors: Mapping[str, str]) -> str:
    rows = [*lines.items(), *((f"Prior for {name}", prior) for name, prior in priors.items())]
    left = 'style="text-align: left"'
    cells = [f"<tr><th {left}>{escape(a)}</th><td {left}>{escape(b)}</td></tr>" for a, b in rows]
    return f"<table>{''.join(cells)}</table>"
