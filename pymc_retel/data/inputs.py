"""Turn whatever holds the user's numbers into a float array or tensor."""

from typing import TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.data import MinibatchOp
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors

from ..ops.arrays import Array
from .graphs import like, parameters_of, plain, replaced
from typing import Any

Values: TypeAlias = ArrayLike | Variable  # also pandas, polars, Arrow and xarray objects


def library_of(value: object) -> str:
    """Name the package that an object comes from, so that none has to be imported."""
    return type(value).__module__.partition(".")[0]


def as_pandas(value: Any) -> Any:
    """Convert an Arrow table or column, or a polars column. Anything else stays as it is.

    Whole numbers stay whole beside missing values, and categories keep their order.
    """
    if library_of(value) == "pyarrow" and hasattr(value, "to_pandas"):
        return value.to_pandas(integer_object_nulls=True)
    if library_of(value) != "polars":
        return value
    kind = type(value.dtype).__name__
    if kind in ("Categorical", "Enum"):
        order = value.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(value.to_list(), categories=order))
    if value.dtype.is_integer() and value.null_count():
        return pd.Series(pd.array(value.to_list()))
    return pd.Series(value.to_numpy() if value.dtype.is_numeric() else value.to_list())


def as_array(name: str, value: Values) -> Array:
    """Convert to a float64 array with NaN for what is missing, or to a float64 tensor."""
    if type(value) is np.ndarray and value.dtype == float:
        return value
    if isinstance(value, Variable):
        value = plain(value)
    if isinstance(value, Constant):
        value = value.data
    if isinstance(value, Variable):
        _reject_minibatch(name, value)
        return pt.cast(_with_observations(value), "float64")
    if _holds_tensors(value):
        raise TypeError(
            f"`{name}` is a collection of tensors. Join them into one tensor with "
            "`pt.stack([...], axis=-1)`. If they came from a pandas or xarray object, call "
            "`.to_numpy()` on it before the arithmetic."
        )
    try:
        return _numbers(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a rectangular array of real numbers: {error}") from None


def _with_observations(value: Variable) -> Variable:
    """Put the data in place of any observed variable, such as the known part of an imputed one."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None or not model.observed_RVs:
        return value
    parameters = parameters_of(value)
    data = {
        x: like(x, plain(model.rvs_to_values[x])) for x in parameters if x in model.observed_RVs
    }
    return replaced([value], {x: data.get(x, x) for x in parameters})[0] if data else value


def _numbers(value: ArrayLike) -> np.ndarray:
    # A table is read by columns, since its own conversion would let a date pass as a number.
    if library_of(value) == "pyarrow":
        value = as_pandas(value)
    if library_of(value) == "polars" and hasattr(value, "get_columns"):
        return np.column_stack([_numbers(column) for column in value.get_columns()])
    if isinstance(value, pd.DataFrame) and value.shape[1]:
        return np.column_stack([_numbers(column) for _, column in value.items()])
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _numbers(value.data))
    values = np.asarray(value)
    if values.dtype.kind in "mM":
        raise TypeError("they are dates or durations. Convert them to a unit, such as days.")
    if values.dtype.kind == "c":
        raise TypeError("they are complex")
    if values.dtype == object:
        values = np.where(pd.isna(values), np.nan, values)
    return values.astype(float, copy=False)


def _holds_tensors(value: object) -> bool:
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
