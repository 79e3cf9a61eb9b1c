"""Designs for dependent observations, and the units into which a design turns its rows.

This is where clusters enter: `Clusters._units` makes each cluster's total one row. Designs with
sampling weights are in `surveys.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from ..ops.arrays import Array, Grouping, namespace, ratio_or_zero
from . import checks
from .inputs import NO_GROUPS, factorize, is_nested

# A design's rows as sparse sums. This is speed, and the tests hold it to `Units`' own map.

Matrix: TypeAlias = sparse.sparray | np.ndarray


class Sums(NamedTuple):
    """Each row is a sum of multiples of observations, of inner sums and of earlier rows.

    An *inner* sum is no row, but saves work that many rows share.
    """

    of_observations: Matrix  # (n, N)
    inner: Matrix | None = None  # (K, N)
    among_inner: Matrix | None = None  # (K, K), strictly lower triangular
    of_inner: Matrix | None = None  # (n, K)
    of_rows: Matrix | None = None  # (n, n), strictly lower triangular

    def matrix(self) -> sparse.csr_array:
        """Return the (K + n, N + K + n) multiples, with the inner sums before the rows."""
        n, observations = self.of_observations.shape
        inner = 0 if self.inner is None else self.inner.shape[0]

        def part(given: Matrix | None, *shape: int) -> sparse.csr_array:
            return sparse.csr_array(shape if given is None else given)

        top = part(self.inner, inner, observations), part(self.among_inner, inner, inner), None
        bottom = self.of_observations, part(self.of_inner, n, inner), part(self.of_rows, n, n)
        matrix = sparse.block_array([top, bottom], format="csr")
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def multiples_in_total(self, weights: np.ndarray) -> np.ndarray:
        """Return each observation's (N,) multiple in the weighted total of the rows."""
        if self.of_rows is not None:
            weights = _with_later_uses(self.of_rows, weights)
        multiples = weights @ self.of_observations
        if self.inner is None:
            return multiples
        of_inner = weights @ self.of_inner
        if self.among_inner is not None:
            of_inner = _with_later_uses(self.among_inner, of_inner)
        return multiples + of_inner @ self.inner


def _with_later_uses(uses: Matrix, weights: np.ndarray) -> np.ndarray:
    """Add to each sum's own weight what it gets through the later sums that use it."""
    return spsolve_triangular(-sparse.csr_array(uses).T, weights, lower=False, unit_diagonal=True)


# What every design must answer, and the units into which it turns the observations.


