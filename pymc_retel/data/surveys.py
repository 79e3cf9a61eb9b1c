"""A weighted, clustered and stratified sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ..ops.arrays import Array, Grouping, namespace, ratio_or_zero
from . import checks
from .designs import Design, Sums, Units, cross, same_groups
from .inputs import NO_GROUPS, as_array, factorize, is_nested


@dataclass(frozen=True, kw_only=True)
class StratifiedUnits(Units):
    """Primary sampling units, which vary only around their stratum's mean."""

    strata: Grouping  # of the units, within groups
    stratum_sizes: np.ndarray  # (n,): n_h
    factors: np.ndarray  # (n,): √((1 - n_h / N_h) n_h / (n_h - 1)), or 0 for a lonely unit
    adjusted: np.ndarray | None  # (n,): √(1 - 1 / N_h) for each lonely unit that counts, else 0
    count: int  # of units in the whole survey

    def describe(self) -> str:
        return f"{self.count:,} {self.noun}s"

    def deviations(self, totals: Array) -> Array:
        """Return the factors times u - ū_h, or times u - ū for a unit that is alone."""
        stratum_means = self.strata.spread(self.strata.sum(totals)) / self.stratum_sizes[:, None]
        deviations = self.factors[:, None] * (totals - stratum_means)
        if self.adjusted is None:
            return deviations
        mean = self.grouping.spread(self.grouping.sum(totals)) / self.count
        lonely = self.adjusted[:, None] * (totals - mean)
        taken_back = self._shares() * self.grouping.spread(self.grouping.sum(lonely))
        return deviations + lonely - taken_back

    def recenter(self, totals: Array) -> Array:
        """Return ū plus the deviations."""
        mean = self.grouping.spread(self.grouping.sum(totals)) / self.count
        return mean + self.deviations(totals)

    def as_sums(self) -> Sums:
        """Write each row as a multiple of its own total, plus one sum for its stratum."""
        totals = self._matrix()
        in_strata = self.strata.indicators
        per_unit = in_strata / np.maximum(in_strata.sum(axis=1), 1)[:, None]  # strata's means
        adjusted = np.zeros(len(self.labels)) if self.adjusted is None else self.adjusted
        shares = 0 * adjusted if self.adjusted is None else self._shares()[0, :, 0]

        # The inner sums are the strata's totals, the grand total, the lonely units' weighted
        # total, and then what each stratum's rows share.
        count = in_strata.shape[0]
        grand_and_lonely = np.stack([np.ones(count), per_unit @ adjusted])
        own = sparse.diags_array(per_unit @ (-self.factors / self.stratum_sizes))
        of_grand = (1 - adjusted + shares * adjusted.sum()) / self.count
        of_both = per_unit @ np.column_stack([of_grand, -shares])
        nothing = sparse.csr_array((count, count))
        among_inner = sparse.block_array(
            [[nothing, None, nothing], [grand_and_lonely, None, None], [own, of_both, None]]
        )
        rest = sparse.csr_array((count + 2, totals.shape[1]))
        return Sums(
            sparse.diags_array(self.factors + adjusted) @ totals,
            inner=sparse.vstack([in_strata @ totals, rest]),
            among_inner=among_inner,
            of_inner=sparse.hstack([sparse.csr_array((len(shares), count + 2)), in_strata.T]),
        )

    def _shares(self) -> np.ndarray:
        """Return the shares in which all units take back the lonely ones' sum.

        They are chosen to keep the sum of squares.
        """
        assert self.adjusted is not None
        is_lonely = (self.adjusted > 0)[None, :, None]
        count = self.grouping.spread(self.grouping.sum(1.0 * is_lonely))
        of_others = np.sqrt(1 - count / self.count)
        return np.where(
            is_lonely, (1 - of_others) / np.maximum(count, 1), of_others / (self.count - count)
        )


