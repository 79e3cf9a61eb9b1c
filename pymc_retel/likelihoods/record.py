"""What a likelihood's graph remembers about how it was made."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from ..calibration.roots import Root
from ..calibration.rule import Calibration
from ..data.designs import Design, Units
from ..data.graphs import data_of, interpret, parameters_of
from ..data.inputs import Values
from ..ops.arrays import Array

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


@dataclass(frozen=True, eq=False)
class Record:
    """The notes on a `Marker`. Its inputs are the value, `fresh`, the moments, θ and `symbolic`."""

    name: str  # the likelihood's
    build: Callable[[Arguments], TensorVariable]
    arguments: Arguments  # without the moments, and without those named in `symbolic`
    symbolic: tuple[str, ...]
    bounded: bool  # whether the likelihood is -inf outside the hull
    size: int  # of the moments, when it was built
    batched: bool  # whether they have batch axes
    labels: pd.Index | None  # of the groups
    index: pd.Index | None  # of the rows
    units: Units | None
    whitener: np.ndarray | None  # the solver saw the moments times this
    calibration: Calibration | None
    pilot: Root | None  # the estimate of that θ, if it was searched for in the graph
    is_nonlinear: bool  # whether that search found the moments to be

    def arguments_with(self, moments: Values, symbolic: Sequence[Values]) -> Arguments:
        """Put the marker's inputs, or their values, back among the arguments."""
        given = dict(zip(self.symbolic, symbolic, strict=True))
        _, weights, groups, design, options = self.arguments
        weights, groups = given.pop("weights", weights), given.pop("groups", groups)
        return Arguments(moments, weights, groups, design, {**options, **given})

    def before_gradient(self, value: Variable, fresh: Variable) -> None:
        """Refuse a stale calibration, and a variational fit that would return the prior."""
        # An error from within compiled code would lose its message in nutpie.
        if not parameters_of(fresh) and not interpret([], [fresh])()[0]:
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


def split_symbolic(arguments: Arguments) -> tuple[Arguments, dict[str, Variable]]:
    """Take the moments and any tensors out of the arguments, so that a marker can hold them."""
    given = {"weights": arguments.weights, "groups": arguments.groups, **arguments.options}
    symbolic = {name: x for name, x in given.items() if isinstance(x, Variable)}
    rest = {name: None if name in symbolic else x for name, x in given.items()}
    return Arguments((), rest.pop("weights"), rest.pop("groups"), arguments.design, rest), symbolic


def unchanged(inputs: Sequence[Variable]) -> TensorVariable | None:
    """Build a test that the data behind these inputs is still today's, if it can change at all."""
    tests = []
    for shared in data_of(inputs):
        now, then = getattr(shared, "values", shared).ravel(), shared.get_value().ravel()
        size = pt.minimum(now.size, then.size)
        now, saved = now[:size], pt.as_tensor(then)[:size]
        same = pt.eq(now, saved) | (pt.isnan(now) & pt.isnan(saved))
        tests += [pt.eq(getattr(shared, "values", shared).size, then.size), same.all()]
    return pt.stack(tests).all() if tests else None


def guarded(value: TensorVariable, fresh: TensorVariable | None) -> TensorVariable:
    """Raise unless `fresh`. JAX drops assertions, so the value turns to NaN too."""
    if fresh is None:
        return value
    return CheckAndRaise(ValueError, STALE)(value, fresh) * pt.switch(fresh, 1.0, np.nan)


def of_length(rows: Array, axis: int, n: int) -> Array:
    """Report resized data as stale, before they fail to broadcast against the calibration."""
    if not isinstance(rows, Variable) or rows.type.shape[axis] is not None:
        return rows
    return CheckAndRaise(ValueError, STALE)(rows, pt.eq(rows.shape[axis], n))
