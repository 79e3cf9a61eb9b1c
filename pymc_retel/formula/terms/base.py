"""What every kind of term must know about itself."""

import copy
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.stats import qmc

from ...data.groupings import FixedEffects
from ...data.inputs import spelling
from ...observed.response import Response, Scaled, scale
from ..draws import Draws
from ..frame import Frame, Rows
from ..matrices import Coding
from ..priors import Priors


@dataclass(frozen=True, eq=False)
class Predictor:
    """A response, and what the terms have added to its linear predictor so far."""

    response: Response
    absorbed: FixedEffects | None = None  # whose effects have been subtracted from everything
    effect_names: tuple[str, ...] = ()  # of the pooled effects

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


MEMBERS = 128  # groups that stand for the population of them, under a link
_MOST_EFFECTS = 200  # of one such member
_LEVEL_BITS = 24  # which single precision holds exactly
_POOL_BITS = 18  # the pool's own mean is then within 0.002 sds of zero


class Contribution(NamedTuple):
    """A term's share of the linear predictor for some rows: ``coefficients @ matrix.T``."""

    matrix: np.ndarray | sparse.csr_array  # (rows, m)
    coefficients: Callable[[slice], np.ndarray]  # (draws, m) for a run of draws, taken in order
    # (m, dropped): changes in the coefficients, which together with the other terms' fit as well
    aliases: np.ndarray | None = None


@dataclass
class Request:
    """What a term needs to predict, and where it reports the groups that it has not seen."""

    rows: Rows
    draws: Draws
    seed: np.random.Generator  # it is copied, so that every request draws alike
    groups: Rows | None  # the rows' labels, or None for a member of the population of groups
    member: int | None = None  # which of `MEMBERS`; by default the one whose effects are zero
    new_groups: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rng = copy.deepcopy(self.seed)
        self._number = int(copy.deepcopy(self.seed).integers(2**63))
        self._levels_taken = 0

    def afresh(self) -> "Request":
        """Return a copy whose stream starts again."""
        return replace(self, new_groups={})

    def level_for_next_effect(self) -> float:
        """Return the quantile level of the member's next effect, or NaN for the mean."""
        if self.member is None:
            return np.nan
        self._levels_taken += 1
        return _levels_of_members()[self.member, self._levels_taken - 1]

    def drawer_by_label(
        self, name: str, labels: Sequence[object], draw: Callable[..., np.ndarray]
    ) -> Callable[[slice], np.ndarray]:
        """Return a function that draws (run, labels) variates, each following from its label.

        A census may then be predicted in pieces. A generator for each label would be slow, so the
        label and the draw's number choose from one large pool.
        """
        numbers = np.arange(len(self.draws), dtype=np.uint64)
        if self.draws.format == 2 or not labels:  # that format's predictions stay as they were
            return lambda run: draw(self.rng, (len(numbers[run]), len(labels)))
        seed = self._number
        pool = draw(np.random.default_rng([seed, _digest(name)]), (2**_POOL_BITS,))
        keys = np.array([_digest(f"{seed} {name} {x}") for x in labels], np.uint64)
        return lambda run: pool[_scrambled(keys + numbers[run, None]) >> np.uint64(64 - _POOL_BITS)]

    def generator_for(self, *labels: object) -> np.random.Generator:
        """Return a stream that follows from the seed and some labels, whatever their types."""
        return np.random.default_rng([self._number, *(_digest(spelling(x)) for x in labels)])

    def levels_by_key(self, keys: np.ndarray) -> np.ndarray:
        """Return (draws, keys) uniform variates, each following from the seed and its key."""
        numbers = np.arange(len(self.draws), dtype=np.uint64)[:, None] + np.uint64(self._number)
        bits = _scrambled(keys + numbers) >> np.uint64(64 - _LEVEL_BITS)
        return bits.astype(np.float32) / 2**_LEVEL_BITS


class Term:
    """Base class. A term is made from text, learns its columns in `fit`, and then predicts."""

    stage: ClassVar[int]  # terms are fitted in this order, each on what the earlier ones left

    # The code of the expressions that it needs
    covariate_codes: Sequence[str] = ()  # whose values it multiplies
    group_codes: Sequence[str] = ()  # that label its groups
    instrument_codes: Sequence[str] = ()  # of endogenous terms and instruments, for the fit alone
    constant_codes: Sequence[str] = ()  # from the author's variables, and not from the rows
    time_code: str | None = None  # that puts its groups in order of time

    @classmethod
    def parse(cls, text: str, negated: bool) -> Sequence[Self]:
        """Return the terms that one piece of the sum stands for, or none if it is another kind."""
        return []

    @property
    def codes(self) -> list[str]:
        """The expressions that it needs from the rows that it predicts."""
        return [*self.covariate_codes, *self.group_codes]

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Learn its columns and priors from the fitted rows, and add them to the predictor."""
        raise NotImplementedError

    def part(self, request: Request) -> Contribution:
        """Return its share of a prediction."""
        raise NotImplementedError

    def describe(self) -> dict[str, str]:
        return {}

    def describe_priors(self) -> dict[str, str]:
        return {}

    def summarized(self) -> list[str]:
        """Name the scalar variables that it adds to the summary."""
        return []


@cache
def _levels_of_members() -> np.ndarray:
    """Spread the members evenly over the effects' quantiles, and evenly against each other."""
    return qmc.Sobol(_MOST_EFFECTS, scramble=False).random(MEMBERS) + 0.5 / MEMBERS


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())


def _scrambled(x: np.ndarray) -> np.ndarray:
    """Make neighbouring whole numbers look independent, by the mixing step of SplitMix64."""
    x = x * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    return (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
