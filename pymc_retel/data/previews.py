"""Evaluate symbolic inputs while a model is being built, with its parameters at typical values."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph import Variable
from pytensor.tensor import TensorType

from ..ops.arrays import Array, static_shape
from ..ops.lowering import lowered
from .graphs import (
    interpret,
    is_array,
    is_continuous,
    is_named_draw,
    parameters_of,
    replaced,
    seeded,
)

_NUDGE = 0.01, 0.1  # moves a typical value, so that no moment vanishes by coincidence
_FLAT_SD = 10.0  # of the draws that stand in for those of a prior that has none


class Preview(NamedTuple):
    """An input as far as it is known while the model is being built."""

    shape: tuple[int | None, ...]
    values: Any  # an array, with any parameters at typical values; None if unknown
    fixed: bool  # whether it depends on no parameter


def preview(value: Array) -> Preview:
    """Evaluate an input without compiling it."""
    if not isinstance(value, Variable):
        return Preview(value.shape, value, True)
    typical = _TypicalValues()
    try:
        values = typical.evaluate(value)
    except _Unknowable:
        return Preview(static_shape(value), None, False)
    return Preview(values.shape, values, not typical.chosen)


def typical_values(parameters: Sequence[Variable]) -> list[np.ndarray] | None:
    """Pick a value for each parameter as `preview` does, or return None if that cannot be done."""
    typical = _TypicalValues()
    try:
        return [typical.of(x) for x in parameters]
    except _Unknowable:
        return None


def prior_draws(parameters: Sequence[Variable]) -> Iterator[list[np.ndarray]]:
    """Draw parameters that have typical values from their prior, with a fixed seed, for ever."""
    rng = np.random.default_rng(0)
    while True:
        drawn = _PriorDraw(rng)
        yield [drawn.of(x) for x in parameters]


def initial_values() -> Mapping[Variable, Any]:
    """Return the numbers that the enclosing model's variables were given as `initval`."""
    model = pm.Model.get_context(error_if_none=False)
    given = {} if model is None else model.rvs_to_initial_values
    return {rv: x for rv, x in given.items() if not isinstance(x, str | None)}


class _Unknowable(Exception):
    """The graph has an input of unknown shape, or cannot run in Python."""


class _TypicalValues:
    """One value for each parameter, chosen when it is first needed."""

    def __init__(self, rng: np.random.Generator | None = None) -> None:
        self.chosen: dict[Variable, np.ndarray] = {}
        self._rng = rng or np.random.default_rng(0)

    def evaluate(self, value: Variable) -> np.ndarray:
        """Evaluate a graph."""
        parameters = parameters_of(value)
        return _run(value, parameters, [self.of(x) for x in parameters])

    def of(self, parameter: Variable) -> np.ndarray:
        """Return a parameter's value."""
        if parameter not in self.chosen:
            self.chosen[parameter] = np.asarray(self._choose(parameter), parameter.type.dtype)
        return self.chosen[parameter]

    def _choose(self, parameter: Variable) -> np.ndarray:
        center = self._center(parameter)
        given = initial_values().get(parameter)
        if given is not None:
            return np.broadcast_to(preview(pt.as_tensor(given)).values, center.shape)
        return center + (self._rng.uniform(*_NUDGE, center.shape) * is_continuous(parameter))

    def _center(self, parameter: Variable) -> np.ndarray:
        """Return PyMC's support point or, as PyMC does where there is none, a draw."""
        if parameter.owner is None:
            if not isinstance(parameter.type, TensorType) or None in parameter.type.shape:
                raise _Unknowable
            return np.zeros(parameter.type.shape)
        if is_named_draw(parameter):
            return self.evaluate(lowered([parameter.values])[0])
        try:
            point = support_point(parameter)
        except NotImplementedError:
            return self._draw(parameter)

        # Some support points take their shape from the variable itself.
        used = parameters_of(point)
        return _run(point, used, [self._draw(x) if x is parameter else self.of(x) for x in used])

    def _draw(self, parameter: Variable) -> np.ndarray:
        """Draw a variable, given the values of those that shape its prior."""
        if parameter.owner is None:
            raise _Unknowable
        if is_named_draw(parameter):
            return self.evaluate(lowered([parameter.values])[0])
        inputs = filter(is_array, parameter.owner.inputs)
        parents = list(dict.fromkeys(x for each in inputs for x in parameters_of(each)))
        values = {x: x.type.make_constant(self.of(x)) for x in parents}
        return _run(seeded(replaced([parameter], values), self._rng)[0], [], [])


class _PriorDraw(_TypicalValues):
    """The same, with random values."""

    def _choose(self, parameter: Variable) -> np.ndarray:
        try:
            return self._draw(parameter)
        except (_Unknowable, ValueError):  # it is flat, or its parents' draws are out of range
            center = _TypicalValues().of(parameter)
        if not is_continuous(parameter):
            return center
        return self._rng.normal(center, _FLAT_SD)


def _run(value: Variable, inputs: list[Variable], values: list[np.ndarray]) -> np.ndarray:
    try:
        return np.asarray(interpret(inputs, [value])(*values)[0])
    except (NotImplementedError, np.linalg.LinAlgError) as error:
        raise _Unknowable from error
