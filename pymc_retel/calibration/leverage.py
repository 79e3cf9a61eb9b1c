"""How much each row pulls the estimate toward itself, and the correction for that.

With Dᵢ the derivative of row i and G = (Σ Dᵢ)⁻¹, the row's leverage is Hᵢ = Dᵢ G. All is
in the coordinates of a `Linearization`, in which G is the frame's transpose.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .conditions import Conditions
from .differences import Linearization

# Cutting the series of (1 - h)^(-1/2) here limits a row's inflation to about 20.
_TERMS, _LARGEST_INFLATION = 300, 20.0


@dataclass(frozen=True)
class RegressionSlopes:
    """Derivatives Dᵢ = zᵢ dᵢ', of rows that are fixed instruments times a residual."""

    instruments: np.ndarray  # (n, p)
    derivatives: np.ndarray  # (n, k), of the residuals
    influence: np.ndarray  # (p, k): G', for rows that are not whitened
    residuals: np.ndarray
    absorbed: np.ndarray | float  # leverage that fixed effects have taken already

    def shifts(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what turns the residuals into HC2's, and that less its effect on the estimate."""
        pulls = self.instruments @ self.influence
        leverage = np.einsum("ij,ij->i", pulls, self.derivatives) + self.absorbed
        inflation = np.maximum(1 - leverage, _LARGEST_INFLATION**-2) ** -0.5
        shifts = self.residuals * np.where(abs(leverage) < 1, inflation - 1, 0.0)
        return shifts, shifts - self.derivatives @ ((weights * shifts) @ pulls)

    def partial(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the variance that each row is expected to add to a contrast, up to a factor.

        That is left' G Dᵢ right where a row's variance follows its derivative, as in a
        generalized linear model. A quantile's does not, and there all residuals count alike.
        """
        pulls = self.instruments @ (self.influence @ left)
        return pulls * (self.derivatives @ right) if self._variance_follows else pulls**2

    def pulls(self, contrast: np.ndarray) -> np.ndarray:
        """Return contrast' G gᵢ: how far each row moves the estimate."""
        return self.instruments @ (self.influence @ contrast) * self.residuals

    @cached_property
    def _variance_follows(self) -> bool:
        """Compare the two working variances by the normal likelihood of the residuals."""
        pulls = self.instruments @ self.influence
        even = np.einsum("ij,ij->i", pulls @ np.linalg.pinv(pulls.T @ pulls), pulls)
        actual = abs(np.einsum("ij,ij->i", pulls, self.derivatives))
        kept = (even > 0) & (self.residuals != 0)
        squares, variance = self.residuals[kept] ** 2, (actual[kept] / even[kept]).clip(1e-100)
        loss = np.log(np.mean(squares / variance) / squares.mean()) + np.log(variance).mean()
        return bool(loss < 1e-6)  # in least squares they are the same, and rounding must not choose


@dataclass(frozen=True)
class Slopes:
    """Derivatives Dᵢ of any whitened rows."""

    derivatives: np.ndarray  # (n, r, k)
    influence: np.ndarray  # (r, k): G'
    rows: np.ndarray  # (n, r)

    def shifts(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what turns gᵢ into (I - Hᵢ)^(-1/2) gᵢ, and that less its pull on θ̂."""
        shifts, term = np.zeros_like(self.rows), self.rows
        active, derivatives = np.arange(len(term)), self.derivatives
        for power in range(1, _TERMS + 1):
            term = (1 - 0.5 / power) * np.einsum("irk,ik->ir", derivatives, term @ self.influence)
            shifts[active] += term
            size, start = np.linalg.norm(term, axis=1), np.linalg.norm(self.rows[active], axis=1)
            if power % 4 == 0:
                growing = size > 1e6 * start  # a leverage beyond 1, as weak instruments can give
                shifts[active[growing]] = 0.0
                going = ~growing & (size > 1e-10 * start)
                active, term, derivatives = active[going], term[going], derivatives[going]
                if not going.any():
                    break
        inflated = np.linalg.norm(shifts[active], axis=1) / np.linalg.norm(
            self.rows[active], axis=1
        )
        shifts[active[inflated > 5 * _LARGEST_INFLATION]] = 0.0
        return shifts, shifts - self.derivatives @ (weights @ shifts @ self.influence)

    def partial(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return left' G Dᵢ right for each row."""
        return self.derivatives @ right @ (self.influence @ left)

    def pulls(self, contrast: np.ndarray) -> np.ndarray:
        """Return contrast' G gᵢ: how far each row moves the estimate."""
        return self.rows @ (self.influence @ contrast)


def slopes_at(
    conditions: Conditions, local: Linearization, absorbed: np.ndarray | float = 0.0
) -> RegressionSlopes | Slopes:
    """Differentiate each row, or each of a design's totals, along the identified directions."""
    sample, whitener = conditions.sample, local.weighting.whitener
    values, by_row = (
        conditions(local.params),
        conditions.instruments is not None and not sample.units,
    )

    def reduce(values: np.ndarray) -> np.ndarray:
        return values if by_row else sample.totals(conditions.observations(values))[0] @ whitener

    reduced = reduce(values)
    derivatives = np.empty((*reduced.shape, local.rank))
    # Each direction is shortened to the size of the steps that were found to work.
    lengths = 1 / np.linalg.norm(np.linalg.solve(local.steps, local.basis), axis=0)
    for j, step in enumerate((local.basis * lengths).T):
        difference = conditions(local.params + step) - conditions(local.params - step)
        derivatives[..., j] = reduce(difference) / (2 * lengths[j])
    if conditions.instruments is not None and by_row:
        return RegressionSlopes(
            conditions.instruments, derivatives, whitener @ local.frame, values, absorbed
        )
    return Slopes(derivatives, local.frame, reduced)
