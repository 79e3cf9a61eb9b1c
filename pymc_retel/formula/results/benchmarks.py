"""Move each draw of the areas' means so that they average to a published figure."""

from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ...data.checks import listing
from ...data.groupings import Groups
from ...observed.families import Family
from ...ops.arrays import indicator_matrix

Benchmark: TypeAlias = float | pd.Series

_MOST_NEWTON_STEPS = 200  # of Newton's method, which takes about five
_LONGEST_STEP = 2.0  # under a link, in units of the linear predictor
_OFF_A_BOUND = 1e-6  # relative to the figures
_AGREEMENT = 1e-11  # relative to the size of the means
# A figure that is off both by this factor and by this many sds is in other units, as a total is.
_OTHER_UNITS, _OTHER_UNITS_SDS = 5.0, 10.0


def region_column(benchmark: Benchmark | None) -> list[str]:
    """Name the column that a benchmark's regions come from, if it has regions."""
    if benchmark is None or isinstance(benchmark, Real):
        return []
    if not (isinstance(benchmark, pd.Series) and isinstance(benchmark.index.name, str)):
        raise TypeError(
            "`benchmark` must be a number, or a Series whose index is named after the column of "
            'regions, as in pd.Series({"north": 0.2, "south": 0.3}).rename_axis("region").'
        )
    return [benchmark.index.name]


@dataclass(frozen=True, eq=False)
class Targets:
    """The published means, and the cells that make up each."""

    values: np.ndarray  # (regions,)
    codes: np.ndarray  # each cell's region
    averager: sparse.csr_array  # (cells, regions)

    @classmethod
    def of(cls, benchmark: Benchmark, cells: Groups) -> "Targets":
        """Take cells whose factors include the column of regions."""
        sizes = np.bincount(cells.codes, cells.weights)
        codes, values = np.zeros(len(sizes), int), np.array([benchmark], object)
        if isinstance(benchmark, pd.Series):
            regions = cells.levels.get_level_values(list(cells.factors).index(benchmark.index.name))
            codes, labels = pd.factorize(regions)
            differ = labels.symmetric_difference(benchmark.index, sort=False)
            if len(differ) or not benchmark.index.is_unique:
                raise ValueError(
                    "`benchmark` must have one figure for each region of the data, and no other. "
                    f"They differ in {listing(list(map(repr, differ))) or 'repeated labels'}."
                )
            values = benchmark.loc[labels].to_numpy()
        shares = sizes / np.bincount(codes, sizes)[codes]
        return cls(values.astype(float), codes, indicator_matrix(codes, len(values), shares))

    def met_by(self, means: np.ndarray, family: Family) -> np.ndarray:
        """Shift the (draws, cells) means on the link's scale, each in proportion to its sd."""
        self._require_plausible(np.nan_to_num(means) @ self.averager, family)
        link = family.link
        margin = _OFF_A_BOUND * abs(self.values).max()  # an actual rate may be 0
        inner = np.nan_to_num(means).clip(family.low + margin, family.high - margin)
        eta = link.forward(inner)
        sds = inner.std(axis=0) / link.slope(link.forward(inner.mean(axis=0)))
        direction = sds / sds.max() if sds.any() else np.ones(len(sds))
        longest = np.inf if link.name == "identity" else _LONGEST_STEP
        for _ in range(_MOST_NEWTON_STEPS):
            moved = link.inverse(eta)
            gaps = self.values - moved @ self.averager
            if (abs(gaps) <= _AGREEMENT * abs(moved).max()).all():
                return np.where(np.isnan(means), np.nan, moved)
            slopes = (link.slope(eta) * direction) @ self.averager
            with np.errstate(divide="ignore", invalid="ignore"):
                steps = np.clip(gaps / slopes, -longest, longest)
            eta = eta + direction * np.nan_to_num(steps)[:, self.codes]
        raise ValueError(
            "The `benchmark` cannot be met, since the areas that could move toward it are known "
            "exactly. Check it, or benchmark larger regions."
        )

    def _require_plausible(self, found: np.ndarray, family: Family) -> None:
        if not ((family.low < self.values) & (self.values < family.high)).all():
            raise ValueError(
                f"`benchmark` must be a mean between {family.low:g} and {family.high:g}. If you "
                "have a total, divide it by the population."
            )
        means = found.mean(axis=0)
        apart = abs(self.values - means) > _OTHER_UNITS_SDS * found.std(axis=0)
        larger = np.maximum(abs(self.values), abs(means))
        apart &= larger > _OTHER_UNITS * np.minimum(abs(self.values), abs(means))
        if apart.any():
            raise ValueError(
                f"`benchmark` is {self.values[apart][0]:.4g} where the model has "
                f"{means[apart][0]:.4g}. It must be a mean in the same units. If you have a total, "
                "divide it by the population."
            )
