"""Draws of the response's mean, for each row or averaged over groups of rows."""

import logging
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from ...data import checks
from ...runtime.memory import memory_limit
from ..analysis import Analysis
from ..draws import Draws
from ..groups import indicators
from ..reading.rows import Rows
from ..reading.tables import Table
from ..terms.base import MEMBERS, Request
from .averages import Averages, averages_for
from .benchmarks import Benchmark, Targets, region_column

Seed: TypeAlias = int | np.random.Generator | None
Whose: TypeAlias = Literal["own", "population", "typical"]

_CHUNK = 2**22  # floats of draws × rows that are held at once
_SHARE_OF_MEMORY = 0.5  # that a result may take, since nearly anything done with it makes a copy
_ESTIMABLE = 1e-6  # of the spread of the columns in a collinearity
_ROUNDING = 1e-13  # of their size
_ALIKE = 1e-9  # relative; predictions that differ by less are the same
_log = logging.getLogger("pymc_retel")


@dataclass(frozen=True, eq=False)
class Question:
    """What `predict` and `effect` both take."""

    analysis: Analysis
    draws: Draws
    new_data: Table | None = None
    by: str | list[str] | None = None
    weights: ArrayLike | str | None = None
    groups: Whose = "own"
    sampled: bool | None = None
    seed: Seed = 0

    def __post_init__(self) -> None:
        """Check the choice of groups, and take one stream from the seed."""
        if self.groups not in ("own", "population", "typical"):
            raise ValueError(
                f'`groups` must be "own", "population" or "typical", not {self.groups!r}.'
            )
        if self.groups != "own" and not any(term.group_codes for term in self.analysis.terms):
            raise ValueError(f'`groups="{self.groups}"` needs pooled effects, such as (1 | group).')
        is_stream = isinstance(self.seed, np.random.Generator)
        rng = np.random.default_rng(self.seed)
        object.__setattr__(self, "seed", rng.spawn(1)[0] if is_stream else rng)

    @property
    def codes(self) -> list[str]:
        """The expressions that the rows must have."""
        return (
            self.analysis.prediction_codes
            if self.groups == "own"
            else self.analysis.covariate_codes
        )

    def rows(self) -> Rows:
        """Read the rows."""
        frame = self.analysis.frame
        return frame.rows if self.new_data is None else frame.new_rows(self.new_data, self.codes)

    def averages(self, rows: Rows) -> Averages:
        """Read the averages over them."""
        return averages_for(self.analysis, rows, self.new_data, self.by, self.weights, self.sampled)

    def request(self, rows: Rows, labels: Rows | None = None) -> Request:
        """Ask for these rows, in the groups of the `labels` if they are given."""
        assert isinstance(self.seed, np.random.Generator)
        own = rows if labels is None else labels
        return Request(rows, self.draws, self.seed, own if self.groups == "own" else None)

    def means(self, request: Request, averager: sparse.csr_array | None = None) -> np.ndarray:
        """Return the (draws, rows) means, or their (draws, groups) averages."""
        if self.groups != "population" or self.analysis.observed.family.link.name == "identity":
            return means(self.analysis, request, averager)
        members = (replace(request, member=k) for k in range(MEMBERS))
        return np.divide(sum(means(self.analysis, x, averager) for x in members), MEMBERS)

    def by_row(self, request: Request) -> np.ndarray:
        """Return roughly each row's posterior mean, from a few of the draws."""
        return self.means(replace(request, draws=self.draws.few())).mean(axis=0)


def predict(question: Question, benchmark: Benchmark | None = None) -> xr.DataArray:
    """Do the work of `Model.predict`."""
    analysis, draws = question.analysis, question.draws
    is_averaged = question.by is not None or question.weights is not None
    if not is_averaged:
        if question.sampled:
            raise ValueError("`sampled=True` applies to averages. Give `by` or `weights`.")
        if benchmark is not None:
            raise ValueError("`benchmark` applies to the areas' means. Name the areas with `by`.")
        _require_room(
            draws, len(analysis.frame.rows if question.new_data is None else question.new_data)
        )
    rows = question.rows()
    request = question.request(rows)
    unknown = unestimable_rows(analysis, request)

    if is_averaged:
        averages = question.averages(rows)
        if benchmark is None:
            values = _averaged(question, request, averages)
        else:
            values = _benchmarked(question, request, averages, benchmark)
        values = without_unestimable(analysis, values, averages.matrix @ unknown > 0)
        result = averages.labelled(values, draws, analysis.response)
    else:
        values = without_unestimable(analysis, question.means(request), unknown)
        index = rows.index[rows.kept]
        if question.new_data is not None and not rows.kept.all():  # as under a lag, in the first
            values, known, index = np.full((len(draws), len(rows.kept)), np.nan), values, rows.index
            values[:, rows.kept] = known
        result = draws.as_result(values, analysis.response, {"row": index})
    return with_new_groups(result, request)


