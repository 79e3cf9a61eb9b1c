"""Turn the solver's results into findings, each with its remedy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from ..data.checks import name_rows
from ..solver.status import Status
from .nodes import Evaluator, Point
from .probes import flat_share, stepped_columns

# Limits on posterior means. Sound fits stay under them even with one to three rows.
_AUXILIARY_PROBABILITY = 0.7
_ROW_GAIN = 1 / 3
_FLAT_SHARE = 0.01

# The chi-square is rough in small samples, so a misfit must exceed a far quantile threefold.
# One stuck chain among twenty is still noticed.
_MISFIT_LEVEL, _MISFIT_MARGIN, _MISFIT_SHARE = 1e-9, 3, 0.04


class DiagnosticWarning(UserWarning):
    """A finding of `diagnose`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=pr.DiagnosticWarning):
    ...     pass  # here a finding of `diagnose` would raise
    """


class Finding(NamedTuple):
    """Something wrong with a node."""

    node: str
    kind: str
    message: str


@dataclass(frozen=True, repr=False)
class Report:
    """What `diagnose` found. Print it for a short summary.

    Attributes
    ----------
    table : DataFrame
        A row per node: the posterior mean of the auxiliary probability and of the
        effective number of rows, each in the worst group, and the failed solves.
    findings : tuple
        Each has a `node`, a `message` with the remedy, and a `kind`: "auxiliary",
        "dominant row", "failed", "misfit", "zero gradient" or "flat tails".

    Examples
    --------
    >>> import pandas as pd
    >>> print(pr.Report(pd.DataFrame({"failed solves": [0]}, index=["fit"]), findings=()))
         failed solves
    fit              0
    No problems found.
    """

    table: pd.DataFrame
    findings: tuple[Finding, ...]

    def __repr__(self) -> str:
        """Show the table and the findings."""
        lines = [f"- {finding.message}" for finding in self.findings] or ["No problems found."]
        return "\n".join([self.table.round(2).to_string(), *lines])


def examine(evaluate: Evaluator, points: Sequence[Point], results: dict[str, np.ndarray]) -> Report:
    """Report on one node, from its results at each draw."""
    name, solved = evaluate.node.name, results["status"] == Status.CONVERGED
    means = {
        key: np.where(solved, results[key], 0).sum(axis=0) / np.maximum(solved.sum(axis=0), 1)
        for key in ("auxiliary_probability", "effective_rows", "largest_gain")
    }
    row = {
        "auxiliary probability": means["auxiliary_probability"].max(),
        "effective rows": means["effective_rows"].min(),
        "failed solves": int((~solved).sum()),
    }
    findings = (
        Finding(name, kind, f"'{name}': {message}")
        for kind, message in _findings(evaluate, points, results, means)
    )
    return Report(pd.DataFrame([row], index=[name]), tuple(findings))


def _findings(
    evaluate: Evaluator,
    points: Sequence[Point],
    results: dict[str, np.ndarray],
    means: dict[str, np.ndarray],
) -> Iterator[tuple[str, str]]:
    if (failed := results["status"][results["status"] != Status.CONVERGED]).size:
        kinds = ", ".join(Status(status).name for status in np.unique(failed))
        yield (
            "failed",
            f"{failed.size} solves failed ({kinds}), so those draws have no density. Check that "
            "the model still holds the data that was sampled, and start from pr.find_start() or "
            "use pr.RETEL.",
        )
    limit = _MISFIT_MARGIN * chi2.isf(_MISFIT_LEVEL, results["multiplier"].shape[-1])
    shares = ((results["statistic"] > limit) & (results["status"] == Status.CONVERGED)).mean(axis=0)
    if (flagged := shares > _MISFIT_SHARE).any():
        yield (
            "misfit",
            f"the data reject the moments{_where(flagged)} at {shares.max():.0%} of the draws, "
            f"where -2 log R is over {limit:.0f}. A chain may be stuck at a local mode, so start "
            "from pr.find_start(). Otherwise the moments contradict each other or the prior.",
        )
    if (flagged := means["auxiliary_probability"] > _AUXILIARY_PROBABILITY).any():
        yield (
            "auxiliary",
            f"the auxiliary part carries the fit{_where(flagged)}, with probability "
            f"{means['auxiliary_probability'].max():.2f}. Either `tau` is large, so lower it, or "
            "the prior or other moments hold the parameter away from the data, so check those.",
        )
    if (flagged := means["largest_gain"] > _ROW_GAIN).any():
        yield (
            "dominant row",
            f"one row dominates{_where(flagged)}: tilting adds {means['largest_gain'].max():.2f} "
            "to its probability. Find it with pr.plot_weights, check it for errors, and check "
            "that the prior and the moments agree with the data.",
        )
    if (flagged := stepped_columns(evaluate, points)).any():
        yield (
            "zero gradient",
            f"the moments' gradient is zero in {name_rows(flagged, 'column')}, as an indicator's "
            "is, so NUTS cannot see them. Smooth them, as pr.moments.quantile does, or sample "
            "with pm.Slice, pm.Metropolis or pm.sample_smc.",
        )
    if (share := flat_share(evaluate, points, results["log_ratio"])) > _FLAT_SHARE:
        yield (
            "flat tails",
            f"the likelihood is flat in the tails, where about {share:.0%} of the posterior lies "
            "and only the prior acts. Use pr.RETEL with the covariance held fixed, by "
            "`auxiliary=pr.auxiliary.Normal(pilot=moments_at_an_estimate)`, or tighten the prior.",
        )


def _where(flagged: np.ndarray) -> str:
    return f" in {name_rows(flagged, 'group')}" if flagged.ndim else ""
