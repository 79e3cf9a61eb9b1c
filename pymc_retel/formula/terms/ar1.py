"""``ar1(year)`` and ``ar1(year, by=area)``: effects that drift over time.

The effects are stationary, with the sd σ. Two that lie d steps apart in one series have the
correlation ρᵈ. A step is the typical gap within a series. Unless every d is whole, ρ is positive.
"""

import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ...data.checks import warn
from ...data.inputs import storable
from ...observed.effects_prior import NORMAL, ConditionalEffects
from ...ops.arrays import Array, indicator_matrix, namespace
from ..frame import Frame
from ..matrices import inside, pieces
from ..priors import Priors
from .base import Contribution, Predictor, Request
from .pooled import ScoreAndInformation, StructuredTerm

_FAR = 1e12  # steps to a neighbour that does not exist
_MOST_FILLED = 1000  # steps of a forecast that are drawn one by one
_DIGITS = 6  # of a time in steps; the rest is rounding
_DATES = "datetime64", "datetime", "date"
_MONTH = 31  # days, at most
_CODED_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?"  # as 202012 or 20201231


class Bridge(NamedTuple):
    """An effect given one earlier and one later: its weights on them, and its sd over σ."""

    earlier: Array
    later: Array
    sd: Array

    @classmethod
    def of(cls, rho: Array, since: Any, until: Any) -> "Bridge":
        """Take the steps since the earlier effect, and until the later one."""
        xp = namespace(rho)
        log_size = xp.log(abs(rho))
        a, b = (
            xp.exp(log_size * steps) * (1 - 2.0 * (np.round(steps) % 2) * (rho < 0))
            for steps in (since, until)
        )
        both = 1 - (a * b) ** 2
        sd = xp.sqrt((1 - a**2) * (1 - b**2) / both)
        return cls(a * (1 - b**2) / both, b * (1 - a**2) / both, sd)


class _Stage(NamedTuple):
    """Effects that lie between those of earlier stages."""

    own: np.ndarray
    earlier: np.ndarray
    later: np.ndarray
    since: np.ndarray
    until: np.ndarray


