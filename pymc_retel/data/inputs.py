"""Read whatever holds the user's numbers and labels: arrays, axes and groups."""

import datetime
import unicodedata
import weakref
from collections.abc import Hashable, Iterable
from decimal import Decimal, InvalidOperation
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pandas.api import types
from pymc.data import MinibatchOp
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors

from ..ops.arrays import Array, Grouping
from ..solver.problem import Problem
from .checks import name_rows, warn
from .graphs import parameters_of, plain, preview, with_observations

Values: TypeAlias = ArrayLike | Variable  # also pandas, polars, Arrow and xarray objects


def library_of(value: object) -> str:
    """Name the package that an object comes from, so that none has to be imported."""
    return type(value).__module__.partition(".")[0]


def as_pandas(value: Any) -> Any:
    """Convert an Arrow table or column, or a polars column. Anything else stays as it is.

    Whole numbers stay whole beside missing values, and categories keep their order.
    """
    if library_of(value) == "pyarrow" and hasattr(value, "to_pandas"):
        converted = value.to_pandas(integer_object_nulls=True)
        if isinstance(converted, pd.Series):
            return _without_encoding(converted)
        for name in converted.select_dtypes("category"):
            converted[name] = _without_encoding(converted[name])
        return converted
    if library_of(value) != "polars":
        return value
    kind = type(value.dtype).__name__
    if kind in ("Categorical", "Enum"):
        order = value.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(value.to_list(), categories=order))
    if kind.endswith("Int128"):  # NumPy has no such type
        return pd.Series(value.to_list(), dtype=object).convert_dtypes()
    if value.dtype.is_integer() and value.null_count():
        return pd.Series(pd.array(value.to_list()))
    return pd.Series(value.to_numpy() if value.dtype.is_numeric() else value.to_list())


def _without_encoding(column: pd.Series) -> pd.Series:
    """Sort a dictionary that only lists its labels as they first appear, which nobody chose."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.cat.ordered:
        return column
    labels = column.cat.categories
    as_they_appear = list(column.dropna().unique()) == list(labels)
    return column.cat.reorder_categories(labels.sort_values()) if as_they_appear else column


def as_array(name: str, value: Values, keep_observed: bool = False) -> Array:
    """Convert to a float64 array with NaN for what is missing, or to a float64 tensor.

    An observed variable in it becomes its data, unless a node is to do that later.
    """
    if type(value) is np.ndarray and value.dtype == float:
        return value
    if isinstance(value, Variable):
        value = plain(value)
    if isinstance(value, Constant):
        value = value.data
    if isinstance(value, Variable):
        if any(x.owner and isinstance(x.owner.op, MinibatchOp) for x in ancestors([value])):
            raise ValueError(
                f"`{name}` depends on a pm.Minibatch. This likelihood is not a sum over rows, so a "
                "subsample does not estimate it. Pass the full data."
            )
        return pt.cast(value if keep_observed else with_observations(value), "float64")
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


# The labels that pandas and xarray put on axes, which NumPy would silently ignore.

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


# Group labels as integer codes.

NO_GROUPS = Grouping(Problem._field_defaults["codes"], Problem._field_defaults["groups"])


def encode_groups(
    groups: Values | None, n: int | None
) -> tuple[Grouping, Grouping | None, pd.Index | None]:
    """Return the grouping, then its present value and labels where they are known."""
    if groups is None:
        return NO_GROUPS, NO_GROUPS, None
    if isinstance(groups, Constant):
        groups = groups.data
    if not isinstance(groups, Variable):
        grouping, labels = factorize("groups", groups, n)
        return grouping, grouping, labels
    codes = plain(groups)
    levels = pt.unique(codes)
    grouping = Grouping(pt.searchsorted(levels, codes), pt.arange(levels.shape[0], dtype="int64"))
    values = preview(codes).values
    if values is None:
        return grouping, None, None
    return grouping, *factorize("groups", values, n)


def factorize(
    name: str, labels: Values, n: int | None, needed: np.ndarray | bool = True
) -> tuple[Grouping, pd.Index]:
    """Check that every `needed` row has a label, and number the labels in their own order."""
    shape = (len(labels),) if isinstance(labels, list | pd.MultiIndex) else np.shape(labels)
    if len(shape) != 1 or n not in (None, shape[0]):
        raise ValueError(
            f"`{name}` has shape {shape}, but the moments have {n} rows. Give one label per row."
        )
    categorical = as_categorical(labels)
    missing = (categorical.codes < 0) & needed
    if missing.any():
        raise ValueError(f"`{name}` has no label in {name_rows(missing)}. Label them or drop them.")
    warn_of_double_spellings(name, categorical.categories)
    return Grouping.of(categorical.codes, len(categorical.categories)), categorical.categories


def as_categorical(labels: Values) -> pd.Categorical:
    """Convert a column of labels, keeping its type's order and its missing values."""
    if isinstance(getattr(labels, "dtype", None), pd.ArrowDtype):
        labels = pd.array(labels).__arrow_array__()
    labels = as_pandas(labels)
    if isinstance(labels, pd.MultiIndex):
        return pd.Categorical(labels.to_flat_index().where(labels.to_frame().notna().all(axis=1)))
    if not isinstance(labels, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list):
        masked = np.ma.asarray(labels)
        labels = masked.data.astype(masked.dtype.newbyteorder("="), copy=False)
        if np.ma.is_masked(masked):
            labels = np.ma.filled(masked.astype(object), np.nan)
    categorical = pd.Categorical(labels)
    # A nullable float can hold NaN beside its own missing value.
    if categorical.categories.dtype.kind == "f":
        return categorical.remove_categories([x for x in categorical.categories if np.isnan(x)])
    return categorical


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Tell whether rows with equal `inner` codes always have equal `outer` ones."""
    outer_of = np.zeros(inner.max() + 1, outer.dtype)
    outer_of[inner] = outer
    return bool((outer_of[inner] == outer).all())


# Which labels are the same. The fit, new data, maps, benchmarks and reports all ask here.
#
# Labels of different types are the same if they *mean* the same number or date, as 7, 7.0 and "07"
# do. Labels that differ only in case, spaces or Unicode's form *nearly* match. Those stay apart,
# and are named to the user.

LARGEST_EXACT = 2**53  # floats cannot tell larger whole numbers apart


def meaning(label: Hashable) -> Hashable:
    """Return the exact number or the date that a label stands for, or else the label."""
    if isinstance(label, bool | np.bool_):
        return Decimal(int(label))
    if isinstance(label, datetime.date):
        return pd.Timestamp(label)
    try:
        number = Decimal(str(label))
    except InvalidOperation:
        return label
    return number if number.is_finite() else label


def spelling(label: Hashable) -> str:
    """Write a label in one way, whatever its type."""
    meant = meaning(label)
    return _digits(meant) if isinstance(meant, Decimal) else str(meant)


def known_spellings(name: str, given: pd.Index, known: pd.Index) -> list[Hashable]:
    """Replace each label by the known one that means the same. The others stay as they are."""
    exact = {label: label for label in known}
    if types.infer_dtype(given) == types.infer_dtype(known):  # then "07" and "7" may well differ
        return [exact.get(x, x) for x in given]
    if types.is_float_dtype(given.dtype):
        refuse_rounded(name, given)
    by_meaning = {meaning(label): label for label in known}
    by_text = {str(label): label for label in known}
    return [exact.get(x, by_text.get(str(x), by_meaning.get(meaning(x), x))) for x in given]


def positions_among(name: str, given: Iterable[Hashable], known: pd.Index) -> np.ndarray:
    """Return each label's position among the known ones, or -1."""
    place = {label: k for k, label in enumerate(known)}
    spelt = known_spellings(name, pd.Index(list(given), tupleize_cols=False), known)
    return np.array([place.get(x, -1) for x in spelt], int)


