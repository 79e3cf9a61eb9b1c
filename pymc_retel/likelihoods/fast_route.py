"""Quicker ways to evaluate a regression whose covariance is held. They change no value."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from ..calibration.conditions import inverse_root
from ..calibration.normal import NormalCalibration
from ..data.graphs import replaceable_in
from ..data.sample import Sample
from ..ops.arrays import namespace, ratio_or_zero
from ..ops.regression import RegressionLogRatio
from ..solver.problem import Form
from ..solver.regression import Constants, for_design, for_independent_rows, load_regression_kernel
from .base import Formulation, of_length


def fast_log_likelihood(sample: Sample, calibration: NormalCalibration) -> TensorVariable | None:
    """Return the calibrated log likelihood, if the fast route can give it."""
    found = _as_regression(sample)
    route = found and FastRoute.of(sample, found[0], calibration)
    if not found or not route:
        return None
    instruments, residual = found
    shifted = of_length(residual, 0, len(instruments)) + route.residual_shifts
    return _op_for(sample, route.form, charged=True)(shifted, *route.constants)[0]


class FastRoute(NamedTuple):
    """A calibration, laid out for the regression solver."""

    constants: Constants
    residual_shifts: np.ndarray | float
    form: Form

    @classmethod
    def of(
        cls, sample: Sample, instruments: np.ndarray, calibration: NormalCalibration
    ) -> "FastRoute | None":
        """Lay it out for these instruments, unless the rows need the general solver."""
        shifts: np.ndarray | float = 0.0
        if calibration.residual_shifts is not None:
            shifts = calibration.residual_shifts * _row_ratios(calibration.instruments, instruments)
        elif not (sample.units and sample.grouping.single):
            return None
        auxiliary = calibration.whitener, calibration.tau.item(), calibration.cov[0, 0]
        constants = _lay_out(sample, instruments, *auxiliary, calibration.row_shifts)
        return constants and cls(constants, shifts, calibration.target.options.form)

    def log_ratio(self, residuals: np.ndarray) -> float:
        """Evaluate it at (N,) residuals, with no charge for their spread."""
        shifted = np.ascontiguousarray(residuals + self.residual_shifts, float)
        return load_regression_kernel().entry_point(shifted, self.constants, self.form, False)[0]


def with_fast_route(sample: Sample, formulation: Formulation) -> Formulation:
    parts = formulation.problem.tau, formulation.problem.scale, formulation.problem.cov
    if namespace(*parts) is not np or formulation.df is not None:
        return formulation
    found = _as_regression(sample)
    if not found or replaceable_in([sample.moments]):
        return formulation
    tau, scale, cov = (x[0, 0] for x in parts)
    size = sample.frozen().count.item() - 1 + tau * scale  # C + τV is size × cov
    if size <= 0:
        return formulation
    sds = np.sqrt(np.diag(cov))
    whitener = inverse_root(size * cov / np.outer(sds, sds)).T / sds[:, None]
    white_cov = np.eye(len(cov)) * scale / size
    instruments, residual = found
    constants = _lay_out(sample, instruments, whitener, tau, white_cov, None)
    if constants is None:
        return formulation
    value = _op_for(sample, formulation.form, charged=False)(residual, *constants)[0]
    return replace(formulation, shortcut=value, whitener=whitener)


def _as_regression(sample: Sample) -> tuple[np.ndarray, TensorVariable] | None:
    """Return the instruments and the residual, unless there are groups or changing weights."""
    if sample.batch or not sample.grouping.single or namespace(sample.weights) is not np:
        return None
    return sample.product


def _lay_out(
    sample: Sample,
    instruments: np.ndarray,
    whitener: np.ndarray,
    tau: float,
    cov: np.ndarray,
    row_shifts: np.ndarray | None,
) -> Constants | None:
    weights = None if sample.weights is None else sample.weights[0]
    if not sample.units:
        return for_independent_rows(instruments, whitener, weights, tau, cov)
    sums = sample.units.as_sums()
    if sums is None:
        return None
    if row_shifts is None:
        row_shifts = np.zeros((sample.n, len(cov)))
    return for_design(instruments, whitener, weights, tau, cov, sums.matrix(), row_shifts)


def _op_for(sample: Sample, form: Form, charged: bool) -> RegressionLogRatio:
    arrange = sample.frozen().emptied().arrange if sample.units else None
    return RegressionLogRatio(form, charged, arrange)


def _row_ratios(calibrated: np.ndarray | None, found: np.ndarray) -> np.ndarray | float:
    """Compare two spellings of the instruments, since a row's weight may be in either factor."""
    if calibrated is None or calibrated is found:
        return 1.0
    squares = np.einsum("ij,ij->i", found, found)
    return ratio_or_zero(np.einsum("ij,ij->i", calibrated, found), squares)
