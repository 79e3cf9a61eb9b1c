"""One regression on scaled matrices: its estimate, its likelihood and its node."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from ...calibration.absorption import NOTHING_ABSORBED, Absorption
from ...calibration.conditions import Conditions
from ...calibration.roots import Root
from ...calibration.saturation import Steepening
from ...data.sample import Sample
from ...estimation.criterion import Criterion, criterion_at
from ...likelihoods.record import Arguments
from ...ops.arrays import Array, namespace
from ..families import Family
from .method import Method

_CHUNK = 2**20  # floats of moments held at once


@dataclass(frozen=True, eq=False)
class MomentRegression:
    """The moments zᵢ · weightᵢ · residual(yᵢ, xᵢ'b + offsetᵢ)."""

    y: np.ndarray
    covariates: np.ndarray
    instruments: np.ndarray
    family: Family
    method: Method
    start: np.ndarray
    offset: np.ndarray | float = 0.0
    weights: np.ndarray | None = None  # precisions, such as trials; a design has its own
    frequencies: np.ndarray | None = None
    absorbed: Absorption = NOTHING_ABSORBED

    def predictor(self, b: Array) -> Array:
        """Return the (..., n) linear predictor for (..., k) coefficients."""
        predictor = b @ self.covariates.T if b.ndim > 1 else namespace(b).dot(self.covariates, b)
        return predictor + self.offset if np.ndim(self.offset) else predictor

    def residual(self, b: Array) -> Array:
        """Return the (..., n) weighted residuals."""
        residual = self.family.residual(self.y, self.predictor(b))
        return residual if self.weights is None else self.weights * residual

    @cached_property
    def conditions(self) -> Conditions:
        """The moment conditions. The instruments lend the moments their shape."""
        sample = Sample(self.instruments, self.frequencies, design=self.method.design)
        return Conditions(self.residual, sample, self.instruments)

    @property
    def search(self) -> Root:
        """Where the search for a solution ended, whether or not it found one."""
        return self._settled[0]

    @cached_property
    def root(self) -> Root:
        """The solution of the moment conditions."""
        return self.search.require()

    @cached_property
    def criterion(self) -> Criterion:
        """The log ratio as a function of the coefficients."""
        return criterion_at(self.conditions, self.root, self.method.likelihood, self._options)

    def log_likelihood(self, b: np.ndarray) -> np.ndarray:
        """Evaluate the node at (m, k) coefficients."""
        length = max(1, _CHUNK // self.instruments.size)
        values = np.empty(len(b))
        for first in range(0, len(b), length):
            run = slice(first, first + length)
            with np.errstate(all="ignore"):
                residuals = self.residual(b[run])
            values[run] = self.criterion.at_residuals(residuals, charged=True)[:, 0]
        return self._tails(values, b) if self._tails else values

    def add_node(self, name: str, b: TensorVariable) -> None:
        """Add the likelihood to the enclosing model."""
        moments = self.instruments * self.residual(b)[:, None]
        options = self.method.in_model(self._options) | ({"params": b} if self._tails else {})
        arguments = Arguments(moments, self.frequencies, None, self.method.design, options)
        self.method.likelihood._node(name, None, arguments)

    @cached_property
    def _settled(self) -> tuple[Root, dict[str, Any]]:
        return self.method.settle(self.conditions, self.start, self.absorbed)

    @property
    def _options(self) -> dict[str, Any]:
        return self._settled[1]

    @property
    def _tails(self) -> Steepening | None:
        return self.criterion.calibration.tails if self.criterion.calibration else None
