"""Moment conditions as a NumPy function of a parameter vector."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.sample import Sample
from ..solver.tolerances import EPSILON
from .matrices import square_root


@dataclass(frozen=True, eq=False)
class Conditions:
    """The equations Σ gᵢ(θ) = 0, one set for each group and member of the batch.

    Calling it gives the *values* that depend on θ: the (B, N, p) moments or, for a
    regression, only the N residuals that multiply the fixed `instruments`.
    """

    function: Callable[[np.ndarray], np.ndarray]
    sample: Sample  # numeric; it supplies the weights, groups and design
    instruments: np.ndarray | None = None
    precision: float = EPSILON  # of the function's arithmetic

    def __call__(self, params: np.ndarray) -> np.ndarray:
        """Evaluate the values, with zeros for the observations that do not count."""
        with np.errstate(all="ignore"):
            values = self.function(params)
        dropped = self.sample.dropped
        if self.instruments is None:
            values = values.reshape(-1, *self.sample.preview.shape[-2:])
        if dropped is None:
            return values
        if self.instruments is None:
            return np.where(dropped[..., None], 0.0, values)
        return np.where(dropped[0], 0.0, values)

    def observations(self, values: np.ndarray) -> np.ndarray:
        """Return the (B, N, p) moments."""
        if self.instruments is None:
            return values
        return (self.instruments * values[:, None])[None]

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Return the solver's (B, n, p) rows."""
        return self.sample.arrange(self.observations(values))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the left sides of the equations, with shape (B, G, p)."""
        sample = self.sample
        if self.instruments is not None and sample.grouping.single and not sample.units:
            # A regression's sums need no n × p matrix.
            return (sample.row_weights * values @ self.instruments)[None, None]
        return sample.grouping.sum(sample.weighted(self.rows(values)))

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """Return the length of each column of the values."""
        columns = values.shape[-1] if self.instruments is None else 1
        table = values.reshape(-1, columns)
        return np.sqrt(np.einsum("ij,ij->j", table, table))

    def are_usable(self, values: np.ndarray) -> bool:
        """Tell whether the values are finite, and so are their squares."""
        return bool(np.isfinite(self.sizes(values)).all())

    def are_linear(self, start: np.ndarray) -> bool:
        """Tell whether the values are linear in θ, both near 1 and at the size of the start."""
        near_one = np.random.default_rng(0).uniform(0.5, 1, len(start))
        for first, last in (near_one, -3 * near_one[::-1]), (start, start * near_one):
            ends = self(first), self(last)
            with np.errstate(invalid="ignore"):
                bend = self.sizes(3 * self((2 * first + last) / 3) - 2 * ends[0] - ends[1])
                rounding = self.precision**0.5 * (self.sizes(ends[0]) + self.sizes(ends[1]))
            if not (bend <= rounding).all() or not np.isfinite(bend).all():
                return False
        return True

    def typical_root(self, values: np.ndarray, displaced: np.ndarray) -> np.ndarray:
        """Return a root of the sum of squares that rows would have if none were fitted exactly.

        For a regression, every residual gets the typical size. Other moments have only
        `displaced`: how they change when θ moves far enough to double them.
        """
        if self.instruments is None:
            return square_root(self._weighted(displaced))
        return self.sizes(values) / np.sqrt(len(values)) * self._instruments_root

    @cached_property
    def _instruments_root(self) -> np.ndarray:
        assert self.instruments is not None
        return square_root(self._weighted(self.instruments))

    def _weighted(self, observations: np.ndarray) -> np.ndarray:
        units = self.sample.units
        if units is None or units.weights_of_rows is None:
            return observations
        return observations * units.weights_of_rows[:, None]
