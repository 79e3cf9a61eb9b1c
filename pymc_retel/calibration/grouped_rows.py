"""One column of data in groups, and what each group's rows say about its mean and variance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.sample import Sample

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
        """Each group's n."""
        return self.sum(1.0)

    @cached_property
    def df(self) -> np.ndarray:
        """The degrees of freedom of each group's variance."""
        return np.where(self.sizes > 1 + _ROUNDING, self.sizes - 1, 0.0)

    @cached_property
    def means(self) -> np.ndarray:
        """Each group's mean."""
        return self.sum(self.values) / self.sizes

    @cached_property
    def deviations(self) -> np.ndarray:
        """Each row less its group's mean."""
        deviations = self.values - self.means[self.codes]
        return np.where(abs(deviations) > _ROUNDING * abs(self.values).max(), deviations, 0.0)

    @cached_property
    def variances(self) -> np.ndarray:
        """Each group's sample variance, or 0 if it has none."""
        squares = self.sum(self.deviations**2)
        return np.divide(squares, self.df, out=0 * squares, where=self.df > 0)

    @cached_property
    def kurtoses(self) -> np.ndarray:
        """Each group's sample kurtosis, or NaN if its rows are all equal."""
        squares = np.where(self.variances > 0, self.sum(self.deviations**2), np.nan)
        return self.sizes * self.sum(self.deviations**4) / squares**2

    @cached_property
    def pooled_variance(self) -> float:
        """The variance within groups."""
        return float(np.average(self.variances, weights=self.df))

    @cached_property
    def total_variance(self) -> float:
        """The variance of all the rows together."""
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
    means = np.divide(totals, weights, out=0 * totals, where=weights > 0)
    codes = sample.grouping.codes
    squares = np.bincount(codes, weights**2)[codes]
    frequencies = weights * np.bincount(codes, weights)[codes] / np.where(squares > 0, squares, 1)
    return means, frequencies


def design_effects(sample: Sample, rows: GroupedValues, counted: np.ndarray) -> np.ndarray:
    """Return the design's variance of each group's mean, over the one that `rows` implies.

    The two differ through strata, and where the weights are related to the values. `counted`
    flags the sample's units that `rows` holds.
    """
    if not sample.units:
        return np.ones(len(rows.sizes))
    shares = rows.weights / rows.sizes[rows.codes]
    # A unit with a large weight draws the mean toward itself. The jackknife allows for that.
    even = 1 / np.bincount(rows.codes)[rows.codes]
    jackknife = (1 - even) / np.maximum(1 - shares, _LEAST_REST)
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
    effects = _shrunk(own, df)
    # A group that happens to lack the rare large weights is no more precise for that.
    of_weights = np.bincount(rows.codes) / rows.sizes
    return effects * np.maximum(_shrunk(of_weights, np.bincount(rows.codes) - 1) / of_weights, 1.0)


def _shrunk(own: np.ndarray, df: np.ndarray) -> np.ndarray:
    pooled = np.average(own, weights=df)
    return (df * own + _POOLED_DESIGN_EFFECT * pooled) / (df + _POOLED_DESIGN_EFFECT)
