"""How new observations scatter around their means, as far as the residuals show."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import stats
from scipy.special import ndtr, ndtri

from ..calibration.groups import effective_df, shrink_variances
from ..data.groupings import GroupedValues, Groups, combined
from ..ops.arrays import Array, namespace
from .pooled import log_variance_slopes
from .quasi import linear_dispersion
from .response import Response

# New observations from their (draws, rows) linear predictors, the run of draws, the rows' positions
# among those that were asked for, and a uniform variate for each observation.
Drawer = Callable[[np.ndarray, slice, np.ndarray, np.ndarray], np.ndarray]

_ATOMS = 1024  # equally likely values that stand for the residuals
_HALF_A_LEVEL = 2.0**-25  # single precision's levels begin at 0, where a quantile is infinite
_CLEAR_TREND = 2.0  # standard errors
_FEWER_ATOMS = 256  # for a node's table, which is made whether or not it will be used
_MEANS = 96  # at which quantiles are tabulated; they are nearly linear in between
_BEYOND = 3.0  # how far that table reaches past the rows' linear predictors
_STRETCHES = 10  # whole parts make each stretch only approximate
_FLAT_FIT = 1e-9  # the fit's sd over the errors'; less is rounding
_OFF_A_BOUND = 1e-12  # a beta's mean cannot be 0 or 1
_MOST_DISPERSION = 0.99  # at 1, a beta would have all its mass on 0 and 1
HEAP = 3  # rows at an extreme, from which it is taken for a bound
_KNOTS = 400  # of a map to the sample's quantiles, which is straight in between
_SEEDS = 4  # of a row's variates, which start a stream of its own
_LEAST_EXCESS = 1e-6  # a negative binomial's variance must exceed its mean


class NewRows(NamedTuple):
    """The rows for which observations are wanted."""

    predictors: np.ndarray  # their posterior means
    sizes: np.ndarray  # their trials or standard errors
    areas: np.ndarray | None  # their codes, with areas that the fit has not seen after its own
    scores: np.ndarray  # (draws, those unseen areas): standard normal
    rng: np.random.Generator


def drawer_for(
    response: Response, areas: Groups | None, fitted: np.ndarray, new: NewRows
) -> Drawer:
    """Learn from a few draws of the `fitted` rows' linear predictors."""
    family = response.family
    if response.quantile is not None:
        raise ValueError(
            "A model of one quantile says nothing of the others, so it cannot draw observations. "
            'Model the whole distribution, as with "ranks(y) ~ x".'
        )
    if response.standard_errors is not None:
        return lambda eta, run, rows, levels: np.clip(
            family.link.inverse(eta)
            + new.sizes[rows] * ndtri(levels.astype(float) + _HALF_A_LEVEL),
            family.low,
            family.high,
        )
    if response.counts_successes:
        return _successes(response, fitted, new.sizes)
    if family.name == "gaussian":
        return Errors(response, areas, fitted).drawer(new)
    return _by_quantiles(response, fitted, new)


def symbolic_drawer_for(
    response: Response, fitted: np.ndarray
) -> Callable[[TensorVariable, TensorVariable], TensorVariable]:
    """Do the same for a PyMC model. The drawer takes η and the trials, and gives counts as such."""
    family = response.family

    def any_of(count: int, eta: TensorVariable) -> TensorVariable:
        # Numba has no discrete uniform distribution.
        return (count * pm.Uniform.dist(shape=eta.shape)).astype("int64")

    if response.counts_successes:
        rho = _correlation_of_trials(response, fitted)
        if not rho:
            return lambda eta, trials: pm.Binomial.dist(trials, family.link.inverse(eta))

        def successes(eta: TensorVariable, trials: TensorVariable) -> TensorVariable:
            chances = family.link.inverse(eta).clip(_OFF_A_BOUND, 1 - _OFF_A_BOUND)
            return pm.Binomial.dist(trials, pm.Beta.dist(mu=chances, nu=1 / rho - 1))

        return successes
    if family.name == "gaussian":
        errors = Errors(response, None, fitted)
        atoms = pt.constant(errors.atoms - errors.atoms.mean())
        return lambda eta, _: eta + errors.trend(eta) * atoms[any_of(_ATOMS, eta)]
    table = QuantileTable(response, fitted, fitted, np.random.default_rng(0), _FEWER_ATOMS)
    return lambda eta, _: table.at(eta, any_of(_FEWER_ATOMS, eta))


