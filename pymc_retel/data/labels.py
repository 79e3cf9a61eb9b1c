"""The labels that pandas and xarray put on axes, which NumPy would silently ignore."""

import weakref

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from ..ops.arrays import Array
from .graphs import parameters_of
from .inputs import Values

# The row labels of arrays that `pr.moments` made, by id: an ndarray takes no attributes.
_REMEMBERED: dict[int, pd.Index] = {}


def axis_labels(value: object, axis: int) -> pd.Index | None:
    """Return the labels along an axis, if the object has any."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.axes[axis]
    if isinstance(value, xr.DataArray) and value.ndim:
        return value.indexes.get(value.dims[axis])
    return None


def row_labels(value: object) -> pd.Index | None:
    """Return the labels of the observations in a vector, a table or a batch of tables."""
    if id(value) in _REMEMBERED:
        return _REMEMBERED[id(value)]
    return axis_labels(value, -2 if getattr(value, "ndim", 0) > 1 else 0)


def remember_rows(value: Array, index: pd.Index | None) -> Array:
    """Attach row labels to an array or tensor for as long as it lives."""
    if index is not None:
        _REMEMBERED[id(value)] = index
        weakref.finalize(value, _REMEMBERED.pop, id(value), None)
    return value


def common_rows(**inputs: object) -> pd.Index | None:
    """Return the row labels that the inputs share, and raise if they disagree."""
    found = {name: row_labels(x) for name, x in inputs.items()}
    labelled = [(name, index) for name, index in found.items() if index is not None]
    if not labelled:
        return None
    first, reference = labelled[0]
    for name, index in labelled[1:]:
        if len(index) == len(reference) and not index.equals(reference):
            raise ValueError(
                f"`{first}` and `{name}` have different indexes, so their rows may not belong "
                "together. Take both from one data frame, align them with `.loc` or `.sel`, or "
                "call `.to_numpy()` to match them by position."
            )
    return reference


def in_order(value: Values, labels: pd.Index | None, axis: int = -1) -> Values:
    """Reorder an axis that carries these same labels in another order."""
    own = axis_labels(value, axis)
    if own is None or labels is None or len(own) != len(labels) or not own.is_unique:
        return value
    positions = own.get_indexer(labels)
    if (positions < 0).any():
        return value
    if isinstance(value, xr.DataArray):
        return value.isel({value.dims[axis]: positions})
    return value.take(positions, axis=axis % value.ndim)  # type: ignore[union-attr]


def dims_of(value: object) -> tuple[str, ...]:
    """Return the names of the dimensions of an xarray or `pymc.dims` object."""
    return tuple(getattr(value.type if isinstance(value, Variable) else value, "dims", ()))


def rows_first(moments: Values, *per_row: object) -> Values:
    """Put named dimensions in the order (batch, row, moment), which arithmetic scrambles.

    The rows' dimension is that of the weights or groups, if they name one. Otherwise it
    is the first dimension of the data behind the moments that no parameter has.
    """
    dims = dims_of(moments)
    if len(dims) < 2:
        return moments
    named = [dims_of(x)[0] for x in per_row if len(dims_of(x)) == 1 and dims_of(x)[0] in dims]
    if isinstance(moments, Variable):
        parameters = parameters_of(moments)
        data = [dims_of(x) for x in ancestors([moments], parameters) if x.owner is None]
        dims = next((order for order in data if set(order) == set(dims)), dims)
        of_parameters = {dim for x in parameters for dim in dims_of(x)}
        of_data_alone = [dim for dim in dims if dim not in of_parameters]
        if len(dims) == 2 and len(of_data_alone) == 1:
            named += of_data_alone
    elif not named and np.shape(moments)[-2] < np.shape(moments)[-1]:
        raise ValueError(
            f"`moments` has dimensions {dims} with shape {np.shape(moments)}, but the last two "
            "must be the rows and then the moments. Reorder them with `.transpose(...)`, or, if "
            "there really are fewer rows than moments, pass `.values`."
        )
    if named:
        *batch, moment = (dim for dim in dims if dim != named[0])
        dims = (*batch, named[0], moment)
    return moments.transpose(*dims)  # type: ignore[union-attr]


def storable(labels: object) -> np.ndarray:
    """Turn labels that netCDF cannot hold, such as intervals and tuples, into their text."""
    index = pd.Index(list(labels), tupleize_cols=False)  # type: ignore[call-overload]
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return index.to_numpy()
    return np.array([_text(label) for label in index], dtype=object)


def _text(label: object) -> str:
    if isinstance(label, tuple):  # NumPy's scalars would print with their types
        return str(tuple(x.item() if isinstance(x, np.generic) else x for x in label))
    return str(label)
