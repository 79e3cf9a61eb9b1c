"""Rows in groups: their labels, least squares on their dummies, and their means and variances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsmr

from ..ops.arrays import indicator_matrix, ratio_or_zero
from .designs import Absorption, Design, Means, TimeSeries
from .inputs import NO_GROUPS, is_nested, positions_among
from .sample import Sample
from .surveys import Replicates


class Located(NamedTuple):
    """The groups of some rows. Those that the fit has not seen come after the known ones."""

    codes: np.ndarray
    unseen: list[object]  # their labels


@dataclass(frozen=True, eq=False)
class Groups:
    """The fitted rows' groups, with the rows' weights in a group's mean."""

    name: str
    factors: Sequence[str]  # the name of each column of labels
    levels: pd.MultiIndex  # each group's labels in those columns
    codes: np.ndarray  # each row's group
    weights: np.ndarray

    @classmethod
    def of(cls, name: str, labels: Mapping[str, pd.Categorical], weights: np.ndarray) -> "Groups":
        """Make a group of each combination of the columns' labels that occurs."""
        levels, codes = _combinations(list(labels.values()))
        return cls(name, list(labels), levels, codes, weights)

    @classmethod
    def crossed(cls, groupings: Sequence["Groups"]) -> "Groups":
        """Return the cells of rows that share all their groups, which may be the finest groups."""
        codes = combined([x.codes for x in groupings])
        finest = max(reversed(groupings), key=len)
        if finest.is_nested_in(codes):
            return finest
        _, first = np.unique(codes, return_index=True)
        labels = {}
        for groups in groupings:
            for k, factor in enumerate(groups.factors):
                labels[factor] = groups.levels.get_level_values(k)[groups.codes[first]]
        levels = pd.MultiIndex.from_arrays(list(labels.values()))
        name = " × ".join(x.name for x in groupings)
        return cls(name, list(labels), levels, codes, finest.weights)

    def __len__(self) -> int:
        return len(self.levels)

    @cached_property
    def labels(self) -> pd.Index:
        """A label for each group. That of a combination is written as in "north:urban"."""
        return _labels(self.levels)

    def locate(self, labels: Sequence[pd.Categorical]) -> Located:
        """Find the groups of other rows."""
        levels, codes = _combinations(labels)
        positions = self.levels.get_indexer(levels)
        unseen = positions < 0
        positions[unseen] = len(self) + np.arange(unseen.sum())
        return Located(positions[codes], list(_labels(levels[unseen])))

    def positions_of(self, other: "Groups") -> np.ndarray:
        """Find another table's groups among these, whatever their labels' types. -1 is none."""
        codes = []
        for k, name in enumerate(self.factors):
            positions = positions_among(name, other.levels.levels[k], self.levels.levels[k])
            codes.append(positions[other.levels.codes[k]])
        own = pd.MultiIndex.from_arrays(self.levels.codes)
        return own.get_indexer(pd.MultiIndex.from_arrays(codes))

    def is_nested_in(self, codes: np.ndarray) -> bool:
        """Tell whether each group lies within one of the groups that have these codes."""
        return is_nested(self.codes, codes)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each row's share of its group's mean."""
        return ratio_or_zero(self.weights, np.bincount(self.codes, self.weights)[self.codes])

    @cached_property
    def sizes(self) -> np.ndarray:
        """The effective number of rows in each group."""
        return ratio_or_zero(1, np.bincount(self.codes, self.shares**2))

    @cached_property
    def members(self) -> dict[int, np.ndarray]:
        """The positions of each group's rows that have any weight, if it has such rows."""
        return split_by(np.flatnonzero(self.weights), self.codes)

    def means(self, x: np.ndarray) -> np.ndarray:
        return self._averager @ x

    def demean(self, x: np.ndarray) -> np.ndarray:
        return x - self.means(x)[self.codes]

    def variance(self, errors: np.ndarray) -> float:
        """Return the variance of errors whose groups' means were subtracted."""
        counted = errors[self.weights > 0]
        return float(counted @ counted / max(len(counted) - np.count_nonzero(self.sizes), 1))

    @cached_property
    def _averager(self) -> sparse.csr_array:
        return indicator_matrix(self.codes, len(self), self.shares).T.tocsr()


def combined(codes: Sequence[np.ndarray]) -> np.ndarray:
    """Give a code to each combination of several vectors of codes, in sorted order."""
    result = np.zeros(len(codes[0]), np.int64)
    for each in codes:
        result, _ = pd.factorize(result * (int(each.max()) + 1) + each, sort=True)
    return result


