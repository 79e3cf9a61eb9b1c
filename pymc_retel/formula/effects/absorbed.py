"""``absorb="firm"``: a fixed effect for each group, which is subtracted and not estimated."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ..frame import Frame
from ..groups import Groups, indicators
from ..predictor import Predictor
from ..priors import Priors
from ..reading.terms import quoted
from .base import Effect, Part, Request
from .fixed import Fixed


class Absorbed(Effect):
    """The groups' intercepts. Given the slopes, each is its group's mean residual."""

    stage: ClassVar = 1

    def __init__(self, name: str, fixed: Fixed) -> None:
        self._name = name
        self._fixed = fixed

    @property
    def codes(self) -> list[str]:
        """The column of labels."""
        return [quoted(self._name)]

    group_codes = codes

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Subtract the groups' means from the response. The covariates follow when scaled."""
        self._rows = frame.rows
        self._groups = Groups.of(self._name, self.codes, frame.rows, predictor.sampling_weights)
        self._y = predictor.y - predictor.offset
        return replace(predictor, y=self._groups.demean(self._y), offset=0.0, absorbed=self._groups)

    def part(self, request: Request) -> Part:
        """Draw each intercept around its group's mean residual."""
        groups = self._groups
        codes, unseen = groups.locate(request.rows)
        if unseen:
            raise ValueError(
                f"The new data has a level of '{groups.name}' that the model has not seen: "
                f"{unseen[0]}. It has no fixed effect. Drop those rows, or pool with "
                f"(1 | {groups.name})."
            )
        covariates = self._fixed.covariates
        X = self._fixed.coding.matrix(self._rows)[:, covariates.positions]
        x_means = groups.means(X)
        y_means = np.where(groups.sizes > 0, groups.means(self._y), np.nan)
        errors = groups.demean(self._y - X @ request.draws.estimate())
        sds = np.sqrt(groups.variance(errors) / np.where(groups.sizes > 0, groups.sizes, np.nan))

        def intercepts(run: slice) -> np.ndarray:
            return request.rng.normal(y_means - request.draws.beta[run] @ x_means.T, sds)

        return Part(indicators(codes, len(groups)), intercepts)

    def describe(self) -> dict[str, str]:
        """Count the groups."""
        return {"Groups": f"{len(self._groups)} of {self._name}, absorbed"}
