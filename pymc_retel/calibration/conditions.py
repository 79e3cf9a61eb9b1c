"""Moment conditions as a NumPy function of a parameter vector."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.sample import Sample
from ..solver.tolerances import EPSILON

_CHUNK = 2**16  # rows factored at a time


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
        if self.instruments is not None:
            return values if dropped is None else np.where(dropped[0], 0.0, values)
        values = values.reshape(-1, *self.sample.preview.shape[-2:])
        return values if dropped is None else np.where(dropped[..., None], 0.0, values)

    def observations(self, values: np.ndarray) -> np.ndarray:
        """Return the (B, N, p) moments."""
        return values if self.instruments is None else (self.instruments * values[:, None])[None]

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Return the solver's (B, n, p) rows."""
        return self.sample.arrange(self.observations(values))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the left sides of the equations, with shape (B, G, p)."""
        sample = self.sample
        if self.instruments is not None and sample.grouping.single and not sample.units:
            weighted = values if sample.weights is None else sample.weights[0] * values
            return (weighted @ self.instruments)[None, None]
        return sample.grouping.sum(sample.weighted(self.rows(values)))

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """Return the length of each column of the values."""
        table = values.reshape(-1, 1 if self.instruments is not None else values.shape[-1])
        return np.sqrt(np.einsum("ij,ij->j", table, table))

    def typical_root(self, values: np.ndarray, displaced: np.ndarray) -> np.ndarray:
        """Return a root of the sum of squares that rows would have if none were fitted exactly.

        For a regression, every residual gets the typical size. Other moments have only
        `displaced`: how they change when θ moves far enough to double them.
        """
        if self.instruments is None:
            return square_root(self._scaled(displaced))
        return self.sizes(values) / np.sqrt(len(values)) * self._instruments_root

    @cached_property
    def _instruments_root(self) -> np.ndarray:
        assert self.instruments is not None
        return square_root(self._scaled(self.instruments))

    def _scaled(self, observations: np.ndarray) -> np.ndarray:
        multiplier = self.sample.units.multiplier if self.sample.units else None
        return observations if multiplier is None else observations * multiplier[:, None]


def square_root(rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return R with R'R = Σ wᵢ gᵢgᵢ', without squaring the rows' condition number."""
    table = (rows if weights is None else np.sqrt(weights)[..., None] * rows).reshape(
        -1, rows.shape[-1]
    )
    roots = [np.linalg.qr(table[k : k + _CHUNK], mode="r") for k in range(0, len(table), _CHUNK)]
    return roots[0] if len(roots) == 1 else np.linalg.qr(np.vstack(roots), mode="r")


def whitener_of(root: np.ndarray) -> np.ndarray:
    """Return a (p, rank) matrix W with W'R'RW = I, which drops redundant columns."""
    lengths = np.linalg.norm(root, axis=0)
    lengths[lengths == 0] = 1.0
    _, singular, directions = np.linalg.svd(root / lengths, full_matrices=False)
    kept = singular > 1e-10  # a cubic in calendar years is still independent
    return directions[kept].T / singular[kept] / lengths[:, None]