def split_by(rows: np.ndarray, codes: np.ndarray) -> dict[int, np.ndarray]:
    """Split some rows' positions by their codes, and keep their order."""
    rows = rows[np.argsort(codes[rows], kind="stable")]
    found, first = np.unique(codes[rows], return_index=True)
    return dict(zip(found.tolist(), np.split(rows, first)[1:], strict=True))


def sampling_units(design: Design | None, n: int) -> np.ndarray:
    """Return each row's cluster, or its own position if the design has none."""
    if design is None or isinstance(design, TimeSeries):
        return np.arange(n)
    if isinstance(design, Replicates):
        return design.clusters(n)
    return combined([design.units(n, NO_GROUPS, None).members.codes])


def _combinations(columns: Sequence[pd.Categorical]) -> tuple[pd.MultiIndex, np.ndarray]:
    codes = combined([column.codes for column in columns])
    first = np.empty(codes.max() + 1, int)
    first[codes] = np.arange(len(codes))  # any row of each will do, and this needs no sort
    levels = [column.categories for column in columns]
    return pd.MultiIndex(levels, [column.codes[first] for column in columns]), codes


def _labels(levels: pd.MultiIndex) -> pd.Index:
    if levels.nlevels == 1:
        return levels.get_level_values(0)
    labels = pd.Index([":".join(map(str, combination)) for combination in levels])
    if labels.is_unique:
        return labels
    return pd.Index([":".join(repr(str(x)) for x in combination) for combination in levels])


_TOLERANCE = 1e-14
_MOST_STEPS = 10_000  # weakly connected panels, as of workers and firms, take hundreds
_RAN_OUT_OF_STEPS = 7  # LSMR's code for that
_EXPLAINED = 1e-9  # a smaller residual, relative to its column, is the solver's own error


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """The fixed effects of some groupings of the same rows."""

    groupings: Sequence[Groups]

    @property
    def name(self) -> str:
        return "' and '".join(groups.name for groups in self.groupings)

    def __len__(self) -> int:
        """Count the effects. Each grouping after the first repeats the constant."""
        return sum(map(len, self.groupings)) - len(self.groupings) + 1

    def effects(self, values: np.ndarray) -> np.ndarray:
        """Return the effects that fit a vector or each column of a matrix, grouping by grouping."""
        if len(self.groupings) == 1:
            return self.groupings[0].means(values)
        if values.ndim == 2:
            return np.column_stack([self.effects(column) for column in values.T])
        root_weights = np.sqrt(self.groupings[0].weights)
        solution, stop, *_ = lsmr(
            self._scaled_dummies, root_weights * values, 0, _TOLERANCE, _TOLERANCE, 0, _MOST_STEPS
        )
        if stop == _RAN_OUT_OF_STEPS:
            raise ValueError(
                f"The effects of '{self.name}' could not be absorbed, because too few rows connect "
                "their groups. Absorb one of them."
            )
        return self._column_scales * solution

    def demean(self, values: np.ndarray) -> np.ndarray:
        residuals = values - self.dummies @ self.effects(values)
        if len(self.groupings) == 1:
            return residuals
        return residuals * (abs(residuals).max(axis=0) > _EXPLAINED * abs(values).max(axis=0))

    @cached_property
    def dummies(self) -> sparse.csr_array:
        blocks = [indicator_matrix(x.codes, len(x)) for x in self.groupings]
        return sparse.hstack(blocks, format="csr")

    @property
    def absorption(self) -> Absorption:
        """The effects' leverage. With several groupings, it is exact in a balanced panel."""
        weights = self.groupings[0].weights
        of_constant = (len(self.groupings) - 1) * weights / weights.sum()
        leverage = np.sum([groups.shares for groups in self.groupings], axis=0) - of_constant
        return Absorption(leverage, [Means(x.codes, x.shares) for x in self.groupings])

    @cached_property
    def _column_scales(self) -> np.ndarray:
        totals = self.groupings[0].weights @ self.dummies
        return ratio_or_zero(1, np.sqrt(totals))

    @cached_property
    def _scaled_dummies(self) -> sparse.csr_array:
        root_weights = sparse.diags_array(np.sqrt(self.groupings[0].weights))
        return root_weights @ self.dummies @ sparse.diags_array(self._column_scales)


# One column of data in groups, and what each group's rows say about its mean and variance.

_ROUNDING = 1e-14  # relative; a smaller deviation is the error of a mean
_LEAST_REST = 0.25  # of a group's weight beside one unit; less would let that unit decide
_POOLED_DESIGN_EFFECT = 30  # the degrees of freedom that it is worth beside a group's own


