"""What a likelihood's graph remembers about how it was made."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from ..calibration.roots import Root
from ..calibration.rule import Calibration
from ..data.designs import Design, Units
from ..data.graphs import data_of, interpret, parameters_of, plain, value_of
from ..data.inputs import Values
from ..data.requirements import Lengths
from ..data.sample import Sample
from ..ops.arrays import Array
from ..ops.marker import Marker

STALE = (
    "The data changed after `calibrate=True` found its pilot. Use pr.sample, which calibrates "
    "again, or build the model anew."
)


class Arguments(NamedTuple):
    """What the user passed to one of a likelihood's three forms."""

    moments: Values
    weights: Values | None
    groups: Values | None
    design: Design | None
    options: Mapping[str, Any]  # the likelihood's own

    def sample(self, *, lenient: bool = False) -> Sample:
        """Check the rows, and lay them out."""
        return Sample(self.moments, self.weights, self.groups, self.design, lenient=lenient)

    def tensors(self) -> dict[str, Variable]:
        """Return those but the moments that are symbolic, and so must follow a model's clones."""
        given = {"weights": self.weights, "groups": self.groups, **self.options}
        return {name: x for name, x in given.items() if isinstance(x, Variable)}

    def updated(self, values: Mapping[str, Any]) -> "Arguments":
        """Replace the arguments and the options that are named there."""
        options = {name: values.get(name, x) for name, x in self.options.items()}
        rows = {name: values[name] for name in ("moments", "weights", "groups") if name in values}
        return self._replace(**rows, options=options)

    def without_tensors(self) -> "Arguments":
        """Let go of the moments and the tensors, which a marker holds."""
        return self.updated(dict.fromkeys(["moments", *self.tensors()]))


@dataclass(frozen=True, eq=False)
class Record:
    """The notes on a likelihood's `Marker`."""

    name: str  # the likelihood's
    arguments: Arguments  # without the tensors, and with the design as calibration settled it
    tensors: tuple[str, ...]  # the names of the marker's
    rebuild: Callable[[Mapping[str, Variable]], TensorVariable]  # from those, after `pm.set_data`
    bounded: bool  # whether the likelihood is -inf outside the hull
    size: int  # of the moments, when it was built
    batched: bool  # whether they have batch axes
    labels: pd.Index | None  # of the groups
    index: pd.Index | None  # of the rows
    units: Units | None
    shape: Lengths  # of the value
    whitener: np.ndarray | None  # the solver saw the moments times this
    calibration: Calibration | None
    pilot: Root | None  # the estimate of that θ, if it was searched for in the graph
    is_nonlinear: bool  # whether that search found the moments to be
    has_one_root: bool = False  # whether that is known, so that no second mode need be sought

    def before_gradient(self, value: Variable, fresh: Variable) -> None:
        """Refuse a stale calibration, and a variational fit that would return the prior."""
        # An error from within compiled code would lose its message in nutpie.
        if not parameters_of(fresh) and not value_of(fresh):
            raise ValueError(STALE)
        draws = parameters_of(value) if self.bounded else []
        if not draws or any(x.owner is None or x.name for x in draws):
            return  # these are a model's variables, not an approximation's noise
        evaluate, rng = interpret(draws, [value]), np.random.default_rng(0)
        shapes = interpret([], [x.shape for x in draws])()
        outside = [
            np.isneginf(evaluate(*map(rng.standard_normal, shapes))[0]).any() for _ in range(20)
        ]
        if np.mean(outside) > 0.9:
            raise ValueError(
                f"A variational fit cannot start here: {self.name} is -inf outside the convex hull "
                "of the moments, so the fit would return the prior. Use pr.RETEL, or pr.sample."
            )


def _unchanged(inputs: Sequence[Variable]) -> TensorVariable | None:
    """Build a test that the data behind these inputs is still today's, if it can change at all."""
    tests = []
    for shared in data_of(inputs):
        now, then = getattr(shared, "values", shared).ravel(), shared.get_value().ravel()
        size = pt.minimum(now.size, then.size)
        now, saved = now[:size], pt.as_tensor(then)[:size]
        same = pt.eq(now, saved) | (pt.isnan(now) & pt.isnan(saved))
        tests += [pt.eq(getattr(shared, "values", shared).size, then.size), same.all()]
    return pt.stack(tests).all() if tests else None


def marked(
    value: Variable,
    record: Record,
    moments: Variable,
    params: Variable,
    tensors: Mapping[str, Variable],
) -> TensorVariable:
    """Wrap a log likelihood in its marker. A calibrated one raises once its data have changed."""
    fresh = _unchanged([moments, *tensors.values()]) if record.calibration else None
    if fresh is None:
        fresh = pt.constant(True)
    else:  # JAX drops assertions, so the value turns to NaN too
        value = CheckAndRaise(ValueError, STALE)(value, fresh) * pt.switch(fresh, 1.0, np.nan)
    value = pt.cast(value, pytensor.config.floatX)
    marker = Marker(replace(record, tensors=tuple(tensors)))
    return marker(value, fresh, moments, params, *map(plain, tensors.values()))


def of_length(rows: Array, axis: int, n: int) -> Array:
    """Report resized data as stale, before they fail to broadcast against the calibration."""
    if not isinstance(rows, Variable) or rows.type.shape[axis] is not None:
        return rows
    return CheckAndRaise(ValueError, STALE)(rows, pt.eq(rows.shape[axis], n))
