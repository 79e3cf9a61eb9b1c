"""Split the rows for cross-validation, so that nothing held out is known through its neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.designs import TimeSeries
from ..data.groupings import combined
from ..formula.analysis import Analysis

_FIRST_TRAINING = 0.5  # the share of a series that is never held out


class Folds(NamedTuple):
    """Each fitted row's fold, and the unit within which the rows' scores may be correlated."""

    codes: np.ndarray  # -1 for a row that is never held out
    units: np.ndarray
    in_time: bool  # whether a fold is predicted from the earlier ones alone
    description: str

    def hidden(self, fold: int) -> np.ndarray:
        """Flag the rows that the fit for this fold may not see."""
        return self.codes >= fold if self.in_time else self.codes == fold


def make_folds(
    analyses: Sequence[Analysis], count: int, by: str | None, rng: np.random.Generator
) -> Folds:
    """Fold by the column `by`, or else by time, by the design's clusters or by rows."""
    times = _times(analyses)
    if by is None and times is not None:
        return _forward(times, count, analyses[0])
    units = analyses[0].sampling_units if by is None else _labels(analyses, by)
    noun = by or ("rows" if units.max() + 1 == len(units) else "clusters")
    if by is not None:
        _require_whole_clusters(analyses[0].sampling_units, units, by)
    count = min(count, units.max() + 1)
    if count < 2:
        raise ValueError(f"There is only one of the {noun}, so nothing can be held out.")
    codes = (rng.permutation(units.max() + 1) % count)[units]
    return Folds(codes, units, False, f"{count} folds of {noun}")


def _forward(times: np.ndarray, count: int, analysis: Analysis) -> Folds:
    """Cut the later part of a series into runs of times."""
    steps = times.max() + 1
    first = int(np.ceil(_FIRST_TRAINING * steps))
    count = min(count, steps - first)
    codes = np.where(times < first, -1, (times - first) * count // (steps - first))
    block = max(round(np.sqrt(steps - first)), 1) if steps == len(times) else 1
    units = times // block if steps - first > 1 else analysis.sampling_units
    return Folds(codes, units, True, f"{count} folds, forward in time")


def _times(analyses: Sequence[Analysis]) -> np.ndarray | None:
    """Rank the rows by time, if any model has an order of time."""
    for analysis in analyses:
        if isinstance(analysis.design, TimeSeries):
            return np.arange(len(analysis.frame.rows))
        for term in analysis.terms:
            if term.time_code:
                labels = np.asarray(analysis.frame.rows.labels(term.time_code))
                return pd.factorize(labels, sort=True)[0]
    return None


def _labels(analyses: Sequence[Analysis], by: str) -> np.ndarray:
    for analysis in analyses:
        if by in analysis.frame.table:
            column = analysis.frame.table[by][analysis.frame.rows.kept]
            return pd.factorize(column, sort=True, use_na_sentinel=False)[0]
    raise ValueError(
        f"`by` must be a column that some model uses, and '{by}' is not. To fold by it all the "
        f'same, give the models design=pr.design.Clusters("{by}").'
    )


def _require_whole_clusters(clusters: np.ndarray, groups: np.ndarray, by: str) -> None:
    if combined([clusters, groups]).max() > clusters.max():
        raise ValueError(
            f"Folding by '{by}' would split the design's clusters. Leave out `by` to fold by those."
        )
