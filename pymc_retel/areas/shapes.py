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
from ..formula.prediction import Prediction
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
# A row of chances of an area's own τ, for each typical one.
_AROUND = softmax(-(((np.log(_TAUS) - np.log(_TAUS)[:, None]) / _TAU_SPREAD) ** 2) / 2, axis=1)
_LEAST_COPIES = 5  # of each sampled row; their noise then widens an error by a tenth at most
_IN_AN_AREA, _IN_ALL = 200, 10_000  # simulated values, so that a bin has ten and a tail a hundred
_VERY_SKEWED = 3  # an exponential distribution has 2, and medical costs have 10 or more
_HELD = 2**23  # simulated values at once


class Shapes:
    """For each draw, the map from a simulated value to the response's own scale."""

    def __init__(self, prediction: Prediction) -> None:
        analysis = prediction.analysis
        self._response, rows = analysis.response, analysis.frame.rows
        prediction = replace(prediction, new_data=None)
        self._simulator = Simulator(prediction, rows, np.ones(len(rows)), continuous=True)
        self._y = analysis.own_scale().values
        self._quantiles = SampleQuantiles(self._response, self._y, self._simulator.back)
        self._effective, self._design_effect = _effective_counts(prediction)

        # The rows get an order of their own, so that the table's does not matter.
        order = np.lexsort((self._simulator.keys, self._y))
        self._order = order[self._response.counted[order]]
        self._members = split_by(self._order, self._simulator.areas)

        draws = len(prediction.draws)
        self._usual, self._chances = np.empty((draws, len(_WIDTHS))), np.empty((draws, len(_TAUS)))
        self._bends = {
            area: np.empty((2, draws, len(_levels_for(own))))
            for area, own in self._members.items()
            if analysis.areas
        }
        self._knots = np.empty((draws, len(self._quantiles)))
        size = sum(len(own) * _copies(len(own), _IN_AN_AREA) for own in self._members.values())
        rng = self._simulator.request.generator_for("the sample")
        for run in runs_of(draws, size, _HELD):
            if self._bends:
                self._bend_toward_own_rows(run, rng)
            self._match_the_whole_sample(run, rng)

    def _bend_toward_own_rows(self, run: slice, rng: np.random.Generator) -> None:
        response = self._response
        models = {}
        for area, own in self._members.items():
            rows = np.tile(own, _copies(len(own), _IN_AN_AREA))
            simulated = self._simulator.drawer(rows)(run, rng)
            models[area] = Incomes.of(simulated, response.sampling_weights[rows])
        counts = [self._counts(models[area], own) for area, own in self._members.items()]
        usual, self._chances[run], taus = _draw_priors(np.stack(counts, axis=1), rng)
        self._usual[run] = usual
        for (area, own), tau in zip(self._members.items(), taus.T, strict=True):
            y = response.y[own] + 0.5 * response.are_counts  # on the scale of the simulated values
            prior = _TAUS[tau, None] * usual
            bend = _draw_bend(models[area], prior, y, self._effective[own], rng)
            self._bends[area][:, run] = bend

    def _match_the_whole_sample(self, run: slice, rng: np.random.Generator) -> None:
        """Simulate anew, since a bend fits the very values that it was drawn from."""
        copies = _copies(len(self._order), _IN_ALL)
        rows = np.concatenate([np.tile(own, copies) for own in self._members.values()])
        simulated = self._simulator.drawer(rows)(run, rng)
        ends = np.cumsum([copies * len(own) for own in self._members.values()])
        by_area = np.split(simulated, ends, axis=1)
        for bend, part in zip(self._bends.values(), by_area, strict=False):
            part[:] = _bent(part, bend[:, run])

        # A Bayesian bootstrap, in which the rows count for their effective number.
        weights = np.zeros(len(self._y))
        for k, values in enumerate(simulated, run.start):
            factors = rng.gamma(1 / self._design_effect, size=len(self._order)) + _TINY
            weights[self._order] = factors * self._response.sampling_weights[self._order]
            self._knots[k] = self._quantiles.knots(values, weights[rows], weights)

    def __call__(self, model: Incomes, area: int, run: slice, rng: np.random.Generator) -> Incomes:
        """Map a run of draws of one area's simulated values, which stay in order."""
        values = model.values
        if area in self._bends:
            values = _bent(values, self._bends[area][:, run])
        elif self._bends:  # it has no rows, and differs in shape as the others do
            prior = _TAUS[_choose(self._chances[run], rng), None] * self._usual[run]
            values = _bent(values, _draw_bend(model, prior, np.empty(0), np.empty(0), rng))
        return Incomes(self._quantiles(values, self._knots[run]), model.shares)

    def _counts(self, model: Incomes, rows: np.ndarray) -> np.ndarray:
        """Count an area's sorted rows in the bins of its simulated values, for a run of draws."""
        cuts = self._simulator.back(model.quantiles(_EDGES))
        running = np.r_[0, np.cumsum(self._effective[rows])]
        below = running[np.searchsorted(self._y[rows], cuts, "left")]
        at_most = running[np.searchsorted(self._y[rows], cuts, "right")]
        if (at_most > below).any():  # rows that are tied at a cut are shared out as the model's are
            values = self._simulator.back(model.values)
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


def _copies(rows: int, wanted: int) -> int:
    return max(_LEAST_COPIES, -(-wanted // rows))


def _effective_counts(prediction: Prediction) -> tuple[np.ndarray, float]:
    """Return what each row counts for in its area, and the design effect of the mean error."""
    analysis, response = prediction.analysis, prediction.analysis.response
    errors = response.y - response.family.link.inverse(prediction.fitted_predictors[-1])
    errors = errors / errors[response.counted].std()
    if response.family.name == "gaussian" and analysis.areas:
        _warn_if_skewed(response.name, errors[response.counted])
    counts = np.ones(len(errors))
    if analysis.design is None:
        return counts, 1.0
    if analysis.areas:
        counts = AreaWeights(analysis.areas, counts).effective(analysis.design, errors)
    overall = Prediction(analysis, prediction.draws, sampled=True).averages(analysis.frame.rows)
    pulls = overall.pulls(errors)
    return counts, float(overall.variances(pulls)[0] / (pulls**2).sum())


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
    typical = _choose(softmax(np.log(likelihoods @ _AROUND.T).sum(axis=1), axis=1), rng)
    return usual, _AROUND[typical], _choose(likelihoods * _AROUND[typical, None], rng)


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
    drawn = Incomes.of(values, np.hstack([of_model, of_rows]), in_runs=True)
    knots = model.quantiles(_levels_for(y))
    return np.array([knots, drawn.quantiles(_levels_for(y)) - knots])


def _levels_for(rows: np.ndarray) -> np.ndarray:
    count = np.clip(len(rows) // 4, _FEWEST_KNOTS, _MOST_KNOTS)
    return ndtr(np.linspace(-_FARTHEST, _FARTHEST, count))


def _bent(values: np.ndarray, bend: np.ndarray) -> np.ndarray:
    return values + np.array(list(map(np.interp, values, *bend)))
