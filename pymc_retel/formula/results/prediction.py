"""Draws of the response's mean, for each row or averaged over groups of rows."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.interpolate import PchipInterpolator

from ...data import checks
from ...observed.errors import Errors
from ...ops.arrays import indicator_matrix
from ...runtime.memory import memory_limit
from ..analysis import Analysis
from ..draws import FEW, Draws
from ..reading.rows import Rows
from ..reading.tables import Table
from ..terms.base import MEMBERS, Request
from .averages import Averages, averages_for
from .benchmarks import Benchmark, Targets, region_column

Seed: TypeAlias = int | np.random.Generator | None
GroupChoice: TypeAlias = Literal["own", "population", "typical"]

_CHUNK = 2**22  # floats of draws × rows that are held at once
_SHARE_OF_MEMORY = 0.5  # that a result may take, since nearly anything done with it makes a copy
_ESTIMABLE = 1e-6  # of the spread of the columns in a collinearity
_ROUNDING = 1e-13  # of their size
_ALIKE = 1e-9  # relative; predictions that differ by less are the same
_SCORES = np.linspace(-6, 6, 121)  # at which the mean of a ranked response is tabulated
_Result = TypeVar("_Result", xr.DataArray, xr.Dataset)
_log = logging.getLogger("pymc_retel")


@dataclass(frozen=True, eq=False)
class Prediction:
    """What `predict` and `effect` both take."""

    analysis: Analysis
    draws: Draws
    new_data: Table | None = None
    by: str | list[str] | None = None
    weights: ArrayLike | str | None = None
    groups: GroupChoice = "own"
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

    @property
    def by_columns(self) -> list[str]:
        """The names in `by`."""
        return [self.by] if isinstance(self.by, str) else list(self.by or [])

    @property
    def is_averaged(self) -> bool:
        """Whether it asks for averages over the rows."""
        return self.by is not None or self.weights is not None

    @cached_property
    def fitted_predictors(self) -> np.ndarray:
        """A few draws of the fitted rows' linear predictors."""
        if self.draws.are_prior:
            raise ValueError(
                "The errors' distribution has no prior, so this needs the posterior. Draws "
                'from the prior give kind="mean", for any response but ranks.'
            )
        own = replace(self, groups="own")
        return linear_predictors(self.analysis, own.request(self.analysis.frame.rows))

    @cached_property
    def inverse_link(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """The mean as a function of the linear predictor, or None if they are the same."""
        analysis = self.analysis
        if not analysis.ranked:
            link = analysis.response.family.link
            return None if link.name == "identity" else link.inverse
        back = analysis.own_scale().back
        if analysis.response.quantile is not None:
            return back
        # The mean of a normal score would tell nobody anything (Duan's smearing, 1983).
        errors = Errors(analysis.response, analysis.areas, self.fitted_predictors)
        scores = _SCORES[:, None] + errors.trend(_SCORES)[:, None] * errors.atoms
        curve = PchipInterpolator(_SCORES, back(scores).mean(axis=1))
        return lambda eta: curve(eta.clip(_SCORES[0], _SCORES[-1]))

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
        inverse_link = self.inverse_link
        if self.groups != "population" or inverse_link is None:
            return means(self.analysis, request, averager, inverse_link)
        members = (replace(request, member=k) for k in range(MEMBERS))
        total = sum(means(self.analysis, x, averager, inverse_link) for x in members)
        return np.divide(total, MEMBERS)

    def on_the_models_scale(self, request: Request) -> np.ndarray:
        """Return the (draws, rows) means of what the formula models, such as normal scores."""
        return means(self.analysis, request, None, self.analysis.response.family.link.inverse)

    def by_row(self, request: Request) -> np.ndarray:
        """Return roughly each row's posterior mean, from a few of the draws."""
        return self.means(replace(request, draws=self.draws.few())).mean(axis=0)


def predict(prediction: Prediction, benchmark: Benchmark | None = None) -> xr.DataArray:
    """Return draws of the mean, for each row or for each group of rows."""
    analysis, draws = prediction.analysis, prediction.draws
    if not prediction.is_averaged:
        if prediction.sampled:
            raise ValueError("`sampled=True` applies to averages. Give `by` or `weights`.")
        if benchmark is not None:
            raise ValueError("`benchmark` applies to the areas' means. Name the areas with `by`.")
        require_room(
            draws, len(analysis.frame.rows if prediction.new_data is None else prediction.new_data)
        )
    rows = prediction.rows()
    request = prediction.request(rows)
    unknown = unestimable_rows(analysis, request)

    if prediction.is_averaged:
        averages = prediction.averages(rows)
        if benchmark is None:
            values = _averaged(prediction, request, averages)
        else:
            values = _benchmarked(prediction, request, averages, benchmark)
        values = without_unestimable(analysis, values, averages.matrix @ unknown > 0)
        result = averages.labelled(values, draws, analysis.response.name)
    else:
        values = without_unestimable(analysis, prediction.means(request), unknown)
        result = by_row(prediction, rows, values, analysis.response.name)
    return with_new_groups(result, request)


def by_row(prediction: Prediction, rows: Rows, values: np.ndarray, name: str) -> xr.DataArray:
    """Label (draws, rows) values. A new row that has none, as under a lag, gets NaN."""
    if prediction.new_data is None or rows.kept.all():
        return prediction.draws.as_result(values, name, {"row": rows.index[rows.kept]})
    padded = np.full((len(values), len(rows.kept)), np.nan)
    padded[:, rows.kept] = values
    return prediction.draws.as_result(padded, name, {"row": rows.index})


def _averaged(prediction: Prediction, request: Request, averages: Averages) -> np.ndarray:
    analysis = prediction.analysis
    require_room(prediction.draws, averages.matrix.shape[0])
    values = prediction.means(request, averages.matrix)
    is_quantile = analysis.response.quantile is not None
    if not (averages.sampled or is_quantile):
        return values

    of_rows = prediction.by_row(request)
    pulls = averages.pulls(of_rows)
    if is_quantile and abs(pulls).sum(axis=1).max() > _ALIKE * abs(of_rows).max():
        checks.warn(
            "This is an average of the rows' conditional quantiles, which is not the quantile of "
            "the group that they form. For that, fit the quantile on the groups alone, as in "
            '"y ~ C(area)".'
        )
    if averages.sampled:
        values = values + averages.sampling_errors(pulls, len(values), request.rng)
        values = values.clip(analysis.response.family.low, analysis.response.family.high)
    return values


def _benchmarked(
    prediction: Prediction, request: Request, averages: Averages, benchmark: Benchmark
) -> np.ndarray:
    """Move the parts into which the regions cut the areas, and put the areas together again."""
    if prediction.analysis.response.quantile is not None:
        raise ValueError("Quantiles do not add up, so they take no `benchmark`.")
    by = list(dict.fromkeys([*averages.groups.factors, *region_column(benchmark)]))
    cells = replace(prediction, by=by).averages(request.rows)
    values = _averaged(prediction, request, cells)
    values = Targets.of(benchmark, cells.groups).met_by(values, prediction.analysis.response.family)
    in_cells = indicator_matrix(cells.groups.codes, len(cells.groups))
    return (averages.matrix @ in_cells @ values.T).T


def linear_predictors(analysis: Analysis, request: Request) -> np.ndarray:
    """Return them for a few draws, and for fewer if there are very many rows."""
    count = int(np.clip(_CHUNK // len(request.rows), 2, FEW))
    with checks.silenced():  # the prediction itself gives any warning
        return means(analysis, replace(request.afresh(), draws=request.draws.thinned(count)))


def means(
    analysis: Analysis,
    request: Request,
    averager: sparse.csr_array | None = None,
    inverse_link: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Add up the terms' parts, a few draws at a time, and apply any inverse link."""
    parts = [term.part(request) for term in analysis.terms]
    if averager is not None and inverse_link is None:  # average first, which is much less work
        parts = [part._replace(matrix=averager @ part.matrix) for part in parts]
        averager = None

    n = parts[0].matrix.shape[0]
    result = np.empty((len(request.draws), n if averager is None else averager.shape[0]))
    length = max(_CHUNK // max(max(part.matrix.shape) for part in parts), 1)
    for first in range(0, len(result), length):
        run = slice(first, first + length)
        eta: Any = sum(part.matrix @ part.coefficients(run).T for part in parts)
        values = inverse_link(eta) if inverse_link else eta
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


def with_new_groups(result: _Result, request: Request) -> _Result:
    """Say how many groups had no sample, in the log and in the result's attributes."""
    for name, count in request.new_groups.items():
        if count:
            groups = "1 new group" if count == 1 else f"{count} new groups"
            _log.warning("'%s' has %s, whose effects are drawn from the population.", name, groups)
    if not request.new_groups:
        return result
    return result.assign_attrs(new_groups=sum(request.new_groups.values()))


def require_room(draws: Draws, columns: int) -> None:
    """Refuse a result that would not fit in memory."""
    size = np.dtype(float).itemsize * len(draws) * columns
    if size > _SHARE_OF_MEMORY * memory_limit():
        raise ValueError(
            f"{len(draws):,} draws of {columns:,} predictions would take {size / 1e9:,.0f} GB, "
            "which is too much for this machine's memory. Average them with `by=` or `weights=`, "
            "or predict the rows in pieces."
        )
