"""A rough fit of a mixed model, by penalised quasi-likelihood with Schall's (1991) updates.

It sets the dispersions and the sampler's coordinates. No reported estimate comes from it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .response import EffectColumn, Mean, Response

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
    working = _working(response, weights, family.link.forward(halfway))
    dispersion = 1.0 if known_dispersion else response.spread**2
    variances = np.array([response.spread**2 / np.mean(x.values**2) for x in columns])
    n = np.count_nonzero(weights)

    for _ in range(_MOST_SCHALL_STEPS):
        solution = equations.solve(working, dispersion, variances)
        working = _working(response, weights, solution.fitted + response.offset)
        residuals = working.response - solution.fitted
        df = max(n - len(solution.b) - solution.df.sum(), _FREE_SHARE * n)

        last = np.append(variances, dispersion)
        if not known_dispersion:
            dispersion = working.weights @ residuals**2 / df
            _require_noise(dispersion * n, working)
        squares = np.array([u @ u for u in solution.effects])
        least = [_least_variance(x, working.weights / dispersion) for x in columns]
        variances = np.maximum(squares / solution.df, least)
        if np.allclose(np.append(variances, dispersion), last, rtol=_SETTLED, atol=0):
            break
    return MixedFit(solution.b, solution.effects, np.sqrt(variances), working, residuals, df)


def _working(response: Response, weights: np.ndarray, eta: np.ndarray) -> Working:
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


class _Solution(NamedTuple):
    b: np.ndarray
    effects: list[np.ndarray]
    fitted: np.ndarray
    df: np.ndarray  # the effective number of each column's effects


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

    def solve(self, working: Working, dispersion: float, variances: np.ndarray) -> _Solution:
        """Return the coefficients and the effects, given their variances."""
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
        return _Solution(b, effects, self._matrix @ coefficients, df)
