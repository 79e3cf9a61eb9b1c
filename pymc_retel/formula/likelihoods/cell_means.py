"""Pooled intercepts in a linear model: one moment condition for each cell's mean."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from ...calibration.conditions import Conditions
from ...calibration.learnt import LearntCalibration
from ...calibration.level import level_of_means
from ...calibration.rule import calibrate_shifts
from ...data.designs.clusters import design_within_groups
from ...data.sample import Sample
from ...estimation.criterion import Criterion
from ...likelihoods.record import Arguments
from ...ops.arrays import Array
from ..groups import Groups
from ..predictor import Column, Predictor
from ..priors import dimension_for
from .cells import Cells, Within, too_few_rows
from .method import Method
from .pilot import fit_pilot
from .regression import MomentRegression
from .working_model import WorkingModel

_POOLED_ROWS = 4  # what the pooled variance is worth beside a cell's own, for a rough error


class CellMeans:
    """Two likelihoods, which share no information.

    Deviations from the cells' means inform the slopes, through the node `within`. The means
    themselves get the node `fit`. Its rows are the within residuals, held at their estimate so
    that they are not counted twice, plus the cell's gap ȳ - x̄'b - Σu.
    """

    def __init__(
        self, predictor: Predictor, method: Method, prior: tuple[np.ndarray, np.ndarray]
    ) -> None:
        weights = predictor.sampling_weights
        cells = Cells(predictor, weights)
        self.groups = groups = Groups.crossed([term.groups for term in predictor.pooled])
        if cells.freedom <= 0:
            raise too_few_rows(groups.name, int(np.sum(groups.sizes > 0)), int(cells.counted.sum()))
        weights = weights / weights[weights > 0].mean()
        self.pilot = pilot = fit_pilot(
            predictor, predictor.family, weights, prior, known_dispersion=False
        )
        self._predictor = predictor
        self._method = method
        self._y = predictor.y - predictor.offset
        self._y_means = groups.means(self._y)
        self._x_means = groups.means(predictor.X)
        self._design = design_within_groups(method.design, groups.codes, f" of '{groups.name}'")

        self.within = Within.of(cells, predictor.X, self._y, method)
        # The response as if every row had the average covariates, so far as those vary in cells.
        self._adjusted = self._y
        if self.within:
            slopes = pilot.b * self.within.combinations.any(axis=0)
            self._adjusted = self._y - self.within.fitted - (self._x_means @ slopes)[groups.codes]
        self._errors = groups.demean(self._adjusted)

        _, first_rows = np.unique(groups.codes, return_index=True)
        self._columns = [
            Column(x.groups.codes[first_rows], len(x.groups), np.ones(len(groups)))
            for x in predictor.pooled
        ]
        self._labels = pd.Categorical.from_codes(groups.codes, groups.labels)
        sample = Sample(self._errors, groups=self._labels, design=self._design)
        self._conditions = Conditions(self._moments, sample)
        self._options = self._settle(sample)

    @property
    def working_model(self) -> WorkingModel:
        """The cells' means, with their rough precisions."""
        return WorkingModel(self._y_means, self._precisions(), self._x_means, self._columns)

    def add_node(self, eta: TensorVariable) -> None:
        """Add the cells' likelihood to the enclosing model."""
        gaps = self._y_means - eta
        options = self._method.in_model(self._options) | ({"params": gaps} if self._learnt else {})
        arguments = Arguments(self._moments(gaps), None, self._labels, self._design, options)
        self._method.likelihood._node("fit", dimension_for(self.groups.name), arguments)

    def log_likelihood(self, eta: np.ndarray) -> np.ndarray:
        """Evaluate that node at the working model's (m, cells) predictor."""
        if self._learnt:
            return self._learnt.log_ratios(self._y_means - eta).sum(axis=1)
        return self.by_row(eta).sum(axis=1)

    def by_row(self, eta: np.ndarray) -> np.ndarray:
        """Return each cell's log likelihood there, as if it stood alone."""
        gaps = self._y_means - eta
        if self._learnt:
            return self._learnt.own_log_ratios(gaps)
        criterion = Criterion(self._conditions, self._method.likelihood, self._options)
        return criterion.at(self._moments(gaps)[..., None], charged=True)

    def describe(self) -> str:
        """Name the likelihood."""
        learnt = ", with an auxiliary learnt from all the groups" if self._learnt else ""
        return self._method.describe() + learnt

    @cached_property
    def marginal(self) -> MomentRegression:
        """Generalized least squares for one grouping, with moment estimates of the variances."""
        groups = self.groups
        noise = groups.variance(self._errors)
        occupied = groups.sizes > 0
        slopes, _, rank, _ = np.linalg.lstsq(self._x_means[occupied], self._y_means[occupied])
        gaps = (self._y_means - self._x_means @ slopes)[occupied]
        scatter = gaps @ gaps / max(len(gaps) - rank, 1)
        between = max(scatter - np.mean(noise / groups.sizes[occupied]), 0.0)

        subtracted = (1 - np.sqrt(noise / (noise + groups.sizes * between)))[groups.codes]
        X = self._predictor.X - subtracted[:, None] * self._x_means[groups.codes]
        y = self._y - subtracted * self._y_means[groups.codes]
        return MomentRegression(y, X, X, self._predictor.family, self._method, self.pilot.b)

    @property
    def _learnt(self) -> LearntCalibration | None:
        calibration = self._options.get("calibrate")
        return calibration if isinstance(calibration, LearntCalibration) else None

    def _settle(self, sample: Sample) -> dict[str, Any]:
        method = replace(self._method, design=self._design)
        if not method.calibrated:
            return method.settle(self._conditions, np.zeros(len(self.groups)))[1]
        data = self._adjusted[None, :, None]
        calibration = calibrate_shifts(sample, data, method.calibration_options(sample))
        design = self._method.design
        if isinstance(calibration, LearntCalibration) and self._design not in (None, design):
            # The cells' design has no clusters, but the level's must.
            weights = self._predictor.sampling_weights
            precisions = calibration.precisions
            level = level_of_means(self._adjusted, self.groups.codes, weights, precisions, design)
            calibration = replace(calibration, level=level)
        return {**method.fixed_options, "calibrate": calibration}

    def _moments(self, gaps: Array) -> Array:
        return self._errors + gaps[..., self.groups.codes]

    def _precisions(self) -> np.ndarray:
        """Return roughly the inverse variance of each cell's mean."""
        sizes = self.groups.sizes
        if self._learnt:
            return self._learnt.precisions
        squares = sizes * self.groups.means(self._errors**2)
        squares += _POOLED_ROWS * self.groups.variance(self._errors)
        return sizes * (sizes - 1 + _POOLED_ROWS) / squares
