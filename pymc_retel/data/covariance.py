"""Tell, when a likelihood is built, that the rows cannot have a usable sample covariance."""

import numpy as np

from ..ops.arrays import namespace
from . import checks
from .graphs import can_saturate
from .sample import Sample

_LEAST_DF = 0.1  # less is left only by weights that were scaled to sum to about 1


def require_covariance(sample: Sample, advice: str, pooled: bool = True) -> None:
    """Raise if the sample covariance, pooled within groups or of each, is sure to be unusable."""
    sample.check_weights(needs_covariance=True)
    if sample.derived or not sample.is_known:
        return
    numeric = namespace(sample.rows, sample.weights, sample.grouping.codes) is np
    now = sample if numeric else sample.frozen()
    weights = np.ones((1, now.n)) if now.weights is None else now.weights
    distinct_rows = now.grouping.sum(1.0 * (weights > 0))

    spare_rows = _df(distinct_rows, pooled)
    if (spare_rows < now.p).any() and spare_rows.min() < now.rank.max():
        within = "" if now.grouping.single else f" in {len(now.grouping.groups)} groups"
        raise ValueError(
            f"Too few rows for a sample covariance: {distinct_rows.sum(axis=1).min():g} "
            f"{sample.noun}s{within} for {now.p} moments. Rows are observations; if the matrix "
            f"is transposed, pass `moments.T`. Otherwise {advice}."
        )
    if (_df(now.grouping.sum(weights), pooled) <= _LEAST_DF).any():
        raise ValueError(
            "The weights leave a sample covariance no degrees of freedom. They are "
            f"frequencies, so scale them to sum to the sample size, or {advice}."
        )

    constant_by_chance = not sample.preview.fixed and can_saturate(sample.moments)
    if sample.lenient or constant_by_chance:
        return
    constant = _constant_columns(now, weights)
    if constant.any():
        within = "" if now.grouping.single else "within groups "
        raise ValueError(
            f"The moments are constant {within}in {checks.name_rows(constant, 'column')}, so "
            f"their sample covariance is singular. Check the data, or {advice}."
        )


def _df(counts: np.ndarray, pooled: bool) -> np.ndarray:
    """Return n - 1 for each occupied group, or its sum for each member of the batch."""
    if pooled:
        return (counts - (counts > 0)).sum(axis=1)
    return counts[counts > 0] - 1


def _constant_columns(sample: Sample, weights: np.ndarray) -> np.ndarray:
    """Flag constant columns. A column of zeros is only redundant, unless all are."""
    kept = np.flatnonzero((weights > 0).any(axis=0))
    codes = np.zeros(len(kept), int) if sample.grouping.single else sample.grouping.codes[kept]
    _, first, group = np.unique(codes, return_index=True, return_inverse=True)
    rows = sample.rows[:, kept]
    constant = (rows == rows[:, first[group]]).all(axis=1)
    matters = rows.any(axis=1) | constant.all(axis=1, keepdims=True)
    return (constant & matters).any(axis=0)
