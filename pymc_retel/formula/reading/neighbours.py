"""Read which areas border on which, from any of the usual ways of writing that down."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...data.checks import listing

_MOST_ISLANDS = 0.2  # of the sampled areas; if a list of pairs lacks more, it has other labels


class Map(NamedTuple):
    """Every area, with a 1 for each pair of neighbours."""

    name: str  # as the formula has it
    labels: pd.Index
    adjacency: sparse.csr_array
    lists_islands: bool = True  # a list of pairs cannot

    def locate(self, labels: Sequence[object]) -> tuple[np.ndarray, list[object]]:
        """Return these areas' positions. Unlisted islands come after the map's own areas."""
        positions = self.labels.get_indexer(pd.Index(labels))
        missing = [x for x, position in zip(labels, positions, strict=True) if position < 0]
        spellings = set(map(_plain, self.labels)) if missing else set()
        if missing and (self.lists_islands or spellings & set(map(_plain, missing))):
            raise self.mismatch(missing)
        positions[positions < 0] = len(self.labels) + np.arange(len(missing))
        return positions, missing

    def mismatch(self, missing: Sequence[object]) -> ValueError:
        """Make the error for areas that the map lacks."""
        return ValueError(
            f"'{self.name}' does not match the data's labels. It lacks {len(missing)} of them "
            f"({listing(list(map(repr, missing)))}), and has "
            f"{listing(list(map(repr, self.labels.tolist())))}. Label every area in it as the data "
            "do, with the same type."
        )


def read_map(given: Any, name: str, sampled: pd.Index, column: Any) -> Map:
    """Read the neighbours of the `sampled` areas, whose labels come from this column."""
    if hasattr(given, "id_order") or hasattr(given, "unique_ids"):  # libpysal's W and Graph
        labels = given.id_order if hasattr(given, "id_order") else given.unique_ids
        found = _from_matrix(name, pd.Index(list(labels)), given.sparse)
    elif isinstance(given, pd.DataFrame) and given.shape[0] == given.shape[1]:
        found = _from_table(name, given)
    elif isinstance(given, Mapping):
        found = _from_pairs(name, [(a, b) for a, others in given.items() for b in (a, *others)])
        found = found._replace(lists_islands=True)
    elif sparse.issparse(given) or _is_square(given):
        found = _from_matrix(name, _implied_labels(name, np.shape(given), sampled, column), given)
    else:
        found = _from_pairs(name, given)

    _, islands = found.locate(sampled.tolist())
    if len(islands) > max(_MOST_ISLANDS * len(sampled), 1):
        raise found.mismatch(islands)
    if not found.adjacency.nnz:
        raise ValueError(f"'{name}' has no neighbours at all. Check it, or write (1 | area).")
    adjacency = found.adjacency.copy()
    adjacency.resize((len(found.labels) + len(islands),) * 2)
    labels = pd.Index([*found.labels, *islands])
    return found._replace(labels=labels, adjacency=adjacency)


def _is_square(given: Any) -> bool:
    if not isinstance(given, np.ndarray | list) or not len(given):
        return False
    if len(given) == 2:  # two pairs, unless they hold only 0 and 1
        return np.shape(given) == (2, 2) and bool(np.isin(given, [0, 1]).all())
    return np.ndim(given[0]) == 1 and len(given[0]) == len(given)


def _from_table(name: str, table: pd.DataFrame) -> Map:
    """Match the columns to the index. A file's header turns numbers into text."""
    order = table.columns.astype(str).get_indexer_for(table.index.astype(str))
    if (order < 0).any() or not table.index.is_unique:
        raise ValueError(f"The table '{name}' must have each area once, as index and as column.")
    return _from_matrix(name, table.index, table.to_numpy(float)[:, order])


def _from_matrix(name: str, labels: pd.Index, given: Any) -> Map:
    matrix = sparse.csr_array(given, dtype=float)
    matrix = matrix - sparse.diags_array(matrix.diagonal())
    matrix.eliminate_zeros()
    largest = np.repeat(matrix.max(axis=1).toarray().ravel(), np.diff(matrix.indptr))
    if not ((matrix.data > 0).all() and np.allclose(matrix.data, largest)):
        raise ValueError(
            f"'{name}' must say only who borders on whom, but its entries differ within a row, or "
            "are negative or missing. Give 1 for neighbours and 0 for others, as in W > 0."
        )
    return Map(name, labels, _symmetric(matrix))


def _from_pairs(name: str, given: Any) -> Map:
    try:
        pairs = pd.DataFrame(given if hasattr(given, "shape") else list(given))
    except (TypeError, ValueError):
        pairs = pd.DataFrame()
    if pairs.shape[1] != 2 or pairs.isna().any(axis=None):
        raise ValueError(
            f"Cannot read '{name}' as neighbours. Give a square matrix or table, a list of pairs "
            "of labels, or a libpysal graph."
        )
    codes, labels = pd.factorize(pd.concat([pairs.iloc[:, 0], pairs.iloc[:, 1]]), sort=True)
    first, second = codes.reshape(2, -1)
    matrix = sparse.csr_array((1.0 * (first != second), (first, second)), (len(labels),) * 2)
    return Map(name, labels, _symmetric(matrix), lists_islands=False)


def _symmetric(matrix: sparse.csr_array) -> sparse.csr_array:
    """Count two areas as neighbours if either names the other."""
    return sparse.csr_array((matrix + matrix.T) > 0, dtype=float)


def _implied_labels(name: str, shape: tuple, sampled: pd.Index, column: Any) -> pd.Index:
    """Label a bare matrix by the column's categories, by its sorted values, or by counting."""
    size = shape[0]
    candidates = [getattr(getattr(column, "dtype", None), "categories", sampled), sampled]
    if pd.api.types.is_numeric_dtype(sampled):  # the first or the last says where counting starts
        if sampled.min() == 0:
            candidates.append(pd.RangeIndex(size))
        if sampled.max() == size:
            candidates.append(pd.RangeIndex(1, size + 1))
    for labels in candidates:
        if shape == (len(labels), len(labels)) and sampled.isin(labels).all():
            return labels
    raise ValueError(
        f"'{name}' has shape {shape}, which does not match the data's {len(sampled)} areas. A "
        "bare matrix needs a row for each, in sorted order. If some areas have no sample, label "
        f"it: pd.DataFrame({name}, index=labels, columns=labels)."
    )


def _plain(label: object) -> str:
    """Spell a label without what files change in it."""
    return str(label).strip().casefold().removesuffix(".0").lstrip("0")
