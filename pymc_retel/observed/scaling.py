"""Centre and scale a model matrix, and drop its collinear columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..calibration.matrices import square_root

_COLLINEAR = 1e-9  # of a column's spread; a cubic in calendar years keeps more
_CONSTANT = 1e-13  # a spread this small beside the column's size is rounding error
_ROUNDING = 1e-14  # of the column's size: what centring leaves of an exact collinearity
_NO_PART = 1e-7  # a scaled coefficient in such a collinearity that is only rounding error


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
    aliases: np.ndarray  # (all columns, dropped): combinations of the original ones that are zero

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


def scale(
    matrix: np.ndarray,
    names: Sequence[str],
    demean: Callable[[np.ndarray], np.ndarray] | None = None,
    counted: np.ndarray | None = None,
) -> Scaled:
    """Scale `matrix`, in place if possible. Of columns that are collinear, the later ones go.

    `counted` flags the rows that have any weight. The others decide nothing, and become zeros.
    """
    matrix = np.require(matrix, float, "W")
    rows: np.ndarray | slice = slice(None)
    if counted is not None and not counted.all():
        rows = counted
    n = len(matrix[rows])
    is_intercept = np.array([name == "Intercept" for name in names], bool)
    size = np.maximum(matrix[rows].max(axis=0, initial=0), -matrix[rows].min(axis=0, initial=0))
    center = np.zeros(len(names))
    if demean:
        matrix = demean(matrix)
    elif is_intercept.any():
        center = np.where(is_intercept, 0.0, matrix[rows].mean(axis=0))
        matrix -= center
    if isinstance(rows, np.ndarray):
        matrix[~rows] = 0.0
    spread = np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / n)
    spread[spread <= _CONSTANT * size] = np.inf
    matrix /= spread

    root = square_root(matrix) / np.sqrt(n)
    kept = _independent_columns(root, np.maximum(_COLLINEAR, _ROUNDING * size / spread))
    triangle = np.linalg.qr(root[:, kept], mode="r")
    dropped = ~kept & ~(is_intercept & (demean is not None))

    aliases = np.eye(len(names))[:, dropped]
    scaled = np.linalg.lstsq(root[:, kept], root[:, dropped])[0]
    scaled[abs(scaled) < _NO_PART] = 0.0
    aliases[kept] = -scaled * np.nan_to_num(spread[dropped], posinf=0.0) / spread[kept, None]
    spreads = np.where(spread < np.inf, spread, np.where(size > 0, size, 1.0))
    aliases /= spreads @ abs(aliases)  # each is then about 1 in a row that plainly breaks it
    aliases[is_intercept] -= center @ aliases
    return Scaled(
        values=matrix if kept.all() else matrix[:, kept],
        names=[name for name, keep in zip(names, kept, strict=True) if keep],
        dropped=[name for name, gone in zip(names, dropped, strict=True) if gone],
        positions=np.flatnonzero(kept),
        center=center[kept],
        spread=spread[kept],
        unexplained=1 / np.linalg.norm(np.linalg.inv(triangle), axis=1),
        aliases=aliases,
    )


def _independent_columns(root: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """Flag the columns that the earlier ones do not determine. A pivoted QR would reorder them."""
    kept = np.zeros(root.shape[1], bool)
    basis = np.empty((len(root), 0))
    for j, rest in enumerate(root.T):
        for _ in range(2):  # a second pass restores what rounding lost
            rest = rest - basis @ (rest @ basis)
        length = np.linalg.norm(rest)
        if length > tolerances[j]:
            basis = np.column_stack([basis, rest / length])
            kept[j] = True
    return kept
