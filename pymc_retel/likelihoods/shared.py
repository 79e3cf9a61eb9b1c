"""``shared=``: conditions that hold over all the rows, beside those that hold in each group.

They become two likelihoods that count nothing twice. Each group's says where its own moments'
mean may lie. The shared one says what the deviations within groups tell of the common parameters.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from ..calibration.absorption import Absorption
from ..calibration.conditions import Conditions
from ..calibration.least_squares import COMMON, Rows
from ..calibration.normal import Options
from ..calibration.projection import Projection, project
from ..calibration.roots import find_root
from ..calibration.rule import calibrate_at, calibrate_shifts, require_pilot
from ..data.designs import TimeSeries
from ..data.designs.clusters import design_within_groups
from ..data.graphs import interpret_stably, like, replaced
from ..data.inputs import Values
from ..data.sample import Sample
from ..ops.arrays import Array, Grouping, namespace
from ..runtime.progress import shows_progress
from .calibrated import options_for
from .pilot import Pilot, PilotSearch, parameters_in
from .record import Arguments


class Separated(NamedTuple):
    """The arguments of the two likelihoods, each with its calibration."""

    own: Arguments
    shared: Arguments
    pilot: Pilot


@shows_progress("Calibrating")
def separate(arguments: Arguments, shared: Values) -> Separated:
    """Solve both sets of conditions together, and calibrate each at that pilot."""
    _refuse_combinations(arguments)
    design = design_within_groups(arguments.design, Sample(*arguments[:3]).observation_codes)
    own_sample = Sample(*arguments[:3], design)
    shared_sample = _checked(shared, own_sample, arguments)
    chosen = arguments.options
    options = options_for(own_sample, chosen["tau"], chosen["auxiliary"], chosen["reduced"])

    parameters_in(own_sample)  # it raises unless they can be evaluated
    stacked = _stacked(own_sample, shared_sample)
    search = PilotSearch(stacked, own_sample, parameters_in(stacked), shared_sample.table_shape[1])
    pilot = search.run()
    held = search.held_instruments(pilot)
    if held:
        instruments, residual = held
        of_own, of_shared = np.hsplit(instruments, [own_sample.table_shape[1]])
        own_sample = Sample(of_own * residual[:, None], **own_sample.layout)
        shared_sample = Sample(of_shared * residual[:, None], **shared_sample.layout)
        search = replace(search, sample=_stacked(own_sample, shared_sample))
        pilot = search.solve_from(pilot.unknowns) or pilot
    own_at, shared_at = (_as_function(x, pilot) for x in (own_sample, shared_sample))
    groups = Grouping.of(own_sample.observation_codes, len(own_sample.labels))  # type: ignore[arg-type]
    weights = own_sample.frozen().observation_weights
    projection = project(own_at, shared_at, pilot.root, groups, weights)
    if not (len(projection.kept) and len(projection.combinations)):
        raise ValueError(
            "`shared` adds nothing to the groups' own conditions. It is for parameters that are "
            "common to the groups and act within them, as the slope of a covariate that varies "
            "within groups does. Leave it out, or give such a parameter its condition there."
        )

    own = _own_part(own_sample, own_at, pilot, projection, groups, options)
    overall = _shared_part(own_sample, shared_sample, pilot, projection, options)
    return Separated(
        arguments._replace(moments=own[0], design=design, options={**chosen, **own[1]}),
        arguments._replace(moments=overall[0], groups=None, options={**chosen, **overall[1]}),
        pilot,
    )


def _refuse_combinations(arguments: Arguments) -> None:
    if arguments.groups is None:
        raise ValueError(
            "`shared` needs `groups`. Without them, all the conditions hold over all the rows: "
            "make them the columns of `moments`."
        )
    if not arguments.options["calibrate"]:
        raise ValueError(
            "`shared` needs `calibrate=True`, whose pilot estimate separates the shared "
            "conditions from the groups' own."
        )
    if isinstance(arguments.groups, Variable) or isinstance(arguments.weights, Variable):
        raise TypeError("With `shared`, `groups` and `weights` must be plain vectors, not pm.Data.")
    if isinstance(arguments.design, TimeSeries):
        raise ValueError(
            "`shared` cannot be combined with a TimeSeries. To allow for dependence within each "
            "group, pass `design=pr.design.Clusters(groups)`."
        )


def _checked(shared: Values, own: Sample, arguments: Arguments) -> Sample:
    shape = Sample(shared, lenient=True).preview.shape
    n = own.preview.shape[-2]
    if len(shape) != 2 or shape[0] != n or not isinstance(shared, Variable):
        raise ValueError(
            f"`shared` must be a tensor that depends on the parameters, with the {n} rows of "
            "`moments` and a column for each condition, as in `X * residual[:, None]`."
        )
    return Sample(shared, arguments.weights, None, arguments.design)


def _stacked(own: Sample, shared: Sample) -> Sample:
    """Write both sets of conditions as one, with the shared ones as one more group."""
    n, p = own.table_shape
    top = pt.concatenate([own.moments, np.zeros((n, shared.table_shape[1]))], axis=1)
    bottom = pt.concatenate([np.zeros((n, p)), shared.moments], axis=1)
    weights = own.frozen().observation_weights
    codes = np.r_[own.observation_codes, np.full(n, own.observation_codes.max() + 1)]
    frequencies = None if (weights == 1).all() else np.tile(weights / weights.mean(), 2)
    return Sample(pt.concatenate([top, bottom]), frequencies, codes)


def _as_function(sample: Sample, pilot: Pilot) -> Rows:
    evaluate = interpret_stably(pilot.unknowns.variables, sample.moments)
    counted = sample.frozen().observation_weights[:, None] > 0
    return lambda x: np.where(counted, evaluate(*pilot.unknowns.packing.split(x))[0], 0.0)


def _own_part(
    sample: Sample,
    own_at: Rows,
    pilot: Pilot,
    projection: Projection,
    groups: Grouping,
    options: Options,
) -> tuple[Variable, dict]:
    """Hold the deviations within each group at the pilot, and let θ move the group's mean."""
    now = sample.frozen()
    weights = now.observation_weights
    totals = groups.sum(weights[None])
    shares = (weights / groups.spread(np.where(totals > 0, totals, 1.0))[0])[:, None]

    def group_means(rows: Array) -> Array:
        counted = rows if weights.all() else namespace(rows).where(shares > 0, rows, 0.0)
        return groups.spread(groups.sum((shares * counted)[None]))[0]

    at_pilot = own_at(pilot.root.params)
    deviations = at_pilot - group_means(at_pilot)
    # The learnt auxiliary lets the variance follow the mean, so the groups keep their levels.
    levels = np.nan_to_num(group_means(own_at(_with_groups_alike(pilot, projection.owners))))
    fitted = groups.sum(projection.leverage[None])[0]
    calibration = calibrate_shifts(now, (deviations + levels)[None], options, fitted)
    return deviations + group_means(sample.moments), {"calibrate": calibration}


