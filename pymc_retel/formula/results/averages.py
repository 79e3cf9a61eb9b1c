"""Weighted means over some rows, and the error that comes of those rows' having been sampled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from ...data.checks import name_rows
from ...data.designs import TimeSeries
from ...data.designs.survey import checked_weights
from ...data.groupings import Groups
from ...data.groups import NO_GROUPS
from ...data.labels import axis_labels
from ...ops.arrays import indicator_matrix
from ..analysis import Analysis
from ..draws import Draws
from ..priors import dimension_for
from ..reading.rows import Rows
from ..reading.tables import Table, names_of, read_columns
from ...ops.arrays import ratio_or_zero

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

    @property
    def coords(self) -> dict[str, pd.Index]:
        """The groups' labels, by the name of their dimension."""
        groups = self.groups
        return {dimension_for(groups.name): groups.labels.rename(None)} if groups.factors else {}

    def labelled(self, values: np.ndarray, draws: Draws, name: str, **more: object) -> xr.DataArray:
        """Label (draws, groups, ...) values."""
        return draws.as_result(values if self.coords else values[:, 0], name, self.coords | more)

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
        unweighted = ratio_or_zero(pulls, weights)  # the design weighs them again
        frequencies = np.ones(len(units.labels)) if units.weights is None else units.weights[0]
        length = max(_MOST_PULLS // n, 1)
        variances = []
        for first in range(0, pulls.shape[0], length):
            observations = unweighted.tocsr()[first : first + length].toarray().T[None]
            variances.append(frequencies @ units.recenter(units.totals(observations))[0] ** 2)
        return np.concatenate(variances)


    @cached_property
    def unit_counts(self) -> np.ndarray:
        """How many sampling units each group of the fitted rows has."""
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
            of_one_row = ratio_or_zero(rates * (1 - rates), np.bincount(self.groups.codes, response.trials))
        return np.sqrt(np.where(count > 1, ratio_or_zero(variances * count, count - 1), of_one_row))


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
        table = _fitted_columns(analysis, wanted)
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


def _fitted_columns(analysis: Analysis, names: list[str]) -> pd.DataFrame:
    table = analysis.frame.table
    for name in names:
        if name not in names_of(table):
            raise ValueError(
                f"The model keeps only the columns that it uses, and '{name}' is not among them. "
                "Pass the data as `new_data`."
            )
    return table
