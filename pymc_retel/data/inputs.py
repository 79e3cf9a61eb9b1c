"""Turn what the user passed into arrays, and find what can be known about them now."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import Elemwise

from ..ops.arrays import Array, static_shape


class Preview(NamedTuple):
    """An input as far as it is known while the model is being built."""

    shape: tuple[int | None, ...]
    values: Any  # an array, with any parameters at arbitrary values; None if unknown
    fixed: bool  # whether it depends on no parameter


def as_array(name: str, value: Any) -> Array:
    """Convert to a float64 array, or to a float64 tensor if the value is symbolic."""
    if isinstance(value, Variable) and not isinstance(value.type, TensorType):
        value = getattr(value, "values", value)  # a variable with named dimensions
    if isinstance(value, Constant):
        value = value.data
    if isinstance(value, Variable):
        _reject_minibatch(name, value)
        return pt.cast(value, "float64")
    if _holds_tensors(value):
        raise TypeError(
            f"`{name}` is a collection of tensors. Join them into one tensor with "
            "`pt.stack([...], axis=-1)`. If they came from a pandas or xarray object, call "
            "`.to_numpy()` on it before the arithmetic."
        )
    try:
        if isinstance(value, pd.Series | pd.DataFrame):
            value = value.to_numpy(na_value=np.nan) if value.isna().any(axis=None) else value
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), np.nan)
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a rectangular array of real numbers: {error}") from None


def _holds_tensors(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(isinstance(item, Variable) or _holds_tensors(item) for item in value)
    if isinstance(value, np.ndarray | pd.Series) and value.dtype == object:
        return _holds_tensors(list(np.ravel(value)))
    return False


def _reject_minibatch(name: str, value: Variable) -> None:
    if any(x.owner and isinstance(x.owner.op, MinibatchOp) for x in ancestors([value])):
        raise ValueError(
            f"`{name}` depends on a pm.Minibatch. This likelihood is not a sum over rows, so a "
            "subsample does not estimate it. Pass the full data."
        )


def preview(value: Array) -> Preview:
    """Evaluate an input without compiling it."""
    if not isinstance(value, Variable):
        return Preview(value.shape, value, True)
    chosen: dict[Variable, Variable] = {}
    try:
        values = _evaluate(value, chosen, np.random.default_rng(0))
    except _Unknowable:
        return Preview(static_shape(value), None, False)
    return Preview(values.shape, values, not chosen)


def has_missing_data(value: Array) -> bool:
    """Tell whether any data array behind this input has an entry that is not finite."""
    if not isinstance(value, Variable):
        return not np.isfinite(value).all()
    for x in ancestors([value], blockers=_parameters(value)):
        data = x.get_value(borrow=True) if isinstance(x, SharedVariable) else getattr(x, "data", 0)
        if isinstance(data, np.ndarray) and data.ndim and not np.isfinite(data).all():
            return True
    return False


def can_saturate(value: Variable) -> bool:
    """Tell whether varied data might give equal rows at some θ, as an indicator does."""
    arithmetic = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Sqr", "Pow", "Cast", "Log", "Exp"}
    parameters = _parameters(value)
    owners = (x.owner for x in ancestors([value], parameters) if x.owner and x not in parameters)
    steps = (owner.op.scalar_op for owner in owners if isinstance(owner.op, Elemwise))
    return any(type(step).__name__ not in arithmetic for step in steps)


class _Unknowable(Exception):
    """The graph has an input of unknown shape, or cannot run in Python."""


def _parameters(value: Variable) -> list[Variable]:
    """List the random variables and free inputs that the value uses directly."""

    def is_parameter(x: Variable) -> bool:
        if x.owner is None:
            return not isinstance(x, Constant | SharedVariable)
        return isinstance(x.owner.op, MeasurableOp) and isinstance(x.type, TensorType)

    everything = [x for x in ancestors([value]) if is_parameter(x)]
    return [x for x in ancestors([value], blockers=everything) if is_parameter(x)]


def _evaluate(
    value: Variable, chosen: dict[Variable, Variable], rng: np.random.Generator
) -> np.ndarray:
    parameters = _parameters(value)
    for x in parameters:
        if x not in chosen:
            chosen[x] = pt.constant(_arbitrary(x, chosen, rng), dtype=x.type.dtype)
    graph = graph_replace(value, {x: chosen[x] for x in parameters})
    function = pytensor.function([], graph, mode=Mode(linker="py", optimizer=None))
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function())
    except (NotImplementedError, np.linalg.LinAlgError) as error:
        raise _Unknowable from error


def _arbitrary(
    x: Variable, chosen: dict[Variable, Variable], rng: np.random.Generator
) -> np.ndarray:
    """Pick a typical value, moved a little so that no moment vanishes by coincidence."""
    if x.owner is None:
        if not isinstance(x.type, TensorType) or None in x.type.shape:
            raise _Unknowable
        center = np.zeros(x.type.shape)
    else:
        try:
            center = _evaluate(support_point(x), chosen, rng)
        except NotImplementedError as error:
            raise _Unknowable from error
    nudge = rng.uniform(0.01, 0.1, center.shape) if x.type.dtype.startswith("float") else 0
    return np.asarray(center + nudge, dtype=x.type.dtype)
