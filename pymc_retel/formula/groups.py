"""The groups into which one or more columns of labels put the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.groups import is_nested
from .frame import Rows


class Located(NamedTuple):
    """The groups of some rows. Those that the fit has not seen come after the known ones."""

    codes: np.ndarray
    unseen: list[object]  # their labels


@dataclass(frozen=True, eq=False)
class Groups:
    """The fitted rows' groups, with the rows' weights in a group's mean."""

    name: str
    factors: Sequence[str]  # the code of each column of labels
    levels: pd.MultiIndex  # each group's labels in those columns
    codes: np.ndarray  # each row's group
    weights: np.ndarray

    @classmethod
    def of(cls, name: str, factors: Sequence[str], rows: Rows, weights: np.ndarray) -> "Groups":
        """Make a group of each combination of labels that occurs."""
        levels, codes = _combinations(factors, rows)
        return cls(name, factors, levels, codes, weights)

    def __len__(self) -> int:
        """Count the groups."""
        return len(self.levels)

    @cached_property
    def labels(self) -> pd.Index:
        """A label for each group. That of a combination is written as in "north:urban"."""
        return _labels(self.levels)

    def locate(self, rows: Rows) -> Located:
        """Find the groups of other rows."""
        levels, codes = _combinations(self.factors, rows)
        positions = self.levels.get_indexer(levels)
        unseen = positions < 0
        positions[unseen] = len(self) + np.arange(unseen.sum())
        return Located(positions[codes], list(_labels(levels[unseen])))

    def is_nested_in(self, codes: np.ndarray) -> bool:
        """Tell whether each group lies within one of the groups that have these codes."""
        return is_nested(self.codes, codes)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each row's share of its group's mean."""
        totals = np.bincount(self.codes, self.weights)
        return self.weights / np.where(totals > 0, totals, 1.0)[self.codes]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The effective number of rows in each group."""
        squares = np.bincount(self.codes, self.shares**2)
        return 1 / np.where(squares > 0, squares, np.inf)

    def means(self, x: np.ndarray) -> np.ndarray:
        """Average the rows of each group."""
        return self._averager @ x

    def demean(self, x: np.ndarray) -> np.ndarray:
        """Subtract each group's mean."""
        return x - self.means(x)[self.codes]

    def variance(self, errors: np.ndarray) -> float:
        """Return the variance of errors whose groups' means were subtracted."""
        counted = errors[self.weights > 0]
        return float(counted @ counted / max(len(counted) - np.count_nonzero(self.sizes), 1))

    @cached_property
    def _averager(self) -> sparse.csr_array:
        return indicators(self.codes, len(self), self.shares).T.tocsr()


def indicators(codes: np.ndarray, count: int, values: np.ndarray | float = 1.0) -> sparse.csr_array:
    """Return the (rows, groups) matrix that has each row's value in its group's column."""
    n = len(codes)
    return sparse.csr_array((values * np.ones(n), codes, np.arange(n + 1)), shape=(n, count))


def combined(codes: Sequence[np.ndarray]) -> np.ndarray:
    """Give a code to each combination of several vectors of codes, in sorted order."""
    result = np.zeros(len(codes[0]), np.int64)
    for each in codes:
        _, result = np.unique(result * (int(each.max()) + 1) + each, return_inverse=True)
    return result


def _combinations(factors: Sequence[str], rows: Rows) -> tuple[pd.MultiIndex, np.ndarray]:
    columns = [rows.labels(code) for code in factors]
    codes = combined([column.codes for column in columns])
    _, first = np.unique(codes, return_index=True)
    levels = [column.categories for column in columns]
    return pd.MultiIndex(levels, [column.codes[first] for column in columns]), codes


def _labels(levels: pd.MultiIndex) -> pd.Index:
    if levels.nlevels == 1:
        return levels.get_level_values(0)
    return pd.Index([":".join(map(str, combination)) for combination in levels])
