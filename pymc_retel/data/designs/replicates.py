"""A survey that comes with replicate weights in place of its strata and clusters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...ops.arrays import Array, Grouping, namespace
from .. import checks
from ..groups import NO_GROUPS
from ..inputs import as_array
from .base import Design, Units
from .survey import checked_weights

_ROUNDING = 1e-4  # of the differences between weights, which files give to a few digits
_SAME_TOTAL = 2  # the factor within which full replicate weights add up as the main ones do
_CLEARLY = 3  # standard errors


@dataclass(frozen=True, kw_only=True)
class Replicated(Units):
    """Rows T/m - dⱼ, where T is the weighted total and the dⱼ are the replicates' deviations."""

    matrix: np.ndarray  # (m, N)

    def totals(self, rows: Array) -> Array:
        """Apply the matrix."""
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
        """List the named columns, the replicates among them."""
        return super().column_names() + self._replicate_names

    def on_table(self, column: Callable[[str], ArrayLike], kept: np.ndarray) -> Self:
        """Look up the replicates' names too."""
        design = super().on_table(column, kept)
        if not self._replicate_names:
            return design
        table = np.column_stack([as_array(x, column(x)) for x in self._replicate_names])
        return replace(design, replicates=table)

    def sampling_weights(self, n: int) -> np.ndarray:
        """Check the weights, and return those of the n observations."""
        return checked_weights("weights", self.weights, self._kept_of(n))

    def _units(self, kept: np.ndarray, grouping: Grouping, frequencies: np.ndarray | None) -> Units:
        if not grouping.single:
            raise ValueError(
                "Replicate weights cannot be combined with `groups`. Fit each group by itself, "
                "with its indicator as `weights`."
            )
        weights = self.sampling_weights(kept.sum())
        replicates = self._checked_replicates(kept)
        # A jackknife's replicate leaves a unit out, so the minus sign keeps the data's skewness.
        differences = (weights - replicates) * np.sqrt(self._checked_scale(len(replicates)))[
            :, None
        ]
        deviations = _summing_to_zero(differences)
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
        given = self.replicates
        named = isinstance(given, list | tuple | pd.Index) and all(
            isinstance(x, str) for x in given
        )
        return list(given) if named else []  # type: ignore[arg-type]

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

    def _checked_scale(self, count: int) -> np.ndarray:
        scale = as_array("scale", self.scale)
        if scale.shape not in ((), (count,)):
            raise ValueError(f"`scale` must be one number, or one for each of {count} replicates.")
        checks.finite("scale", scale)
        checks.positive("scale", scale)
        return scale * np.ones(count)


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
