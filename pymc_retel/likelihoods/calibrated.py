"""RETEL with a held covariance: ``calibrate=True``, and the fast route for regressions."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from ..calibration.conditions import Conditions
from ..calibration.rule import Calibration, Options, calibrate
from ..data import checks
from ..data.graphs import data_of, parameters_of, preview, typical_values
from ..data.inputs import Values
from ..data.sample import Sample
from ..ops.arrays import Array, namespace
from ..ops.regression import Regression
from ..solver.numba.regression_kernel import to_blocks
from ..solver.problem import Form
from .auxiliary import Auxiliary, Normal
from .formulation import Formulation
from .record import of_length
from .symbolic import Packing, conditions_of


def options_for(
    sample: Sample, tau: Values | None, auxiliary: Auxiliary | None, reduced: bool
) -> Options:
    """Check RETEL's options against ``calibrate=True``. A random τ is calibrated at its default."""
    auxiliary = auxiliary or Normal()
    if not isinstance(auxiliary, Normal) or any(
        x is not None for x in (auxiliary.mu, auxiliary.cov, auxiliary.pilot)
    ):
        raise ValueError(
            "`calibrate=True` chooses the auxiliary itself. Leave out `auxiliary`, or give only "
            "`pr.auxiliary.Normal(scale=...)`."
        )
    sample.check_weights(needs_covariance=True)
    known = {}
    for name, value in ("tau", tau), ("scale", auxiliary.scale):
        if (
            value is not None
            and (now := preview(sample.option(name, value, check=checks.positive))).fixed
        ):
            known[name] = now.values
    if isinstance(auxiliary.scale, Variable):
        raise ValueError(
            "`calibrate=True` needs a plain number for `scale`. Put a prior on `tau` instead."
        )
    return Options(**known, reduced=reduced)


def calibrate_graph(sample: Sample, options: Options) -> tuple[Calibration, TensorVariable]:
    """Calibrate symbolic moments. Return θ too: the random variables that they use, in a row."""
    parameters = parameters_of(sample.moments) if isinstance(sample.moments, Variable) else []
    if not parameters:
        raise ValueError(
            "`calibrate=True` solves for the parameters, but these moments are plain numbers. Use "
            "it in a model, or pass the moments as a function to `pr.estimate`."
        )
    if not sample.is_known or (start := typical_values(parameters)) is None:
        raise ValueError(
            "`calibrate=True` needs parameters of known shape, and `weights` and `groups` that are "
            "not random. Give each input a shape, or leave out `calibrate`."
        )
    if discrete := [x for x in parameters if not x.type.dtype.startswith("float")]:
        raise ValueError(
            f"`calibrate=True` needs continuous parameters, but the moments use {discrete[0]}. Sum "
            "it out, or hold the covariance with `auxiliary=pr.auxiliary.Normal(pilot=...)`."
        )
    instruments, output = sample.product or (None, sample.moments)
    packing = Packing([x.shape for x in start])
    conditions = conditions_of(output, parameters, packing, sample.frozen(), instruments)
    params = pt.concatenate([getattr(x, "values", x).ravel() for x in parameters])
    return calibrate(conditions, _feasible(conditions, packing.join(start)), options), params


def _feasible(conditions: Conditions, start: np.ndarray) -> np.ndarray:
    """Start from zero instead if the moments are far smaller there, as under an exponential."""
    here, at_zero = (
        np.nan_to_num(abs(conditions(x)).max(), nan=np.inf, posinf=np.inf)
        for x in (start, 0 * start)
    )
    return 0 * start if here > 100 * at_zero else start


def formulate(sample: Sample, form: Form, tau: Array, calibration: Calibration) -> Formulation:
    """Pose the calibrated problem, for arrays or tensors."""
    shifts, cov = calibration.residual_shifts, calibration.cov
    if shifts is not None and namespace(tau) is np and (parts := _as_regression(sample)):
        instruments, residual = parts
        constants = *to_blocks(instruments, calibration.whitener), tau.item(), cov[0, 0]
        value = Regression(form, charged=True)(
            of_length(residual, 0, len(shifts)) + shifts, *constants
        )[0]
        return Formulation(
            form,
            sample.problem(),
            shortcut=value,
            calibration=calibration,
            whitener=calibration.whitener,
        )
    white = sample.with_rows(calibration.rows(of_length(sample.rows, 1, calibration.n_shifted)))
    return Formulation(
        form,
        white.problem(tau=tau, scale=np.ones((1, 1)), cov=cov),
        charge=None if calibration.spread is None else calibration.charge(white),
        whitener=calibration.whitener,
        calibration=calibration,
    )


def fast_route(sample: Sample, formulation: Formulation) -> Formulation:
    """Add a quicker graph for a regression whose covariance is held at a pilot."""
    held = formulation.problem.tau, formulation.problem.scale, formulation.problem.cov
    if namespace(*held) is not np or formulation.df is not None:
        return formulation
    if not (parts := _as_regression(sample)) or data_of([sample.moments]):
        return formulation
    (instruments, residual), (tau, scale, cov) = parts, (x[0, 0] for x in held)
    size, spread = sample.n - 1 + tau * scale, np.sqrt(np.diag(cov))  # C + τΣ is size × cov
    whitener = (
        np.linalg.inv(np.linalg.cholesky(size * cov / np.outer(spread, spread))).T / spread[:, None]
    )
    constants = *to_blocks(instruments, whitener), tau, np.eye(len(cov)) * scale / size
    value = Regression(formulation.form, charged=False)(residual, *constants)[0]
    return replace(formulation, shortcut=value, whitener=whitener)


def _as_regression(sample: Sample) -> tuple[np.ndarray, TensorVariable] | None:
    plain = sample.grouping.single and sample.weights is None and not sample.units
    return sample.product if plain else None
