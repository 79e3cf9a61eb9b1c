"""RETEL with ``calibrate=True``."""

from dataclasses import replace

import numpy as np
from pytensor.graph import Variable

from .._runtime import shows_progress
from ..calibration.learnt import LearntCalibration
from ..calibration.normal import Options, within_limits
from ..calibration.rule import (
    Calibration,
    calibrate_at,
    calibrate_shifts,
    only_shifts,
    tuned_design,
)
from ..data import checks
from ..data.graphs import like, plain, preview, replaced
from ..data.inputs import Values
from ..data.sample import Sample, option, require_enough_rows
from ..ops.arrays import Array
from ..solver.problem import Form
from .auxiliary import Auxiliary, Normal
from .base import Formulation, of_length
from .fast_route import fast_log_likelihood
from .pilot import Pilot, PilotSearch, data_in, parameters_in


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
    if sample.is_known and sample.grouping.single and not sample.units:
        require_enough_rows(sample.frozen(), "use fewer moments")

    def if_fixed(name: str, value: Values | None) -> np.ndarray | None:
        if value is None:
            return None
        known = preview(option(sample, name, value, check=checks.positive))
        return known.values if known.fixed else None

    fixed_tau = if_fixed("tau", tau)
    return Options(
        tau=fixed_tau,
        scale=if_fixed("scale", auxiliary.scale),
        reduced=reduced,
        user_set=tau is not None or auxiliary.scale is not None,
        random_tau=tau is not None and fixed_tau is None,
    )


@shows_progress("Calibrating")
def calibrate_graph(sample: Sample, options: Options) -> tuple[Sample, Calibration, Pilot | None]:
    """Calibrate symbolic moments. Return the sample as it is to be solved, and any pilot."""
    parameters = parameters_in(sample)
    single = sample.grouping.single
    search = PilotSearch(sample, sample, parameters, overall=sample.table_shape[1] if single else 0)
    if not single and only_shifts(search.conditions_on(parameters), parameters.vector):
        now = sample.frozen()
        data = now.moments
        if now.p == 1:
            data = data_in(sample.moments, parameters, now.observation_codes)
        design, calibration = calibrate_shifts(now, data, options)
        return sample.with_design(design), calibration, None

    pilot = search.run()
    solved = sample.with_design(tuned_design(pilot.conditions, pilot.root.params))
    held = search.held_instruments(pilot)
    if held:
        instruments, residual = held
        solved = Sample(instruments * residual[:, None], **solved.layout)
    if solved is not sample:
        pilot = replace(search, sample=solved).solve_from(pilot.unknowns) or pilot
    return solved, calibrate_at(pilot.conditions, pilot.root, options), pilot


def with_rare_rows_fitted(sample: Sample, calibration: Calibration, pilot: Pilot | None) -> Sample:
    """Take the move along any rare directions out of the unknowns, as their own factors have it."""
    if not (pilot and calibration.rare):
        return sample
    moves = pilot.unknowns.packing.split(calibration.rare.part_of(pilot.params))
    pairs = zip(pilot.unknowns.variables, moves, strict=True)
    (moments,) = replaced([sample.moments], {x: like(x, plain(x) - move) for x, move in pairs})
    return Sample(moments, **sample.layout)


def formulate_calibrated(
    sample: Sample, calibration: Calibration, tau: Array | None = None
) -> Formulation:
    """Pose the calibrated problem, for arrays or tensors. `tau` is given only if it is random."""
    if isinstance(calibration, LearntCalibration):
        gaps = calibration.gaps(of_length(sample.moments, -2, calibration.observations))
        value = calibration.log_ratios(gaps)
        if isinstance(sample.grouping.groups, Variable):  # `pm.set_data` may change their number
            value = value[: sample.grouping.groups.size]
        return Formulation(Form.REDUCED, sample.problem(), calibration=calibration, shortcut=value)

    form, whitener = calibration.target.options.form, calibration.whitener
    posed = Formulation(form, sample.problem(), whitener=whitener, calibration=calibration)
    if tau is None:
        shortcut = fast_log_likelihood(sample, calibration)
        if shortcut is not None:
            return replace(posed, shortcut=shortcut)
        tau, cov = calibration.tau, calibration.cov
    else:
        assert calibration.normalizer is not None
        tau = within_limits(tau)
        cov = calibration.cov_at(tau)
        posed = replace(posed, log_normalizer=calibration.normalizer(tau))
    rows = sample.rows
    if calibration.shifts is not None:
        rows = of_length(rows, 1, len(calibration.shifts))
    white = sample.with_rows(calibration.rows(rows))
    problem = white.problem(tau=tau, scale=np.ones((1, 1)), cov=cov)
    return replace(posed, problem=problem, charge=calibration.charge(white, tau, cov))
