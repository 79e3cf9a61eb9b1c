"""Indicators of each area's actual population, by simulating a census for each draw."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from .._runtime import working
from ..data.groupings import Groups
from ..data.inputs import as_array
from ..data.surveys import checked_weights
from ..formula.observations import Simulator
from ..formula.prediction import (
    Benchmark,
    Prediction,
    Targets,
    region_column,
    with_new_groups,
    without_unestimable,
)
from ..formula.tables import read_columns
from ..observed.families import Family, find_family

# Measures of poverty and inequality, in several populations at once.

Functions: TypeAlias = Mapping[str, Callable[[np.ndarray, np.ndarray], float]]

NAMES = "mean", "head_count", "poverty_gap", "gini", "quintile_share"
_ROUNDING = 1e-9


class Incomes:
    """(populations, people) values, with (people,) or (populations, people) weights.

    The Gini coefficient, the quintile share and the poverty gap count a loss as zero.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        shares = np.atleast_2d(weights / weights.sum(axis=-1, keepdims=True))
        if np.ptp(shares) == 0:  # a plain sort is several times quicker
            self.values, self.shares = np.sort(values), shares[:1]
        else:
            order = np.argsort(values)
            self.values = np.take_along_axis(values, order, axis=1)
            self.shares = np.take_along_axis(shares, order, axis=1)

    def measures(
        self, lines: np.ndarray, levels: Sequence[float], functions: Functions
    ) -> dict[str, np.ndarray]:
        """Return every measure, given each population's poverty line."""
        lines = lines[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):  # the poorest may have nothing
            found = {
                "mean": self._mean(self.values),
                "head_count": self._mean(self.values < lines),
                "poverty_gap": 1 - self._mean(np.minimum(self._gains, lines)) / lines[:, 0],
                "gini": self._gini(),
                "quintile_share": self._total_between(0.8, 1) / self._total_between(0, 0.2),
                "quantiles": self.quantiles(levels),
            }
        found["poverty_gap"] = np.where(lines[:, 0] > 0, found["poverty_gap"].clip(0, 1), np.nan)
        pairs = list(zip(*np.broadcast_arrays(self.values, self.shares), strict=True))
        return found | {name: np.array([f(*x) for x in pairs]) for name, f in functions.items()}

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Return NumPy's weighted quantiles: the least value with that share at or below it."""
        # Rounding in the running sum must not move a level that falls exactly on a step.
        wanted = np.asarray(levels, float) * (1 - _ROUNDING)
        places = np.array([np.searchsorted(at_most, wanted) for at_most in self._at_most])
        return np.take_along_axis(self.values, places, axis=1)

    @cached_property
    def _at_most(self) -> np.ndarray:
        return np.cumsum(self.shares, axis=1)

    @cached_property
    def _gains(self) -> np.ndarray:
        return np.maximum(self.values, 0.0)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.vecdot(values, self.shares)

    def _gini(self) -> np.ndarray:
        spread = np.vecdot(self._gains, self.shares * (2 * self._at_most - self.shares - 1))
        mean = self._mean(self._gains)
        return np.where(mean > 0, spread / mean, 0.0)

    def _total_between(self, low: float, high: float) -> np.ndarray:
        """Return what the people between two ranks have."""
        inside = self._at_most.clip(low, high) - (self._at_most - self.shares).clip(low, high)
        return np.vecdot(self._gains, inside)


# The simulated census.

_MOST_COPIES = 20_000  # in an area; its actual values then hardly differ from their expectations
_FOR_THE_MEDIAN = 100_000  # people, whose median is within 0.005 sds of the whole census's
_MOST_THREADS = 4
_RATES = "head_count", "poverty_gap"


