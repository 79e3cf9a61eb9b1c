"""Centre and scale a model matrix, and drop its collinear columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..calibration.matrices import square_root

_COLLINEAR = 1e-9  # of a column's spread; a cubic in calendar years keeps more


@dataclass(frozen=True)
class Scaled:
    """A matrix whose columns have unit spread, and mean zero if there is an intercept."""

    values: np.ndarray
    names: list[str]
    dropped: list[str]
    positions: np.ndarray  # of the kept columns in the original
    center: np.ndarray
    spread: np.ndarray
    unexplained: np.ndarray  # the share of each column's spread that the others leave

    @property
    def intercept(self) -> int | None:
        """The intercept's position."""
        return self.names.index("Intercept") if "Intercept" in self.names else None

    @property
    def to_original(self) -> np.ndarray:
        """The matrix that turns coefficients of these columns into the original columns'."""
        matrix = np.diag(1 / self.spread)
        if self.intercept is not None:
            matrix[self.intercept] -= self.center / self.spread
        return matrix

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        """Undo `to_original`, for (..., k) coefficients."""
        scaled = beta * self.spread
        if self.intercept is not None:
            scaled[..., self.intercept] += beta @ self.center
        return scaled

    def apply(self, original: np.ndarray) -> np.ndarray:
        """Treat other rows in the same way."""
        return (original[:, self.positions] - self.center) / self.spread


def scale(
    matrix: np.ndarray,
    names: Sequence[str],
    demean: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Scaled:
    """Scale `matrix`, in place if possible. Of collinear columns, the later ones go."""
    matrix = np.require(matrix, float, "W")
    size = np.maximum(matrix.max(axis=0, initial=0), -matrix.min(axis=0, initial=0))
    center = np.zeros(len(names))
    if demean:
        matrix = demean(matrix)
    elif "Intercept" in names:
        center = matrix.mean(axis=0) * (np.array(names) != "Intercept")
        matrix -= center
    spread = np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / len(matrix))
    varies = spread > 1e-13 * size
    matrix /= np.where(varies, spread, np.inf)

    root, kept = square_root(matrix) / np.sqrt(len(matrix)), []
    basis = np.empty((len(root), 0))
    for j in np.flatnonzero(varies):
        rest = root[:, j]
        for _ in range(2):  # a second pass restores what rounding lost
            rest = rest - basis @ (rest @ basis)
        if (length := np.linalg.norm(rest)) > max(_COLLINEAR, 1e-14 * size[j] / spread[j]):
            basis = np.column_stack([basis, rest / length])
            kept.append(j)
    return Scaled(
        values=matrix if len(kept) == len(names) else matrix[:, kept],
        names=[names[int(j)] for j in kept],
        dropped=[name for j, name in enumerate(names) if j not in kept],
        positions=np.array(kept, int),
        center=center[kept],
        spread=spread[kept],
        unexplained=1 / np.linalg.norm(np.linalg.inv(basis.T @ root[:, kept]), axis=1),
    )
