"""RETEL with ``calibrate=True``."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from ..calibration.conditions import Conditions
from ..calibration.learnt import LearntCalibration
from ..calibration.normal import NormalCalibration, Options
from ..calibration.rule import Calibration, NoPilot, calibrate, calibrate_shifts, only_shifts
from ..data import checks
from ..data.graphs import is_continuous, parameters_of, plain
from ..data.inputs import Values
from ..data.options import option
from ..data.previews import preview, typical_values
from ..data.sample import Sample
from ..ops.arrays import Array
from ..runtime.progress import shows_progress
from ..solver.problem import Form
from . import fast_route
from .auxiliary import Auxiliary, Normal
from .formulation import Formulation
from .record import of_length
from .symbolic import Packing, conditions_of
from .unknowns import Unknowns, data_in, unknowns_of

_FAR_SMALLER = 100  # moments that much smaller at zero than at the priors' centre make it the start


def options_for(
    sample: Sample, tau: Values | None, auxiliary: Auxiliary | None, reduced: bool
) -> Options:
    """Check the sample and RETEL's options against ``calibrate=True``."""
    if sample.batch:
        raise ValueError(
            "A batch of moments cannot be calibrated. Use `groups`, or leave out `calibrate`."
        )
    auxiliary = auxiliary or Normal()
    if not isinstance(auxiliary, Normal) or any(
        x is not None for x in (auxiliary.mu, auxiliary.cov, auxiliary.pilot)
    ):
        raise ValueError(
            "`calibrate=True` chooses the auxiliary itself. Leave out `auxiliary`, or give only "
            "`pr.auxiliary.Normal(scale=...)`."
        )
    if isinstance(auxiliary.scale, Variable):
        raise ValueError(
            "`calibrate=True` needs a plain number for `scale`. Put a prior on `tau` instead."
        )
    sample.check_weights(needs_covariance=True)

    def if_fixed(name: str, value: Values | None) -> np.ndarray | None:
        if value is None:
            return None
        known = preview(option(sample, name, value, check=checks.positive))
        return known.values if known.fixed else None

    normal = tau is not None or auxiliary.scale is not None
    return Options(if_fixed("tau", tau), if_fixed("scale", auxiliary.scale), reduced, normal)


@shows_progress("Calibrating")
def calibrate_graph(sample: Sample, options: Options) -> tuple[Calibration, TensorVariable | None]:
    """Calibrate symbolic moments. If that took a pilot, return its symbolic θ too."""
    parameters = _parameters(sample)
    instruments, output = sample.product or (None, sample.moments)
    now = sample.frozen()

    def conditions_on(unknowns: Unknowns) -> tuple[Conditions, np.ndarray]:
        packing = Packing([x.shape for x in unknowns.values])
        conditions = conditions_of(output, unknowns.variables, packing, now, instruments)
        return conditions, packing.join(unknowns.values)

    if not sample.grouping.single and only_shifts(*conditions_on(parameters)):
        data = now.moments
        if now.p == 1:
            data = data_in(sample.moments, parameters, now.observation_codes)
        return calibrate_shifts(now, data[None], options), None

    unknowns = unknowns_of(output, parameters, len(now.moments))
    params = pt.concatenate([plain(x).ravel() for x in unknowns.variables])
    return _from_either_start(*conditions_on(unknowns), options), params


def _parameters(sample: Sample) -> Unknowns:
    """Return the random variables in the moments, which must suit a calibration."""
    parameters = parameters_of(sample.moments) if isinstance(sample.moments, Variable) else []
    if not parameters:
        raise ValueError(
            "`calibrate=True` solves for the parameters, but these moments are plain numbers. Use "
            "it in a model, or pass the moments as a function to `pr.estimate`."
        )
    values = typical_values(parameters)
    if not sample.is_known or values is None:
        raise ValueError(
            "`calibrate=True` needs parameters of known shape, and `weights` and `groups` that are "
            "not random. Give each input a shape, or leave out `calibrate`."
        )
    for x in parameters:
        if not is_continuous(x):
            raise ValueError(
                f"`calibrate=True` needs continuous parameters, but the moments use {x}. Sum it "
                "out, or hold the covariance with `auxiliary=pr.auxiliary.Normal(pilot=...)`."
            )
    return Unknowns(parameters, values)


def _from_either_start(
    conditions: Conditions, typical: np.ndarray, options: Options
) -> NormalCalibration:
    """Start from the priors' centre or from zero. A wide prior can saturate the moments."""

    def size_at(start: np.ndarray) -> float:
        return np.nan_to_num(abs(conditions(start)).max(), nan=np.inf, posinf=np.inf)

    first = typical
    second = np.zeros_like(typical)
    if size_at(first) > _FAR_SMALLER * size_at(second):
        first, second = second, first
    try:
        return calibrate(conditions, first, options)
    except NoPilot:
        if size_at(second) == np.inf:
            raise
    return calibrate(conditions, second, options)


def formulate(
    sample: Sample,
    form: Form,
    tau: Array | None,
    calibration: Calibration,
    params: TensorVariable | None,
) -> Formulation:
    """Pose the calibrated problem, for arrays or tensors. `tau` is None unless it is random.

    `params` is θ, for the tails. For a learnt auxiliary, it may be a quick way to the groups' gaps.
    """
    if isinstance(calibration, LearntCalibration):
        if params is None:
            params = calibration.gaps(of_length(sample.moments, -2, calibration.observations))
        value = calibration.log_ratios(params)
        if isinstance(sample.grouping.groups, Variable):  # `pm.set_data` may change their number
            value = value[: sample.grouping.groups.size]
        return Formulation(Form.REDUCED, sample.problem(), calibration=calibration, shortcut=value)

    posed = Formulation(
        form,
        sample.problem(),
        whitener=calibration.whitener,
        calibration=calibration,
        params=params,
    )
    shortcut = fast_route.calibrated(sample, form, calibration) if tau is None else None
    if shortcut is not None:
        return replace(posed, shortcut=shortcut)

    cov = calibration.cov if tau is None else calibration.cov_at(tau)
    tau = calibration.tau if tau is None else tau
    rows = sample.rows
    if calibration.shifts is not None:
        rows = of_length(rows, 1, len(calibration.shifts))
    white = sample.with_rows(calibration.rows(rows))
    problem = white.problem(tau=tau, scale=np.ones((1, 1)), cov=cov)
    return replace(posed, problem=problem, charge=calibration.charge(white, tau, cov))
