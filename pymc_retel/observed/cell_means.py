"""Pooled intercepts in a linear model: one moment condition for each cell's mean."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from ..calibration.conditions import Conditions
from ..calibration.learnt import LearntCalibration
from ..calibration.roots import Root, find_root
from ..data.groupings import Groups
from ..data.sample import Sample
from ..likelihoods.base import Dims
from ..likelihoods.components import Method, means_component
from ..ops.arrays import Array, Grouping
from .families import find_family
from .pooled import Cells, PooledLikelihood, Within, WorkingModel, fit_pilot, too_few_rows
from .regression import Regression, with_pseudo_rows
from .response import EffectColumn, Mean, Response

_POOLED_ROWS = 4  # what the pooled variance is worth beside a cell's own, for a rough error


class CellMeans(PooledLikelihood):
    """Two likelihoods, which share no information.

    Deviations from the cells' means inform the slopes, through the node `within`. The means
    themselves get the node `fit`. Its rows are the within residuals, held at their estimate so
    that they are not counted twice, plus the cell's gap ȳ - x̄'b - Σu. What the slopes' own error
    explains of that gap is taken out of it.
    """

    def __init__(self, response: Response, mean: Mean, method: Method) -> None:
        weights = response.sampling_weights
        cells = Cells(mean.effects, weights)
        self.groups = groups = Groups.crossed([column.groups for column in mean.effects])
        if cells.df <= 0:
            raise too_few_rows(groups.name, int(np.sum(groups.sizes > 0)), int(cells.counted.sum()))
        weights = weights / weights[weights > 0].mean()
        self.pilot = fit_pilot(response, mean, weights, known_dispersion=False)
        self.method = method
        self._mean = mean
        self._y = response.y - response.offset
        self._y_means = groups.means(self._y)
        self._x_means = groups.means(mean.X)
        self.within = within = Within.of(cells, mean.X, self._y, method)

        # The response as if every row had the average covariates, so far as those vary in cells.
        adjusted = self._y
        if within:
            slopes = self.pilot.b * within.combinations.any(axis=0)
            explained = within.regression.predictor(within.estimate)
            adjusted = self._y - explained - (self._x_means @ slopes)[groups.codes]
            pulls = groups.means(within.accounted)
            self._y_means = self._y_means - pulls @ within.estimate
            self._x_means = self._x_means - pulls @ within.combinations
        self._adjustments = groups.means(adjusted) - self._y_means
        self._errors = groups.demean(adjusted)
        labels = pd.Categorical.from_codes(groups.codes, groups.labels)
        method = with_pseudo_rows(method, self._root_of_means)
        self._component = means_component(adjusted, labels, method, name=groups.name)
        calibration = self._component.record.calibration
        self.learnt = calibration if isinstance(calibration, LearntCalibration) else None

        _, first_rows = np.unique(groups.codes, return_index=True)
        columns = [
            EffectColumn(replace(x.groups, codes=x.codes[first_rows]), np.ones(len(groups)))
            for x in mean.effects
        ]
        self.working_model = WorkingModel(self._y_means, self._precisions(), self._x_means, columns)

    def describe(self) -> str:
        learnt = ", with an auxiliary learnt from all the groups" if self.learnt else ""
        return self.method.describe() + learnt

    def by_row(self, eta: np.ndarray) -> np.ndarray:
        """Return each cell's log likelihood, as if it stood alone, at (m, cells) predictors."""
        if self.learnt:
            return self.learnt.own_log_ratios(self._y_means - eta)
        return self._component.log_likelihood(eta + self._adjustments)

    def _fit_at(self, eta: np.ndarray) -> np.ndarray:
        return self._component.log_likelihood(eta + self._adjustments).sum(axis=1)

    def _add_fit(self, eta: TensorVariable, tau: TensorVariable | None, dims: Dims) -> None:
        self._component.add_node("fit", eta + self._adjustments, tau=tau, dims=dims)

    def fit_of_rows(self, eta: TensorVariable) -> TensorVariable:
        return self._component.at(self._means_of(eta) + self._adjustments)

    def unseen(self, eta: Array) -> Array:
        return eta - self._means_of(eta)[self.groups.codes]

    def _means_of(self, eta: Array) -> Array:
        cells = Grouping.of(self.groups.codes, len(self.groups))
        return cells.sum((self.groups.shares * eta)[None])[0]

    @cached_property
    def marginal(self) -> Regression:
        """Generalized least squares for one grouping, with moment estimates of the variances."""
        groups = self.groups
        noise = groups.variance(self._errors)
        occupied = groups.sizes > 0
        y_means, x_means = groups.means(self._y), groups.means(self._mean.X)
        slopes, _, rank, _ = np.linalg.lstsq(x_means[occupied], y_means[occupied])
        gaps = (y_means - x_means @ slopes)[occupied]
        scatter = gaps @ gaps / max(len(gaps) - rank, 1)
        between = max(scatter - np.mean(noise / groups.sizes[occupied]), 0.0)

        subtracted = (1 - np.sqrt(noise / (noise + groups.sizes * between)))[groups.codes]
        X = self._mean.X - subtracted[:, None] * x_means[groups.codes]
        y = self._y - subtracted * y_means[groups.codes]
        return Regression(y, X, X, find_family("gaussian"), self.method, start=self.pilot.b)

    def _root_of_means(self) -> Root:
        codes = self.groups.codes
        design = self.method.design and self.method.design.within_groups(codes)
        sample = Sample(self._errors, groups=codes, design=design)
        conditions = Conditions(lambda gaps: self._errors + gaps[codes], sample)
        return find_root(conditions, np.zeros(len(self.groups)))

    def _precisions(self) -> np.ndarray:
        """Return roughly the inverse variance of each cell's mean."""
        sizes = self.groups.sizes
        if self.learnt:
            return self.learnt.precisions
        squares = sizes * self.groups.means(self._errors**2)
        squares += _POOLED_ROWS * self.groups.variance(self._errors)
        return sizes * (sizes - 1 + _POOLED_ROWS) / squares
