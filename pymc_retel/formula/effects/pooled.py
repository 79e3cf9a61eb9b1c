"""``(1 + x | group)``: intercepts and slopes that vary between groups, and are partially pooled."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from ...data import checks
from ..frame import Frame
from ..groups import Groups, indicators
from ..mixed.varying import Varying
from ..predictor import Predictor
from ..priors import Priors
from ..reading.coding import Coding
from ..reading.terms import Terms, inside, pieces, quoted
from .base import Effect, Part, Request


class Pooled(Effect):
    """The effects of one grouping."""

    stage: ClassVar = 3

    def __init__(self, terms: str, factors: Sequence[str], correlated: bool) -> None:
        self._terms = Terms(f"1 + {terms}")
        self._correlated = correlated
        self._factors = [_code_of(x) for x in factors]
        self.name = ":".join(x.strip("`") for x in factors)

    @classmethod
    def parse(cls, text: str, negated: bool) -> Sequence[Self]:
        """Take lme4's spellings, in which ``a/b`` stands for the groupings ``a`` and ``a:b``."""
        sides = pieces(inside(text, "(") or "", "|")
        if len(sides) == 1:
            return []
        if negated or sides[1:-1] not in ([], [""]) or not (sides[0] and sides[-1]):
            raise ValueError(
                f"Cannot read '{text}'. Add pooled effects as in + (1 | group), + (x | group) or "
                "+ (x || group)."
            )
        if len(pieces(sides[-1], "+*")) > 1:
            raise ValueError(
                f"Cannot read the groups of '{text}'. Write (1 | a) + (1 | b) for two groupings, "
                "(1 | a/b) for nested ones, and (1 | a:b) for their combinations."
            )
        groupings = accumulate(pieces(level, ":") for level in pieces(sides[-1], "/"))
        return [cls(sides[0], factors, correlated=len(sides) == 2) for factors in groupings]

    @property
    def codes(self) -> list[str]:
        """The varying terms' factors, and the columns of labels."""
        return self._terms.codes + self._factors

    @property
    def group_codes(self) -> list[str]:
        """The columns of labels."""
        return self._factors

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Find the groups, and add one set of effects, or one for each term if uncorrelated."""
        self.groups = Groups.of(self.name, self._factors, frame.rows, predictor.sampling_weights)
        if len(self.groups) < 2:
            raise ValueError(f"Pooling needs at least two groups, but '{self.name}' has one.")
        self._coding = Coding(self._terms, frame.rows)
        values = self._coding.matrix(frame.rows)
        terms = ["1" if name == "Intercept" else name for name in self._coding.names]
        self._require_variation(terms, values)

        blocks = [list(range(len(terms)))] if self._correlated else [[j] for j in range(len(terms))]
        self._varying = [Varying(self.groups, [terms[j] for j in x], values[:, x]) for x in blocks]
        taken = {name for varying in predictor.varying for name in varying.names}
        for varying in self._varying:
            repeated = taken.intersection(varying.names)
            if repeated:
                raise ValueError(
                    f"The formula has the effect '{min(repeated)}' twice. A slope brings an "
                    f"intercept with it, unless you write (0 + x | {self.name})."
                )
            varying.choose_priors(priors, predictor.spread)
        return replace(predictor, varying=(*predictor.varying, *self._varying))

    def part(self, request: Request) -> Part:
        """Give each known group its own effects, and each new one a draw from the population."""
        codes, unseen = self.groups.locate(request.rows)
        request.new_groups[self.name] = len(unseen)
        self._warn_of_misspellings(unseen)
        count = len(self.groups) + len(unseen)
        values = self._coding.matrix(request.rows)
        matrix = sparse.hstack([indicators(codes, count, z) for z in values.T], format="csr")
        known = {name: self._draws_of(name, request) for x in self._varying for name in x.names}

        def effects(run: slice) -> np.ndarray:
            blocks = []
            for varying in self._varying:
                new = varying.new_effects(request.draws, run, len(unseen), request.rng)
                for k, name in enumerate(varying.names):
                    blocks += [known[name][run], new[..., k]]
            return np.hstack(blocks)

        return Part(matrix, effects)

    def describe(self) -> dict[str, str]:
        """Count the groups."""
        return {"Groups": f"{len(self.groups)} of {self.name}, pooled"}

    def describe_priors(self) -> dict[str, str]:
        """Write out the priors of the sds, the correlations and the tails."""
        return {k: text for x in self._varying for k, text in x.describe_priors().items()}

    def summarized(self) -> list[str]:
        """Name the sds and the correlations."""
        return [name for varying in self._varying for name in varying.summarized()]

    def _draws_of(self, name: str, request: Request) -> np.ndarray:
        draws = request.draws[name]
        if draws.shape[1] != len(self.groups):
            raise ValueError(
                f"`idata` has {draws.shape[1]} groups of '{self.name}', but this model has "
                f"{len(self.groups)}. Pass the result of its own `fit`."
            )
        return draws

    def _require_variation(self, terms: list[str], values: np.ndarray) -> None:
        if not terms:
            raise ValueError(f"Nothing varies by '{self.name}'. Write (1 | {self.name}).")
        sizes = np.linalg.norm(values, axis=0)
        if not sizes.all() or np.linalg.matrix_rank(values / sizes) < len(terms):
            raise ValueError(
                f"The terms that vary by '{self.name}' are collinear: {', '.join(terms)}. Drop one."
            )

    def _warn_of_misspellings(self, unseen: list[object]) -> None:
        """Warn of new labels that differ from known ones only in case or spaces."""
        known = {str(x).strip().casefold(): x for x in self.groups.labels}
        for new in unseen:
            similar = known.get(str(new).strip().casefold())
            if similar is not None:
                checks.warn(
                    f"{new!r} is taken as a new group of '{self.name}', but the fit has "
                    f"{similar!r}. Spell them alike if they are the same."
                )
                return


def _code_of(factor: str) -> str:
    """Take a grouping factor for a column's name, unless it is a call."""
    return factor if factor.endswith((")", "`")) else quoted(factor)
