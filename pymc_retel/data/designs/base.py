"""What every design must answer, and the units into which it turns the observations."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from scipy import sparse

from ...ops.arrays import Array, Grouping
from ..groups import NO_GROUPS
from .sums import Sums
from ..groups import is_nested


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
        """Count the units."""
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
        """Name the design without printing its columns."""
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
