"""Bend the model's simulated values toward the survey's, in each area and then overall.

The model gives every area one shape, which more rows would never mend. So it is taken as an
auxiliary that is worth τ rows, beside the area's own. Both steps compare the sampled rows with the
model's simulation of those same rows, and so hold for any census, or any part of one.
"""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.special import gammaln, ndtr, softmax

from ..data.checks import warn
from ..data.groupings import split_by
from ..formula.observations import Simulator, runs_of
from ..formula.prediction import Averages, Prediction, averages_for
from ..observed.predictive import SampleQuantiles
from ..observed.quasi import AreaWeights
from .measures import Incomes

# The bins' inner edges, as levels. They are narrow in the tails, on which inequality depends.
_EDGES = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95])
_WIDTHS = np.diff(np.r_[0, _EDGES, 1])
_FEWEST_KNOTS, _MOST_KNOTS = 17, 101  # of a bend, which gets one for each four rows
_FARTHEST = 2.6  # the normal score of the last knot; a row in 200 lies beyond it
_TINY = 1e-300  # keeps a gamma variate of a small shape from being zero
# What the model may be worth. Counts in bins cannot tell more rows than that from all of them, and
# real areas differ in shape by about so much.
_TAUS = np.geomspace(3, 120, 8)
_TAU_SPREAD = 0.7  # the sd of an area's log τ, so that an odd area follows its own rows more
_LEAST_COPIES = 5  # of each sampled row; their noise then widens an error by a tenth at most
_LEAST_SIMULATED = 200  # values in an area, so that each bin has ten
_VERY_SKEWED = 3  # an exponential distribution has 2, and medical costs have 10 or more
_HELD = 2**22  # simulated values at once


