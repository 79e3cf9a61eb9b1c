"""How much each row pulls the estimate toward itself, and the correction for that.

With Dᵢ the derivative of row i and G = (Σ Dᵢ)⁻¹, the row's leverage is Hᵢ = Dᵢ G. All is
in the coordinates of a `Linearization`, in which G is the Jacobian's transpose.
"""

from collections.abc import Callable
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
_MOST_STORED = 2**23  # floats in the units' derivatives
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
    # The values and the derivatives, with the leverage of any absorbed effects undone.
    unabsorbed: tuple[np.ndarray, np.ndarray]

    def moved(self, steps: np.ndarray) -> np.ndarray:
        """Return the (m, n, r) change in the values over (m, k) steps."""
        return np.einsum("irk,mk->mir", self.derivatives, steps)

    def leverage_of(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the (k, k) G Σ Dᵢ over some rows."""
        return self.influence.T @ np.tensordot(weights[rows], self.derivatives[rows], 1)

    def inflated(self, weights: np.ndarray) -> Inflated:
        """Apply (I - Hᵢ)^(-1/2) by its binomial series, which needs no matrix for each row."""
        lengths = np.linalg.norm(self.values, axis=1)
        term = self.unabsorbed[0]
        shifts = term - self.values
        active = np.arange(len(shifts))  # the rows whose series has not ended
        for power in range(1, _TERMS + 1):
            term = (1 - 0.5 / power) * self._times(term @ self.influence, active)
            shifts[active] += term
            sizes = np.linalg.norm(term, axis=1)
            diverged = np.linalg.norm(shifts[active], axis=1) > _DIVERGED * lengths[active]
            shifts[active[diverged]] = 0.0
            going = ~diverged & (sizes > _NEGLIGIBLE_TERM * lengths[active])
            if not going.any():
                break
            active = active[going]
            term = term[going]
        pull = weights @ shifts @ self.influence
        return Inflated(self.values + shifts, self.values + shifts - self.moved(pull[None])[0])

    def _times(self, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Multiply each of these rows' derivative, with any absorption undone, by its own step."""
        derivatives = self.unabsorbed[1]
        chosen = derivatives if len(rows) == len(derivatives) else derivatives[rows]
        return np.einsum("irk,ik->ir", chosen, steps)

    def expected_shares(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return left' G Dᵢ right: what a row adds to a variance, if its own follows its slope."""
        return self.moved(right[None])[0] @ (self.influence @ left)

    def pulls(self, contrast: np.ndarray) -> np.ndarray:
        """Return contrast' G gᵢ: how far each row moves the estimate."""
        return self.values @ (self.influence @ contrast)


@dataclass(frozen=True)
class UnstoredDerivatives(RowDerivatives):
    """The same for a regression under a design, from its (N, k) residuals' `derivatives`.

    This is only to save memory: a matrix for each of many units would take k times the data's.
    """

    totals: Callable[[np.ndarray], np.ndarray]  # from (N,) residuals to (n, r) whitened totals

    def moved(self, steps: np.ndarray) -> np.ndarray:
        """Return the (m, n, r) change in the values over (m, k) steps."""
        return np.array([self.totals(self.derivatives @ step) for step in steps])

    def leverage_of(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the (k, k) G Σ Dᵢ over some rows."""
        sums = [weights[rows] @ self.totals(slope)[rows] for slope in self.derivatives.T]
        return self.influence.T @ np.transpose(sums)

    def _times(self, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        product = np.zeros((len(rows), self.values.shape[1]))
        for slope, step in zip(self.derivatives.T, steps.T, strict=True):
            product += self.totals(slope)[rows] * step[:, None]
        return product


@dataclass(frozen=True)
class ResidualDerivatives:
    """The same for a regression, whose rows are instruments times a residual: Dᵢ = zᵢ dᵢ'."""

    values: np.ndarray  # (n,): the residuals
    derivatives: np.ndarray  # (n, k)
    influence: np.ndarray  # (p, k): G', for rows that are not whitened
    instruments: np.ndarray  # (n, p)
    absorbed: np.ndarray | float  # leverage that fixed effects have taken already

    def moved(self, steps: np.ndarray) -> np.ndarray:
        """Return the (m, n) change in the residuals over (m, k) steps."""
        return steps @ self.derivatives.T

    def leverage_of(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the (k, k) G Σ Dᵢ over some rows."""
        return (self.instruments[rows] @ self.influence).T * weights[rows] @ self.derivatives[rows]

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


def derivatives_at(conditions: Conditions, local: Linearization) -> Derivatives:
    """Differentiate each row, or each of a design's totals, along the identified directions."""
    sample = conditions.sample
    absorbed = sample.absorption
    whitener = local.weighting.whitener
    instruments = None if sample.units else conditions.instruments

    def by_row(values: np.ndarray) -> np.ndarray:
        if instruments is not None:
            return values
        return sample.totals(conditions.observations(values))[0] @ whitener

    def unabsorbed(values: np.ndarray, power: float) -> np.ndarray:
        assert sample.units is not None
        return by_row(absorbed.inflate(values, sample.units.of_observations, power))

    at_pilot = conditions(local.params)
    values = by_row(at_pilot)
    is_large = values.size * local.rank > _MOST_STORED and np.ndim(absorbed.leverage) == 0
    unstored = is_large and instruments is None and conditions.instruments is not None
    derivatives = np.empty((*(at_pilot if unstored else values).shape, local.rank))
    in_units = bool(sample.units and absorbed.means)
    for_leverage = np.empty_like(derivatives) if in_units else derivatives
    # Each direction is shortened to the size of the steps that were found to work.
    lengths = 1 / np.linalg.norm(np.linalg.solve(local.steps, local.basis), axis=0)
    for j, step in enumerate((local.basis * lengths).T):
        slope = (conditions(local.params + step) - conditions(local.params - step)) / (
            2 * lengths[j]
        )
        derivatives[..., j] = slope if unstored else by_row(slope)
        if in_units:
            for_leverage[..., j] = unabsorbed(slope, power=1)

    if unstored:
        both = values, derivatives
        return UnstoredDerivatives(*both, local.jacobian, both, by_row)
    if instruments is not None:
        influence = whitener @ local.jacobian
        return ResidualDerivatives(values, derivatives, influence, instruments, absorbed.leverage)
    if in_units:
        start = unabsorbed(at_pilot, power=0.5)
        return RowDerivatives(values, derivatives, local.jacobian, (start, for_leverage))
    if np.ndim(absorbed.leverage) == 0:
        return RowDerivatives(values, derivatives, local.jacobian, (values, derivatives))
    gains = absorbed.gains(sample.units, len(values))[:, None]
    inflated = np.sqrt(gains) * values, gains[..., None] * derivatives
    return RowDerivatives(values, derivatives, local.jacobian, inflated)