@dataclass(frozen=True, eq=False)
class IndicatorOptions:
    """What `indicators` takes, beside a `Prediction`."""

    line: float | str | None = None
    quantiles: Sequence[float] = (0.5, 0.9)
    functions: Functions = field(default_factory=dict)
    household_size: str | None = None
    known: str | None = None
    benchmark: Benchmark | Mapping[str, Benchmark] | None = None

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
        return self.benchmark if isinstance(self.benchmark, Mapping) else {"mean": self.benchmark}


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
        self._counts = averages.groups.weights
        named = [x for x in (options.household_size, options.known) if x is not None]
        table = read_columns(prediction.new_data, named)
        self._sizes = np.ones(len(rows))
        if options.household_size is not None:
            self._sizes = checked_weights(
                "household_size", table[options.household_size], rows.kept
            )
        self._known = None if options.known is None else as_array("known", table[options.known])
        self.areas = replace(
            averages, groups=replace(averages.groups, weights=self._counts * self._sizes)
        )
        self.simulator = Simulator(prediction, rows, np.ones(len(rows)), analysis.own_scale().back)
        self._rng = self.simulator.request.rng

    @cached_property
    def lines(self) -> np.ndarray:
        """Each draw's poverty line. A relative one follows that draw's own median."""
        lines = np.empty(len(self.prediction.draws))
        if not self.options.share_of_median:
            return np.full(len(lines), self.options.line or 0.0, float)
        people = self.areas.groups.weights
        rows, weights = self._copies(np.flatnonzero(people))
        if len(rows) > _FOR_THE_MEDIAN:
            rows = self._rng.choice(rows, _FOR_THE_MEDIAN, p=weights / weights.sum())
            weights = np.ones(len(rows))
        for run, values in self.simulator.runs(rows, self._rng):
            lines[run] = Incomes(self._with_known(values, rows), weights).quantiles([0.5])[:, 0]
        return self.options.share_of_median * lines

    def measures(self) -> dict[str, np.ndarray]:
        """Return (draws, areas, ...) values of every indicator."""
        groups = self.areas.groups
        counted = np.flatnonzero(groups.weights)
        by_area = pd.Series(counted).groupby(groups.codes[counted]).indices
        lines = self.lines
        shape = len(lines), len(groups)
        results = {name: np.full(shape, np.nan) for name in [*NAMES, *self.options.functions]}
        results["quantiles"] = np.full((*shape, len(self.options.quantiles)), np.nan)

        def simulate(area: int, rng: np.random.Generator) -> None:
            rows, weights = self._copies(counted[by_area[area]])
            for run, values in self.simulator.runs(rows, rng):
                incomes = Incomes(self._with_known(values, rows), weights)
                found = incomes.measures(lines[run], self.options.quantiles, self.options.functions)
                for name, x in found.items():
                    results[name][run, area] = x

        threads = min(os.cpu_count() or 1, _MOST_THREADS)
        with (
            working("Simulating the areas", total=len(by_area)) as advance,
            threadpool_limits(1, "blas"),
            ThreadPoolExecutor(threads) as pool,
        ):
            for _ in pool.map(simulate, by_area, self._rng.spawn(len(by_area))):
                advance()
        return results

    def _copies(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Repeat each row by its count, since each unit has an error of its own."""
        counts = self._counts[rows]
        copies = np.ceil(counts * min(1.0, max(_MOST_COPIES, len(rows)) / counts.sum())).astype(int)
        return np.repeat(rows, copies), np.repeat(counts * self._sizes[rows] / copies, copies)

    def _with_known(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if self._known is None:
            return values
        return np.where(np.isnan(self._known[rows]), values, self._known[rows])


def indicators(prediction: Prediction, options: IndicatorOptions) -> xr.Dataset:
    """Return draws of each area's indicators, from a census simulated for each draw."""
    is_rate = (
        prediction.analysis.response.is_binary or prediction.analysis.response.trials is not None
    )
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
    adding_up = ["mean"] if only_mean else ["mean", "head_count", "poverty_gap"]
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
    arrays = {}
    for name in ["mean", *options.functions] if only_mean else found:
        found[name][:, unknown] = np.nan
        more = {"quantile": list(options.quantiles)} if name == "quantiles" else {}
        arrays[name] = areas.labelled(found[name], prediction.draws, name, **more)
    attributes = {} if options.line is None else {"line": float(census.lines.mean())}
    return with_new_groups(xr.Dataset(arrays, attrs=attributes), census.simulator.request)


def _bounds_of(name: str, values: np.ndarray, prediction: Prediction) -> Family:
    if name in _RATES or prediction.analysis.response.family.name == "binomial":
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
