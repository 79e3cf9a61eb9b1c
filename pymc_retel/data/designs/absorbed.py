"""The leverage of fixed effects that were subtracted before the moments were formed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...ops.arrays import Grouping
from .base import Design, Units, cross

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
            leverage = np.bincount(units.of_observations, leverage, n)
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
