"""``offset(log(exposure))``: a term whose coefficient is 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ..frame import Frame
from ..predictor import Predictor
from ..priors import Priors
from ..reading.sums import inside
from .base import Contribution, Request, Term


@dataclass
class OffsetTerm(Term):
    """A known part of the linear predictor."""

    stage: ClassVar = 0

    code: str
    sign: float

    @classmethod
    def parse(cls, text: str, negated: bool) -> Sequence[Self]:
        """Take ``offset(...)``."""
        code = inside(text, "offset(")
        return [] if code is None else [cls(code, -1.0 if negated else 1.0)]

    @property
    def covariate_codes(self) -> list[str]:
        """The offset itself."""
        return [self.code]

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Add to any earlier offsets."""
        values = self.sign * frame.rows.numbers(self.code, "offset")
        response = replace(predictor.response, offset=predictor.response.offset + values)
        return replace(predictor, response=response)

    def part(self, request: Request) -> Contribution:
        """Give every draw the same values."""
        signs = np.full((len(request.draws), 1), self.sign)
        return Contribution(request.rows.numbers(self.code, "offset")[:, None], signs.__getitem__)
