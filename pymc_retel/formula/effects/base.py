"""What every kind of term must know about itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..draws import Draws
from ..frame import Frame, Rows
from ..predictor import Predictor
from ..priors import Priors


class Part(NamedTuple):
    """An effect's share of the linear predictor for some rows: ``coefficients @ matrix.T``."""

    matrix: np.ndarray | sparse.csr_array  # (rows, m)
    coefficients: Callable[[slice], np.ndarray]  # (draws, m) for a run of draws, taken in order


@dataclass
class Request:
    """What an effect needs to predict, and where it reports the groups that it has not seen."""

    rows: Rows
    draws: Draws
    rng: np.random.Generator
    new_groups: dict[str, int] = field(default_factory=dict)


class Effect:
    """Base class. An effect is made from text, learns its columns in `fit`, and then predicts."""

    stage: ClassVar[int]  # effects are fitted in this order, each on what the earlier ones left

    @classmethod
    def parse(cls, text: str, negated: bool) -> Sequence[Self]:
        """Return the effects that one term of the sum stands for, or none if it is another kind."""
        return []

    @property
    def codes(self) -> list[str]:
        """The expressions that it needs from the rows that it predicts."""
        raise NotImplementedError

    @property
    def fitting_codes(self) -> list[str]:
        """The expressions that it needs from the fitted rows."""
        return self.codes

    @property
    def group_codes(self) -> list[str]:
        """Those of its expressions that only label groups."""
        return []

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Learn its columns and priors from the fitted rows, and add them to the predictor."""
        raise NotImplementedError

    def part(self, request: Request) -> Part:
        """Return its share of a prediction."""
        raise NotImplementedError

    def describe(self) -> dict[str, str]:
        """Return its lines of the printed model, by heading."""
        return {}

    def describe_priors(self) -> dict[str, str]:
        """Write out its priors, in the data's units."""
        return {}

    def summarized(self) -> list[str]:
        """Name the scalar variables that it adds to the summary."""
        return []