def _averaged(question: Question, request: Request, averages: Averages) -> np.ndarray:
    analysis = question.analysis
    _require_room(question.draws, averages.matrix.shape[0])
    values = question.means(request, averages.matrix)
    is_quantile = analysis.choices.quantile is not None
    if not (averages.sampled or is_quantile):
        return values

    by_row = question.by_row(request)
    pulls = averages.pulls(by_row)
    if is_quantile and abs(pulls).sum(axis=1).max() > _ALIKE * abs(by_row).max():
        checks.warn(
            "This is an average of the rows' conditional quantiles, which is not the quantile of "
            "the group that they form. For that, fit the quantile on the groups alone, as in "
            '"y ~ C(area)".'
        )
    if averages.sampled:
        values = values + averages.sampling_errors(pulls, len(values), request.rng)
        values = values.clip(analysis.observed.family.low, analysis.observed.family.high)
    return values


def _benchmarked(
    question: Question, request: Request, averages: Averages, benchmark: Benchmark
) -> np.ndarray:
    """Move the parts into which the regions cut the areas, and put the areas together again."""
    if question.analysis.choices.quantile is not None:
        raise ValueError("Quantiles do not add up, so they take no `benchmark`.")
    by = list(dict.fromkeys([*averages.groups.factors, *region_column(benchmark)]))
    cells = replace(question, by=by).averages(request.rows)
    values = _averaged(question, request, cells)
    values = Targets.of(benchmark, cells.groups).met_by(values, question.analysis.observed.family)
    in_cells = indicators(cells.groups.codes, len(cells.groups))
    return (averages.matrix @ in_cells @ values.T).T


def means(
    analysis: Analysis, request: Request, averager: sparse.csr_array | None = None
) -> np.ndarray:
    """Add up the terms' parts, a few draws at a time, and apply the inverse link."""
    link = analysis.observed.family.link
    parts = [term.part(request) for term in analysis.terms]
    if averager is not None and link.name == "identity":  # average first, which is much less work
        parts = [part._replace(matrix=averager @ part.matrix) for part in parts]
        averager = None

    n = parts[0].matrix.shape[0]
    result = np.empty((len(request.draws), n if averager is None else averager.shape[0]))
    length = max(_CHUNK // max(max(part.matrix.shape) for part in parts), 1)
    for first in range(0, len(result), length):
        run = slice(first, first + length)
        eta: Any = sum(part.matrix @ part.coefficients(run).T for part in parts)
        values = link.inverse(eta)
        result[run] = (values if averager is None else averager @ values).T
    return result


def departures_from_collinearity(
    analysis: Analysis, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each row is from each relation for which a term was dropped, and its size.

    The fit says nothing of a row that breaks such a relation.
    """
    if not analysis.fixed.covariates.dropped:
        return np.zeros((2, len(request.rows), 0))  # type: ignore[return-value]
    with checks.silenced():  # the prediction itself gives any warning
        parts = [term.part(request.afresh()) for term in analysis.terms]
    aliased = [(x.matrix, x.aliases) for x in parts if x.aliases is not None]
    gaps = np.sum([matrix @ aliases for matrix, aliases in aliased], axis=0)
    return gaps, np.sum([abs(matrix) @ abs(aliases) for matrix, aliases in aliased], axis=0)


def unestimable_rows(analysis: Analysis, request: Request) -> np.ndarray:
    """Flag the rows whose means depend on a dropped term."""
    gaps, sizes = departures_from_collinearity(analysis, request)
    return (abs(gaps) > _ESTIMABLE + _ROUNDING * sizes).any(axis=1)


def without_unestimable(analysis: Analysis, values: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Put NaN where the (draws, ...) values are flagged as unknown, and say why."""
    if not unknown.any():
        return values
    cause = (
        f"depends on {checks.listing(analysis.fixed.covariates.dropped)}, which the fit dropped as "
        "collinear, as an empty cell makes a term. Use `new_data` or `by` to ask only about "
        "combinations that the data have, or simplify the formula."
    )
    if unknown.all():
        raise ValueError(f"The data cannot estimate this. It {cause}")
    checks.warn(f"The data cannot estimate {unknown.sum()} of these, which are NaN. Each {cause}")
    values[:, unknown] = np.nan
    return values


def with_new_groups(result: xr.DataArray, request: Request) -> xr.DataArray:
    """Say how many groups had no sample, in the log and in the result's attributes."""
    for name, count in request.new_groups.items():
        if count:
            groups = "1 new group" if count == 1 else f"{count} new groups"
            _log.warning("'%s' has %s, whose effects are drawn from the population.", name, groups)
    if not request.new_groups:
        return result
    return result.assign_attrs(new_groups=sum(request.new_groups.values()))


def _require_room(draws: Draws, columns: int) -> None:
    size = np.dtype(float).itemsize * len(draws) * columns
    if size > _SHARE_OF_MEMORY * memory_limit():
        raise ValueError(
            f"{len(draws):,} draws of {columns:,} predictions would take {size / 1e9:,.0f} GB, "
            "which is too much for this machine's memory. Average them with `by=` or `weights=`, "
            "or predict the rows in pieces."
        )
