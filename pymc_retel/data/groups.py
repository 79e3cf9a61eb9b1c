"""Group labels as integer codes."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable

from ..ops.arrays import Grouping
from ..solver.problem import Problem
from .checks import name_rows
from .inputs import preview

NO_GROUPS = Grouping(Problem._field_defaults["codes"], Problem._field_defaults["groups"])


def encode_groups(groups: Any, n: int | None) -> tuple[Grouping, Grouping | None, pd.Index | None]:
    """Return the grouping, then its present value and labels where they are known."""
    if groups is None:
        return NO_GROUPS, NO_GROUPS, None
    if isinstance(groups, Constant):
        groups = groups.data
    if not isinstance(groups, Variable):
        grouping, labels = _factorize(groups, n)
        return grouping, grouping, labels
    levels = pt.unique(groups)
    grouping = Grouping(pt.searchsorted(levels, groups), pt.arange(levels.shape[0], dtype="int64"))
    values = preview(groups).values
    return (grouping, None, None) if values is None else (grouping, *_factorize(values, n))


def _factorize(groups: Any, n: int | None) -> tuple[Grouping, pd.Index]:
    if not isinstance(groups, pd.Series | pd.Index | pd.Categorical | list):
        groups = np.ma.asarray(groups)
        groups = groups.astype(object).filled(np.nan) if np.ma.is_masked(groups) else groups.data
    shape = (len(groups),) if isinstance(groups, list) else groups.shape
    if len(shape) != 1 or n not in (None, shape[0]):
        raise ValueError(
            f"`groups` has shape {shape}, but the moments have {n} rows. Give one label per row."
        )
    categorical = pd.Categorical(groups.to_flat_index() if isinstance(groups, pd.Index) else groups)
    if (categorical.codes < 0).any():
        raise ValueError(
            f"`groups` has no label in {name_rows(categorical.codes < 0)}. Label them or drop them."
        )
    labels = categorical.categories
    return Grouping(
        categorical.codes.astype(np.int64), np.arange(len(labels), dtype=np.int64)
    ), labels
