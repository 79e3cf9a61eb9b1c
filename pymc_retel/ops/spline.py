"""A cubic spline for each group, on NumPy arrays or PyTensor variables."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, namespace


@dataclass(frozen=True, eq=False)
class Splines:
    """G functions of one variable, each with its own knots, and straight beyond them."""

    knots: np.ndarray  # (G, K), increasing
    pieces: np.ndarray  # (5, G × (K + 1)): where each piece starts, and its four coefficients

    @classmethod
    def through(cls, knots: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> "Splines":
        """Return Hermite's splines, which have these values and slopes at the knots."""
        width = np.diff(knots)
        secant = np.diff(values) / width
        left = slopes[:, :-1]
        right = slopes[:, 1:]
        quadratic = (3 * secant - 2 * left - right) / width
        cubic = (left + right - 2 * secant) / width**2
        # The straight piece below the first knot starts there too, and runs backward.
        straight = [np.hstack([x[:, :1], x]) for x in (knots, values, slopes)]
        curved = [np.pad(x, ((0, 0), (1, 1))) for x in (quadratic, cubic)]
        return cls(knots, np.stack([*straight, *curved]).reshape(5, -1))

    def __call__(self, x: Array) -> Array:
        """Evaluate each group's function at its entry of x, which has shape (..., G)."""
        xp = namespace(x)
        groups, count = self.knots.shape
        below = (x[..., None, :] > self.knots.T.copy()).sum(axis=-2, dtype="int16")
        piece = below + (count + 1) * np.arange(groups)
        start, constant, linear, quadratic, cubic = (xp.take(row, piece) for row in self.pieces)
        step = x - start
        return constant + step * (linear + step * (quadratic + step * cubic))
