"""What `observed/` takes: a response, and the columns of its mean, centred and scaled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..calibration.conditions import constant_in, square_root
from ..data.designs import NOTHING_ABSORBED, Absorption
from ..data.groupings import Groups
from ..ops.arrays import indicator_matrix
from .families import Bandwidth, Family

# Centre and scale a model matrix, and drop its collinear columns.

_COLLINEAR = 1e-9  # of a column's spread; a cubic in calendar years keeps more
_CONSTANT = 1e-13  # a spread this small beside the column's size is rounding error
_ROUNDING = 1e-14  # of the column's size: what centring leaves of an exact collinearity
_NO_PART = 1e-7  # a scaled coefficient in such a collinearity that is only rounding error


@dataclass(frozen=True)
class Scaled:
    """A matrix whose columns have unit spread, and mean zero if there is an intercept."""

    values: np.ndarray
    names: list[str]
    dropped: list[str]
    positions: np.ndarray  # of the kept columns in the original
    center: np.ndarray
    spread: np.ndarray
    unexplained: np.ndarray  # the share of each column's spread that the others leave
    aliases: np.ndarray  # (all columns, dropped): combinations of the original ones that are zero
    counted: np.ndarray  # flags the rows that have any weight

    @classmethod
    def unscaled(cls, matrix: np.ndarray) -> "Scaled":
        """Take the columns as they are, for a fit whose priors keep any collinearity harmless."""
        n, k = matrix.shape
        ones = np.ones(k)
        names, aliases = list(map(str, range(k))), np.empty((k, 0))
        return cls(matrix, names, [], np.arange(k), 0 * ones, ones, ones, aliases, np.ones(n, bool))

    @property
    def intercept(self) -> int | None:
        return self.names.index("Intercept") if "Intercept" in self.names else None

    @cached_property
    def constant(self) -> np.ndarray:
        """The coefficients that make η 1 in every row, or zeros if none do."""
        found = constant_in(self.values, self.counted) if self.names else None
        return np.zeros(len(self.names)) if found is None else found

    @property
    def to_original(self) -> np.ndarray:
        """The matrix that turns coefficients of these columns into the original columns'."""
        matrix = np.diag(1 / self.spread)
        if self.intercept is not None:
            matrix[self.intercept] -= self.center / self.spread
        return matrix

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        """Undo `to_original`, for (..., k) coefficients."""
        scaled = beta * self.spread
        if self.intercept is not None:
            scaled[..., self.intercept] += beta @ self.center
        return scaled


def scale(
    matrix: np.ndarray,
    names: Sequence[str],
    demean: Callable[[np.ndarray], np.ndarray] | None = None,
    counted: np.ndarray | None = None,
    collinear: float = _COLLINEAR,
) -> Scaled:
    """Scale `matrix`, in place if possible. Of columns that are collinear, the later ones go.

    `counted` flags the rows that have any weight. The others decide nothing, and become zeros.
    """
    matrix = np.require(matrix, float, "W")
    counted = np.ones(len(matrix), bool) if counted is None else counted
    rows = slice(None) if counted.all() else counted  # a slice makes no copy
    n = np.count_nonzero(counted)
    is_intercept = np.array([name == "Intercept" for name in names], bool)
    size = np.maximum(matrix[rows].max(axis=0, initial=0), -matrix[rows].min(axis=0, initial=0))
    center = np.zeros(len(names))
    if demean:
        matrix = demean(matrix)
    elif is_intercept.any():
        center = np.where(is_intercept, 0.0, matrix[rows].mean(axis=0))
        matrix -= center
    matrix[~counted] = 0.0
    spread = np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / n)
    spread[spread <= _CONSTANT * size] = np.inf
    matrix /= spread

    root = square_root(matrix) / np.sqrt(n)
    kept = _independent_columns(root, np.maximum(collinear, _ROUNDING * size / spread))
    triangle = np.linalg.qr(root[:, kept], mode="r")
    dropped = ~kept & ~(is_intercept & (demean is not None))

    aliases = np.eye(len(names))[:, dropped]
    scaled = np.linalg.lstsq(root[:, kept], root[:, dropped])[0]
    scaled[abs(scaled) < _NO_PART] = 0.0
    aliases[kept] = -scaled * np.nan_to_num(spread[dropped], posinf=0.0) / spread[kept, None]
    spreads = np.where(spread < np.inf, spread, np.where(size > 0, size, 1.0))
    aliases /= spreads @ abs(aliases)  # each is then about 1 in a row that plainly breaks it
    aliases[is_intercept] -= center @ aliases
    return Scaled(
        values=matrix if kept.all() else matrix[:, kept],
        names=[name for name, keep in zip(names, kept, strict=True) if keep],
        dropped=[name for name, gone in zip(names, dropped, strict=True) if gone],
        positions=np.flatnonzero(kept),
        center=center[kept],
        spread=spread[kept],
        unexplained=1 / np.linalg.norm(np.linalg.inv(triangle), axis=1),
        aliases=aliases,
        counted=counted,
    )


