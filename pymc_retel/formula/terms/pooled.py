"""What the terms with pooled effects have in common."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from ...data.groupings import Groups
from ...data.labels import storable
from ...observed.pooled import Evidence
from ...observed.response import EffectColumn
from ...observed.skew_t import NORMAL
from ..draws import Draws
from ..predictor import Predictor, ScoreAndInformation
from ..priors import WIDTH, Priors, describe_prior, draws_from, register
from ..reading.sums import quoted
from .base import Contribution, Request, Term

_START_OF_SHARE = 0.5


class StructuredTerm(Term):
    """Base class of an intercept for each group, in which some groups are nearer than others.

    Its hyperparameters are an sd, and a share between 0 and 1 that says how alike near groups are.
    """

    stage: ClassVar = 3
    share: ClassVar[str]  # the end of that share's name
    to_original = np.eye(1)

    groups: Groups
    name: str  # of the grouping
    names: list[str]  # of the effects

    def fit_groups(self, predictor: Predictor, groups: Groups, priors: Priors) -> Predictor:
        """Take the groups and the priors, and join the predictor."""
        self.groups = groups
        if len(groups) < 2:
            raise ValueError(f"Pooling needs at least two groups, but '{self.name}' has one.")
        if any(self.names == term.names for term in predictor.pooled):
            raise ValueError(f"The formula has '{self.names[0]}' twice. Leave one out.")
        self._default_sd = WIDTH * predictor.response.spread
        self._sd_prior, self._share_prior = map(priors.find, self.summarized())
        if self._share_prior is not None and (abs(draws_from(self._share_prior) - 0.5) > 0.5).any():
            raise ValueError(
                f"The prior for '{self.summarized()[1]}' must lie between 0 and 1, as a Beta does."
            )
        return replace(predictor, pooled=(*predictor.pooled, self))

    @property
    def columns(self) -> list[EffectColumn]:
        """The column of ones."""
        return [EffectColumn(self.groups, np.ones(len(self.groups.codes)))]

    def learn_prior(self, evidence: Sequence[Evidence]) -> None:
        """Do nothing, since the effects are normal."""

    def add_variables(self, given: ScoreAndInformation) -> list[TensorVariable]:
        """Add its variables to the enclosing model, and return the sampled groups' effects."""
        raise NotImplementedError

    def add_hyperparameters(self) -> tuple[TensorVariable, TensorVariable]:
        """Add the sd and the share to the enclosing model."""
        defaults = pm.HalfNormal.dist(self._default_sd), pm.Beta.dist(1.0, 1.0)
        given = self._sd_prior, self._share_prior
        sd, share = (
            register(name, default if prior is None else prior)
            for name, default, prior in zip(self.summarized(), defaults, given, strict=True)
        )
        return sd, share

    def initial_values(self, sds: np.ndarray) -> dict[str, np.ndarray]:
        """Start the offsets at zero, and the hyperparameters that have default priors."""
        values = {name: np.zeros(size) for name, size in self._offset_sizes().items()}
        starts = sds[0], _START_OF_SHARE
        given = self._sd_prior, self._share_prior
        for name, start, prior in zip(self.summarized(), starts, given, strict=True):
            if prior is None:
                values[name] = np.array(start)
        return values

    def part_of_population(self, request: Request) -> Contribution:
        """Give every row the effect of one member of the population of groups."""
        sds = request.draws[self.summarized()[0]]
        effects = sds[:, None] * NORMAL.at_level(request.level_for_next_effect())
        return Contribution(np.ones((len(request.rows), 1)), effects.__getitem__)

    def describe_priors(self) -> dict[str, str]:
        """Write out the priors of the sd and the share."""
        sd, share = self.summarized()
        return {
            sd: described(self._sd_prior, f"HalfNormal({self._default_sd:.4g})"),
            share: described(self._share_prior, "Uniform(0, 1)"),
        }

    def summarized(self) -> list[str]:
        """Name the sd and the share."""
        return [f"{self.names[0]}_sigma", f"{self.names[0]}_{self.share}"]

    def _offset_sizes(self) -> dict[str, int]:
        raise NotImplementedError


def effects_in(draws: Draws, name: str, dimension: str, labels: pd.Index) -> np.ndarray:
    """Return the draws of a term's effects, if they are for these groups."""
    values = draws[name]
    stored = draws.labelled(name).coords.get(dimension)
    own = storable(labels).astype(str)
    differ = stored is not None and not np.array_equal(stored.values.astype(str), own)
    if differ or values.shape[1] != len(labels):
        raise ValueError(
            f"`idata` has {values.shape[1]} groups of '{dimension}', which are not this "
            f"model's {len(labels)}. Pass the result of its own `fit`."
        )
    return values


def code_of_labels(factor: str) -> str:
    """Take a grouping factor for a column's name, unless it is a call."""
    return factor if factor.endswith((")", "`")) else quoted(factor)


def described(given: TensorVariable | None, default: str) -> str:
    """Write out a given prior, or else the default."""
    return default if given is None else describe_prior(given)
