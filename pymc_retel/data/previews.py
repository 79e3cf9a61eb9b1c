"""Evaluate symbolic inputs while a model is being built, with its parameters at typical values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.graph import Variable
from pytensor.tensor import TensorType

from ..ops.arrays import Array, static_shape
from ..ops.lowering import lowered
from .graphs import interpret, is_continuous, is_named_draw, parameters_of

_NUDGE = 0.01, 0.1  # moves a typical value, so that no moment vanishes by coincidence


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


class _Unknowable(Exception):
    """The graph has an input of unknown shape, or cannot run in Python."""


class _TypicalValues:
    """One value for each parameter, chosen when it is first needed."""

    def __init__(self) -> None:
        self.chosen: dict[Variable, np.ndarray] = {}
        self._rng = np.random.default_rng(0)

    def evaluate(self, value: Variable) -> np.ndarray:
        """Evaluate a graph."""
        parameters = parameters_of(value)
        values = [self.of(x) for x in parameters]
        try:
            return np.asarray(interpret(parameters, [value])(*values)[0])
        except (NotImplementedError, np.linalg.LinAlgError) as error:
            raise _Unknowable from error

    def of(self, parameter: Variable) -> np.ndarray:
        """Return a parameter's value."""
        if parameter not in self.chosen:
            center = self._center(parameter)
            nudge = self._rng.uniform(*_NUDGE, center.shape) if is_continuous(parameter) else 0
            self.chosen[parameter] = np.asarray(center + nudge, dtype=parameter.type.dtype)
        return self.chosen[parameter]

    def _center(self, parameter: Variable) -> np.ndarray:
        if parameter.owner is None:
            if not isinstance(parameter.type, TensorType) or None in parameter.type.shape:
                raise _Unknowable
            return np.zeros(parameter.type.shape)
        if is_named_draw(parameter):
            return self.evaluate(lowered([parameter.values])[0])
        try:
            return self.evaluate(support_point(parameter))
        except NotImplementedError as error:
            raise _Unknowable from error