class Ar1Term(StructuredTerm):
    """An effect for each time, in one series or in one for each group of `by`."""

    def __init__(self, time: str, by: str | None) -> None:
        super().__init__("ar1", [time] if by is None else [by, time], share="rho")
        self.time_code = self.group_codes[-1]

    @classmethod
    def parse(cls, text: str, negated: bool) -> Sequence[Self]:
        """Take ``ar1(time)`` and ``ar1(time, by=group)``."""
        arguments = inside(text, "ar1(")
        if arguments is None:
            return []
        time, *rest = pieces(arguments, ",")
        if negated or not time or len(rest) > 1:
            raise ValueError(f"Cannot read '{text}'. Write + ar1(year) or + ar1(year, by=area).")
        return [cls(time, re.sub(r"^by\s*=\s*", "", rest[0]).strip("'\"") if rest else None)]

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Put the groups in order of time, within each series."""
        self.find_groups(predictor, frame)
        levels = self.groups.levels
        labels = levels.get_level_values(-1)
        self._warn_of_coded_dates(labels)
        self._day = _day_of_the_month(labels)
        times = self._as_numbers(labels)
        series = levels.codes[0] if levels.nlevels > 1 else 0 * times
        gaps = pd.Series(times).sort_values().groupby(pd.Series(series)).diff().dropna()
        distinct = np.unique(times)
        if len(distinct) < 2:
            raise ValueError(f"{self.names[0]} needs at least two times. Use (1 | group).")
        self._origin = distinct[0]
        self._step = _lower_median(gaps if len(gaps) else np.diff(distinct))
        # Version 0.2 measured its steps between the times of all the series together.
        self._step_of_version_2 = _lower_median(np.diff(distinct))
        self._series, self._times = self._series_and_times(levels)
        are_whole = not ((gaps / self._step).round(_DIGITS) % 1).any()
        self.least_share = -1.0 if are_whole else 0.0
        return self.join(predictor, priors)

    def add_variables(self, given: ScoreAndInformation) -> list[TensorVariable]:
        """Add the effects by repeated halving: each stage's lie between those before it.

        That is the same prior as one step after another, in a few operations on whole vectors.
        """
        pm.modelcontext(None).add_coord(self.dimension, storable(self.groups.labels))
        sd, rho = self.add_hyperparameters()
        stages = list(self._stages())
        bridges = [Bridge.of(rho, x.since, x.until) for x in stages]

        # An effect is also informed by the data of those that are placed beside it later.
        score, information = map(pt.as_tensor, given([]))
        for stage, bridge in zip(stages[:0:-1], bridges[:0:-1], strict=True):
            passed = 1 / (1 + (sd * bridge.sd) ** 2 * information[stage.own])
            of_score = passed * score[stage.own]
            of_information = passed * information[stage.own] * (bridge.earlier + bridge.later)
            for side, weight in (stage.earlier, bridge.earlier), (stage.later, bridge.later):
                score = score[side].inc(weight * of_score)
                information = information[side].inc(weight * of_information)

        effects = pt.zeros(len(self.groups))
        for name, stage, bridge in zip(self._offset_sizes(), stages, bridges, strict=True):
            mean = bridge.earlier * effects[stage.earlier] + bridge.later * effects[stage.later]
            own = stage.own
            known = ConditionalEffects(mean, sd * bridge.sd, score[own], information[own])
            effects = effects[own].inc(known.add(name))
        return [pm.Deterministic(self.names[0], effects, dims=self.dimension)]

    def part(self, request: Request) -> Contribution:
        """Draw each new time's effect given the one before it and the next fitted one."""
        if request.groups is None:
            return self.part_of_population(request)
        asked = request.groups.groups(self.name, self.group_codes, np.ones(len(request.groups)))
        wanted = list(zip(*self._series_and_times(asked.levels), strict=True))
        places = {x: k for k, x in enumerate(zip(self._series, self._times, strict=True))}
        unseen = [x for x in wanted if x not in places]
        request.new_groups[self.name] = len(unseen)
        new = self._with_times_between(unseen, places)
        places |= {x: len(places) + k for k, x in enumerate(new)}
        neighbours = list(self._neighbours(places))

        draws = request.draws
        known = self.effects_in(draws, self.names[0], self.groups.labels)
        sds, rhos = draws[self.sd_name], draws[self.share_name]
        if draws.are_of_version_2:
            rhos = rhos ** (self._step / self._step_of_version_2)
        draw = request.drawer_by_label(self.names[0], [f"{s} {t}" for s, t in new], NORMAL.draw)

        def effects(run: slice) -> np.ndarray:
            values = np.vstack([known[run].T, sds[run] * draw(run).T])
            for own, earlier, later, since, until in neighbours:
                bridge = Bridge.of(rhos[run], since, until)
                mean = bridge.earlier * values[earlier] + bridge.later * values[later]
                values[own] = mean + bridge.sd * values[own]
            return values.T

        codes = np.array([places[x] for x in wanted])[asked.codes]
        return Contribution(indicator_matrix(codes, len(places)), effects)

    def describe(self) -> dict[str, str]:
        unit = " months" if self._day else ""
        return {"Groups": f"{len(self.groups)} of {self.name}, in steps of {self._step:g}{unit}"}

    def _warn_of_coded_dates(self, times: pd.Index) -> None:
        """Warn of dates that are coded as numbers, whose gaps jump at each new year."""
        if not pd.api.types.is_numeric_dtype(times):
            return
        digits = times.map("{:.10g}".format)
        if digits.str.fullmatch(_CODED_DATE).all() and digits.str[:-2].nunique() > 1:
            warn(
                f"The times of {self.names[0]} look like dates in digits, as {digits[0]} does, but "
                "count as numbers, so each new year or month is a long gap. Convert them, as with "
                'pd.to_datetime(t, format="%Y%m").'
            )

    def _as_numbers(self, times: pd.Index) -> np.ndarray:
        if isinstance(times, pd.PeriodIndex):
            return times.asi8.astype(float)
        if times.inferred_type in _DATES and self._day:
            dates = pd.DatetimeIndex(times)
            days = np.where(dates.is_month_end & (self._day == _MONTH), _MONTH, dates.day)
            return np.asarray(12 * dates.year + dates.month + (days - self._day) / _MONTH, float)
        if times.inferred_type in _DATES:
            elapsed = pd.to_datetime(times, utc=True) - pd.Timestamp(0, tz="UTC")
            return (elapsed / pd.Timedelta("1D")).to_numpy(float)
        unusable = ~np.isfinite(pd.to_numeric(times.astype(object), errors="coerce").astype(float))
        if unusable.any() or not pd.api.types.is_numeric_dtype(times):
            raise ValueError(
                f"The times of {self.names[0]} must be finite numbers or dates, not "
                f"{times.tolist()[unusable.argmax()]!r}. Drop such rows, or convert the column "
                "with pd.to_numeric or pd.to_datetime."
            )
        return times.to_numpy(float)

    def _series_and_times(self, levels: pd.MultiIndex) -> tuple[list[object], list[float]]:
        steps = (self._as_numbers(levels.get_level_values(-1)) - self._origin) / self._step
        series = levels.get_level_values(0).tolist() if levels.nlevels > 1 else [""] * len(levels)
        return series, steps.round(_DIGITS).tolist()

    def _stages(self) -> Iterator[_Stage]:
        """Yield the 2ᵏ-th effects of each series, from the largest k to the odd ones."""
        series, _ = pd.factorize(pd.Index(self._series))
        order = np.lexsort((self._times, series))
        series, times = series[order], np.array(self._times)[order]
        number = 1 + np.arange(len(order)) - np.searchsorted(series, series)
        length = np.bincount(series)[series]
        reach = number & -number  # the largest power of 2 that divides it
        for distance in np.unique(reach)[::-1]:
            own = np.flatnonzero(reach == distance)
            earlier = np.where(number[own] > distance, own - distance, own)
            later = np.where(number[own] + distance <= length[own], own + distance, own)
            since = np.where(earlier < own, times[own] - times[earlier], _FAR)
            until = np.where(later > own, times[later] - times[own], _FAR)
            yield _Stage(order[own], order[earlier], order[later], since, until)

    def _offset_sizes(self) -> dict[str, int]:
        return {f"{self.names[0]}_{k}_offset": len(x.own) for k, x in enumerate(self._stages())}

    def _with_times_between(self, unseen: list[tuple], known: dict[tuple, int]) -> list[tuple]:
        """Add the steps that lead to the unseen ones, so that separate calls draw one path."""
        fitted = np.unique(self._times)
        grid = np.r_[fitted, fitted[-1] + np.arange(1, _MOST_FILLED)].round(_DIGITS)
        latest = dict(sorted(unseen, key=lambda x: x[1]))
        between = [(s, t) for s, last in latest.items() for t in grid[grid < last].tolist()]
        return [x for x in dict.fromkeys([*unseen, *between]) if x not in known]

    def _neighbours(self, places: dict[tuple, int]) -> Iterator[tuple]:
        """Yield each new effect in order of time, with the two that it is drawn between."""
        by_series: dict[object, list[tuple[float, int]]] = {}
        for (series, time), place in places.items():
            by_series.setdefault(series, []).append((time, place))
        for entries in map(sorted, by_series.values()):
            fitted = [x for x in entries if x[1] < len(self.groups)]
            for k, (time, own) in enumerate(entries):
                if own < len(self.groups):
                    continue
                before, earlier = entries[k - 1] if k else (-_FAR, own)
                place = bisect(fitted, (time, own))
                after, later = fitted[place] if place < len(fitted) else (_FAR, own)
                yield own, earlier, later, time - before, after - time


def _day_of_the_month(times: pd.Index) -> int | None:
    """Return the day on which all the dates fall, if they are whole months apart."""
    if times.inferred_type not in _DATES:
        return None
    dates = pd.DatetimeIndex(times)
    if len(set(dates.time)) > 1:
        return None
    if dates.is_month_end.all():
        return _MONTH
    return int(dates.day[0]) if dates.day.nunique() == 1 else None


def _lower_median(gaps: Any) -> float:
    return float(np.quantile(gaps, 0.5, method="lower"))