@dataclass(frozen=True, eq=False)
class GroupedValues:
    """Independent values with positive frequencies. Every group has at least one."""

    values: np.ndarray
    weights: np.ndarray
    codes: np.ndarray  # each row's group, counting from 0

    def sum(self, x: np.ndarray | float) -> np.ndarray:
        """Add up x in each group, with the frequencies."""
        return np.bincount(self.codes, self.weights * x)

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.sum(1.0)

    @cached_property
    def df(self) -> np.ndarray:
        """The degrees of freedom of each group's variance."""
        return np.where(self.sizes > 1 + _ROUNDING, self.sizes - 1, 0.0)

    @cached_property
    def means(self) -> np.ndarray:
        return self.sum(self.values) / self.sizes

    @cached_property
    def deviations(self) -> np.ndarray:
        """Each row less its group's mean."""
        deviations = self.values - self.means[self.codes]
        return np.where(abs(deviations) > _ROUNDING * abs(self.values).max(), deviations, 0.0)

    @cached_property
    def variances(self) -> np.ndarray:
        return ratio_or_zero(self.sum(self.deviations**2), self.df)

    @cached_property
    def kurtoses(self) -> np.ndarray:
        """Each group's sample kurtosis, or NaN if its rows are all equal."""
        squares = np.where(self.variances > 0, self.sum(self.deviations**2), np.nan)
        return self.sizes * self.sum(self.deviations**4) / squares**2

    @cached_property
    def pooled_variance(self) -> float:
        return float(np.average(self.variances, weights=self.df))

    @cached_property
    def total_variance(self) -> float:
        mean = np.average(self.values, weights=self.weights)
        return float(np.average((self.values - mean) ** 2, weights=self.weights))


def unit_means(sample: Sample, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a value and a frequency for each of the sample's rows, given (N,) observations.

    Under a design, a row is a unit and its value is a weighted mean. The frequencies of a group's
    units follow their weights, and add up to Kish's effective number of units.
    """
    if not sample.units:
        return data, sample.row_weights
    observations = np.stack([data, np.ones_like(data)], axis=-1)
    totals, weights = sample.totals(observations[None])[0].T
    codes = sample.grouping.codes
    sums, squares = (np.bincount(codes, x)[codes] for x in (weights, weights**2))
    return ratio_or_zero(totals, weights), ratio_or_zero(weights * sums, squares)


def design_effects(sample: Sample, rows: GroupedValues, counted: np.ndarray) -> np.ndarray:
    """Return the design's variance of each group's mean, over the one that `rows` implies.

    The two differ through strata, and where the weights are related to the values. `counted`
    flags the sample's units that `rows` holds.
    """
    if not sample.units:
        return np.ones(len(rows.sizes))
    shares = rows.weights / rows.sizes[rows.codes]
    # A unit with a large weight draws the mean toward itself. The jackknife allows for that.
    counts = np.bincount(rows.codes)
    jackknife = (1 - 1 / counts[rows.codes]) / np.maximum(1 - shares, _LEAST_REST)
    totals = np.zeros((1, len(counted), 3))
    totals[0, counted] = np.column_stack([shares * rows.deviations * jackknife, shares, shares**2])
    deviations = sample.units.deviations(totals)
    products = sample.squares(deviations)[0, np.unique(sample.grouping.codes[counted])]

    # The design's sum of squares has this expectation if the values are independent and alike.
    sum_of_squared_shares = 1 / rows.sizes
    expected = sum_of_squared_shares * (1 + products[:, 1, 1]) - 2 * products[:, 1, 2]
    expected *= rows.variances
    own = np.divide(products[:, 0, 0], expected, out=np.ones_like(expected), where=expected > 0)
    df = np.where(expected > 0, rows.df, 0.0)
    # A group that has a rare large value with a large weight also has a large variance, so that its
    # own ratio hides it. The ratio of the totals does not.
    of_totals = np.average(own, weights=df * rows.variances)
    effects = _shrunk(own, df) * max(of_totals / np.average(own, weights=df), 1.0)
    # A group that happens to lack the rare large weights is no more precise for that.
    of_weights = counts / rows.sizes
    return effects * np.maximum(_shrunk(of_weights, counts - 1) / of_weights, 1.0)


def _shrunk(own: np.ndarray, df: np.ndarray) -> np.ndarray:
    pooled = np.average(own, weights=df)
    return (df * own + _POOLED_DESIGN_EFFECT * pooled) / (df + _POOLED_DESIGN_EFFECT)
