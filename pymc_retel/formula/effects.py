"""An intercept for each group: absorbed as a fixed effect, or partially pooled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..calibration.conditions import Conditions
from ..calibration.rule import calibrate_shifts
from ..data.designs import Survey
from ..data.labels import storable
from ..data.sample import Sample
from ..estimation.criterion import Criterion
from ..likelihoods.calibrated import options_for
from ..likelihoods.retel import RETEL
from ..ops.arrays import Array, Grouping, namespace
from .regression import Regression
from .scaling import scale


@dataclass(frozen=True, eq=False)
class Groups:
    """The rows' groups, with their sampling weights."""

    name: str
    labels: pd.Categorical
    weights: np.ndarray

    @cached_property
    def _grouping(self) -> Grouping:
        return Grouping.of(self.labels.codes, len(self.labels.categories))

    @property
    def codes(self) -> np.ndarray:
        """Each row's group."""
        return self._grouping.codes

    @cached_property
    def shares(self) -> np.ndarray:
        """Each row's share of its group's mean."""
        return self.weights / np.bincount(self.codes, self.weights).clip(1e-300)[self.codes]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The effective number of rows in each group."""
        return 1 / np.bincount(self.codes, self.shares**2).clip(1e-300)

    def means(self, x: np.ndarray) -> np.ndarray:
        """Average the rows of each group."""
        return self._grouping.sum((x.T * self.shares).T[None])[0]

    def demean(self, x: np.ndarray) -> np.ndarray:
        """Subtract each group's mean."""
        return x - self.means(x)[self.codes]

    def variance(self, errors: np.ndarray) -> float:
        """Return the variance of errors whose groups' means were subtracted."""
        return float(errors @ errors / max(len(errors) - len(self.sizes), 1))


class Pooled:
    """A linear regression with intercepts u ~ N(0, σ²), as two likelihoods.

    Deviations from the groups' means inform the slopes, through the node `within`. The means
    themselves get a node with a moment condition for each group. Its rows are the within
    residuals, held at their estimate so that they are not counted twice, plus ȳ - x̄'b - u.
    """

    def __init__(self, whole: Regression, groups: Groups) -> None:
        self.whole, self.groups = whole, groups
        if len(groups.sizes) < 2 or len(groups.sizes) == len(whole.y):
            raise ValueError(
                f"(1 | {groups.name}) needs at least two groups, and some with more than one row. "
                f"It has {len(groups.sizes)} groups for {len(whole.y)} rows."
            )
        y = whole.y if whole.offset is None else whole.y - whole.offset
        self._y, self._y_means, self._x_means = y, groups.means(y), groups.means(whole.covariates)
        self.within, self._errors = None, groups.demean(y)
        varying = scale(whole.covariates, list(map(str, range(len(whole.start)))), groups.demean)
        if varying.names:
            # Terms that differ only by a constant in each group, as age and year do, merge here.
            self._to_within = np.linalg.lstsq(varying.values, groups.demean(whole.covariates))[0]
            self._to_within[abs(self._to_within) < 1e-10] = 0.0  # terms that are constant in groups
            self.within = replace(
                whole,
                y=self._errors,
                covariates=varying.values,
                instruments=varying.values,
                start=np.zeros(len(varying.names)),
                offset=None,
                absorbed=groups.shares,
            )
            self._errors = self.within.residual(self.within.root.params)

    @cached_property
    def _between(self) -> tuple[Conditions, dict[str, Any]]:
        method, codes = self.whole.method, self.groups.codes
        method = method if isinstance(method.design, Survey) else replace(method, design=None)
        sample = Sample(self._errors, groups=self.groups.labels, design=method.design)
        conditions = Conditions(lambda gaps: self._errors + gaps[codes], sample)
        options = dict(method.options)
        if method.likelihood is RETEL and options.get("calibrate", "auxiliary" not in options):
            given = options_for(sample, options.get("tau"), options.get("auxiliary"), False)
            adjusted = self._y_means
            if self.within:
                slopes = np.linalg.lstsq(self._to_within, self.within.root.params)[0]
                adjusted = adjusted - self._x_means @ slopes
            data = (self._errors + adjusted[codes])[None, :, None]
            return conditions, options | {"calibrate": calibrate_shifts(sample, data, given)}
        return conditions, method.settle(conditions, np.zeros(len(self._y_means)))[1]

    def _gaps(self, b: Array) -> Array:
        """Return ȳ - x̄'b for each group."""
        return self._y_means - namespace(b).dot(self._x_means, b)

    def add_nodes(self, b: TensorVariable, sd: TensorVariable) -> None:
        """Add the intercepts and both likelihoods to the enclosing model."""
        name, (conditions, options) = self.groups.name, self._between
        pm.modelcontext(None).add_coord(name, storable(self.groups.labels.categories))
        # u is written around its rough conditional posterior. Its prior is still N(0, σ²), and
        # the sampler meets no funnel, whether a group's data say much or little.
        noise, gaps = self._noise(), self._gaps(b)
        share = sd**2 / (sd**2 + noise)
        center, width = share * gaps, pt.sqrt(share * noise)
        tails = pm.Uniform(f"1|{name}_tails", 0, 0.4)
        scale = sd * pt.sqrt(1 - 2 * tails) / width
        offset = pm.StudentT(
            f"1|{name}_offset", 1 / tails, mu=-center / width, sigma=scale, dims=name
        )
        u = pm.Deterministic(f"1|{name}", center + width * offset, dims=name)
        if self.within:
            self.within.add_node("within", self._to_within @ b)
        moments = self._errors + (gaps - u)[self.groups.codes]
        layout = conditions.sample.layout
        self.whole.method.likelihood(
            "fit", moments, groups=layout["groups"], design=layout["design"], dims=name, **options
        )

    def _noise(self) -> np.ndarray:
        """Return roughly the variance of each group's mean."""
        sizes, pooled = self.groups.sizes, self.groups.variance(self._errors)
        return (sizes * self.groups.means(self._errors**2) + 4 * pooled) / (sizes + 3) / sizes

    def by_group(self, means: np.ndarray) -> np.ndarray:
        """Return each group's log likelihood at (m, G) values of x̄'b + u."""
        conditions, options = self._between
        moments = self._errors + (self._y_means - means)[:, self.groups.codes]
        criterion = Criterion(conditions, self.whole.method.likelihood, options)
        return criterion.at(moments[..., None], charged=True)

    def log_likelihood(self, b: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Add up both nodes at (m, k) coefficients and (m, G) intercepts."""
        within = self.within.log_likelihood(b @ self._to_within.T) if self.within else 0.0
        return within + self.by_group(b @ self._x_means.T + u).sum(axis=1)

    @cached_property
    def variances(self) -> tuple[float, float]:
        """Moment estimates of the errors' variance and the intercepts'."""
        groups, noise = self.groups, self.groups.variance(self._errors)
        slopes, _, rank, _ = np.linalg.lstsq(self._x_means, self._y_means)
        scatter = np.sum(self._gaps(slopes) ** 2) / max(len(groups.sizes) - rank, 1)
        return noise, max(scatter - np.mean(noise / groups.sizes), 0.0)

    @cached_property
    def marginal(self) -> Regression:
        """Generalized least squares with those variances, for `estimate`."""
        groups, (noise, between) = self.groups, self.variances
        share = (1 - np.sqrt(noise / (noise + groups.sizes * between)))[groups.codes]
        X = self.whole.covariates - share[:, None] * self._x_means[groups.codes]
        y = self._y - share * self._y_means[groups.codes]
        return replace(self.whole, y=y, covariates=X, instruments=X, offset=None)
