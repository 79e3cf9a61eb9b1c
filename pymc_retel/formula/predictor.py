"""The arrays of a regression, to which each term adds its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable

from ..data.groupings import FixedEffects, Groups
from ..observed.pooled import Evidence
from ..observed.response import EffectColumn, Response
from ..observed.scaling import Scaled, scale
from .reading.coding import Coding
from .reading.rows import Rows

# From the effects of a term's earlier columns to each group's rough score at zero on the next one.
ScoreAndInformation: TypeAlias = Callable[[list[TensorVariable]], tuple[TensorVariable, np.ndarray]]


class PooledTerm(Protocol):
    """What a likelihood needs of a term whose effects have a prior in common."""

    groups: Groups
    names: list[str]  # of each column's effects

    @property
    def columns(self) -> list[EffectColumn]:
        """The columns whose effects are sampled."""

    @property
    def to_original(self) -> np.ndarray:
        """The matrix that turns their effects into those that are reported."""

    def learn_prior(self, evidence: Sequence[Evidence]) -> None:
        """Estimate whatever its prior holds fixed."""

    def add_variables(self, given: ScoreAndInformation) -> list[TensorVariable]:
        """Add its variables to the enclosing model, and return each column's effects."""

    def initial_values(self, sds: np.ndarray) -> dict[str, np.ndarray]:
        """Start its variables at a pilot in which the columns' effects have these sds."""


@dataclass(frozen=True, eq=False)
class Predictor:
    """A response, and what the terms have added to its linear predictor so far."""

    response: Response
    absorbed: FixedEffects | None = None  # whose effects have been subtracted from everything
    covariates: Scaled | None = None
    instruments: Scaled | None = None
    pooled: tuple[PooledTerm, ...] = ()

    def scaled(self, coding: Coding, rows: Rows, noun: str) -> Scaled:
        """Make and scale a model matrix, after subtracting any absorbed effects."""
        absorbed = len(self.absorbed) if self.absorbed else 0
        k = len(coding.names) - ("Intercept" in coding.names and bool(absorbed))
        if k + absorbed >= len(rows) and self.response.trials is None:
            also = " and the absorbed effects" if absorbed else ""
            raise ValueError(
                f"There are too many {noun}s: {k}{also} for {len(rows)} complete rows. There must "
                "be more rows than terms."
            )
        demean = self.absorbed.demean if self.absorbed else None
        return scale(coding.matrix(rows), coding.names, demean, self.response.counted)
