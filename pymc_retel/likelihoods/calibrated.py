"""RETEL with ``calibrate=True``."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from .._runtime import shows_progress
from ..calibration.conditions import linearize
from ..calibration.learnt import LearntCalibration
from ..calibration.normal import Options, within_limits
from ..calibration.rule import (
    AnyCalibration,
    calibrate_at,
    calibrate_shifts,
    only_shifts,
    tuned_design,
)
from ..data import checks
from ..data.graphs import is_continuous, like, parameters_of, plain, preview, replaced, start_of
from ..data.inputs import Values
from ..data.sample import Sample, option, require_enough_rows
from ..ops.arrays import Array
from ..ops.marker import Marker
from ..solver.problem import Form
from .auxiliary import Auxiliary, Normal
from .base import Formulation, of_length
from .fast_route import fast_log_likelihood
from .pilot import Pilot, PilotSearch, Unknowns, conditions_of, data_in, parameters_in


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
def calibrate_graph(
    sample: Sample, options: Options
) -> tuple[Sample, AnyCalibration, Pilot | None]:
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


def with_rare_rows_fitted(
    sample: Sample, calibration: AnyCalibration, pilot: Pilot | None
) -> Sample:
    """Take the move along any rare directions out of the unknowns, as their own factors have it."""
    if not (pilot and calibration.rare):
        return sample
    moves = pilot.unknowns.packing.split(calibration.rare.part_of(pilot.params))
    pairs = zip(pilot.unknowns.variables, moves, strict=True)
    (moments,) = replaced([sample.moments], {x: like(x, plain(x) - move) for x, move in pairs})
    return Sample(moments, **sample.layout)


def formulate_calibrated(
    sample: Sample, calibration: AnyCalibration, tau: Array | None = None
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


# ``given=``: variables that a prior or another node determines, and the moments do not.
#
# They are held at a start while the pilot is found, and the calibration is that of the others.


def as_one_tensor(given: Variable | Sequence[Variable]) -> Variable | None:
    """Join the variables, so that they follow a model's clones as any symbolic option does."""
    variables = list(given) if isinstance(given, list | tuple) else [given]
    for x in variables:
        if not (isinstance(x, Variable) and parameters_of(x) == [x] and is_continuous(x)):
            raise TypeError(
                f"`given` must list whole, continuous random variables, but it has {x!r}. Pass the "
                "variable itself, and not its name. If only a part is meant, make that a variable."
            )
    return pt.concatenate([plain(x).ravel() for x in variables]) if variables else None


def calibrate_given(
    sample: Sample, options: Options, given: Variable
) -> tuple[Sample, AnyCalibration, Pilot | None]:
    """Do as `calibrate_graph`, with the variables in `given` held."""
    used = parameters_of(sample.moments) if isinstance(sample.moments, Variable) else []
    held = parameters_of(given)
    for x in held:
        if x not in used:
            raise ValueError(f"`given` has '{x}', which the moments do not use. Leave it out.")
    if len(held) == len(used):
        raise ValueError("`given` has every variable of the moments. Leave out those to solve for.")

    start = Unknowns(held, [_start_for(x) for x in held])
    constants = _constants(start)
    others = {x: x for x in used if x not in held}  # their priors may use the held ones
    (at_start,) = replaced([sample.moments], others | constants)
    solved, calibration, pilot = calibrate_graph(Sample(at_start, **sample.layout), options)
    if pilot and (undetermined := pilot.root.unidentified() & ~pilot.pooled).any():
        names = checks.listing(np.array(pilot.names)[undetermined].tolist())
        raise ValueError(
            f"With {checks.listing(held)} held at {start.vector.round(3)}, the moments do not "
            f"determine {names}. Give the variables in `given` an `initval` near their likely "
            "values."
        )

    unknowns = pilot.unknowns.variables if pilot else []
    freed = {constant: x for x, constant in constants.items()}
    moments, *unknowns = replaced([solved.moments, *unknowns], others | freed)
    solved = Sample(moments, **solved.layout)
    if pilot:
        pilot = pilot._replace(unknowns=Unknowns(unknowns, pilot.unknowns.values))
        pilot = pilot._replace(drift=_drift(solved, pilot, start))
    return solved, calibration, pilot


def _start_for(variable: Variable) -> np.ndarray:
    """Return its `initval`, or its estimate by another node, or the centre of its prior."""
    model = pm.Model.get_context(error_if_none=False)
    if model and model.rvs_to_initial_values.get(variable) is None:
        for x in ancestors(model.potentials):
            if x.owner and isinstance(x.owner.op, Marker):
                estimates = getattr(x.owner.op.notes, "estimates", {})
                if variable.name in estimates:
                    return estimates[variable.name]
    return start_of(variable)


def _constants(unknowns: Unknowns) -> dict[Variable, Variable]:
    pairs = zip(*unknowns, strict=True)
    return {x: x.type.make_constant(np.asarray(value, x.type.dtype)) for x, value in pairs}


def _drift(solved: Sample, pilot: Pilot, held: Unknowns) -> Variable:
    """Return how the solution follows the held variables, to first order."""
    (moments,) = replaced([solved.moments], _constants(pilot.unknowns))
    conditions = conditions_of(moments, held.variables, held.packing, pilot.conditions.sample)
    local = pilot.root.local
    by_held = linearize(conditions, held.vector, conditions(held.vector), weighting=local.weighting)
    per_step = -local.weighting(by_held.slopes) @ local.jacobian @ local.basis.T
    return pt.dot(held.symbolic - held.vector, np.linalg.solve(by_held.steps.T, per_step))