class Shapes:
    """For each draw, the map from a simulated value to the response's own scale."""

    def __init__(self, prediction: Prediction) -> None:
        analysis = prediction.analysis
        response, rows, areas = analysis.response, analysis.frame.rows, analysis.areas
        prediction = replace(prediction, new_data=None)
        simulator = Simulator(prediction, rows, np.ones(len(rows)), continuous=True)
        rng = simulator.request.generator_for("the sample")
        self._y, self._back = analysis.own_scale().values, simulator.back
        self._quantiles = SampleQuantiles(response, self._y, self._back)

        errors = response.y - response.family.link.inverse(prediction.fitted_predictors[-1])
        errors = errors / errors[response.counted].std()
        if response.family.name == "gaussian" and areas:
            _warn_if_skewed(response.name, errors[response.counted])
        y = response.y + 0.5 * response.are_counts  # on the scale of the simulated values
        weights = response.sampling_weights
        effective = np.ones(len(rows))
        design_effect = 1.0
        if analysis.design:
            overall = averages_for(analysis, rows, None, None, None, sampled=True)
            design_effect = _design_effect(overall, errors)
            if areas:
                effective = AreaWeights(areas, effective).effective(analysis.design, errors)

        # The rows get an order of their own, so that the table's does not matter.
        order = np.lexsort((simulator.keys, self._y))
        order = order[response.counted[order]]
        members = split_by(order, simulator.areas)
        copies = {
            area: np.tile(own, max(_LEAST_COPIES, -(-_LEAST_SIMULATED // len(own))))
            for area, own in members.items()
        }
        drawers = {area: simulator.drawer(x) for area, x in copies.items()}
        everyone = np.concatenate(list(copies.values()))
        of_copies = weights[everyone] / np.bincount(everyone)[everyone]

        draws = len(prediction.draws)
        self._usual, self._chances = np.empty((draws, len(_WIDTHS))), np.empty((draws, len(_TAUS)))
        sizes = {area: len(_levels_for(own)) for area, own in members.items() if areas}
        self._bends = {area: np.empty((2, draws, size)) for area, size in sizes.items()}
        self._knots = np.empty((draws, len(self._quantiles)))
        for run in runs_of(draws, len(everyone), _HELD):
            simulated = {area: draw(run, rng) for area, draw in drawers.items()}
            if areas:
                models = {x: Incomes.of(simulated[x], weights[copies[x]]) for x in members}
                counts = [self._counts(models[x], own, effective) for x, own in members.items()]
                usual, self._chances[run], taus = _draw_priors(np.stack(counts, axis=1), rng)
                self._usual[run] = usual
                for (area, own), tau in zip(members.items(), taus.T, strict=True):
                    prior = _TAUS[tau, None] * usual
                    bend = _draw_bend(models[area], prior, y[own], effective[own], rng)
                    self._bends[area][:, run] = bend
                    # The bend fits these very values, so new ones must show what it does to others.
                    simulated[area] = _bent(drawers[area](run, rng), bend)
            # A Bayesian bootstrap, in which the rows count for their effective number.
            factors = np.zeros(len(rows))
            for k, values in enumerate(np.hstack(list(simulated.values())), run.start):
                factors[order] = rng.gamma(1 / design_effect, size=len(order)) + _TINY
                self._knots[k] = self._quantiles.knots(
                    values, of_copies * factors[everyone], weights * factors
                )

    def __call__(self, model: Incomes, area: int, run: slice, rng: np.random.Generator) -> Incomes:
        """Map a run of draws of one area's simulated values, which stay in order."""
        values = model.values
        if area in self._bends:
            values = _bent(values, self._bends[area][:, run])
        elif self._bends:  # it has no rows, and differs in shape as the others do
            prior = _TAUS[_choose(self._chances[run], rng), None] * self._usual[run]
            values = _bent(values, _draw_bend(model, prior, np.empty(0), np.empty(0), rng))
        return Incomes(np.array(list(map(self._quantiles, values, self._knots[run]))), model.shares)

    def _counts(self, model: Incomes, rows: np.ndarray, effective: np.ndarray) -> np.ndarray:
        """Count an area's sorted rows in the bins of its simulated values, for a run of draws."""
        cuts = self._back(model.quantiles(_EDGES))
        running = np.r_[0, np.cumsum(effective[rows])]
        below, at_most = (
            running[np.searchsorted(self._y[rows], cuts, x)] for x in ("left", "right")
        )
        if (at_most > below).any():  # rows that are tied at a cut are shared out as the model's are
            values = self._back(model.values)
            for k, (cut, edge) in enumerate(zip(cuts.T[:, :, None], _EDGES, strict=True)):
                share = (edge - model.mean(values < cut)) / model.mean(values == cut)
                below[:, k] += share.clip(0, 1) * (at_most - below)[:, k]
        return np.maximum(np.diff(below, prepend=0, append=running[-1]), 0.0)


def _warn_if_skewed(name: str, errors: np.ndarray) -> None:
    skewness = abs(stats.skew(errors))
    if skewness > _VERY_SKEWED:
        warn(
            f"The errors of '{name}' are very skewed (skewness {skewness:.0f}). On this scale, the "
            "few largest decide their areas' indicators, which are then no better than the direct "
            "ones and cover too seldom. Model ranks(...) of the response instead."
        )


def _design_effect(overall: Averages, errors: np.ndarray) -> float:
    """Return the design's variance of the mean error, over that of independent weighted rows."""
    pulls = overall.pulls(errors)
    return float(overall.variances(pulls)[0] / (pulls**2).sum())


def _draw_priors(counts: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """From (draws, areas, bins) counts, draw the bins' usual shares, a typical τ and each area's.

    An area's shares have the Dirichlet distribution of its τ times the usual shares. Those are the
    areas' average, since what they all have in common says nothing of τ.
    """
    usual = counts.sum(axis=1) + len(_WIDTHS) * _WIDTHS
    usual /= usual.sum(axis=1, keepdims=True)
    sizes = counts[0].sum(axis=1)
    log_likelihoods = [
        np.sum(gammaln(counts + tau * usual[:, None]) - gammaln(tau * usual[:, None]), axis=2)
        + (gammaln(tau) - gammaln(sizes + tau))
        for tau in _TAUS
    ]
    likelihoods = softmax(np.stack(log_likelihoods, axis=-1), axis=-1)
    around = _around()
    typical = _choose(softmax(np.log(likelihoods @ around.T).sum(axis=1), axis=1), rng)
    return usual, around[typical], _choose(likelihoods * around[typical, None], rng)


def _around() -> np.ndarray:
    """Return a row of chances of an area's own τ, for each typical one."""
    logs = np.log(_TAUS)
    return softmax(-(((logs - logs[:, None]) / _TAU_SPREAD) ** 2) / 2, axis=1)


def _choose(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a position along the last axis, in proportion to the chances."""
    return np.argmax(chances / rng.exponential(size=chances.shape), axis=-1)


def _draw_bend(
    model: Incomes, prior: np.ndarray, y: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw from a Dirichlet process. Return the model's quantiles, and how far each must move.

    The model's bins count for `prior` rows each, and the area's own values y for their `counts`.
    """
    middles = np.cumsum(model.shares, axis=1) - model.shares / 2
    of_bins = (rng.gamma(prior) + _TINY) / _WIDTHS
    of_model = model.shares * np.take_along_axis(of_bins, np.searchsorted(_EDGES, middles), 1)
    of_rows = rng.gamma(counts, size=(len(prior), len(y)))
    values = np.hstack([model.values, np.broadcast_to(y, of_rows.shape)])
    drawn = Incomes.of(values, np.hstack([of_model, of_rows]))
    knots = model.quantiles(_levels_for(y))
    return np.array([knots, drawn.quantiles(_levels_for(y)) - knots])


def _levels_for(rows: np.ndarray) -> np.ndarray:
    count = np.clip(len(rows) // 4, _FEWEST_KNOTS, _MOST_KNOTS)
    return ndtr(np.linspace(-_FARTHEST, _FARTHEST, count))


def _bent(values: np.ndarray, bend: np.ndarray) -> np.ndarray:
    return values + np.array(list(map(np.interp, values, *bend)))