def refuse_rounded(name: str, floats: pd.Index | pd.Series) -> None:
    if (abs(floats) > LARGEST_EXACT).any():
        raise ValueError(
            f"The new data holds '{name}' as floats, which round numbers of 16 digits or more. "
            "Read it as integers or text, as it was in the fit."
        )


def near_match(unknown: Iterable[Hashable], known: Iterable[Hashable]) -> tuple | None:
    """Return an unknown label and a known one that nearly match, if any do."""
    unknown = list(unknown)
    loosely = {_loosely(spelling(x)): x for x in known} if unknown else {}
    pairs = ((x, loosely.get(_loosely(spelling(x)))) for x in unknown)
    return next((pair for pair in pairs if pair[1] is not None), None)


def warn_of_double_spellings(name: str, labels: pd.Index) -> None:
    """Warn of labels in one column that nearly match, as pieces of one file can deliver."""
    kind = types.infer_dtype(labels)
    if kind == "string":
        loosely = labels.map(_loosely)
    elif kind.startswith("mixed"):
        loosely = pd.Index([_loosely(spelling(x)) for x in labels])
    else:
        return
    twice = loosely.duplicated()
    if twice.any():
        first, second, *_ = labels[loosely == loosely[twice][0]]
        warn(
            f"'{name}' has both {first!a} and {second!a}, which count as different labels. If they "
            "are the same, give the column one spelling, as "
            '`.astype(str).str.strip().str.casefold().str.normalize("NFC")` does.'
        )


def _loosely(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold()


def _digits(number: Decimal) -> str:
    """Write a number by all its digits. A label such as "1E99999" must not be written out."""
    sign, digits, exponent = number.as_tuple()
    text = "".join(map(str, digits))
    significant = text.rstrip("0")
    return f"{sign}:{significant}e{int(exponent) + len(text) - len(significant)}" if number else "0"
