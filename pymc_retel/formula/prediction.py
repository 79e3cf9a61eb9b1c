"""Draws of the response's mean, for each row or averaged over groups of rows."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.interpolate import PchipInterpolator

from .._runtime import memory_limit
from ..data.checks import listing, name_rows, silenced, warn
from ..data.designs import TimeSeries
from ..data.groupings import Groups
from ..data.inputs import NO_GROUPS, axis_labels, positions_among
from ..data.surveys import checked_weights
from ..observed.families import Family
from ..observed.predictive import Errors, SampleQuantiles
from ..ops.arrays import indicator_matrix, ratio_or_zero
from .analysis import Analysis
from .draws import Draws
from .frame import Rows
from .priors import dimension_for
from .tables import Table, read_columns
from .terms.base import MEMBERS, Request

# Weighted means over some rows, and the error that comes of those rows' having been sampled.

_MOST_PULLS = 2**22  # floats of rows × groups that are held at once


@dataclass(frozen=True, eq=False)
class Averages:
    """One mean for each group of rows, or one over them all."""

    analysis: Analysis
    groups: Groups  # with the rows' weights; it has no factors if there is one mean over all
    sampled: bool  # whether the rows stand for a population, from which they were drawn

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The (groups, rows) shares. A group with no weight has no mean."""
        groups = self.groups
        shares = np.where(groups.sizes[groups.codes] > 0, groups.shares, np.nan)
        matrix = indicator_matrix(groups.codes, len(groups), shares).T.tocsr()
        matrix.eliminate_zeros()
        return matrix

    def labelled(self, values: np.ndarray, draws: Draws, name: str, **more: object) -> xr.DataArray:
        """Label (draws, groups, ...) values."""
        if not self.groups.factors:
            return draws.as_result(values[:, 0], name, more)
        coords = {dimension_for(self.groups.name): self.groups.labels.rename(None)}
        return draws.as_result(values, name, coords | more)

    def pulls(self, by_row: np.ndarray) -> sparse.csr_array:
        """Return how far each row moves its group's mean of these values."""
        pulls = self.matrix.copy()
        means = np.repeat(self.matrix @ by_row, np.diff(pulls.indptr))
        pulls.data = np.nan_to_num(pulls.data * (by_row[pulls.indices] - means))
        return pulls

    def sampling_errors(
        self, pulls: sparse.csr_array, draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw (draws, groups) errors of the means, with the variance that the design gives them.

        They are centred, so that they widen the intervals and move no estimate.
        """
        errors = rng.normal(size=(draws, pulls.shape[0])) * np.sqrt(self.variances(pulls))
        return errors - errors.mean(axis=0)

    def variances(self, pulls: sparse.csr_array) -> np.ndarray:
        """Return the variance that the design gives each group's sum of these pulls."""
        design = self.analysis.design
        if design is None:
            return (pulls**2).sum(axis=1)
        n = pulls.shape[1]
        units = design.units(n, NO_GROUPS, None)
        weights = design.sampling_weights(n)
        unweighted = pulls * ratio_or_zero(1, weights)  # the design weighs them again
        frequencies = np.ones(len(units.labels)) if units.weights is None else units.weights[0]
        length = max(_MOST_PULLS // n, 1)
        variances = []
        for first in range(0, pulls.shape[0], length):
            observations = unweighted.tocsr()[first : first + length].toarray().T[None]
            variances.append(frequencies @ units.recenter(units.totals(observations))[0] ** 2)
        return np.concatenate(variances)

    @cached_property
    def unit_counts(self) -> np.ndarray:
        pairs = np.column_stack([self.groups.codes, self.analysis.sampling_units])
        pairs = np.unique(pairs[self.analysis.response.counted], axis=0)
        return np.bincount(pairs[:, 0], minlength=len(self.groups))

    def direct_errors(self, by_row: np.ndarray) -> np.ndarray:
        """Return the standard error of each group's own mean of the fitted rows' values.

        One sampling unit shows no spread, so it gives NaN, unless it has trials or a known error.
        """
        response = self.analysis.response
        if response.standard_errors is not None:
            return np.sqrt(self.matrix**2 @ response.standard_errors**2)
        count = self.unit_counts
        variances = self.variances(self.pulls(by_row))
        if self.analysis.design is not None:
            return np.sqrt(np.where(count > 1, variances, np.nan))
        of_one_row: np.ndarray | float = np.nan
        if response.trials is not None:
            rates = self.matrix @ by_row
            trials = np.bincount(self.groups.codes, response.trials)
            of_one_row = ratio_or_zero(rates * (1 - rates), trials)
        of_several_rows = ratio_or_zero(variances * count, count - 1)
        return np.sqrt(np.where(count > 1, of_several_rows, of_one_row))


def averages_for(
    analysis: Analysis,
    rows: Rows,
    new_data: Table | None,
    by: str | list[str] | None,
    weights: ArrayLike | str | None,
    sampled: bool | None,
) -> Averages:
    """Read the groups and the weights. The fitted rows have their own weights by default."""
    names = [by] if isinstance(by, str) else list(by or [])
    wanted = [*names, weights] if isinstance(weights, str) else names
    if new_data is None:
        table = analysis.columns(wanted)
    else:
        table = read_columns(new_data, wanted)
        if not rows.kept.all():
            raise ValueError(
                f"The formula's terms are undefined in {name_rows(~rows.kept)} of the new data, "
                "so there is no average. Drop those rows."
            )
    sampled = _were_sampled(analysis, rows, sampled)

    if weights is not None:
        column = table[weights] if isinstance(weights, str) else _aligned(weights, rows)
        row_weights = checked_weights("weights", column, rows.kept)
    elif new_data is None:
        row_weights = analysis.response.population_weights
    else:
        row_weights = np.ones(len(rows))
    if not names:
        together = pd.MultiIndex.from_arrays([[0]]), np.zeros(len(rows), int)
        return Averages(analysis, Groups("", [], *together, row_weights), sampled)

    for name in names:
        unlabelled = table[name].isna().to_numpy() & rows.kept
        if unlabelled.any():
            raise ValueError(
                f"'{name}' has no label in {name_rows(unlabelled)}. Fill or drop them."
            )
    labels = Rows(dict(table[names].items()), np.ones(len(table), bool), rows.index).only(rows.kept)
    return Averages(analysis, labels.groups(":".join(names), names, row_weights), sampled)


def _were_sampled(analysis: Analysis, rows: Rows, sampled: bool | None) -> bool:
    """By default, the fitted rows were if a design says how. They may come back as new data."""
    design = analysis.design
    fitted = analysis.frame.rows
    if sampled and design and len(rows) != len(fitted):
        raise ValueError(
            f"`sampled=True` applies the model's design, so it needs the {len(fitted)} fitted rows "
            f"in their order, and not {len(rows)} others."
        )
    if sampled is not None:
        return sampled
    return design is not None and not isinstance(design, TimeSeries) and rows.are_among(fitted)


def _aligned(weights: ArrayLike, rows: Rows) -> ArrayLike:
    """Put weights that have an index in the order of the rows."""
    index = axis_labels(weights, 0)
    if index is None or np.ndim(weights) != 1 or index.to_flat_index().equals(rows.index):
        return weights
    index = index.to_flat_index()
    if index.is_unique and rows.index.is_unique:
        positions = index.get_indexer(rows.index)
        if (positions[rows.kept] >= 0).all():
            return np.asarray(weights)[positions]
    raise ValueError(
        "The index of `weights` does not match the rows'. Make the weights a column of the data, "
        "or call `.to_numpy()` to match them by position."
    )


# Move each draw of the areas' means so that they average to a published figure.

Figures: TypeAlias = float | pd.Series
Benchmark: TypeAlias = Figures | Mapping[str, Figures]  # the mapping is {"total": figures}

_MOST_NEWTON_STEPS = 200  # of Newton's method, which takes about five
_LONGEST_STEP = 2.0  # under a link, in units of the linear predictor
_OFF_A_BOUND = 1e-6  # relative to the figures
_AGREEMENT = 1e-11  # relative to the size of the means
# A figure that is off both by this factor and by this many sds is in other units, as a total is.
_OTHER_UNITS, _OTHER_UNITS_SDS = 5.0, 10.0


def is_total(benchmark: object) -> bool:
    return isinstance(benchmark, Mapping) and list(benchmark) == ["total"]


def region_column(benchmark: Any) -> list[str]:
    """Name the column that a benchmark's regions come from, if it has regions."""
    benchmark = benchmark["total"] if is_total(benchmark) else benchmark
    if benchmark is None or isinstance(benchmark, Real):
        return []
    if not (isinstance(benchmark, pd.Series) and isinstance(benchmark.index.name, str)):
        raise TypeError(
            "`benchmark` must be a number, or a Series whose index is named after the column of "
            'regions, as in pd.Series({"north": 0.2, "south": 0.3}).rename_axis("region"). Write '
            'totals as {"total": ...}.'
        )
    return [benchmark.index.name]


@dataclass(frozen=True, eq=False)
class Targets:
    """The published means, and the cells that make up each."""

    values: np.ndarray  # (regions,)
    codes: np.ndarray  # each cell's region
    averager: sparse.csr_array  # (cells, regions)

    @classmethod
    def of(cls, benchmark: Any, cells: Groups) -> "Targets":
        """Take cells whose factors include the column of regions."""
        figures = benchmark["total"] if is_total(benchmark) else benchmark
        sizes = np.bincount(cells.codes, cells.weights)
        codes, values = np.zeros(len(sizes), int), np.array([figures], object)
        if isinstance(figures, pd.Series):
            regions = cells.levels.get_level_values(list(cells.factors).index(figures.index.name))
            codes, labels = pd.factorize(regions)
            places = positions_among("benchmark", labels, figures.index)
            differ = [*labels[places < 0], *figures.index.delete(places[places >= 0])]
            if differ:
                raise ValueError(
                    "`benchmark` must have one figure for each region of the data, and no other. "
                    f"They differ in {listing(list(map(repr, differ)))}."
                )
            values = figures.to_numpy()[places]
        populations = np.bincount(codes, sizes)
        alone = np.bincount(codes, sizes > 0)[codes] == 1
        if alone.any():
            warn(
                f"The `benchmark` fixes {listing(list(cells.labels[alone]))}, as the only area in "
                "its region, so the draws show no error. Publish the benchmark's own."
            )
        values = values.astype(float) / (populations if is_total(benchmark) else 1)
        return cls(values, codes, indicator_matrix(codes, len(values), sizes / populations[codes]))

    def met_by(self, means: np.ndarray, family: Family) -> np.ndarray:
        """Shift the (draws, cells) means on the link's scale, each in proportion to its sd."""
        self._require_plausible(np.nan_to_num(means) @ self.averager, family)
        link = family.link
        margin = _OFF_A_BOUND * abs(self.values).max()  # an actual rate may be 0
        inner = np.nan_to_num(means).clip(family.low + margin, family.high - margin)
        eta = link.forward(inner)
        sds = inner.std(axis=0) / link.slope(link.forward(inner.mean(axis=0)))
        direction = sds / sds.max() if sds.any() else np.ones(len(sds))
        longest = np.inf if link.name == "identity" else _LONGEST_STEP
        for _ in range(_MOST_NEWTON_STEPS):
            moved = link.inverse(eta)
            gaps = self.values - moved @ self.averager
            if (abs(gaps) <= _AGREEMENT * abs(moved).max()).all():
                return np.where(np.isnan(means), np.nan, moved)
            slopes = (link.slope(eta) * direction) @ self.averager
            with np.errstate(divide="ignore", invalid="ignore"):
                steps = np.clip(gaps / slopes, -longest, longest)
            eta = eta + direction * np.nan_to_num(steps)[:, self.codes]
        raise ValueError(
            "The `benchmark` cannot be met, since the areas that could move toward it are known "
            "exactly. Check it, or benchmark larger regions."
        )

    def _require_plausible(self, found: np.ndarray, family: Family) -> None:
        if not ((family.low < self.values) & (self.values < family.high)).all():
            raise ValueError(
                f"`benchmark` must be a mean between {family.low:g} and {family.high:g}. If you "
                'have a total, write {"total": ...}, or divide it by the population.'
            )
        means = found.mean(axis=0)
        apart = abs(self.values - means) > _OTHER_UNITS_SDS * found.std(axis=0)
        larger = np.maximum(abs(self.values), abs(means))
        apart &= larger > _OTHER_UNITS * np.minimum(abs(self.values), abs(means))
        if apart.any():
            raise ValueError(
                f"`benchmark` is {self.values[apart][0]:.4g} where the model has "
                f"{means[apart][0]:.4g}. It must be a mean in the same units. If you have a total, "
                'write {"total": ...}, or divide it by the population.'
            )


# The prediction.

Seed: TypeAlias = int | np.random.Generator | None
GroupChoice: TypeAlias = Literal["own", "population", "typical"]

_CHUNK = 2**22  # floats of draws × rows that are held at once
_FEW = 40  # draws, whose mean is within a sixth of an sd of all the draws'
_SHARE_OF_MEMORY = 0.5  # that a result may take, since nearly anything done with it makes a copy
_ESTIMABLE = 1e-6  # of the spread of the columns in a collinearity
_ROUNDING = 1e-13  # of their size
_ALIKE = 1e-9  # relative; predictions that differ by less are the same
_SCORES = np.linspace(-6, 6, 121)  # at which the mean of a ranked response is tabulated
_EVEN = (np.arange(200) + 0.5) / 200  # levels of the fitted rows' predictors, which stand for all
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
        analysis = self.analysis
        return analysis.prediction_codes if self.groups == "own" else analysis.covariate_codes

    @property
    def by_columns(self) -> list[str]:
        return [self.by] if isinstance(self.by, str) else list(self.by or [])

    @property
    def is_averaged(self) -> bool:
        return self.by is not None or self.weights is not None

    @cached_property
    def fitted_predictors(self) -> np.ndarray:
        """A few draws of the fitted rows' linear predictors, and fewer for very many rows."""
        if self.draws.are_prior:
            raise ValueError(
                "The errors' distribution has no prior, so this needs the posterior. Draws "
                'from the prior give kind="mean", for any response but ranks.'
            )
        rows = self.analysis.frame.rows
        count = int(np.clip(_CHUNK // len(rows), 2, _FEW))
        own = replace(self, draws=self.draws.thinned(count), groups="own")
        with silenced():  # the prediction itself gives any warning
            return means(self.analysis, own.request(rows))

    @cached_property
    def inverse_link(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """The mean as a function of the linear predictor, or None if they are the same."""
        analysis = self.analysis
        if not analysis.ranked:
            link = analysis.response.family.link
            return None if link.name == "identity" else link.inverse
        if analysis.response.quantile is not None:
            return self.back
        # The mean of a normal score would tell nobody anything (Duan's smearing, 1983).
        curve = PchipInterpolator(_SCORES, self.back(self._scattered(_SCORES)).mean(axis=1))
        return lambda eta: curve(eta.clip(_SCORES[0], _SCORES[-1]))

    @cached_property
    def back(self) -> Callable[[np.ndarray], np.ndarray]:
        """The way from the model's scale to the response's own.

        Heaps keep ranks from being normal, so theirs starts from the model's own distribution.
        """
        response, scale = self.analysis.response, self.analysis.own_scale()
        if not self.analysis.ranked or response.quantile is not None:
            return scale.back
        weights = response.sampling_weights
        fitted = self.fitted_predictors
        of_draws = np.broadcast_to(weights, fitted.shape)
        typical = np.quantile(fitted, _EVEN, weights=of_draws, method="inverted_cdf")
        simulated = self._scattered(typical).ravel()
        quantiles = SampleQuantiles(response, scale.values, scale.back)
        knots = quantiles.knots(simulated, np.ones(len(simulated)), weights)
        return lambda values: quantiles(values.reshape(1, -1), knots[None]).reshape(values.shape)

    def _scattered(self, predictors: np.ndarray) -> np.ndarray:
        """Return a row of equally likely values around each linear predictor."""
        return predictors[:, None] + self._errors.trend(predictors)[:, None] * self._errors.atoms

    @cached_property
    def _errors(self) -> Errors:
        return Errors(self.analysis.response, self.analysis.areas, self.fitted_predictors)

    def rows(self) -> Rows:
        frame = self.analysis.frame
        return frame.rows if self.new_data is None else frame.new_rows(self.new_data, self.codes)

    def averages(self, rows: Rows) -> Averages:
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

    def by_row(self, request: Request) -> np.ndarray:
        """Return roughly each row's posterior mean, from a few of the draws."""
        return self.means(replace(request, draws=self.draws.thinned(_FEW))).mean(axis=0)


def predict(prediction: Prediction, benchmark: Benchmark | None = None) -> xr.DataArray:
    """Return draws of the mean, for each row or for each group of rows."""
    analysis = prediction.analysis
    if not prediction.is_averaged:
        if prediction.sampled:
            raise ValueError("`sampled=True` applies to averages. Give `by` or `weights`.")
        if benchmark is not None:
            raise ValueError("`benchmark` applies to the areas' means. Name the areas with `by`.")
        table = analysis.frame.rows if prediction.new_data is None else prediction.new_data
        require_room(prediction.draws, len(table))
    request = prediction.request(prediction.rows())
    unknown = unestimable_rows(analysis, request)

    averages = prediction.averages(request.rows) if prediction.is_averaged else None
    if averages is None:
        values = prediction.means(request)
    elif benchmark is None:
        values = _averaged(prediction, request, averages)
    else:
        values = _benchmarked(prediction, request, averages, benchmark)
    return result_of(prediction, request, averages, values, unknown, analysis.response.name)


def result_of(
    prediction: Prediction,
    request: Request,
    averages: Averages | None,
    values: np.ndarray,
    unknown: np.ndarray,
    name: str,
) -> xr.DataArray:
    """Label the draws for the rows or their averages, given which rows are `unknown`."""
    draws, rows = prediction.draws, request.rows
    if averages:
        unknown = averages.matrix @ unknown > 0
    values = without_unestimable(prediction.analysis, values, unknown)
    if averages:
        result = averages.labelled(values, draws, name)
    elif prediction.new_data is None or rows.kept.all():
        result = draws.as_result(values, name, {"row": rows.index[rows.kept]})
    else:  # a new row that has no value, as under a lag, gets NaN
        padded = np.full((len(values), len(rows.kept)), np.nan)
        padded[:, rows.kept] = values
        result = draws.as_result(padded, name, {"row": rows.index})
    return with_new_groups(result, request)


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
        warn(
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
    with silenced():  # the prediction itself gives any warning
        parts = [term.part(request.afresh()) for term in analysis.terms]
    aliased = [(x.matrix, x.aliases) for x in parts if x.aliases is not None]
    gaps = np.sum([matrix @ aliases for matrix, aliases in aliased], axis=0)
    return gaps, np.sum([abs(matrix) @ abs(aliases) for matrix, aliases in aliased], axis=0)


def unestimable_rows(analysis: Analysis, request: Request) -> np.ndarray:
    gaps, sizes = departures_from_collinearity(analysis, request)
    return (abs(gaps) > _ESTIMABLE + _ROUNDING * sizes).any(axis=1)


def without_unestimable(analysis: Analysis, values: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Put NaN where the (draws, ...) values are flagged as unknown, and say why."""
    if not unknown.any():
        return values
    cause = (
        f"depends on {listing(analysis.fixed.covariates.dropped)}, which the fit dropped as "
        "collinear, as an empty cell makes a term. Use `new_data` or `by` to ask only about "
        "combinations that the data have, or simplify the formula."
    )
    if unknown.all():
        raise ValueError(f"The data cannot estimate this. It {cause}")
    warn(f"The data cannot estimate {unknown.sum()} of these, which are NaN. Each {cause}")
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
    size = np.dtype(float).itemsize * len(draws) * columns
    if size > _SHARE_OF_MEMORY * memory_limit():
        raise ValueError(
            f"{len(draws):,} draws of {columns:,} predictions would take {size / 1e9:,.0f} GB, "
            "which is too much for this machine's memory. Average them with `by=` or `weights=`, "
            "or predict the rows in pieces."
        )
