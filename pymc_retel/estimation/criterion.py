"""A likelihood as a NumPy function of the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..calibration.conditions import Conditions
from ..calibration.guide import guiding_covariance
from ..calibration.learnt import LearntCalibration
from ..calibration.normal import NormalCalibration
from ..calibration.roots import Root
from ..calibration.rule import Calibration
from ..data.sample import Sample
from ..likelihoods.auxiliary import Auxiliary
from ..likelihoods.base import Likelihood
from ..likelihoods.calibrated import formulate_calibrated
from ..likelihoods.fast_route import CalibratedRoute
from ..likelihoods.formulation import Formulation
from ..likelihoods.retel import RETEL, follows_the_rows
from ..solver.problem import Form, Problem


@dataclass(frozen=True)
class Criterion:
    """The log ratio of a likelihood with its options, summed over groups."""

    conditions: Conditions
    method: type[Likelihood]
    options: Mapping[str, Any]
    calibration: Calibration | None = None
    ceiling: "Criterion | None" = None  # half of this one is an upper bound

    def __call__(self, params: np.ndarray) -> float:
        """Return the log ratio, or -inf where the moments are unusable."""
        values = self.conditions(params)
        if self._fast_route:
            value = self._fast_route.log_ratio(values)
        else:
            value = float(self.at(self.conditions.observations(values)).sum())
        return min(value, self.ceiling(params) / 2) if self.ceiling else value

    @cached_property
    def _fast_route(self) -> CalibratedRoute | None:
        instruments = self.conditions.instruments
        if instruments is None or not isinstance(self.calibration, NormalCalibration):
            return None
        return CalibratedRoute.of(self.conditions.sample, instruments, self.calibration.for_tests)

    @np.errstate(all="ignore")
    def at(self, observations: np.ndarray) -> np.ndarray:
        """Return the (B, G) log ratios of (B, N, p) moments, with no charge for their spread."""
        if isinstance(self.calibration, LearntCalibration):
            value = self.calibration.log_ratios(self.calibration.gaps(observations))
        else:
            sample = self.conditions.sample
            sample = sample.with_rows(sample.arrange(observations))
            if self.calibration:
                formulation = formulate_calibrated(sample, self.calibration.for_tests)
            else:
                formulation = self.method._formulate(sample, **self.options)
            value, _ = formulation.solve()
        return np.where(np.isnan(value), -np.inf, value)


def criterion_at(
    conditions: Conditions,
    root: Root,
    method: type[Likelihood],
    options: Mapping[str, Any],
    calibration: Calibration | None,
) -> Criterion:
    """Check the options against the moments at their solution, and make the criterion."""
    criterion = Criterion(conditions, method, options, calibration)
    if criterion.calibration:
        return criterion
    sample = conditions.sample
    values = conditions(root.params)
    pilot = conditions.observations(values).reshape(*sample.batch, -1, sample.p)
    method.solve(pilot, **sample.layout, **options)  # raises on bad input, unlike the search
    if method is not RETEL or not follows_the_rows(options):
        return criterion

    # The default RETEL levels off far from the estimate, so it would fail to reject values
    # there. Half the statistic with the covariance held is smaller nearby, and takes over.
    at_root = sample.with_rows(conditions.rows(values))
    problem = RETEL._formulate(at_root, **options).problem
    held = _Held(problem, guiding_covariance(at_root.problem()))
    return replace(criterion, ceiling=replace(criterion, options={**options, "auxiliary": held}))


@dataclass(frozen=True)
class _Held(Auxiliary):
    """The normal auxiliary of `problem`, with its covariance held."""

    problem: Problem
    cov: np.ndarray

    def _formulate(self, sample: Sample, form: Form, tau: np.ndarray) -> Formulation:
        return Formulation(form, self.problem._replace(rows=sample.rows, cov=self.cov[None, None]))