@dataclass(frozen=True, kw_only=True)
class Units:
    """A linear map from (B, N, p) observations to (B, n, p) units. This one sums clusters."""

    noun: str  # what a unit is called
    labels: pd.Index
    grouping: Grouping  # of the units
    members: Grouping  # the unit of each observation
    weights: np.ndarray | None = None  # (1, n): the units' frequencies
    weights_of_rows: np.ndarray | None = None  # (N,): applied to the observations first
    lost_df: float = 0.0  # beyond the one degree that each group's mean takes
    occupied: np.ndarray | None = None  # (1, G): each group's units that hold any of its rows
    df: float | None = None  # of a variance without groups, if fewer than the rest imply
    repeats: int = 1  # how many of the units each observation is counted in, in full

    def describe(self) -> str:
        return f"{len(self.labels):,} {self.noun}s"

    @property
    def of_observations(self) -> np.ndarray:
        """The unit within which each observation's error may be correlated with others."""
        return self.members.codes

    def totals(self, rows: Array) -> Array:
        """Combine the observations of each unit."""
        if self.weights_of_rows is not None:
            rows = rows * self.weights_of_rows[:, None]
        return self.members.sum(rows)

    def deviations(self, totals: Array) -> Array:
        """Return rows whose sum of squares estimates the variance of a total that is zero."""
        return totals

    def recenter(self, totals: Array) -> Array:
        """Give the totals the spread that the design implies, keeping their sum."""
        return totals

    def as_sums(self) -> Sums | None:
        """Write `totals` and `recenter` as a few sparse sums, for the fast route, if they can be.

        A subclass that changes either must change this too. It is not called with groups.
        """
        return Sums(self._matrix())

    @cached_property
    def multiples_in_total(self) -> np.ndarray | None:
        """Each observation's (N,) multiple in the weighted total of the rows, if they are sums."""
        sums = self.as_sums()
        weights = np.ones(len(self.labels)) if self.weights is None else self.weights[0]
        return sums.multiples_in_total(weights) if sums else None

    def _matrix(self) -> sparse.csr_array:
        """Return the (n, N) matrix of this class's `totals`."""
        matrix = self.members.indicators
        if self.weights_of_rows is not None:
            matrix = matrix * self.weights_of_rows
        return matrix.tocsr()


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Base class. A design defines `_PER_ROW` and `_units`; other modules call the rest."""

    _PER_ROW: ClassVar[tuple[str, ...]] = ()  # the fields that have an entry for each observation

    # Which of those observations have moments. The others still count in a survey's layout.
    _kept: np.ndarray | None = field(default=None, kw_only=True)

    def columns(self) -> dict[str, ArrayLike]:
        """Return the given arguments that have an entry for each observation."""
        given = {name: getattr(self, name) for name in self._PER_ROW}
        return {name: column for name, column in given.items() if column is not None}

    def column_names(self) -> list[str]:
        """List those of them that name a column of a table."""
        return [x for x in self.columns().values() if isinstance(x, str)]

    def required_labels(self) -> list[str]:
        """List the named columns in which a missing value makes a row incomplete."""
        return []

    def on_table(self, column: Callable[[str], ArrayLike], kept: np.ndarray) -> Self:
        """Look up the names in a table, of which only the `kept` rows will have moments."""
        found = {key: column(x) for key, x in self.columns().items() if isinstance(x, str)}
        return replace(self, _kept=kept, **found)

    @property
    def is_on_table(self) -> bool:
        """Whether the columns are a table's, and so may be longer than the moments."""
        return self._kept is not None

    def sampling_weights(self, n: int) -> np.ndarray:
        """Return the weight of each of the n observations in a total."""
        return np.ones(n)

    def units(self, n: int, grouping: Grouping, frequencies: np.ndarray | None) -> Units:
        """Check the design against n observations, and return its units within each group."""
        for name, column in self.columns().items():
            if isinstance(column, str | Variable):
                raise TypeError(
                    f"The design's `{name}` must be an array with one entry per row, not pm.Data "
                    "or a column's name. Only pr.Model can look names up."
                )
        return self._units(self._kept_of(n), grouping, frequencies)

    def check_index(self, index: pd.Index | None) -> None:
        """Warn if the observations' labels contradict the design."""

    def tuned(self, moments: Callable[[], np.ndarray]) -> Self:
        """Fill in any default that should follow the (N, p) moments at a pilot estimate."""
        return self

    def within_groups(self, groups: np.ndarray) -> "Self | None":
        """Return the design left in each group, once its effect holds what its rows share."""
        units = self._unit_codes(len(groups))
        are_the_groups = is_nested(groups, units) and is_nested(units, groups)
        return None if are_the_groups else self

    def describe(self, n: int) -> str:
        """Name the design, and count the independent observations that it leaves of n."""
        units = self.units(n, NO_GROUPS, None)
        return f"{type(self).__name__}, {units.describe()}"

    def _units(self, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None) -> Units:
        """Return units that never cross the groups, or raise if the design cannot have groups."""
        raise NotImplementedError

    def _unit_codes(self, n: int) -> np.ndarray:
        return self.units(n, Grouping.of(np.zeros(n), 1), None).members.codes

    def _kept_of(self, n: int) -> np.ndarray:
        return np.ones(n, bool) if self._kept is None else self._kept

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.columns())})"


def require_design(design: object) -> None:
    """Raise unless this is a design or None."""
    if not isinstance(design, Design | None):
        raise TypeError(
            f"`design` must be an instance, like pr.design.Clusters(labels), not {design!r}."
        )


class Crossed(NamedTuple):
    """The pairs of an outer and an inner code that occur."""

    pairs: Grouping  # the pair of each entry
    outer: np.ndarray  # of each pair
    inner: np.ndarray


