"""Cells, which are the rows that share all their groups, and what varies within them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pytensor.tensor import TensorVariable

from ...calibration.absorption import Absorption, Means
from ..families import find_family
from ..groups import combined, indicators
from ..predictor import Predictor
from ..scaling import scale
from .method import Method
from .regression import MomentRegression

_DETERMINED = 1e-7  # the share of a column's size that rounding leaves after a projection
_SINGULAR = 1e-10  # an eigenvalue of a cell's cross products, relative to its largest


class Cells:
    """The weighted least-squares fit, in each cell, of the columns whose effects vary."""

    def __init__(self, predictor: Predictor, weights: np.ndarray) -> None:
        self.codes = combined([term.groups.codes for term in predictor.pooled])
        self.counted = weights > 0
        self._weights = weights
        self._summer = indicators(self.codes, self.codes.max() + 1).T.tocsr()
        values = predictor.Z
        # An orthonormal basis drops repeated intercepts.
        basis, lengths, _ = np.linalg.svd(
            values / np.linalg.norm(values, axis=0), full_matrices=False
        )
        self._Z = basis[:, lengths > _DETERMINED]
        gram = np.stack([self._totals(z) for z in self._Z.T], axis=-1)
        self._inverse_gram = np.linalg.pinv(gram, rcond=_SINGULAR, hermitian=True)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Subtract each cell's fit from a vector, or from each column of a matrix."""
        if values.ndim == 2:
            return np.column_stack([self.residuals(column) for column in values.T])
        slopes = np.einsum("cij,cj->ci", self._inverse_gram, self._totals(values))
        return values - np.sum(self._Z * slopes[self.codes], axis=1)

    @cached_property
    def leverage(self) -> np.ndarray:
        """Each row's leverage on its cell's fit."""
        inverse = self._inverse_gram[self.codes]
        return self._weights * np.einsum("ni,nij,nj->n", self._Z, inverse, self._Z)

    @property
    def freedom(self) -> float:
        """The degrees of freedom that are left within cells."""
        return np.count_nonzero(self._weights) - float(self.leverage.sum().round())

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return self._summer @ (self._Z * (self._weights * values)[:, None])


@dataclass(frozen=True, eq=False)
class Within:
    """The regression of deviations from the cells' fits, which no pooled effect can change."""

    regression: MomentRegression
    combinations: np.ndarray  # (j, k): its coefficients, as combinations of the model's

    @classmethod
    def of(
        cls,
        cells: Cells,
        X: np.ndarray,
        response: np.ndarray,
        method: Method,
        weights: np.ndarray | None = None,
    ) -> "Within | None":
        """Regress within cells, unless no covariate varies there."""
        if not X.shape[1]:
            return None
        deviations = cells.residuals(X) * cells.counted[:, None]
        deviations[:, deviations.std(axis=0) < _DETERMINED] = 0.0  # the covariates have unit size
        varying = scale(deviations.copy(), list(map(str, range(X.shape[1]))))
        if not varying.names:
            return None
        # Terms that differ only by a constant in each cell, as age and year do, merge here.
        combinations = np.linalg.lstsq(varying.values, deviations)[0]
        regression = MomentRegression(
            y=cells.residuals(response),
            covariates=varying.values,
            instruments=varying.values,
            family=find_family("gaussian"),
            method=method,
            start=np.zeros(len(varying.names)),
            weights=weights,
            absorbed=Absorption(cells.leverage, [Means(cells.codes, cells.leverage)]),
        )
        return cls(regression, combinations)

    @property
    def fitted(self) -> np.ndarray:
        """What the deviations explain, at their own estimate."""
        return self.regression.predictor(self.regression.root.params)

    @property
    def deviations(self) -> np.ndarray:
        """The (n, k) part of the model's covariates that this regression accounts for."""
        return self.regression.covariates @ self.combinations

    def add_node(self, b: TensorVariable) -> None:
        """Add the likelihood to the enclosing model."""
        self.regression.add_node("within", self.combinations @ b)

    def log_likelihood(self, b: np.ndarray) -> np.ndarray:
        """Evaluate it at the model's (m, k) coefficients."""
        return self.regression.log_likelihood(b @ self.combinations.T)


def too_few_rows(name: str, effects: int, rows: int) -> ValueError:
    """Make the error for groups whose effects would fit every row."""
    return ValueError(
        f"'{name}' has {effects} effects for {rows} rows that count, so they cannot be told from "
        "the errors. Some groups need more rows. If each row is a direct estimate, give its "
        "standard error as `se=`, or its count's `trials=`."
    )