class Errors:
    """Errors that add to the mean: one shape, times a trend along the fit and an area's scale."""

    def __init__(self, response: Response, areas: Groups | None, fitted: np.ndarray) -> None:
        counted = response.counted
        self._weights = response.sampling_weights[counted]
        # Each draw's residuals are a draw of the errors themselves, and so need no correction.
        errors = response.y[counted] - fitted[:, counted]
        means = fitted[:, counted].mean(axis=0)
        self.trend = _trend_along(means, errors, self._weights)
        errors = errors / self.trend(means)

        self._variances, self._df = np.ones(1), np.full(1, np.inf)  # unless the areas differ
        if areas is not None:
            errors = errors / self._fit_scales(errors, areas.codes[counted], len(areas))
        self.atoms = _atoms(errors, self._weights)

    def drawer(self, new: NewRows) -> Drawer:
        spreads = self.trend(new.predictors)
        atoms = self.atoms[_bootstrapped(self._weights, len(new.scores), new.rng)]
        atoms -= atoms.mean(axis=1, keepdims=True)
        codes, scales = self._scales_for(new)

        def draw(eta: np.ndarray, run: slice, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
            chosen = (_ATOMS * levels).astype(np.uint16)
            errors = atoms[run].take(chosen + _ATOMS * np.arange(len(eta))[:, None])
            areas = codes[rows]
            errors *= scales[run, areas[:1] if np.ptp(areas) == 0 else areas]
            errors *= spreads[rows]
            errors += eta
            return errors

        return draw

    def _fit_scales(self, errors: np.ndarray, codes: np.ndarray, areas: int) -> np.ndarray:
        """Shrink the areas' variances toward each other. Return each row's area's sd."""
        sampled, local = np.unique(codes), combined([codes])
        totals, squares = np.bincount(local, self._weights), np.bincount(local, self._weights**2)
        rows = GroupedValues(errors.mean(axis=0), self._weights * (totals / squares)[local], local)
        if not rows.variances.any():
            return np.ones(len(codes))
        df = effective_df(rows.df, rows.sizes, rows.kurtoses)
        # One more area, which has no rows, stands for all the new ones.
        ratios, own_df = np.zeros((2, areas + 1))
        ratios[sampled], own_df[sampled] = rows.variances / rows.pooled_variance, df
        shrunk, prior_df = shrink_variances(ratios[:, None], own_df)
        self._variances, self._df = shrunk[:, 0], own_df + prior_df
        return np.sqrt(self._variances[codes])

    def _scales_for(self, new: NewRows) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' areas, and (draws, areas) draws of their scales."""
        draws, known = len(new.scores), len(self._df) - 1
        if new.areas is None or np.isinf(self._df).all():
            return np.zeros(len(new.sizes), int), np.ones((draws, 1))
        scores = np.hstack([new.rng.normal(size=(draws, known)), new.scores])
        own = np.minimum(np.arange(scores.shape[1]), known)
        # A lognormal with the posterior's spread, whose mean is the shrunk variance.
        spread = np.sqrt(2 / self._df[own])
        logs = spread * scores - spread**2 / 2
        return new.areas, np.sqrt(self._variances[own] * np.exp(logs))


class SampleQuantiles:
    """A map that gives simulated values the distribution of the sample's, and keeps their order.

    It takes the model's scale to the response's own. Beyond the sample's range, it follows `back`.
    """

    def __init__(
        self, response: Response, y: np.ndarray, back: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        order = np.lexsort((response.sampling_weights, y))
        self._order = order[response.counted[order]]
        self._back, self._are_counts = back, response.are_counts
        n = len(self._order)
        _, first, ties = np.unique(y[self._order], return_index=True, return_counts=True)
        # Far out in the tails every row is a knot, and so are the ends of any large heap.
        spaced = n * ndtr(np.linspace(-1, 1, _KNOTS) * ndtri(1 - 0.5 / n))
        heaped = ties > n / _KNOTS
        self._kept = np.unique(np.r_[spaced.astype(int), first[heaped], (first + ties - 1)[heaped]])
        self._values = y[self._order[self._kept]]
        ends = response.y[self._order[[0, -1]]] + 0.5 * self._are_counts
        self._ends = np.where(ties[[0, -1]] < HEAP, ends, np.nan)

    def __len__(self) -> int:
        return len(self._kept)

    def knots(
        self, simulated: np.ndarray, of_simulated: np.ndarray, of_rows: np.ndarray
    ) -> np.ndarray:
        """Return the simulated values that have the same levels as the rows, given both weights."""
        order = np.argsort(simulated)
        levels = _middle_levels(of_rows[self._order])[self._kept]
        return np.interp(levels, _middle_levels(of_simulated[order]), simulated[order])

    def __call__(self, simulated: np.ndarray, knots: np.ndarray) -> np.ndarray:
        """Map each row of simulated values by its own row of knots."""
        pairs = zip(simulated, knots, strict=True)
        values = np.array([np.interp(*pair, self._values) for pair in pairs])
        for end, is_beyond, farther in (0, np.less, np.minimum), (-1, np.greater, np.maximum):
            if not np.isnan(self._ends[end]):
                beyond = is_beyond(simulated, knots[:, [end]]).nonzero()
                moved = self._back(self._ends[end] + simulated[beyond] - knots[beyond[0], end])
                values[beyond] = farther(moved, self._values[end])
        return np.round(values) if self._are_counts else values


def _middle_levels(weights: np.ndarray) -> np.ndarray:
    return (np.cumsum(weights) - weights / 2) / weights.sum()


def _trend_along(
    means: np.ndarray, errors: np.ndarray, weights: np.ndarray
) -> Callable[[Array], Array]:
    """Fit a log sd that is linear in the fit, within its range, if the residuals show one."""
    center, spread = np.average(means, weights=weights), means.std()
    if spread <= _FLAT_FIT * errors.std():
        return _no_trend
    squares = np.mean(errors**2, axis=0)
    squares = weights * squares / np.average(squares, weights=weights)
    (slope,), wald = log_variance_slopes((means - center)[:, None] / spread, squares, weights)
    if wald < _CLEAR_TREND**2:
        return _no_trend
    ends = means.min(), means.max()
    return lambda m: namespace(m).exp(slope * (m.clip(*ends) - center) / spread / 2)


def _no_trend(means: Array) -> Array:
    return namespace(means).ones_like(means)


def _atoms(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean of each of many equally likely slices of some draws' errors."""
    order = np.argsort(errors, axis=None)
    shares = np.tile(weights / weights.sum() / len(errors), len(errors))[order]
    below, totals = np.r_[0, np.cumsum(shares)], np.r_[0, np.cumsum(shares * errors.ravel()[order])]
    return _ATOMS * np.diff(np.interp(np.linspace(0, 1, _ATOMS + 1), below, totals))


def _bootstrapped(weights: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Return (draws, atoms) positions among the atoms, by Rubin's (1981) Bayesian bootstrap."""
    effective_rows = weights.sum() ** 2 / (weights @ weights)
    below = rng.dirichlet(np.full(_ATOMS, effective_rows / _ATOMS), draws).cumsum(axis=1)
    levels = (np.arange(_ATOMS) + rng.random((draws, 1))) / _ATOMS
    return np.minimum(list(map(np.searchsorted, below, levels)), _ATOMS - 1)


def _successes(response: Response, fitted: np.ndarray, trials: np.ndarray) -> Drawer:
    """Draw proportions of successes. Those of one row share a beta-distributed chance."""
    inverse = response.family.link.inverse
    if (trials % 1).any():
        raise ValueError("New observations need whole numbers of `trials`. Round them.")
    rho = _correlation_of_trials(response, fitted)

    def draw(eta: np.ndarray, run: slice, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        chances = inverse(eta)
        shares = 1.0 * (levels < chances)
        for k in np.flatnonzero(trials[rows] > 1):  # a binomial's quantiles would be far slower
            rng = np.random.default_rng(levels[:_SEEDS, k].copy().view(np.uint32))
            own = chances[:, k].clip(_OFF_A_BOUND, 1 - _OFF_A_BOUND)
            if rho > 0:
                own = rng.beta(own * (1 / rho - 1), (1 - own) * (1 / rho - 1))
            shares[:, k] = rng.binomial(int(trials[rows[k]]), own) / trials[rows[k]]
        return shares

    return draw


def _correlation_of_trials(response: Response, fitted: np.ndarray) -> float:
    if (response.row_trials <= 1).all():
        return 0.0
    means, weights = response.family.link.inverse(fitted), response.sampling_weights
    squares = response.row_trials * _pearson_squares(response, means)
    _, rho = linear_dispersion(weights * squares, weights, response.row_trials - 1, 1.0, 1.0)
    return min(rho, _MOST_DISPERSION)


def _by_quantiles(response: Response, fitted: np.ndarray, new: NewRows) -> Drawer:
    table = QuantileTable(response, fitted, new.predictors, new.rng, _ATOMS)
    positions = _bootstrapped(response.sampling_weights[response.counted], len(new.scores), new.rng)

    def draw(eta: np.ndarray, run: slice, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        chosen = np.take_along_axis(positions[run], (_ATOMS * levels).astype(int), axis=1)
        return table.at(eta, chosen)

    return draw


class QuantileTable:
    """Each residual, carried to other means by its level in a distribution of the fitted variance.

    Those levels are resampled, so the distribution only says how the shape follows the mean.
    """

    def __init__(
        self,
        response: Response,
        fitted: np.ndarray,
        wanted: np.ndarray,
        rng: np.random.Generator,
        atoms: int,
    ) -> None:
        link, counted = response.family.link, response.counted
        self._family = response.family
        self._are_counts = are_counts = response.are_counts
        working = _working_distribution(response, link.inverse(fitted))
        at_fit, y = working(link.inverse(fitted[:, counted])), response.y[counted]
        levels = at_fit.cdf(y)
        if are_counts:  # a count k stands for the interval from k to k + 1
            levels -= rng.random(levels.shape) * at_fit.pmf(y)
        weights = np.broadcast_to(response.sampling_weights[counted], levels.shape).ravel()
        even = (np.arange(atoms) + 0.5) / atoms
        levels = np.quantile(levels.ravel(), even, weights=weights, method="inverted_cdf")
        levels = levels.clip(0.0, 1 - np.finfo(float).eps ** 0.75)

        # The fitted rows fix the grid's points, so that other rows asked for change no draw.
        step = (np.ptp(fitted) + 2 * _BEYOND) / _MEANS
        ends = (np.array([wanted.min() - _BEYOND, wanted.max() + _BEYOND]) - fitted.min()) / step
        first, last = ends.clip(-2 * _MEANS, 3 * _MEANS).astype(int)
        self._grid = fitted.min() + step * np.arange(first - 1, last + 2)
        self._means = link.inverse(self._grid)
        on_grid = working(self._means[:, None])
        table = np.maximum(on_grid.ppf(levels), 0.0)
        if are_counts:
            with np.errstate(all="ignore"):
                within_a_count = (levels - on_grid.cdf(table - 1)) / on_grid.pmf(table)
            table += np.nan_to_num(within_a_count).clip(0, 1)
        if response.family.name != "binomial":
            table = _with_means(table, self._means[:, None], are_counts)
        self._table = table

    def at(self, eta: Array, chosen: Array) -> Array:
        """Return the observations that these atoms give at these predictors."""
        xp, family, grid = namespace(eta), self._family, self._grid
        below = ((eta - grid[0]) / (grid[1] - grid[0])).astype("int64").clip(0, len(grid) - 2)
        gaps = np.maximum(np.diff(self._means), 1e-300)
        share = (family.link.inverse(eta) - xp.take(self._means, below)) / xp.take(gaps, below)
        atoms = self._table.shape[1]
        low, high = (xp.take(self._table.ravel(), atoms * x + chosen) for x in (below, below + 1))
        values = ((1 - share) * low + share * high).clip(family.low, family.high)
        return xp.floor(values) if self._are_counts else values


def _with_means(table: np.ndarray, means: np.ndarray, are_counts: bool) -> np.ndarray:
    """Stretch each row of quantiles until the observations that it gives have the model's mean."""
    if not are_counts:
        return table * means / np.maximum(table.mean(axis=1, keepdims=True), np.finfo(float).tiny)
    for _ in range(_STRETCHES):  # the counts are the quantiles' whole parts
        table = table * (means + 1) / (np.floor(table).mean(axis=1, keepdims=True) + 1)
    return table


def _working_distribution(response: Response, means: np.ndarray) -> Callable[[np.ndarray], Any]:
    """Return a negative binomial, a gamma or a beta, as a function of the mean."""
    weights = response.sampling_weights
    squares = _pearson_squares(response, means)
    dispersion = float(np.average(squares, weights=weights))
    if response.family.name == "binomial":
        return lambda mu: _beta(mu, dispersion)
    if response.family.name == "gamma":
        return lambda mu: stats.gamma(1 / dispersion, scale=mu * dispersion)
    assert response.family.name == "poisson", "a new family needs its own distribution here"
    least = 1.0 if response.are_counts else dispersion / len(weights)
    a, b = linear_dispersion(weights * squares, weights, means.mean(axis=0), least, np.inf)
    if not response.are_counts:
        return lambda mu: stats.gamma(mu / (a + b * mu), scale=a + b * mu)
    a += _LEAST_EXCESS
    return lambda mu: stats.nbinom(mu / (a + b * mu - 1), 1 / (a + b * mu))


def _pearson_squares(response: Response, means: np.ndarray) -> np.ndarray:
    """Return each row's squared error over the family's variance, averaged over the draws."""
    variances = response.family.variance(means).mean(axis=0)
    return np.mean((response.y - means) ** 2, axis=0) / np.maximum(variances, np.finfo(float).tiny)


def _beta(means: np.ndarray, dispersion: float) -> Any:
    """Return the beta distributions whose variances are `dispersion` × μ(1 - μ)."""
    means = means.clip(_OFF_A_BOUND, 1 - _OFF_A_BOUND)
    size = 1 / min(dispersion, _MOST_DISPERSION) - 1
    return stats.beta(size * means, size * (1 - means))