class _Layout(NamedTuple):
    """The whole survey's units, whether or not they have moments."""

    unit_of_row: np.ndarray
    stratum_of_unit: np.ndarray
    stratum_sizes: np.ndarray  # in units
    unsampled: np.ndarray  # each stratum's 1 - n_h / N_h
    labels: pd.Index | None  # of the units, if they are clusters


@dataclass(frozen=True, eq=False, repr=False)
class Survey(Design):
    """A weighted, clustered and stratified sample.

    The likelihood's rows are the weighted totals of the primary sampling units, centred
    within strata. For a subpopulation, keep every row, and pass its indicator as the
    likelihood's ``weights=``. For many subpopulations at once, use ``groups=``.

    Parameters
    ----------
    weights : array_like or str
        Sampling weights, on any scale. `Model` also takes a column's name, here and below.
    clusters : array_like or str, optional
        Each row's primary sampling unit. Labels may repeat across strata. By default each
        row is its own unit.
    strata : array_like or str, optional
        Each row's stratum.
    population : float, array_like or str, optional
        The number of units in the population of each row's stratum, or the share of them that was
        sampled. By default, or where it is infinite, the units are taken to be drawn with
        replacement.
    lonely : {"adjust", "average", "certainty"}, optional
        What a stratum with one unit adds to the variance: its deviation from the mean of all the
        units, the average of the other strata, or nothing. By default it is an error.

    Examples
    --------
    >>> y, design = np.array([1.0, 2.0, 4.0, 8.0]), pr.design.Survey([400, 300, 200, 100])
    >>> print(pr.estimate(lambda mean: y - mean, 0.0, design=design).params.round(6))
    2.6
    """

    _PER_ROW: ClassVar = ("weights", "clusters", "strata", "population")

    weights: ArrayLike | str
    clusters: ArrayLike | str | None = None
    strata: ArrayLike | str | None = None
    population: ArrayLike | str | None = None
    lonely: Literal["adjust", "average", "certainty"] | None = None

    def __post_init__(self) -> None:
        if self.lonely not in (None, "adjust", "average", "certainty"):
            raise ValueError(
                f'`lonely` must be "adjust", "average" or "certainty", not {self.lonely!r}.'
            )

    def sampling_weights(self, n: int) -> np.ndarray:
        return checked_weights("weights", self.weights, self._kept_of(n))

    def within_groups(self, groups: np.ndarray) -> Self:
        """Keep only the weights, if no group reaches beyond one cluster."""
        if is_nested(groups, self._unit_codes(len(groups))):
            return replace(self, clusters=None, strata=None, population=None, lonely=None)
        return self

    def _units(self, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None) -> Units:
        layout = self._layout(len(kept))
        count = len(layout.stratum_of_unit)
        groups = len(grouping.groups)
        members, group, unit = cross(grouping, layout.unit_of_row[kept])
        # A cell is the part of a stratum that lies in one group.
        cells, cell_group, cell_stratum = cross(
            same_groups(grouping, group), layout.stratum_of_unit[unit]
        )
        cell_sizes = layout.stratum_sizes[cell_stratum]

        # A group keeps the units that hold none of its rows. Their totals are all zero, so one
        # row stands for those of each cell, and one for the strata that the group misses.
        empty_in_cell = cell_sizes - np.bincount(cells.codes)
        empty_elsewhere = count - np.bincount(cell_group, cell_sizes, groups)
        partial_cells = np.flatnonzero(empty_in_cell)
        partial_groups = np.flatnonzero(empty_elsewhere)
        unit_frequencies = np.r_[
            np.ones(len(unit)), empty_in_cell[partial_cells], empty_elsewhere[partial_groups]
        ]
        no_cell = np.full(len(partial_groups), len(cell_sizes))
        cell = np.r_[cells.codes, partial_cells, no_cell]
        all_occupied = len(cell) == len(unit)

        lonely_factors = np.sqrt(layout.unsampled) * (layout.stratum_sizes == 1)
        adjusted = np.append(lonely_factors[cell_stratum], 0.0)[cell]

        weights = self.sampling_weights(kept.sum())
        if frequencies is not None:
            weights = weights * frequencies
        # As in R's `subset`, a stratum in which no row has weight takes no part.
        touched = np.bincount(cells.codes[members.codes], weights) > 0
        factors = self._factors(layout, cell_stratum, cell_group, touched)
        named = grouping.single and all_occupied and layout.labels is not None
        return StratifiedUnits(
            noun="sampling unit",
            labels=layout.labels if named else pd.RangeIndex(len(cell)),
            grouping=same_groups(grouping, np.r_[group, cell_group[partial_cells], partial_groups]),
            members=Grouping.of(members.codes, len(cell)),
            weights=None if all_occupied else unit_frequencies[None],
            weights_of_rows=weights,
            lost_df=groups * float(np.count_nonzero(layout.stratum_sizes) - 1),
            occupied=np.bincount(group, minlength=groups)[None].astype(float),
            strata=Grouping.of(cell, len(cell_sizes) + 1),
            stratum_sizes=np.append(cell_sizes, count)[cell],
            factors=np.append(factors, 0.0)[cell],
            adjusted=adjusted if self.lonely == "adjust" and adjusted.any() else None,
            count=count,
            df=float(np.sum(cell_sizes[touched] - 1)),
        )

    def _factors(
        self, layout: _Layout, strata: np.ndarray, groups: np.ndarray, touched: np.ndarray
    ) -> np.ndarray:
        """Return what multiplies the deviations from the mean, for cells in these strata."""
        sizes = layout.stratum_sizes[strata]
        unsampled = layout.unsampled[strata]
        squares = unsampled * sizes / np.where(sizes > 1, sizes - 1, np.inf)
        if self.lonely == "average":
            measured = np.bincount(groups, touched & ~((sizes == 1) & (unsampled > 0)))
            squares *= (np.bincount(groups, touched) / np.maximum(measured, 1))[groups]
        if not squares[touched].any():
            raise ValueError(
                "The survey leaves no sampling variance to estimate: every stratum has one unit, "
                "or all of its `population`. Check `clusters`, `strata` and `population`."
            )
        return np.sqrt(squares)

    def _unsampled(self, stratum_of_row: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return each stratum's finite population correction."""
        if self.population is None:
            return np.ones(len(sizes))
        given = as_array("population", self.population)
        checks.finite("population", np.where(given == np.inf, 1.0, given))
        checks.positive("population", given)
        by_stratum = np.full(len(sizes), given.max())
        has_its_shape = given.shape in ((), stratum_of_row.shape)
        if has_its_shape:
            by_stratum[stratum_of_row] = given
        if not has_its_shape or (by_stratum[stratum_of_row] != given).any():
            raise ValueError(
                "`population` must have a value for each row, the same in each stratum."
            )
        sampled = by_stratum if given.max() <= 1 else sizes / by_stratum
        if (sampled > 1).any():
            raise ValueError(
                "`population` is smaller than the number of sampled units in some stratum. Give "
                "the population's number of units, or the sampled share of them."
            )
        return 1 - sampled

    def _layout(self, n: int) -> _Layout:
        strata = np.zeros(n) if self.strata is None else self.strata
        clusters = np.arange(n) if self.clusters is None else self.clusters
        by_stratum, stratum_names = factorize("strata", strata, n)
        by_cluster, cluster_names = factorize("clusters", clusters, n)
        units, stratum, cluster = cross(by_stratum, by_cluster.codes)
        sizes = np.bincount(stratum, minlength=len(stratum_names))
        if self.strata is None and len(stratum) == 1:
            raise ValueError(
                "Too few clusters: the survey has one sampling unit. Check `clusters`."
            )
        unsampled = self._unsampled(by_stratum.codes, sizes)
        lonely = (sizes == 1) & (unsampled > 0)
        if lonely.any() and self.lonely is None:
            raise ValueError(
                f"Stratum {stratum_names[lonely][0]} has one sampling unit, so its variance cannot "
                'be estimated. Pass `lonely="adjust"`, "average" or "certainty", or merge it with '
                "a similar stratum."
            )
        if self.clusters is None:
            return _Layout(units.codes, stratum, sizes, unsampled, None)
        labels = cluster_names[cluster].astype(str)
        if self.strata is not None:
            labels = stratum_names[stratum].astype(str) + ": " + labels
        return _Layout(units.codes, stratum, sizes, unsampled, labels)


def checked_weights(name: str, column: ArrayLike | str, kept: np.ndarray) -> np.ndarray:
    """Return the sampling weights of the `kept` rows, which must be finite and not negative."""
    weights = as_array(name, column)
    if weights.shape != kept.shape:
        raise ValueError(
            f"`{name}` has shape {weights.shape}, but there are {len(kept)} rows. "
            "Give one weight per row."
        )
    advice = "Correct them, or use 0 to leave a row out."
    missing = kept & ~np.isfinite(weights)
    if missing.any():
        rows = checks.name_rows(missing)
        raise ValueError(f"`{name}` is missing or infinite in {rows}. {advice}")
    negative = kept & (weights < 0)
    if negative.any():
        raise ValueError(f"`{name}` is negative in {checks.name_rows(negative)}. {advice}")
    checks.frequencies(name, weights[kept])
    return weights[kept]


# A survey that comes with replicate weights in place of its strata and clusters.

_ROUNDING = 1e-4  # of the differences between weights, which files give to a few digits
_SAME_TOTAL = 2  # the factor within which full replicate weights add up as the main ones do
_CLEARLY = 3  # standard errors


@dataclass(frozen=True, kw_only=True)
class Replicated(Units):
    """Rows T/m - dⱼ, where T is the weighted total and the dⱼ are the replicates' deviations."""

    matrix: np.ndarray  # (m, N)

    def totals(self, rows: Array) -> Array:
        return namespace(rows).matmul(self.matrix, rows)

    def as_sums(self) -> None:
        """Decline: the matrix is dense, so its own product is the fastest way."""


@dataclass(frozen=True, eq=False, repr=False)
class Replicates(Design):
    """A survey whose variances come from replicate weights: Σ scaleᵣ (Tᵣ - T)² for a total T.

    Parameters
    ----------
    weights : array_like or str
        Sampling weights. `Model` also takes a column's name.
    replicates : array_like, shape (n, R), or list of str
        The replicates' full weights. `Model` also takes the columns' names.
    scale : float or array_like, shape (R,)
        The survey's documentation gives it. It is (R - 1)/R for a jackknife, 1/R for balanced
        repeated replication, 1/(R (1 - k)²) for Fay's, and 4/80 for the American Community Survey.

    Examples
    --------
    >>> y, weights = np.array([1.0, 2.0, 4.0, 9.0]), np.ones(4)
    >>> jackknife = pr.design.Replicates(weights, (1 - np.eye(4)) * 4 / 3, scale=3 / 4)
    >>> print(pr.estimate(lambda mean: y - mean, 0.0, design=jackknife).stderr.round(4))
    1.7795
    """

    _PER_ROW: ClassVar = ("weights", "replicates")

    weights: ArrayLike | str
    replicates: ArrayLike | Sequence[str]
    scale: ArrayLike

    def column_names(self) -> list[str]:
        return super().column_names() + self._replicate_names

    def on_table(self, column: Callable[[str], ArrayLike], kept: np.ndarray) -> Self:
        design = super().on_table(column, kept)
        if not self._replicate_names:
            return design
        table = np.column_stack([as_array(x, column(x)) for x in self._replicate_names])
        return replace(design, replicates=table)

    def sampling_weights(self, n: int) -> np.ndarray:
        return checked_weights("weights", self.weights, self._kept_of(n))

    def clusters(self, n: int) -> np.ndarray:
        """Recover the sampling units, as the rows that every replicate weighs about alike."""
        weights = self.sampling_weights(n)
        changes = ratio_or_zero(self._checked_replicates(self._kept_of(n)) - weights, weights)
        typical = np.median(abs(changes).max(axis=0)[weights > 0]) or 1.0
        patterns = np.round(2 * changes / typical).astype(int)
        return np.unique(patterns, axis=1, return_inverse=True)[1].ravel()

    def _units(self, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None) -> Units:
        if not grouping.single:
            raise ValueError(
                "Replicate weights cannot be combined with `groups`. Fit each group by itself, "
                "with its indicator as `weights`."
            )
        weights = self.sampling_weights(kept.sum())
        replicates = self._checked_replicates(kept)
        scale = as_array("scale", self.scale)
        if scale.shape not in ((), (len(replicates),)):
            raise ValueError(
                f"`scale` must be one number, or one for each of {len(replicates)} replicates."
            )
        checks.finite("scale", scale)
        checks.positive("scale", scale)
        # A jackknife's replicate leaves a unit out, so the minus sign keeps the data's skewness.
        deviations = _summing_to_zero((weights - replicates) * np.sqrt(scale)[..., None])
        matrix = weights / len(deviations) + deviations
        if frequencies is not None:
            matrix = matrix * frequencies
            weights = weights * frequencies
        return Replicated(
            noun="replicate",
            labels=pd.RangeIndex(len(matrix)),
            grouping=NO_GROUPS,
            members=Grouping.of(np.arange(len(weights)), len(weights)),
            weights_of_rows=weights,
            df=np.linalg.matrix_rank(deviations @ deviations.T, rtol=_ROUNDING**2),
            matrix=matrix,
        )

    @property
    def _replicate_names(self) -> list[Any]:
        given = self.replicates if isinstance(self.replicates, list | tuple | pd.Index) else []
        return list(given) if all(isinstance(x, str) for x in given) else []

    def _checked_replicates(self, kept: np.ndarray) -> np.ndarray:
        """Return the (R, N) weights. They may be negative, as some agencies' are."""
        table = as_array("replicates", self.replicates)
        if table.ndim != 2 or len(table) != len(kept) or table.shape[1] < 2:
            raise ValueError(
                f"`replicates` has shape {table.shape}. Give one row for each of the {len(kept)} "
                "observations, and a column for each replicate."
            )
        checks.finite("replicates", table[kept])
        ratio = np.nansum(table) / table.shape[1] / np.nansum(as_array("weights", self.weights))
        if not 1 / _SAME_TOTAL < ratio < _SAME_TOTAL:
            raise ValueError(
                f"The replicates add up to {ratio:.2g} times the weights. They must be full "
                "weights. If they are factors, multiply them by `weights`."
            )
        weights = self.sampling_weights(kept.sum())
        if _ignore_the_weights(table[kept].mean(axis=1), weights):
            raise ValueError(
                "The replicates do not follow the weights from row to row, so they look like "
                "factors. They must be full weights: multiply them by `weights`."
            )
        return table[kept].T


def _ignore_the_weights(averages: np.ndarray, weights: np.ndarray) -> bool:
    """Tell whether the replicates' averages clearly have less than half their slope of 1."""
    deviations = weights - weights.mean()
    squares = deviations @ deviations
    if squares <= (_ROUNDING * weights.mean()) ** 2 * len(weights):
        return False
    slope = deviations @ averages / squares
    errors = averages - averages.mean() - slope * deviations
    return bool(slope + _CLEARLY * np.linalg.norm(deviations * errors) / squares < 0.5)


def _summing_to_zero(deviations: np.ndarray) -> np.ndarray:
    """Return rows with the same outer products that add up to zero. That may take one more."""
    total = deviations.sum(axis=0)
    count = len(deviations)
    if abs(total).max() <= _ROUNDING * abs(deviations).max():
        return deviations - total / count
    last = 1 / np.sqrt(count + 1)
    return np.vstack([deviations - (1 - last) / count * total, -last * total])
