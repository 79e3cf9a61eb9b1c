"""``absorb="firm"``: a fixed effect for each group, which is subtracted and not estimated."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...data.groupings import FixedEffects, Groups
from ...ops.arrays import indicator_matrix
from ..frame import Frame
from ..predictor import Predictor
from ..priors import Priors
from ..reading.rows import Rows
from ..reading.sums import quoted
from .base import Contribution, Request, Term
from .fixed import FixedTerms


class AbsorbedTerm(Term):
    """The groups' intercepts. Given the slopes, they are those that fit the residuals."""

    stage: ClassVar = 1

    def __init__(self, names: list[str], fixed: FixedTerms) -> None:
        self._names = names
        self._fixed = fixed

    @property
    def group_codes(self) -> list[str]:
        """The columns of labels."""
        return list(map(quoted, self._names))

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Subtract the effects from the response. The covariates follow when they are scaled."""
        self._rows = frame.rows
        weights = predictor.response.sampling_weights
        groupings = [frame.rows.groups(x, [quoted(x)], weights) for x in self._names]
        self._projection = FixedEffects(groupings)
        self._y = predictor.response.y - predictor.response.offset
        response = replace(predictor.response, y=self._projection.demean(self._y), offset=0.0)
        return replace(predictor, response=response, absorbed=self._projection)

    def part(self, request: Request) -> Contribution:
        """Draw each intercept around its fit, with the error of a mean of its group's rows."""
        projection = self._projection
        if request.groups is None:
            raise ValueError(
                "Absorbed effects come from no population of groups. Name the groups, or pool them "
                "with (1 | group)."
            )
        blocks = [indicator_matrix(_known(x, request.groups), len(x)) for x in projection.groupings]
        dummies = sparse.hstack(blocks, format="csr")
        self._require_connected(dummies)

        all_columns = self._fixed.coding.matrix(self._rows)
        X = all_columns[:, self._fixed.covariates.positions]
        of_y = projection.effects(self._y)
        of_x = projection.effects(X)
        errors = projection.demean(self._y - X @ request.draws.estimate())
        sizes = np.concatenate([groups.sizes for groups in projection.groupings])
        counted = errors[projection.groupings[0].weights > 0]
        variance = counted @ counted / max(len(counted) - len(projection) + np.sum(sizes == 0), 1)
        sds = np.sqrt(variance / np.where(sizes > 0, sizes, np.nan))  # no weight, no intercept

        def intercepts(run: slice) -> np.ndarray:
            return request.rng.normal(of_y - request.draws.beta[run] @ of_x.T, sds)

        aliases = self._fixed.aliases
        if aliases is not None:  # the intercepts stand in for what is left of a dropped column
            aliases = -projection.effects(all_columns @ aliases)
        return Contribution(dummies, intercepts, aliases)

    def describe(self) -> dict[str, str]:
        """Count the groups."""
        counts = [f"{len(groups)} of {groups.name}" for groups in self._projection.groupings]
        return {"Groups": f"{' and '.join(counts)}, absorbed"}

    def _require_connected(self, dummies: sparse.csr_array) -> None:
        """Refuse a combination of groups that no chain of fitted rows links. It has no estimate."""
        fitted = self._projection.dummies
        _, components = connected_components(fitted.T @ fitted)
        of_rows = components[dummies.indices].reshape(dummies.shape[0], -1)
        if np.ptp(of_rows, axis=1).any():
            raise ValueError(
                f"The new data combines levels of '{self._projection.name}' that no fitted rows "
                "connect, so the sum of their effects is unknown. Drop those rows."
            )


def _known(groups: Groups, rows: Rows) -> np.ndarray:
    codes, unseen = rows.locate(groups)
    if unseen:
        raise ValueError(
            f"The new data has a level of '{groups.name}' that the model has not seen: "
            f"{unseen[0]}. It has no fixed effect. Drop those rows, or pool with "
            f"(1 | {groups.name})."
        )
    return codes
