"""Cells, which are the rows that share all their groups, and what varies within them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.designs.absorbed import Absorption, Means
from ..data.groupings import combined
from ..likelihoods.components import Method
from ..ops.arrays import indicator_matrix
from .families import find_family
from .regression import Regression
from .response import Mean
from .scaling import scale

_DETERMINED = 1e-7  # the share of a column's size that rounding leaves after a projection
_SINGULAR = 1e-10  # an eigenvalue of a cell's cross products, relative to its largest


class Cells:
    """The weighted least-squares fit, in each cell, of the columns whose effects vary."""

    def __init__(self, mean: Mean, weights: np.ndarray) -> None:
        self.codes = combined([column.codes for column in mean.effects])
        self.counted = weights > 0
        self._weights = weights
        self._summer = indicator_matrix(self.codes, self.codes.max() + 1).T.tocsr()
        values = mean.effect_values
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
    def df(self) -> float:
        """The degrees of freedom that are left within cells."""
        return np.count_nonzero(self._weights) - float(self.leverage.sum().round())

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return self._summer @ (self._Z * (self._weights * values)[:, None])


@dataclass(frozen=True, eq=False)
class Within:
    """The regression of deviations from the cells' fits, which no pooled effect can change."""

    regression: Regression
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
        absorption = Absorption(cells.leverage, [Means(cells.codes, cells.leverage)])
        regression = Regression(
            y=cells.residuals(response),
            covariates=varying.values,
            instruments=varying.values,
            family=find_family("gaussian"),
            method=method.with_absorbed(absorption),
            start=np.zeros(len(varying.names)),
            weights=weights,
        )
        return cls(regression, combinations)

    @property
    def fitted(self) -> np.ndarray:
        """What the deviations explain, at their own estimate."""
        return self.regression.predictor(self.regression.search.require().params)

    @property
    def deviations(self) -> np.ndarray:
        """The (n, k) part of the model's covariates that this regression accounts for."""
        return self.regression.covariates @ self.combinations

    def log_likelihood(self, b: np.ndarray) -> np.ndarray:
        """Evaluate it at the model's (m, k) coefficients."""
        return self.regression.component.log_likelihood(b @ self.combinations.T)[:, 0]


def too_few_rows(name: str, effects: int, rows: int) -> ValueError:
    """Make the error for groups whose effects would fit every row."""
    return ValueError(
        f"'{name}' has {effects} effects for {rows} rows that count, so they cannot be told from "
        "the errors. Some groups need more rows. If each row is a direct estimate, give its "
        "standard error as `se=`, or its count's `trials=`."
    )
