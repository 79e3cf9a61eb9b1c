"""The arrays of a regression, to which each effect adds its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .families import Family
from .frame import Rows
from .mixed.varying import Varying
from .projection import Projection
from .reading.coding import Coding
from .scaling import Scaled, scale


@dataclass(frozen=True, eq=False)
class Predictor:
    """A response, and the parts of its linear predictor η = offset + Xb + Σ Zu."""

    y: np.ndarray  # a proportion, if there are trials
    family: Family
    sampling_weights: np.ndarray
    trials: np.ndarray | None = None
    standard_errors: np.ndarray | None = None  # of y, if they are known
    offset: np.ndarray | float = 0.0
    absorbed: Projection | None = None  # whose effects have been subtracted from everything
    covariates: Scaled | None = None
    instruments: Scaled | None = None
    varying: tuple[Varying, ...] = ()

    @property
    def X(self) -> np.ndarray:
        """The scaled covariates."""
        assert self.covariates is not None
        return self.covariates.values

    @property
    def population_weights(self) -> np.ndarray:
        """How many of the population each row stands for, up to a factor."""
        return self.sampling_weights * (1.0 if self.trials is None else self.trials)

    @cached_property
    def level(self) -> float:
        """The typical value of η less the offset."""
        if self.family.link.name == "identity":
            return float(np.mean(self.y - self.offset))
        if self.family.link.name == "log":
            return float(np.log(self.y.sum()) - np.logaddexp.reduce(self.offset + 0 * self.y))
        mean = np.average(self.y, weights=self.trials)
        return float(self.family.link.forward(mean) - np.mean(self.offset))

    @cached_property
    def spread(self) -> float:
        """The typical spread of η, which is taken as 1 under a link."""
        return float(np.std(self.y - self.offset)) if self.family.link.name == "identity" else 1.0

    def scaled(self, coding: Coding, rows: Rows, noun: str) -> Scaled:
        """Make and scale a model matrix, after subtracting any absorbed effects."""
        absorbed = len(self.absorbed) if self.absorbed else 0
        k = len(coding.names) - ("Intercept" in coding.names and bool(absorbed))
        if k + absorbed >= len(rows):
            also = " and the absorbed effects" if absorbed else ""
            raise ValueError(
                f"There are too many {noun}s: {k}{also} for {len(rows)} complete rows. There must "
                "be more rows than terms."
            )
        demean = self.absorbed.demean if self.absorbed else None
        result = scale(coding.matrix(rows), coding.names, demean, self.sampling_weights > 0)
        if not result.names:
            raise ValueError(f"The formula leaves no {noun} to estimate. Add one that varies.")
        return result
