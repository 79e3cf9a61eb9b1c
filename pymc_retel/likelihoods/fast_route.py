"""Quicker graphs for a regression whose covariance is held. They change no value."""

from dataclasses import replace

import numpy as np
from pytensor.tensor import TensorVariable

from ..calibration.matrices import inverse_root
from ..calibration.normal import NormalCalibration
from ..data.graphs import data_of
from ..data.sample import Sample
from ..ops.arrays import namespace
from ..ops.regression import Regression
from ..solver.numba.regression import layout
from ..solver.problem import Form
from .formulation import Formulation
from .record import of_length


def calibrated(sample: Sample, form: Form, calibration: NormalCalibration) -> TensorVariable | None:
    """Return the calibrated log likelihood, if the fast route can give it."""
    found = _as_regression(sample)
    if not found:
        return None
    instruments, residual = found
    residual = of_length(residual, 0, len(instruments))
    shifts = calibration.residual_shifts
    if shifts is not None:
        residual = residual + shifts * _row_ratios(calibration.instruments, instruments)
    elif not sample.units:
        return None
    held = calibration.whitener, calibration.tau.item(), calibration.cov[0, 0]
    return _log_ratio(sample, residual, form, *held, calibration.row_shifts, charged=True)


def held(sample: Sample, formulation: Formulation) -> Formulation:
    """Add a quicker graph to a formulation whose covariance is held at a pilot."""
    parts = formulation.problem.tau, formulation.problem.scale, formulation.problem.cov
    if namespace(*parts) is not np or formulation.df is not None:
        return formulation
    found = _as_regression(sample)
    if not found or data_of([sample.moments]):
        return formulation
    tau, scale, cov = (x[0, 0] for x in parts)
    size = sample.frozen().count.item() - 1 + tau * scale  # C + τV is size × cov
    if size <= 0:
        return formulation
    sds = np.sqrt(np.diag(cov))
    whitener = inverse_root(size * cov / np.outer(sds, sds)).T / sds[:, None]
    white_cov = np.eye(len(cov)) * scale / size
    form = formulation.form
    value = _log_ratio(sample, found[1], form, whitener, tau, white_cov, None, charged=False)
    return formulation if value is None else replace(formulation, shortcut=value, whitener=whitener)


def _as_regression(sample: Sample) -> tuple[np.ndarray, TensorVariable] | None:
    """Return the instruments and the residual, unless there are groups or changing weights."""
    fixed_weights = namespace(sample.weights) is np
    if not (sample.grouping.single and fixed_weights and not sample.batch):
        return None
    return sample.product


def _log_ratio(
    sample: Sample,
    residual: TensorVariable,
    form: Form,
    whitener: np.ndarray,
    tau: float,
    cov: np.ndarray,
    row_shifts: np.ndarray | None,
    charged: bool,
) -> TensorVariable | None:
    assert sample.product is not None
    weights = None if sample.weights is None else sample.weights[0]
    shared = sample.product[0], whitener, weights, tau, cov
    if not sample.units:
        return Regression(form, charged)(residual, *layout.for_independent_rows(*shared))[0]

    sums = sample.units.as_sums()
    if sums is None:
        return None
    if row_shifts is None:
        row_shifts = np.zeros((sample.n, len(cov)))
    constants = layout.for_design(*shared, sums.matrix(), row_shifts)
    return Regression(form, charged, sample.frozen().emptied().arrange)(residual, *constants)[0]


def _row_ratios(calibrated: np.ndarray | None, found: np.ndarray) -> np.ndarray | float:
    """Compare two spellings of the instruments, since a row's weight may be in either factor."""
    if calibrated is None or calibrated is found:
        return 1.0
    squares = np.einsum("ij,ij->i", found, found)
    return np.einsum("ij,ij->i", calibrated, found) / np.where(squares > 0, squares, np.inf)