def _with_groups_alike(pilot: Pilot, owners: np.ndarray) -> np.ndarray:
    """Return the pilot, with the groups' own parameters at their median."""
    params = pilot.root.params.copy()
    for part in pilot.unknowns.packing.slices:
        is_own = owners[part] != COMMON
        if is_own.any():
            params[part][is_own] = np.median(params[part][is_own])
    return params


def _shared_part(
    own: Sample, shared: Sample, pilot: Pilot, projection: Projection, options: Options
) -> tuple[Variable, dict]:
    """Write s - B m as a function of the common parameters alone, and calibrate it."""
    loadings = projection.loadings[own.observation_codes]
    projected = shared.moments - (loadings * own.moments[:, None, :]).sum(axis=-1)
    projected = projected[:, projection.kept]
    estimate = projection.combinations @ pilot.root.params
    unknowns = pilot.unknowns

    def unknowns_at(u: Array) -> list[Array]:
        step = namespace(u).dot(projection.profile, u - estimate)
        return unknowns.packing.split(pilot.root.params + step)

    evaluate = interpret_stably(unknowns.variables, projected)
    sample = Sample(evaluate(*unknowns.values)[0], **shared.layout)
    conditions = Conditions(lambda u: evaluate(*unknowns_at(u))[0], sample)
    root = require_pilot(find_root(conditions, estimate))
    calibration = calibrate_at(conditions, root, options, Absorption(projection.leverage))

    u = pt.dot(projection.combinations, pilot.params)
    pairs = zip(unknowns.variables, unknowns_at(u), strict=True)
    (moments,) = replaced([projected], {x: like(x, value) for x, value in pairs})
    return moments, {"calibrate": calibration, "params": u}
