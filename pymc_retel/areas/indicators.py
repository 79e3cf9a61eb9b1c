"""Indicators of each area's actual population, by simulating a census for each draw."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from .._runtime import working
from ..data import checks
from ..data.groupings import Groups, split_by
from ..data.inputs import as_array
from ..data.surveys import checked_weights
from ..formula.observations import Simulator, runs_of
from ..formula.prediction import (
    Benchmark,
    Prediction,
    Targets,
    is_total,
    region_column,
    with_new_groups,
    without_unestimable,
)
from ..formula.tables import read_columns
from ..observed.families import Family, find_family
from .measures import NAMES, RATES, Functions, Incomes
from .shapes import Shapes

_MOST_COPIES = 20_000  # in an area; its actual values then hardly differ from their expectations
_FOR_THE_MEDIAN = 100_000  # people, whose median is within 0.005 sds of the whole census's
_SHARES_OF_ONE = 1.1  # an area whose weights add up to less has shares, and no counts
_CACHED, _HELD = 2**19, 2**23  # simulated values at once: of one area, and of all in a group
_FAR = 2  # times the range of the fitted linear predictors, from their mean
_USUAL = 0.005, 0.995  # quantile levels
_SEVERAL = 20  # the median of so many sampled values lies between those levels
_MOST_THREADS = 4


@dataclass(frozen=True, eq=False)
class IndicatorOptions:
    """What `indicators` takes, beside a `Prediction`."""

    line: float | str | None
    quantiles: Sequence[float]
    functions: Functions
    household_size: str | None
    known: str | None
    benchmark: Benchmark | Mapping[str, Benchmark] | None

    def __post_init__(self) -> None:
        levels = np.asarray(self.quantiles, float)
        if levels.ndim != 1 or not ((levels > 0) & (levels < 1)).all():
            raise ValueError("`quantiles` must list levels between 0 and 1, as in [0.5, 0.9].")
        if taken := set(self.functions) & {*NAMES, "quantiles", "quantile"}:
            raise ValueError(f"'{min(taken)}' is an indicator already. Rename your function.")
        is_number = isinstance(self.line, Real) and np.isfinite(float(self.line))
        if not (self.line is None or is_number or self.share_of_median):
            raise ValueError(
                f'`line` must be a number, or a share of the median as in "60%": {self.line!r}.'
            )

    @property
    def share_of_median(self) -> float | None:
        """The poverty line, if it is relative."""
        found = re.fullmatch(r"(\d+\.?\d*) ?%( of (the )?median)?", str(self.line))
        return float(found[1]) / 100 if found else None

    @property
    def benchmarks(self) -> Mapping[str, Benchmark]:
        """The published figures, by indicator."""
        if self.benchmark is None:
            return {}
        if isinstance(self.benchmark, Mapping) and not is_total(self.benchmark):
            return self.benchmark
        return {"mean": self.benchmark}  # type: ignore[dict-item]


class Census:
    """The rows of a census, by area. A row stands for a count of people or of households."""

    def __init__(self, prediction: Prediction, options: IndicatorOptions) -> None:
        analysis = prediction.analysis
        if analysis.response.standard_errors is not None:
            raise ValueError(
                "A model with `se` describes the areas' estimates, and not their people. Use "
                "`predict`, or fit the survey's own rows."
            )
        self.prediction, self.options = prediction, options
        rows = prediction.rows()
        averages = prediction.averages(rows)
        self._counts = _as_counts(averages.groups)
        named = [x for x in (options.household_size, options.known) if x is not None]
        table = read_columns(prediction.new_data, named)
        self._sizes = np.ones(len(rows))
        if options.household_size is not None:
            column = table[options.household_size]
            self._sizes = checked_weights("household_size", column, rows.kept)
        self._known = np.full(len(rows), np.nan)
        if options.known is not None:
            self._known = as_array("known", table[options.known])
        people = self._counts * self._sizes
        self.areas = replace(averages, groups=replace(averages.groups, weights=people))
        analysis.own_scale()  # it raises if there is none
        self.simulator = Simulator(prediction, rows, np.ones(len(rows)), continuous=True)
        self._shapes = None if analysis.response.counts_successes else Shapes(prediction)
        self._warn_if_unlike_the_survey()

    def _warn_if_unlike_the_survey(self) -> None:
        """Look for other units or codes: in the covariates, the areas and the known values."""
        analysis, simulator = self.prediction.analysis, self.simulator
        if not np.ndim(analysis.offset):  # an exposure may well have another size
            fitted = self.prediction.fitted_predictors
            far = abs(simulator.mean_predictors - fitted.mean()) > _FAR * np.ptp(fitted)
            if far.any() and np.ptp(fitted.mean(axis=0)) > fitted.std(axis=0).mean():
                checks.warn(
                    "The census has covariates far outside the survey's in "
                    f"{checks.name_rows(far)}. Check their units, and any codes for missing values."
                )
        areas, codes = analysis.areas, simulator.areas
        if areas and codes.min() >= len(areas) and 2 * np.ptp(codes) >= len(areas):
            checks.warn(
                f"None of the census's groups of '{areas.name}' is in the survey, which has labels "
                f"such as {areas.labels.tolist()[0]!r}. Check that both use the same codes."
            )
        known = self._known[~np.isnan(self._known)]
        low, high = np.quantile(analysis.own_scale().values[analysis.response.counted], _USUAL)
        if len(known) >= _SEVERAL and not low <= np.median(known) <= high:
            checks.warn(
                f"The median of `known` is {np.median(known):.4g}, but the survey's values lie "
                f"from {low:.4g} to {high:.4g}. Use its units, with NaN for everybody else."
            )

    @cached_property
    def lines(self) -> np.ndarray:
        """Each draw's poverty line. A relative one follows that draw's own median."""
        lines = np.empty(len(self.prediction.draws))
        if not self.options.share_of_median:
            return np.full(len(lines), self.options.line or 0.0, float)
        rng = self.simulator.request.generator_for("the line")
        people = self.areas.groups.weights
        rows = self._in_order(np.flatnonzero(people))
        counts, sizes = self._counts, self._sizes
        if counts[rows].sum() > _FOR_THE_MEDIAN:
            chosen = rng.choice(rows, _FOR_THE_MEDIAN, p=people[rows] / people.sum())
            counts, sizes = np.bincount(chosen, minlength=len(people)), np.ones(len(people))
        for run, incomes in self._populations(rows[counts[rows] > 0], counts, sizes, "the line"):
            lines[run] = incomes.quantiles([0.5])[:, 0]
        return self.options.share_of_median * lines

    def measures(self) -> dict[str, np.ndarray]:
        """Return (draws, areas, ...) values of every indicator."""
        groups = self.areas.groups
        lines = self.lines
        shape = len(lines), len(groups)
        results = {name: np.full(shape, np.nan) for name in [*NAMES, *self.options.functions]}
        results["quantiles"] = np.full((*shape, len(self.options.quantiles)), np.nan)

        def simulate(area: int) -> None:
            rows = self._in_order(groups.members[area])
            labels = groups.levels[area]
            for run, incomes in self._populations(rows, self._counts, self._sizes, *labels):
                found = incomes.measures(lines[run], self.options.quantiles, self.options.functions)
                for name, x in found.items():
                    results[name][run, area] = x

        with (
            working("Simulating the areas", total=len(groups.members)) as advance,
            threadpool_limits(1, "blas"),
            ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool,
        ):
            for _ in pool.map(simulate, groups.members):
                advance()
        return results

    def _in_order(self, rows: np.ndarray) -> np.ndarray:
        """Give rows an order of their own, so that the table's does not matter."""
        keys = self._sizes[rows], self._counts[rows], self.simulator.keys[rows]
        return rows[np.lexsort(keys)]

    def _populations(
        self, rows: np.ndarray, counts: np.ndarray, sizes: np.ndarray, *labels: object
    ) -> Iterator[tuple[slice, Incomes]]:
        """Yield runs of draws of these rows' people. The random numbers follow from the labels."""
        people = counts * sizes
        is_known = ~np.isnan(self._known[rows])
        known, unknown = rows[is_known], rows[~is_known]
        # Each unit has an error of its own, so a row is repeated by its count.
        thinning = min(1.0, max(_MOST_COPIES, len(rows)) / counts[rows].sum())
        parts, totals, widths = [], [], [1]
        for area, own in split_by(unknown, self.simulator.areas).items():
            rng = self.simulator.request.generator_for(*labels, self.simulator.area_labels[area])
            if self._shapes:
                repeats = np.ceil(thinning * counts[own]).astype(int)
                weights = np.repeat(people[own] / repeats, repeats)
                parts.append(self._amounts(np.repeat(own, repeats), weights, area, rng))
            else:
                parts.append(self._successes(own, counts[own], people[own], rng))
            totals.append(people[own].sum())
            widths.append(repeats.sum() if self._shapes else len(own))
        if len(known):
            kept = Incomes.of(self._known[None, known], people[known])
            parts.append(
                lambda run: Incomes(kept.values.repeat(run.stop - run.start, 0), kept.shares)
            )
            totals.append(people[known].sum())
            widths.append(len(known))

        held = min(_CACHED * sum(widths) // max(widths), _HELD)
        for run in runs_of(len(self.prediction.draws), sum(widths), held):
            yield run, Incomes.joined([part(run) for part in parts], totals)

    def _amounts(
        self, rows: np.ndarray, weights: np.ndarray, area: int, rng: np.random.Generator
    ) -> Callable[[slice], Incomes]:
        draw, shapes = self.simulator.drawer(rows), self._shapes
        assert shapes is not None

        def amounts(run: slice) -> Incomes:
            # Single precision halves the time to sort, and is plenty for differences.
            values = draw(run, rng)
            model = Incomes.of((values - values[:, :1]).astype(np.float32), weights).condensed()
            return shapes(Incomes(values[:, :1] + model.values, model.shares), area, run, rng)

        return amounts

    def _successes(
        self, rows: np.ndarray, counts: np.ndarray, people: np.ndarray, rng: np.random.Generator
    ) -> Callable[[slice], Incomes]:
        """Make one binomial draw for each row, however many it stands for."""
        predictors = self.simulator.predictors(rows)
        inverse = self.prediction.analysis.response.family.link.inverse
        trials = np.ceil(counts).astype(int)

        def draw(run: slice) -> Incomes:
            successes = rng.binomial(trials, inverse(predictors(run)))
            rates = np.clip(successes @ (people / trials) / people.sum(), 0, 1)
            values = np.tile([0.0, 1.0], (len(rates), 1))
            return Incomes(values, np.column_stack([1 - rates, rates]))

        return draw


def _as_counts(areas: Groups) -> np.ndarray:
    """Return the rows' weights. If they are shares, every area is taken to be large."""
    totals = np.bincount(areas.codes, areas.weights)
    if np.median(totals[totals > 0]) > _SHARES_OF_ONE or not (areas.weights % 1).any():
        return areas.weights
    checks.warn(
        "The `weights` look like shares, so each area is taken to have very many people. For the "
        "variation of its actual people, give their counts."
    )
    return areas.weights * _MOST_COPIES / totals[totals > 0].min()


def indicators(prediction: Prediction, options: IndicatorOptions) -> xr.Dataset:
    """Return draws of each area's indicators, from a census simulated for each draw."""
    is_rate = prediction.analysis.response.counts_successes
    if is_rate and options.line is not None:
        raise ValueError("A response of 0 and 1 needs no `line`. Its `mean` is the area's rate.")
    if not is_rate and options.line is None:
        raise ValueError(
            'The poverty line is missing. Give `line` as a number, or as "60%" of the median.'
        )
    return labelled_measures(Census(prediction, options), only_mean=is_rate)


def labelled_measures(census: Census, only_mean: bool = False) -> xr.Dataset:
    """Simulate, benchmark and label the indicators."""
    prediction, options, areas = census.prediction, census.options, census.areas
    adding_up = ["mean"] if only_mean else ["mean", *RATES]
    if others := set(options.benchmarks) - set(adding_up):
        raise ValueError(
            f"`benchmark` names {min(map(repr, others))}, but here only {', '.join(adding_up)} can "
            "add up. For regions, give a Series whose index is named after their column."
        )
    targets = {x: Targets.of(y, _with_regions(census, y)) for x, y in options.benchmarks.items()}
    found = census.measures()
    for name, target in targets.items():
        found[name] = target.met_by(found[name], _bounds_of(name, found[name], prediction))

    unknown = areas.matrix @ census.simulator.unestimable > 0
    without_unestimable(prediction.analysis, found["mean"], unknown)
    if areas.groups.name in (*found, "quantile"):  # the result has such a name already
        areas = replace(areas, groups=replace(areas.groups, name=f"{areas.groups.name}_level"))
    arrays = {}
    for name in ["mean", *options.functions] if only_mean else found:
        found[name][:, unknown] = np.nan
        more = {"quantile": list(options.quantiles)} if name == "quantiles" else {}
        arrays[name] = areas.labelled(found[name], prediction.draws, name, **more)
    attributes = {} if options.line is None else {"line": float(census.lines.mean())}
    return with_new_groups(xr.Dataset(arrays, attrs=attributes), census.simulator.request)


def _bounds_of(name: str, values: np.ndarray, prediction: Prediction) -> Family:
    if name in RATES or prediction.analysis.response.family.name == "binomial":
        return find_family("binomial")
    return find_family("gaussian" if (values < 0).any() else "gamma")


def _with_regions(census: Census, benchmark: Benchmark) -> Groups:
    areas = census.areas.groups
    by = list(dict.fromkeys([*areas.factors, *region_column(benchmark)]))
    cells = replace(census.prediction, by=by).averages(census.simulator.request.rows).groups
    if len(cells) != len(areas):
        raise ValueError(
            f"Each area must lie in one region of the `benchmark`. Pass by={by} to split them."
        )
    return replace(cells, weights=areas.weights)
