"""The arrays of a regression, to which each term adds its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable

from .families import Family
from .groups import Groups, Projection
from .reading.coding import Coding
from .reading.rows import Rows
from .scaling import Scaled, scale


class Column(NamedTuple):
    """One pooled effect's column in the linear predictor: a value for each row, in its group."""

    codes: np.ndarray
    n_groups: int
    values: np.ndarray


class Evidence(NamedTuple):
    """What the data say about one column's effects, with all the others at the pilot."""

    log_likelihood: Callable[[np.ndarray], np.ndarray]  # of each group, at (K, G) effects
    effects: np.ndarray  # (G,): the pilot's
    information: np.ndarray  # (G,)
    sd: float


# From the effects of a term's earlier columns to each group's rough score at zero on the next one.
ScoreAndInformation: TypeAlias = Callable[[list[TensorVariable]], tuple[TensorVariable, np.ndarray]]


class PooledTerm(Protocol):
    """What a likelihood needs of a term whose effects have a prior in common."""

    groups: Groups
    names: list[str]  # of each column's effects
    is_exchangeable: bool  # whether the groups are all alike before the data are seen

    @property
    def columns(self) -> list[Column]:
        """The columns whose effects are sampled."""

    @property
    def to_original(self) -> np.ndarray:
        """The matrix that turns their effects into those that are reported."""

    @property
    def is_an_intercept(self) -> bool:
        """Whether it only moves each group's level."""

    def learn_prior(self, evidence: Sequence[Evidence]) -> None:
        """Estimate whatever its prior holds fixed."""

    def add_variables(self, given: ScoreAndInformation) -> list[TensorVariable]:
        """Add its variables to the enclosing model, and return each column's effects."""

    def initial_values(self, sds: np.ndarray) -> dict[str, np.ndarray]:
        """Start its variables at a pilot in which the columns' effects have these sds."""


def finest_groups(terms: Sequence[PooledTerm]) -> Groups:
    """Return the grouping that has the most groups, which are taken for the areas."""
    return max((term.groups for term in terms), key=len)


@dataclass(frozen=True, eq=False)
class Predictor:
    """A response, and the parts of its linear predictor η = offset + Xb + Σ Zu."""

    y: np.ndarray  # a proportion, if there are trials
    family: Family
    sampling_weights: np.ndarray
    trials: np.ndarray | None = None
    standard_errors: np.ndarray | None = None  # of y, if they are known
    standard_errors_df: np.ndarray | None = None  # if they are estimates
    offset: np.ndarray | float = 0.0
    absorbed: Projection | None = None  # whose effects have been subtracted from everything
    covariates: Scaled | None = None
    instruments: Scaled | None = None
    pooled: tuple[PooledTerm, ...] = ()

    @property
    def X(self) -> np.ndarray:
        """The scaled covariates."""
        assert self.covariates is not None
        return self.covariates.values

    @property
    def columns(self) -> list[Column]:
        """The columns of all the pooled terms."""
        return [column for term in self.pooled for column in term.columns]

    @property
    def Z(self) -> np.ndarray:
        """Their values, side by side."""
        return np.column_stack([column.values for column in self.columns])

    @property
    def row_trials(self) -> np.ndarray:
        """The trials, which are 1 if none were given."""
        return np.ones(len(self.y)) if self.trials is None else self.trials

    @property
    def is_binary(self) -> bool:
        """Whether the response is one trial's 0 or 1."""
        zero_or_one = np.isin(self.y, [0, 1]).all() and (self.row_trials == 1).all()
        return bool(self.family.name == "binomial" and zero_or_one and self.standard_errors is None)

    @property
    def population_weights(self) -> np.ndarray:
        """How many of the population each row stands for, up to a factor."""
        return self.sampling_weights * self.row_trials

    @property
    def counted(self) -> np.ndarray:
        """Flag the rows that have any weight."""
        return self.sampling_weights > 0

    @cached_property
    def level(self) -> float:
        """The typical value of η less the offset."""
        y = self.y[self.counted]
        offset = np.broadcast_to(self.offset, self.y.shape)[self.counted]
        if self.family.link.name == "identity":
            return float(np.mean(y - offset))
        if self.family.link.name == "log":
            return float(np.log(y.sum()) - np.logaddexp.reduce(offset))
        mean = np.average(y, weights=None if self.trials is None else self.trials[self.counted])
        return float(self.family.link.forward(mean) - np.mean(offset))

    @cached_property
    def spread(self) -> float:
        """The typical spread of η, which is taken as 1 under a link."""
        if self.family.link.name != "identity":
            return 1.0
        variance = np.var((self.y - self.offset)[self.counted])
        if self.standard_errors is not None:  # a few estimates can agree by chance
            variance = max(variance, np.mean(self.standard_errors**2))
        return float(np.sqrt(variance))

    def scaled(self, coding: Coding, rows: Rows, noun: str) -> Scaled:
        """Make and scale a model matrix, after subtracting any absorbed effects."""
        absorbed = len(self.absorbed) if self.absorbed else 0
        k = len(coding.names) - ("Intercept" in coding.names and bool(absorbed))
        if k + absorbed >= len(rows) and self.trials is None:
            also = " and the absorbed effects" if absorbed else ""
            raise ValueError(
                f"There are too many {noun}s: {k}{also} for {len(rows)} complete rows. There must "
                "be more rows than terms."
            )
        demean = self.absorbed.demean if self.absorbed else None
        return scale(coding.matrix(rows), coding.names, demean, self.counted)
