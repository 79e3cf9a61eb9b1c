"""How much each row pulls the estimate toward itself, and the correction for that.

With Dᵢ the derivative of row i and G = (Σ Dᵢ)⁻¹, the row's leverage is Hᵢ = Dᵢ G. All is
in the coordinates of a `Linearization`, in which G is the Jacobian's transpose.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .conditions import Conditions
from .linearization import Linearization

# A row of leverage 1 would be inflated without limit. The series of (1 - h)^(-1/2) reaches the
# same cap when it is cut after this many terms.
_LARGEST_INFLATION = 20.0
_TERMS = 300
_NEGLIGIBLE_TERM = 1e-10  # of the row's own length
_DIVERGED = 5 * _LARGEST_INFLATION  # only a leverage beyond 1, as weak instruments give, does this


class Inflated(NamedTuple):
    """Rows, or a regression's residuals, multiplied by (I - Hᵢ)^(-1/2)."""

    values: np.ndarray
    recentered: np.ndarray  # less the inflation's effect on the estimate


@dataclass(frozen=True)
class RowDerivatives:
    """Any whitened rows, with their derivatives Dᵢ."""

    values: np.ndarray  # (n, r)
    derivatives: np.ndarray  # (n, r, k)
    influence: np.ndarray  # (r, k): G'

    def inflated(self, weights: np.ndarray) -> Inflated:
        """Apply (I - Hᵢ)^(-1/2) by its binomial series, which needs no matrix for each row."""
        lengths = np.linalg.norm(self.values, axis=1)
        shifts = np.zeros_like(self.values)
        active = np.arange(len(shifts))  # the rows whose series has not ended
        term = self.values
        derivatives = self.derivatives
        for power in range(1, _TERMS + 1):
            term = (1 - 0.5 / power) * np.einsum("irk,ik->ir", derivatives, term @ self.influence)
            shifts[active] += term
            sizes = np.linalg.norm(term, axis=1)
            diverged = np.linalg.norm(shifts[active], axis=1) > _DIVERGED * lengths[active]
            shifts[active[diverged]] = 0.0
            going = ~diverged & (sizes > _NEGLIGIBLE_TERM * lengths[active])
            if not going.any():
                break
            if not going.all():
                active = active[going]
                term = term[going]
                derivatives = derivatives[going]
        pull = weights @ shifts @ self.influence
        return Inflated(self.values + shifts, self.values + shifts - self.derivatives @ pull)

    def expected_shares(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return left' G Dᵢ right: what a row adds to a variance, if its own follows its slope."""
        return self.derivatives @ right @ (self.influence @ left)

    def pulls(self, contrast: np.ndarray) -> np.ndarray:
        """Return contrast' G gᵢ: how far each row moves the estimate."""
        return self.values @ (self.influence @ contrast)


@dataclass(frozen=True)
class ResidualDerivatives:
    """The same for a regression, whose rows are instruments times a residual: Dᵢ = zᵢ dᵢ'."""

    values: np.ndarray  # (n,): the residuals
    derivatives: np.ndarray  # (n, k)
    influence: np.ndarray  # (p, k): G', for rows that are not whitened
    instruments: np.ndarray  # (n, p)
    absorbed: np.ndarray | float  # leverage that fixed effects have taken already

    def inflated(self, weights: np.ndarray) -> Inflated:
        """Divide each residual by √(1 - hᵢ), as HC2 does."""
        loadings = self.instruments @ self.influence
        leverage = np.einsum("ij,ij->i", loadings, self.derivatives) + self.absorbed
        inflation = np.maximum(1 - leverage, _LARGEST_INFLATION**-2) ** -0.5
        shifts = self.values * np.where(abs(leverage) < 1, inflation - 1, 0.0)
        pull = (weights * shifts) @ loadings
        return Inflated(self.values + shifts, self.values + shifts - self.derivatives @ pull)

    def expected_shares(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return left' G Dᵢ right."""
        return (self.instruments @ (self.influence @ left)) * (self.derivatives @ right)

    def pulls(self, contrast: np.ndarray) -> np.ndarray:
        """Return contrast' G gᵢ."""
        return self.instruments @ (self.influence @ contrast) * self.values


Derivatives: TypeAlias = RowDerivatives | ResidualDerivatives


def derivatives_at(
    conditions: Conditions, local: Linearization, absorbed: np.ndarray | float = 0.0
) -> Derivatives:
    """Differentiate each row, or each of a design's totals, along the identified directions."""
    sample = conditions.sample
    whitener = local.weighting.whitener
    instruments = None if sample.units else conditions.instruments

    def by_row(values: np.ndarray) -> np.ndarray:
        if instruments is not None:
            return values
        return sample.totals(conditions.observations(values))[0] @ whitener

    values = by_row(conditions(local.params))
    derivatives = np.empty((*values.shape, local.rank))
    # Each direction is shortened to the size of the steps that were found to work.
    lengths = 1 / np.linalg.norm(np.linalg.solve(local.steps, local.basis), axis=0)
    for j, step in enumerate((local.basis * lengths).T):
        difference = conditions(local.params + step) - conditions(local.params - step)
        derivatives[..., j] = by_row(difference) / (2 * lengths[j])
    if instruments is None:
        return RowDerivatives(values, derivatives, local.jacobian)
    influence = whitener @ local.jacobian
    return ResidualDerivatives(values, derivatives, influence, instruments, absorbed)