def cross(outer: Grouping, inner: np.ndarray) -> Crossed:
    """Give a code to each pair of codes that occurs."""
    width = inner.max() + 1
    joined = inner if outer.single else width * outer.codes + inner
    pairs, codes = np.unique(joined, return_inverse=True)
    return Crossed(Grouping.of(codes, len(pairs)), pairs // width, pairs % width)


def same_groups(grouping: Grouping, codes: np.ndarray) -> Grouping:
    """Put other rows, with these codes, into the groups of `grouping`."""
    return NO_GROUPS if grouping.single else Grouping.of(codes, len(grouping.groups))


# Clustered observations.


@dataclass(frozen=True, kw_only=True)
class TwoWay(Units):
    """The sums of both sets of clusters, one after the other."""

    ways: tuple[Units, Units]

    def totals(self, rows: Array) -> Array:
        return namespace(rows).concatenate([way.totals(rows) for way in self.ways], axis=1)

    def recenter(self, totals: Array) -> Array:
        """Centre each set of sums, and share the total out evenly."""
        sizes = np.array([len(way.labels) for way in self.ways])
        sets = Grouping.of(np.repeat([0, 1], sizes), 2)
        deviations = totals - sets.spread(sets.sum(totals) / sizes[:, None])
        return deviations + totals.mean(axis=1, keepdims=True) / self.repeats

    def as_sums(self) -> Sums:
        """Give each sum its share of the total, which either set of sums has."""
        sizes = np.array([len(way.labels) for way in self.ways])
        totals = sparse.vstack([way._matrix() for way in self.ways])
        shares = 1 / sizes.sum() - 1 / np.repeat(sizes, sizes)
        total = self.ways[0]._matrix().sum(axis=0)[None]
        return Sums(totals, inner=total, of_inner=shares[:, None])

    def describe(self) -> str:
        return f"{len(self.ways[0].labels):,} by {len(self.ways[1].labels):,} clusters"

    @property
    def of_observations(self) -> np.ndarray:
        """The cells of the two clusterings."""
        return cross(self.ways[0].members, self.ways[1].members.codes).pairs.codes


@dataclass(frozen=True, eq=False, repr=False)
class Clusters(Design):
    """Observations that are independent between clusters, but not within them.

    Each cluster's moments are added up, and the likelihood treats those sums as its rows.
    This is not ``groups=``, which gives each group a moment condition of its own.

    Parameters
    ----------
    labels : array_like or str
        Each row's cluster. `Model` also takes a column's name.
    second : array_like or str, optional
        A second clustering, such as years beside firms. The two sets of sums are both rows, so
        the variance is the sum of the two one-way variances, which is on the safe side.

    Examples
    --------
    >>> design = pr.design.Clusters(["a", "a", "b", "c", "c"])
    >>> pr.EL.solve([-2.0, 1.0, 0.0, 1.0, 2.0], design=design).probabilities.round(3)
    array([0.5  , 0.333, 0.167])
    """

    _PER_ROW: ClassVar = ("labels", "second")

    labels: ArrayLike | str
    second: ArrayLike | str | None = None

    def required_labels(self) -> list[str]:
        return self.column_names()

    def _units(self, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None) -> Units:
        first = self._one_way("labels", kept, grouping, frequencies)
        if self.second is None:
            return first
        if not grouping.single:
            raise ValueError("Two-way clusters cannot be combined with `groups`. Give one way.")
        second = self._one_way("second", kept, grouping, frequencies)
        sizes = len(first.labels), len(second.labels)
        if min(sizes) < 2:
            raise ValueError("Each way of clustering needs at least two clusters. Give one way.")
        return TwoWay(
            noun="cluster",
            labels=pd.RangeIndex(sum(sizes)),
            grouping=grouping,
            members=first.members,
            weights_of_rows=frequencies,
            df=min(sizes) - 1,
            repeats=2,
            ways=(first, second),
        )

    def _one_way(
        self, name: str, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None
    ) -> Units:
        clusters, names = factorize(name, getattr(self, name), len(kept), needed=kept)
        members, group, cluster = cross(grouping, clusters.codes[kept])
        used = None if frequencies is None else 1.0 * (members.sum(frequencies[None]) > 0)
        return Units(
            noun="cluster",
            labels=names[cluster] if grouping.single else pd.RangeIndex(len(cluster)),
            grouping=same_groups(grouping, group),
            members=members,
            weights=used,
            weights_of_rows=frequencies,
        )


def require_independent_groups(design: Design | None, groups: np.ndarray, name: str) -> None:
    """Refuse clusters that reach across the groups with these codes."""
    if isinstance(design, Clusters) and not is_nested(design._unit_codes(len(groups)), groups):
        raise ValueError(
            f"The design's clusters reach across the groups of '{name}', so their means are not "
            "independent. Pool the clusters too, as with + (1 | cluster) in place of the design."
        )


# Observations in time order.

_BLOCK_PER_ROOT = 1.3  # the default block is this times √n, as Lazarus and others (2018) advise
_USUAL_RHO = 0.7  # the autocorrelation for which that advice was made
_LEAST_RHO = 0.1  # dependence at longer lags may hide behind a smaller one
_LARGEST_RHO = 0.97  # beyond it the series is hardly stationary, and no block is long enough
_LEAST_BLOCKS = 3  # that the default leaves side by side, so that they have a variance


@dataclass(frozen=True, kw_only=True)
class Blocks(Units):
    """Means of consecutive rows. Here `members` only lists the rows, series by series."""

    first: np.ndarray  # (n,): where each block starts in that list
    length: np.ndarray  # (n,)

    def totals(self, rows: Array) -> Array:
        """Average each block, as a difference of running sums."""
        xp = namespace(rows)
        running = xp.cumsum(self.members.spread(rows), axis=1)
        means = xp.take(running, np.maximum(self.first - 1, 0), axis=1)
        means *= np.where(self.first > 0, -1.0, 0.0)[:, None]  # nothing precedes the first block
        means += xp.take(running, self.first + self.length - 1, axis=1)
        means /= self.length[:, None]
        return means

    def as_sums(self) -> Sums:
        """Make each block of the one before it, a row that enters and a row that leaves."""
        n = len(self.labels)
        length = self.length[0]
        shape = n, n + length - 1
        entering = sparse.eye_array(*shape, k=length - 1)
        leaving = sparse.eye_array(*shape, k=-1)
        first_block = sparse.coo_array(
            (np.ones(length - 1), (np.zeros(length - 1, int), np.arange(length - 1))), shape
        )
        changes = (first_block + entering - leaving) / length
        return Sums(changes, of_rows=sparse.eye_array(n, k=-1))

    def describe(self) -> str:
        assert self.weights is not None
        return f"blocks of {self.length.max()} rows, worth {self.weights.sum():,.1f} observations"


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries(Design):
    """Rows in time order, whose dependence fades with distance.

    The likelihood's rows are the means of all blocks of consecutive rows, weighted so
    that they count as n / `block` observations. With ``groups=``, each group is a series.

    Parameters
    ----------
    block : int, optional
        The number of rows in a block. It should span most of the moments'
        autocorrelation. With ``calibrate=True`` and no groups, the default follows that
        autocorrelation. Otherwise it is 1.3 √n.

    Examples
    --------
    >>> y = np.sin(np.arange(40.0))
    >>> pr.ETEL.solve(y, design=pr.design.TimeSeries(block=5)).probabilities.shape
    (36,)
    """

    block: int | None = None

    def _units(self, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None) -> Units:
        if frequencies is not None:
            raise ValueError("A time series has no repeated rows, so it takes no `weights`.")
        series = np.zeros(kept.sum(), int) if grouping.single else grouping.codes
        n = np.bincount(series)
        length = self._lengths(n)
        blocks = np.maximum(n - length + 1, 0)
        group = np.repeat(np.arange(len(n)), blocks)
        position = np.arange(len(group)) - (np.cumsum(blocks) - blocks)[group]
        return Blocks(
            noun="block",
            labels=pd.RangeIndex(len(group)),
            grouping=same_groups(grouping, group),
            members=Grouping.of(np.argsort(series, kind="stable"), len(series)),
            weights=(n[group] / (blocks * length)[group])[None],
            first=(np.cumsum(n) - n)[group] + position,
            length=length[group],
        )

    def check_index(self, index: pd.Index | None) -> None:
        """Warn of dates, or a named index of numbers, that are out of order."""
        if index is None:
            return
        dates = (
            isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.inferred_type == "date"
        )
        times = dates or (index.name is not None and pd.api.types.is_numeric_dtype(index))
        if times and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
            checks.warn(
                "The rows' index is out of order, but a TimeSeries takes neighbouring rows to be "
                "neighbours in time. Sort them, as with `.sort_index()`. For a panel, use Clusters."
            )

    def tuned(self, moments: Callable[[], np.ndarray]) -> Self:
        """Choose the block from the largest autocorrelation among the moments, unless it is given.

        The bias of a variance from blocks of M is about ω / M, where ω = 2ρ / (1 - ρ²) for an
        autoregression, and its noise grows as M / n. So the best M is proportional to √(ω n).
        """
        if self.block is not None:
            return self
        rows = moments()
        n, p = rows.shape
        rows = rows - rows.mean(axis=0)
        squares = np.sum(rows**2, axis=0)
        rho = np.max(ratio_or_zero(np.sum(rows[1:] * rows[:-1], axis=0), squares))
        rho = np.clip(rho + (1 + 3 * rho) / n, _LEAST_RHO, _LARGEST_RHO)  # Kendall's bias
        relative_bias = rho / (1 - rho**2) / (_USUAL_RHO / (1 - _USUAL_RHO**2))
        block = round(_BLOCK_PER_ROOT * np.sqrt(relative_bias * n))
        longest = n // (p + _LEAST_BLOCKS)  # there must be more observations than moments
        return replace(self, block=max(min(block, longest), 1))

    def _lengths(self, n: np.ndarray) -> np.ndarray:
        """Return the block length for each series of n rows."""
        if self.block is None:
            usual = np.round(_BLOCK_PER_ROOT * np.sqrt(n)).astype(int)
            return np.maximum(np.minimum(usual, n // _LEAST_BLOCKS), 1)
        if not (isinstance(self.block, Integral) and self.block > 0):
            raise ValueError(f"`block` must be a positive whole number, not {self.block!r}.")
        too_short = (n > 0) & (n < 2 * self.block)
        if self.block > 1 and too_short.any():
            raise ValueError(
                f"A block of {self.block} rows is too long for a series of {n[too_short][0]}, "
                "which must hold at least two. Shorten `block`, or leave it at its default."
            )
        return np.full(len(n), self.block)

    def __repr__(self) -> str:
        return f"TimeSeries(block={self.block})"


# The leverage of fixed effects that were subtracted before the moments were formed.

_NESTED = 1 - 1e-9  # a unit with this share of a group holds all of it
_NEARLY_ALL = 0.99  # with more leverage, what is left of a residual is mostly numerical error


class Means(NamedTuple):
    """One set of groups whose weighted means were subtracted."""

    codes: np.ndarray
    shares: np.ndarray  # each row's share of its group's mean


@dataclass(frozen=True, eq=False)
class Absorption:
    """What was subtracted from a regression's response and covariates."""

    leverage: np.ndarray | float = 0.0  # of each row
    means: Sequence[Means] = ()

    def gains(self, units: Units | None, n: int) -> np.ndarray:
        """Return 1 / (1 - h) for each of n rows or units: the rule for moments of any form."""
        leverage = np.asarray(self.leverage)
        if units:
            unit = units.of_observations
            leverage = np.bincount(unit, np.broadcast_to(leverage, unit.shape), n)
        return 1 / (1 - np.where((leverage > 0) & (leverage < _NEARLY_ALL), leverage, 0.0))

    def inflate(self, residuals: np.ndarray, units: np.ndarray, power: float) -> np.ndarray:
        """Apply (I - P)^(-power) within each unit, where P is the projection on the groups.

        A unit that holds the share a of a group has lost that share of its own mean in the group.
        One that holds the whole group has lost it all, but its moments never needed it.
        """
        for codes, shares in self.means:
            cells = cross(Grouping.of(units, units.max() + 1), codes).pairs.codes
            held = np.bincount(cells, shares)
            partial = (held > 0) & (held < _NESTED)
            gains = np.zeros(len(held))
            gains[partial] = ((1 - held[partial]) ** -power - 1) / held[partial]
            residuals = residuals + (gains * np.bincount(cells, shares * residuals))[cells]
        return residuals


NOTHING_ABSORBED = Absorption()


@dataclass(frozen=True, eq=False, repr=False)
class Absorbed(Design):
    """Rows from which fixed effects were subtracted, which makes them depend on each other.

    It is how formulas and ``shared=`` tell a likelihood so. A `Sample` takes it apart at once.
    """

    absorption: Absorption
    design: Design | None  # of the rows before that
