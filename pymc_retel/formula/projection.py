"""Least squares on the dummies of one or more groupings, without forming them densely."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from ..calibration.absorption import Absorption, Means
from .groups import Groups, indicators

_TOLERANCE = 1e-14
_MOST_STEPS = 10_000  # weakly connected panels, as of workers and firms, take hundreds
_RAN_OUT_OF_STEPS = 7  # LSMR's code for that
_EXPLAINED = 1e-9  # a smaller residual, relative to its column, is the solver's own error


@dataclass(frozen=True, eq=False)
class Projection:
    """The fixed effects of some groupings of the same rows."""

    groupings: Sequence[Groups]

    @property
    def name(self) -> str:
        """The groupings' names, for messages."""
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
        """Subtract the effects."""
        residuals = values - self.dummies @ self.effects(values)
        if len(self.groupings) == 1:
            return residuals
        return residuals * (abs(residuals).max(axis=0) > _EXPLAINED * abs(values).max(axis=0))

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """The (rows, effects) matrix of indicators."""
        return sparse.hstack([indicators(x.codes, len(x)) for x in self.groupings], format="csr")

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
        return 1 / np.sqrt(np.where(totals > 0, totals, np.inf))

    @cached_property
    def _scaled_dummies(self) -> sparse.csr_array:
        root_weights = sparse.diags_array(np.sqrt(self.groupings[0].weights))
        return root_weights @ self.dummies @ sparse.diags_array(self._column_scales)
