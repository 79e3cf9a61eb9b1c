"""What `diagnose` returns."""

import html
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

_LEGEND = {
    "rows": "how many rows, clusters or blocks the likelihood has.",
    "effective rows": "how many equally weighted rows the tilted weights are worth, on average. "
    "Far fewer than `rows` means that a few carry the fit.",
    "auxiliary probability": "the mean share that the data leave to the auxiliary distribution.",
    "failed solves": "draws at which the likelihood could not be computed.",
}


class Finding(NamedTuple):
    """Something wrong with a node, or with the chains if `node` is empty."""

    node: str
    kind: str
    message: str


@dataclass(frozen=True, repr=False)
class Report:
    """What `diagnose` found. Print it for a short summary that explains its columns.

    Attributes
    ----------
    table : DataFrame
        A row per node: its number of rows, the posterior means of the effective number of
        rows and of the auxiliary probability, and the failed solves. With groups, it shows
        the worst group.
    findings : tuple
        Each has a `node`, a `message` with the remedy, and a `kind`: "convergence",
        "effective draws", "divergences", "tree depth", "tau", "failed", "rejected", "misfit",
        "auxiliary", "dominant row", "unequal groups", "zero gradient", "flat tails" or
        "second mode".

    Examples
    --------
    >>> import pandas as pd
    >>> print(pr.Report(pd.DataFrame({"failed solves": [0]}, index=["fit"]), findings=()))
         failed solves
    fit              0
    <BLANKLINE>
    failed solves: draws at which the likelihood could not be computed.
    <BLANKLINE>
    No problems found.
    """

    table: pd.DataFrame
    findings: tuple[Finding, ...]

    def __repr__(self) -> str:
        """Show the table, its legend and the findings."""
        legend = "\n".join(
            textwrap.fill(line, 88, subsequent_indent="    ") for line in self._legend()
        )
        verdict = (
            "\n".join(f"- {finding.message}" for finding in self.findings) or "No problems found."
        )
        if self.table.empty:  # the model has no empirical likelihood
            return verdict
        return "\n\n".join([self.table.round(2).to_string(), legend, verdict])

    def _repr_html_(self) -> str:
        legend = "<br>".join(map(html.escape, self._legend()))
        items = "".join(f"<li>{html.escape(finding.message)}</li>" for finding in self.findings)
        verdict = f"<ul>{items}</ul>" if items else "<p>No problems found.</p>"
        return f"{self.table.round(2).to_html()}<p><small>{legend}</small></p>{verdict}"

    def _legend(self) -> list[str]:
        lines = [f"{name}: {_LEGEND[name]}" for name in self.table if name in _LEGEND]
        if "groups" in self.table:
            lines.append("With groups, these describe the group that is worst off.")
        return lines