def _independent_columns(root: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """Flag the columns that the earlier ones do not determine. A pivoted QR would reorder them."""
    kept = np.zeros(root.shape[1], bool)
    basis = np.empty((len(root), 0))
    for j, rest in enumerate(root.T):
        for _ in range(2):  # a second pass restores what rounding lost
            rest = rest - basis @ (rest @ basis)
        length = np.linalg.norm(rest)
        if length > tolerances[j]:
            basis = np.column_stack([basis, rest / length])
            kept[j] = True
    return kept


# The response and its mean.

WIDTH = 2.5  # of the default priors, in standard deviations of the response
_OFF_A_BOUND = 1e-12  # a link is infinite at the bound itself


@dataclass(frozen=True, eq=False)
class Response:
    """The observations, and what is known of their variances."""

    name: str
    y: np.ndarray  # a proportion, if there are trials
    family: Family
    sampling_weights: np.ndarray
    trials: np.ndarray | None = None
    standard_errors: np.ndarray | None = None  # of y, if they are known
    standard_errors_df: np.ndarray | None = None  # if they are estimates
    offset: np.ndarray | float = 0.0  # the known part of the linear predictor η
    quantile: float | None = None  # its level, if that is modelled in place of the mean
    bandwidth: Bandwidth | None = None  # with which the quantile is smoothed, if it is given

    @property
    def row_trials(self) -> np.ndarray:
        """The trials, which are 1 if none were given."""
        return np.ones(len(self.y)) if self.trials is None else self.trials

    @property
    def is_binary(self) -> bool:
        zero_or_one = np.isin(self.y, [0, 1]).all() and (self.row_trials == 1).all()
        return bool(self.family.name == "binomial" and zero_or_one and self.standard_errors is None)

    @property
    def counts_successes(self) -> bool:
        return self.trials is not None or self.is_binary

    @property
    def are_counts(self) -> bool:
        """Whether it is whole numbers in the Poisson family."""
        return self.family.name == "poisson" and not (self.y % 1).any()

    @property
    def population_weights(self) -> np.ndarray:
        """How many of the population each row stands for, up to a factor."""
        return self.sampling_weights * self.row_trials

    @property
    def counted(self) -> np.ndarray:
        return self.sampling_weights > 0

    def deviance(self, eta: np.ndarray, weights: np.ndarray) -> float:
        """Return twice the quasi-likelihood's fall from a perfect fit. η includes the offset."""
        return 2 * float(weights @ (self._saturated - self.family.quasi_likelihood(self.y, eta)))

    @cached_property
    def _saturated(self) -> np.ndarray:
        family = self.family
        inside = self.y.clip(family.low + _OFF_A_BOUND, family.high - _OFF_A_BOUND)
        return family.quasi_likelihood(self.y, family.link.forward(inside))

    @cached_property
    def level(self) -> float:
        """The typical value of η less the offset."""
        y = self.y[self.counted]
        offset = np.broadcast_to(self.offset, self.y.shape)[self.counted]
        if self.family.link.name == "identity":
            return float(np.mean(y - offset))
        if self.family.link.name == "log":
            return float(np.log(y.sum()) - np.logaddexp.reduce(offset))
        mean = np.average(y, weights=None if self.trials is None else self.trials[self.counted])
        return float(self.family.link.forward(mean) - np.mean(offset))

    @cached_property
    def spread(self) -> float:
        """The typical spread of η, which is taken as 1 under a link."""
        if self.family.link.name != "identity":
            return 1.0
        variance = np.var((self.y - self.offset)[self.counted])
        if self.standard_errors is not None:  # a few estimates can agree by chance
            variance = max(variance, np.mean(self.standard_errors**2))
        return float(np.sqrt(variance))


class EffectColumn(NamedTuple):
    """One pooled effect's column in the linear predictor: a value for each row, in its group."""

    groups: Groups
    values: np.ndarray

    @property
    def codes(self) -> np.ndarray:
        return self.groups.codes

    @property
    def matrix(self) -> sparse.csr_array:
        """The (rows, groups) matrix Z."""
        return indicator_matrix(self.codes, len(self.groups), self.values)


@dataclass(frozen=True, eq=False)
class Mean:
    """The columns of the linear predictor η = offset + Xb + Σ Zu."""

    covariates: Scaled
    instruments: Scaled  # the covariates again, unless some of those are endogenous
    prior_means: np.ndarray  # of b; they serve only a rough first fit
    prior_sds: np.ndarray
    effects: Sequence[EffectColumn] = ()  # from the coarsest grouping to the finest
    absorption: Absorption = NOTHING_ABSORBED  # of fixed effects, subtracted from everything

    @property
    def X(self) -> np.ndarray:
        return self.covariates.values

    @property
    def effect_values(self) -> np.ndarray:
        """The values of the effects' columns, side by side."""
        return np.column_stack([column.values for column in self.effects])

    @property
    def areas(self) -> Groups:
        """The grouping that has the most groups."""
        return max((column.groups for column in self.effects), key=lambda x: (len(x), x.name))
