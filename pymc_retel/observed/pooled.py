"""What every likelihood of pooled effects offers: its nodes, and a rough view of each effect.

That view comes from a weighted linear model that is close to the likelihood. A prior uses it to
write its effects in good coordinates, which changes no posterior, and to estimate their tails.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.linalg import lsmr, splu

from ..data.designs import Absorption, Means
from ..data.graphs import mark_stable
from ..data.groupings import combined
from ..data.inputs import is_nested
from ..likelihoods.base import Dims
from ..likelihoods.components import Method
from ..ops.arrays import Array, indicator_matrix, namespace, ratio_or_zero
from .families import find_family
from .regression import Regression
from .response import EffectColumn, Mean, Response, scale

# A rough fit of a mixed model, by penalised quasi-likelihood with Schall's (1991) updates.
#
# It sets the dispersions and the sampler's coordinates. No reported estimate comes from it.

_MOST_SCHALL_STEPS = 40
_SETTLED = 0.01  # the relative change in the variances; more precision would change nothing
_EXACT_TRACES = 300  # unknowns, up to which the inverse is cheaper than a good estimate of it
_PROBES = 24  # random vectors; they find the trace of a larger matrix to within 2%
_NEAR_A_BOUND = 1e-6  # the nearest that a fitted mean may come, relative to the average
_FREE_SHARE = 1e-3  # of its rows or groups, that a variance is always left as degrees of freedom


class Working(NamedTuple):
    """A generalized linear model, as weighted least squares at one value of η."""

    means: np.ndarray
    response: np.ndarray  # net of the offset
    weights: np.ndarray  # the inverse of its variance


@dataclass(frozen=True, eq=False)
class MixedFit:
    """The rough fit."""

    b: np.ndarray
    effects: list[np.ndarray]  # for each column
    sds: np.ndarray
    working: Working  # at a dispersion of 1
    residuals: np.ndarray  # of the working response
    df: float  # that the fit leaves to those residuals

    @property
    def fitted(self) -> np.ndarray:
        """The linear predictor, less the offset."""
        return self.working.response - self.residuals


def fit_pilot(
    response: Response, mean: Mean, weights: np.ndarray, *, known_dispersion: bool
) -> MixedFit:
    """Fit rows whose variances are V(μ) / `weights`, times a dispersion unless that is known."""
    columns, family = mean.effects, response.family
    equations = _Equations(mean, response.y)
    halfway = (response.y + np.average(response.y, weights=weights)) / 2
    working = working_at(response, weights, family.link.forward(halfway))
    dispersion = 1.0 if known_dispersion else response.spread**2
    variances = np.array([response.spread**2 / np.mean(x.values**2) for x in columns])
    n = np.count_nonzero(weights)

    for _ in range(_MOST_SCHALL_STEPS):
        b, effects, fitted, effects_df = equations.solve(working, dispersion, variances)
        working = working_at(response, weights, fitted + response.offset)
        residuals = working.response - fitted
        df = max(n - len(b) - effects_df.sum(), _FREE_SHARE * n)

        last = np.append(variances, dispersion)
        if not known_dispersion:
            dispersion = working.weights @ residuals**2 / df
            _require_noise(dispersion * n, working)
        squares = np.array([u @ u for u in effects])
        least = [_least_variance(x, working.weights / dispersion) for x in columns]
        variances = np.maximum(squares / effects_df, least)
        if np.allclose(np.append(variances, dispersion), last, rtol=_SETTLED, atol=0):
            break
    return MixedFit(b, effects, np.sqrt(variances), working, residuals, df)


def working_at(response: Response, weights: np.ndarray, eta: np.ndarray) -> Working:
    """Linearize at η, which includes the offset. Row i has the variance V(μ) / ``weights[i]``."""
    family = response.family
    if family.low > -np.inf:
        margin = _NEAR_A_BOUND * response.y.mean()
        highest = min(family.high - _NEAR_A_BOUND, response.y.max() / _NEAR_A_BOUND)
        eta = np.clip(eta, *family.link.forward(np.array([margin, highest])))
    means = family.link.inverse(eta)
    slopes = family.link.slope(eta)
    working_response = eta - response.offset + (response.y - means) / slopes
    return Working(means, working_response, weights * slopes**2 / family.variance(means))


def _least_variance(column: EffectColumn, weights: np.ndarray) -> float:
    """Return about the smallest variance that the data can tell from 0."""
    information = weights @ column.values**2 / len(column.groups)
    return 1 / (information * np.sqrt(len(column.groups)))


def _require_noise(squares: float, working: Working) -> None:
    if squares <= np.finfo(float).eps * working.weights.sum() * working.response.var():
        raise ValueError(
            "The terms and the groups fit the response exactly, which leaves no variation to "
            "measure uncertainty by. If it has one value for each group, keep one row of each."
        )


class _Equations:
    """Henderson's mixed-model equations."""

    def __init__(self, mean: Mean, y: np.ndarray) -> None:
        X, columns = mean.X, mean.effects
        blocks = [*(column.matrix for column in columns), sparse.csr_array(X)]
        self._matrix = sparse.hstack(blocks, format="csr")
        self._counts = np.array([len(column.groups) for column in columns])
        self._prior_means = np.r_[np.zeros(self._counts.sum()), mean.prior_means]
        self._prior_sds = mean.prior_sds
        # Eliminating the finest groupings first keeps the factors sparse.
        fineness = np.r_[np.repeat(self._counts, self._counts), np.zeros(X.shape[1])]
        self._order = np.argsort(-fineness, kind="stable")
        size = len(self._order)
        if size <= _EXACT_TRACES:
            self._probes = np.eye(size)
        else:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES))
            self._probes = signs[self._ranks(y)] / np.sqrt(_PROBES)
        self._weights = np.empty(0)

    def _ranks(self, y: np.ndarray) -> np.ndarray:
        """Order the unknowns by their rows' data, so that the groups' labels decide nothing."""
        own = self._matrix.T @ (1 + (y - y.mean()) / y.std() / np.pi)
        with_neighbours = self._matrix.T @ (self._matrix @ own)
        of_effects = np.arange(len(own)) < self._counts.sum()
        keys = [np.where(of_effects, x, 0).astype(np.float32) for x in (with_neighbours, own)]
        blocks = np.repeat(np.arange(len(self._counts) + 1), [*self._counts, np.sum(~of_effects)])
        return np.argsort(np.lexsort(np.vstack([*keys, blocks])))

    def solve(
        self, working: Working, dispersion: float, variances: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray, np.ndarray]:
        """Return b, the effects, the fit and each column's effective number of effects."""
        if not np.array_equal(working.weights, self._weights):  # they change only under a link
            self._weights = working.weights
            self._gram = self._matrix.T @ (sparse.diags_array(working.weights) @ self._matrix)
        # In units of the prior sds, the prior's precision is the identity.
        sds = np.r_[np.repeat(np.sqrt(variances), self._counts), self._prior_sds]
        scaling = sparse.diags_array(sds)
        precision = scaling @ self._gram @ scaling / dispersion + sparse.eye_array(len(sds))
        score = self._matrix.T @ (working.weights * working.response) / dispersion
        right_sides = np.column_stack([sds * score + self._prior_means / sds, self._probes])

        order = self._order
        factor = splu(precision.tocsr()[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0)
        solved = np.empty_like(right_sides)
        solved[order] = factor.solve(right_sides[order])

        coefficients = sds * solved[:, 0]
        shrinkage = np.sum(self._probes * solved[:, 1:], axis=1)  # the inverse's diagonal
        ends = np.cumsum(self._counts)
        *effects, b = np.split(coefficients, ends)
        df = self._counts - [x.sum() for x in np.split(shrinkage, ends)[:-1]]
        df = np.maximum(df, _FREE_SHARE * self._counts)
        return b, effects, self._matrix @ coefficients, df


# How the variance runs along some covariates.

REWEIGHTINGS = 10  # of reweighted least squares, which settles in about five
_LARGEST_STEP = 1.0  # in a log variance, so that one wild residual cannot throw the fit
_CLEAR_TREND = 2.0  # times the Wald statistic's degrees of freedom, as in Akaike's criterion


def variance_trend(columns: np.ndarray, squares: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Fit a log variance that is linear in the columns, if squared errors near 1 show one."""
    features = np.column_stack([np.ones(len(columns)), columns])
    X = scale(features, ["Intercept", *map(str, range(columns.shape[1]))]).values[:, 1:]
    slopes, wald = log_variance_slopes(X, squares, df)
    if wald <= _CLEAR_TREND * len(slopes):
        return np.ones(len(squares))
    trend = np.exp(X @ slopes)
    return trend * np.sum(squares / trend) / df.sum()


def log_variance_slopes(
    X: np.ndarray, squares: np.ndarray, df: np.ndarray
) -> tuple[np.ndarray, float]:
    """Regress squared errors near 1 on centred columns. Return the slopes, and Wald's statistic.

    This is a gamma regression with a log link and an intercept, by Fisher's scoring.
    """
    design = np.column_stack([np.ones(len(X)), X])
    solver = np.linalg.pinv(design.T * df @ design) @ design.T
    coefficients = np.zeros(design.shape[1])
    for _ in range(REWEIGHTINGS):
        errors = squares * np.exp(-design @ coefficients) - df
        step = solver @ errors
        coefficients += step / max(1.0, abs(design @ step).max() / _LARGEST_STEP)
    slopes = coefficients[1:]
    cov = np.mean(errors**2) * solver[1:] @ solver[1:].T
    return slopes, slopes @ np.linalg.lstsq(cov, slopes)[0]


# Cells, which are the rows that share all their groups, and what varies within them.

_DETERMINED = 1e-7  # the share of a column's size that rounding leaves after a projection
_SINGULAR = 1e-10  # an eigenvalue of a cell's cross products, relative to its largest
_SOLVED = 1e-12  # the tolerance of a projection on crossed groupings
# Weakly connected groups take hundreds of its steps. A chain of 30,000 takes more than these,
# but what they leave moves a slope by under 0.01 standard errors, so that is no error.
_MOST_STEPS = 10_000
_WIDEST_TREND = 100.0  # times the typical variance; a rare level's own would be mostly noise


class Cells:
    """The weighted least-squares fit, in each cell, of the columns whose effects vary."""

    def __init__(self, columns: Sequence[EffectColumn], weights: np.ndarray) -> None:
        self.codes = combined([column.codes for column in columns])
        self.counted = weights > 0
        self.weights = weights
        self._summer = indicator_matrix(self.codes, self.codes.max() + 1).T.tocsr()
        values = np.column_stack([column.values for column in columns])
        values = values / np.linalg.norm(values, axis=0)
        # An orthonormal basis drops repeated intercepts.
        basis, lengths, _ = np.linalg.svd(values, full_matrices=False)
        self._Z = basis[:, lengths > _DETERMINED]
        gram = np.stack([self._totals(z) for z in self._Z.T], axis=-1)
        self._inverse_gram = np.linalg.pinv(gram, rcond=_SINGULAR, hermitian=True)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Subtract each cell's fit from a vector, or from each column of a matrix."""
        if values.ndim == 2:
            return np.column_stack([self.residuals(column) for column in values.T])
        slopes = np.einsum("cij,cj->ci", self._inverse_gram, self._totals(values))
        return values - np.sum(self._Z * slopes[self.codes], axis=1)

    @cached_property
    def leverage(self) -> np.ndarray:
        """Each row's leverage on its cell's fit."""
        inverse = self._inverse_gram[self.codes]
        return self.weights * np.einsum("ni,nij,nj->n", self._Z, inverse, self._Z)

    @property
    def df(self) -> float:
        """The degrees of freedom that are left within cells."""
        return np.count_nonzero(self.weights) - float(self.leverage.sum().round())

    @property
    def absorption(self) -> Absorption:
        return Absorption(self.leverage, [Means(self.codes, self.leverage)])

    @property
    def matrix(self) -> sparse.csr_array:
        """The columns that are fitted: those of every cell, side by side."""
        count = self._summer.shape[0]
        return sparse.hstack([indicator_matrix(self.codes, count, z) for z in self._Z.T], "csr")

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return self._summer @ (self._Z * (self.weights * values)[:, None])


class CrossedCells:
    """The same fit for crossed groupings, whose own cells might have a single row."""

    def __init__(self, ways: Sequence[Cells]) -> None:
        self._ways = ways
        self.weights = ways[0].weights
        self.counted = ways[0].counted
        matrix = sparse.hstack([x.matrix for x in ways], "csr")
        self._matrix = matrix * ratio_or_zero(1, np.sqrt(self.weights @ matrix**2))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        if values.ndim == 2:
            return np.column_stack([self.residuals(column) for column in values.T])
        roots = np.sqrt(self.weights)
        weighted = sparse.diags_array(roots) @ self._matrix
        effects = lsmr(weighted, roots * values, 0, _SOLVED, _SOLVED, 0, _MOST_STEPS)[0]
        return values - self._matrix @ effects

    @cached_property
    def absorption(self) -> Absorption:
        """The effects' leverage, which is exact for intercepts in a balanced design."""
        of_constant = (len(self._ways) - 1) * self.weights / self.weights.sum()
        leverage = np.sum([x.leverage for x in self._ways], axis=0) - of_constant
        return Absorption(leverage, [Means(x.codes, x.leverage) for x in self._ways])

    @property
    def df(self) -> float:
        return np.count_nonzero(self.weights) - float(np.sum(self.absorption.leverage).round())


def fit_of_effects(columns: Sequence[EffectColumn], weights: np.ndarray) -> Cells | CrossedCells:
    """Return a least-squares fit whose residuals no pooled effect can change."""
    ways: list[list[EffectColumn]] = []  # each has a grouping, and the coarser ones around it
    for column in sorted(columns, key=lambda x: -len(x.groups)):
        around = [way for way in ways if is_nested(way[0].codes, column.codes)]
        if around:
            around[0].append(column)
        else:
            ways.append([column])
    if len(ways) == 1:
        return Cells(columns, weights)
    return CrossedCells([Cells(way, weights) for way in ways])


@dataclass(frozen=True, eq=False)
class Within:
    """The regression of deviations from the cells' fits, which no pooled effect can change."""

    regression: Regression
    combinations: np.ndarray  # (j, k): its coefficients, as combinations of the model's
    weights: np.ndarray  # under which the deviations are orthogonal to the effects
    accounted: np.ndarray  # (n, j): the part of the predictor that each coefficient accounts for

    @classmethod
    def of(
        cls,
        cells: Cells | CrossedCells,
        X: np.ndarray,
        response: np.ndarray,
        method: Method,
        weights: np.ndarray | None = None,
    ) -> "Within | None":
        """Regress within cells, unless no covariate varies there."""
        if not X.shape[1]:
            return None
        deviations = cells.residuals(X) * cells.counted[:, None]
        deviations[:, deviations.std(axis=0) < _DETERMINED] = 0.0  # the covariates have unit size
        varying = scale(deviations.copy(), list(map(str, range(X.shape[1]))))
        if not varying.names:
            return None
        # Terms that differ only by a constant in each cell, as age and year do, merge here.
        combinations = np.linalg.lstsq(varying.values, deviations)[0]
        regression = Regression(
            y=cells.residuals(response),
            covariates=varying.values,
            instruments=varying.values,
            family=find_family("gaussian"),
            method=method.with_absorbed(cells.absorption),
            start=np.zeros(len(varying.names)),
            weights=weights,
        )
        accounted = varying.values
        if method.design is None:
            accounted = accounted + _pull_on_effects(regression, cells, X)
        return cls(regression, combinations, cells.weights, accounted)

    @property
    def estimate(self) -> np.ndarray:
        return self.regression.search.require().params

    def log_likelihood(self, b: np.ndarray) -> np.ndarray:
        """Evaluate it at the model's (m, k) coefficients."""
        return self.regression.component.log_likelihood(b @ self.combinations.T)[:, 0]


def _pull_on_effects(within: Regression, cells: Cells | CrossedCells, X: np.ndarray) -> np.ndarray:
    """Regress the errors of the cells' fits on those of the slopes within them.

    The two are uncorrelated only if the variance is even. Otherwise the noisiest rows move both,
    and the likelihoods could not be multiplied.
    """
    D, weights = within.covariates, cells.weights
    squares = weights * (within.y - D @ within.search.params) ** 2
    if within.search.failure or not squares.any():
        return np.zeros_like(D)
    df = np.maximum(1 - cells.absorption.leverage, 0.0) * cells.counted
    trend = variance_trend(X, squares * df.sum() / squares.sum(), df)
    if np.ptp(trend) == 0:
        return np.zeros_like(D)
    spread = np.clip(trend / np.median(trend), 1 / _WIDEST_TREND, _WIDEST_TREND)[:, None] * D
    of_rows = spread @ np.linalg.solve(D.T * weights @ spread, D.T * weights @ D)
    of_cells = of_rows - cells.residuals(of_rows)
    return of_cells - np.average(of_cells, axis=0, weights=weights)  # the level keeps its own error


def too_few_rows(name: str, effects: int, rows: int) -> ValueError:
    return ValueError(
        f"'{name}' has {effects} effects for {rows} rows that count, so they cannot be told from "
        "the errors. Some groups need more rows. If each row is a direct estimate, give its "
        "standard error as `se=`, or its count's `trials=`."
    )


# The interface of a pooled likelihood.


class WorkingModel(NamedTuple):
    """A weighted linear model that is close to the likelihood: response ≈ Xb + Σ Zu."""

    response: np.ndarray
    weights: np.ndarray
    X: np.ndarray
    columns: Sequence[EffectColumn]

    def predictor(self, b: Array, effects: Sequence[Array]) -> Array:
        """Return Xb + Σ Zu, for (..., k) coefficients and (..., G) effects."""
        eta = namespace(b).dot(b, self.X.T) if self.X.size else np.zeros(len(self.X))
        for column, effect in zip(self.columns, effects, strict=True):
            one_row_each = np.array_equal(column.codes, np.arange(len(self.X)))
            eta = eta + column.values * (effect if one_row_each else effect[..., column.codes])
        return eta


class Evidence(NamedTuple):
    """What the data say about one column's effects, with all the others at the pilot."""

    log_likelihood: Callable[[np.ndarray], np.ndarray]  # of each group, at (K, G) effects
    effects: np.ndarray  # (G,): the pilot's
    information: np.ndarray  # (G,)
    sd: float


class PooledLikelihood:
    """Base class. The node `within` may inform the slopes, and the node `fit` has the rest."""

    method: Method
    pilot: MixedFit
    working_model: WorkingModel
    within: Within | None = None

    def describe(self) -> str:
        raise NotImplementedError

    def by_row(self, eta: np.ndarray) -> np.ndarray:
        """Return each row's log likelihood, as if it stood alone, at the working model's η."""
        raise NotImplementedError

    def _fit_at(self, eta: np.ndarray) -> np.ndarray:
        """Evaluate the node `fit` at the working model's (m, rows) predictor."""
        raise NotImplementedError

    def _add_fit(self, eta: TensorVariable, tau: TensorVariable | None, dims: Dims) -> None:
        mark_stable(pm.Potential("fit", self.fit_of_rows(eta)))

    def fit_of_rows(self, eta: TensorVariable) -> TensorVariable:
        """Return the node `fit`, given each row's predictor less what `within` accounts for."""
        return self._fit_at(eta)

    def unseen(self, eta: Array) -> Array:
        """Return the part of such a predictor that `fit` ignores. Linear terms have none."""
        return 0 * eta

    def add_nodes(
        self,
        b: TensorVariable,
        effects: Sequence[TensorVariable],
        *,
        tau: TensorVariable | None = None,
        dims: Dims = None,
    ) -> None:
        """Add the likelihood to the enclosing model. `dims` names the cells, if `fit` has any."""
        if self.within:
            slopes = self.within.combinations @ b
            self.within.regression.component.add_node("within", slopes, tau=tau)
        self._add_fit(self.working_model.predictor(b, effects), tau, dims)

    def log_likelihood(self, b: np.ndarray, effects: Sequence[np.ndarray]) -> np.ndarray:
        """Add up both nodes at (m, k) coefficients, and each column's (m, G) effects."""
        value = self._fit_at(self.working_model.predictor(b, effects))
        return value + self.within.log_likelihood(b) if self.within else value

    def evidence(self, k: int) -> Evidence:
        """Return the likelihood of column k's effects, with all the others at the pilot."""
        pilot, model = self.pilot, self.working_model
        column = model.columns[k]
        in_groups = indicator_matrix(column.codes, len(column.groups))

        def log_likelihood(grid: np.ndarray) -> np.ndarray:
            points = [[*pilot.effects[:k], u, *pilot.effects[k + 1 :]] for u in grid]
            etas = (model.predictor(pilot.b, effects) for effects in points)
            return np.array([self.by_row(eta[None])[0] @ in_groups for eta in etas])

        information = (model.weights * column.values**2) @ in_groups
        return Evidence(log_likelihood, pilot.effects[k], information, pilot.sds[k])

    def score_and_information(
        self,
        b: TensorVariable,
        of_other_terms: list[TensorVariable],
        of_this_term: list[TensorVariable],
    ) -> tuple[TensorVariable, np.ndarray]:
        """Return each group's score at zero for the next column's effect, and its information.

        The earlier effects are given. Later ones are integrated out if they are nested in this
        one's groups, and otherwise held at the pilot.
        """
        model, pilot = self.working_model, self.pilot
        earlier = [*of_other_terms, *of_this_term]
        k = len(earlier)
        column = model.columns[k]
        later = range(k + 1, len(model.columns))
        nested = [j for j in later if is_nested(model.columns[j].codes, column.codes)]
        response = model.response.copy()
        for j in set(later) - set(nested):
            response -= model.columns[j].matrix @ pilot.effects[j]

        instrument = column.values - self._explained(column.values, nested)
        summer = indicator_matrix(column.codes, len(column.groups), model.weights * instrument).T
        score = pt.as_tensor(summer @ response)
        if model.X.size:
            score = score - pt.dot(summer @ model.X, b)
        for other, effect in zip(model.columns, earlier, strict=False):
            overlap = (summer @ other.matrix).tocoo()
            score = score[overlap.row].inc(-overlap.data * effect[overlap.col])
        return score, np.maximum(summer @ column.values, 0.0)

    def _explained(self, values: np.ndarray, chosen: list[int]) -> np.ndarray | float:
        """Return the part of a column that the chosen columns' effects could stand in for."""
        if not chosen:
            return 0.0
        model = self.working_model
        blocks = [self.pilot.sds[j] * model.columns[j].matrix for j in reversed(chosen)]
        Z = sparse.hstack(blocks, format="csr")
        precision = Z.T @ (sparse.diags_array(model.weights) @ Z) + sparse.eye_array(Z.shape[1])
        factor = splu(precision.tocsc(), "NATURAL", diag_pivot_thresh=0)
        return Z @ factor.solve(Z.T @ (model.weights * values))
