"""What `observed/` takes: a response, and the columns of its mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..data.designs.absorbed import NOTHING_ABSORBED, Absorption
from ..data.groupings import Groups
from ..ops.arrays import indicator_matrix
from .families import Family
from .scaling import Scaled


@dataclass(frozen=True, eq=False)
class Response:
    """The observations, and what is known of their variances."""

    name: str
    y: np.ndarray  # a proportion, if there are trials
    family: Family
    sampling_weights: np.ndarray
    trials: np.ndarray | None = None
    standard_errors: np.ndarray | None = None  # of y, if they are known
    standard_errors_df: np.ndarray | None = None  # if they are estimates
    offset: np.ndarray | float = 0.0  # the known part of the linear predictor η
    quantile: float | None = None  # its level, if that is modelled in place of the mean
    bandwidth: float | None = None  # with which the quantile is smoothed, if it is given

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
    def are_counts(self) -> bool:
        """Whether it is whole numbers in the Poisson family."""
        return self.family.name == "poisson" and not (self.y % 1).any()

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


class EffectColumn(NamedTuple):
    """One pooled effect's column in the linear predictor: a value for each row, in its group."""

    groups: Groups
    values: np.ndarray

    @property
    def codes(self) -> np.ndarray:
        """Each row's group."""
        return self.groups.codes

    @property
    def matrix(self) -> sparse.csr_array:
        """The (rows, groups) matrix Z."""
        return indicator_matrix(self.codes, len(self.groups), self.values)


@dataclass(frozen=True, eq=False)
class Mean:
    """The columns of the linear predictor η = offset + Xb + Σ Zu."""

    covariates: Scaled
    instruments: Scaled  # the covariates again, unless some of those are endogenous
    prior_means: np.ndarray  # of b; they serve only a rough first fit
    prior_sds: np.ndarray
    effects: Sequence[EffectColumn] = ()  # from the coarsest grouping to the finest
    absorption: Absorption = NOTHING_ABSORBED  # of fixed effects, subtracted from everything

    @property
    def X(self) -> np.ndarray:
        """The scaled covariates."""
        return self.covariates.values

    @property
    def effect_values(self) -> np.ndarray:
        """The values of the effects' columns, side by side."""
        return np.column_stack([column.values for column in self.effects])

    @property
    def areas(self) -> Groups:
        """The grouping that has the most groups."""
        return max((column.groups for column in self.effects), key=len)
