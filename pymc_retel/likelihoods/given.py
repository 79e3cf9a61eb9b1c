"""``given=``: variables that a prior or another node determines, and the moments do not.

They are held at a start while the pilot is found, and the calibration is that of the others.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from ..calibration.conditions import linearize
from ..calibration.normal import Options
from ..calibration.rule import Calibration
from ..data.checks import listing
from ..data.graphs import is_continuous, parameters_of, plain, replaced, start_of
from ..data.sample import Sample
from ..ops.marker import Marker
from .calibrated import calibrate_graph
from .pilot import Pilot, Unknowns, conditions_of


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
) -> tuple[Sample, Calibration, Pilot | None]:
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
        raise ValueError(
            f"With {listing(held)} held at {start.vector.round(3)}, the moments do not determine "
            f"{listing(np.array(pilot.names)[undetermined].tolist())}. Give the variables in "
            "`given` an `initval` near their likely values."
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
