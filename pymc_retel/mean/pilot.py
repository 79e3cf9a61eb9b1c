"""A rough fit of any mean, and its derivatives there, which are the columns of a linear one.

The fit is Gauss–Newton's, with each prior taken as a normal around its centre. First all the
groups are alike. Hyperparameters stay at their centres, since a joint mode would collapse or
inflate them, and Schall's rule rescales what they shrink.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import minimize

from ..calibration.conditions import constant_in, square_root, whitener_of
from ..data.designs import NOTHING_ABSORBED, Absorption
from ..data.graphs import prior_draws
from ..observed.pooled import fit_of_effects, fit_pilot, working_at
from ..observed.response import WIDTH, EffectColumn, Mean, Response, Scaled, scale
from .structure import CutGraph, has_random_parameters

_SMALL_STEP = 1e-5  # relative; a central difference is then right to about ten digits
_STRAIGHT = 1e-9  # a second difference, relative to the values, that is only rounding
_EXPLAINED = 1e-6  # the share of a column that such differences leave after a projection
_FLAT_SD = 1e8  # stands in for that of a flat prior
_NUDGE = 0.05  # moves a start off the saddle that a product has at zero
_SHARES_OF_A_DRAW = 1, 0.1, 0.01  # of the way from the centre, since a vague prior goes too far
_PRIOR_DRAWS = 6
_MOST_STEPS, _MOST_POOLED_STEPS, _HALVINGS = 200, 20, 30
_SETTLED = 0.02  # a step in standard errors, and a relative change in a variance
_CLOSE = 1e-3  # of the way to the pilot's centres; within that, the prior chooses the start
_LEAST_FACTOR = 1e-4  # of a prior's sd; below it, Schall's rule is on its way to zero
_ROWS_PER_DIRECTION = 8  # with fewer, RETEL cannot measure a shrunk direction's variance
_HARDLY_SHRUNK = 10  # the data's precision over the prior's, as a ratio of sds


def linearize_mean(graph: CutGraph, response: Response) -> tuple[Response, Mean, np.ndarray]:
    """Return the response, the mean around the pilot, and the pilot as the cut graph's vector.

    The common columns are the derivatives, or their leading directions. The rest is the offset.
    """
    problem = _MeanProblem.of(graph, response)
    fit = problem.best_fit()
    vector = problem.vector(fit.steps)
    if graph.effects and not problem.is_linear:
        vector = problem.with_effects(fit)

    X, columns = problem.derivatives(vector)
    names, absorption = problem.names, NOTHING_ABSORBED
    if problem.shrunk or 2 * len(names) > response.counted.sum():
        X, absorption = _leading_directions(X @ problem.root * fit.sds, fit.roots)
        names = [f"direction {j + 1}" for j in range(X.shape[1])]
    covariates = _scaled(X, names, response, exact=problem.is_linear)

    # Effects are taken from their centre, which is among the common columns.
    eta = graph.at(vector)
    effects = [vector[x.entries] - vector[x.entries].mean() for x in graph.effects]
    rest = eta - sum(x.matrix @ u for x, u in zip(columns, effects, strict=True))
    offset = rest - covariates.values @ np.linalg.lstsq(covariates.values, rest)[0]
    is_rounding = abs(offset).max() <= _EXPLAINED * np.ptp(eta)
    response = replace(response, offset=0.0 if is_rounding else offset)

    spread = response.spread
    if not covariates.constant.any():
        spread = np.hypot(spread, response.level)
    mean = Mean(
        covariates=covariates,
        instruments=covariates,
        prior_means=response.level * covariates.constant,
        prior_sds=WIDTH * spread / covariates.unexplained,
        effects=[_as_intercept(x) for x in columns],
        absorption=absorption,
    )
    return response, mean, vector


def variables_near(graph: CutGraph, vector: np.ndarray) -> np.ndarray:
    """Move the variables behind the cuts until the effects have the pilot's centres."""
    density = graph.density
    x = vector[: len(density.start)]
    wanted = np.array([vector[effect.entries].mean() for effect in graph.effects])

    def centers_at(x: np.ndarray) -> np.ndarray:
        extended = graph.with_sources(x)
        return np.array([extended[effect.entries].mean() for effect in graph.effects])

    moves = []  # a small variable's entries move one by one, and the groups' effects together
    for rv in [x for x in density.model.free_RVs if graph.effects and x not in graph.common]:
        entries = np.flatnonzero(density.entries_of([rv]))
        for chosen in entries[:, None] if len(entries) < graph.fewest_groups - 1 else [entries]:
            moves.append(np.isin(np.arange(len(x)), chosen))
    moves = [move for move in moves if not np.allclose(centers_at(x + move), centers_at(x))]
    if not moves:
        return x
    tolerances = _CLOSE * (abs(wanted - centers_at(x)) + _CLOSE)

    @np.errstate(all="ignore")
    def loss(steps: np.ndarray) -> float:
        moved = x + steps @ moves
        misfit = np.sum(((centers_at(moved) - wanted) / tolerances) ** 2) / 2
        return float(np.nan_to_num(misfit - density.rest(moved)[0], nan=np.inf, posinf=np.inf))

    return x + minimize(loss, np.zeros(len(moves)), method="Powell").x @ moves


def _scaled(X: np.ndarray, names: list[str], response: Response, exact: bool) -> Scaled:
    """Give the columns an intercept if they hold a constant, so that they can be centred."""
    if constant_in(X[:, X.any(axis=0)], response.counted) is not None:
        X, names = np.column_stack([np.ones(len(X)), X]), ["Intercept", *names]
    options = {} if exact else {"collinear": _EXPLAINED}
    return scale(X, names, counted=response.counted, **options)  # type: ignore[arg-type]


def _as_intercept(column: EffectColumn) -> EffectColumn:
    """Rescale a column that is the same in every row, as that of z in ``sd * z[group]`` is."""
    is_constant = np.allclose(column.values, column.values[0], _EXPLAINED, atol=0)
    return column._replace(values=np.ones(len(column.values))) if is_constant else column


def _leading_directions(by_prior: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, Absorption]:
    """Keep those in which the data say more than the prior. The others count toward leverage."""
    axes, ratios, directions = np.linalg.svd(roots[:, None] * by_prior, full_matrices=False)
    n = np.count_nonzero(roots)
    informed = min(np.sum(ratios > 1), n // _ROWS_PER_DIRECTION)
    count = max(informed, min(np.sum(ratios > _HARDLY_SHRUNK), n // 4), 1)
    shares = ratios[count:] ** 2 / (1 + ratios[count:] ** 2)
    return by_prior @ directions[:count].T, Absorption(axes[:, count:] ** 2 @ shares)


class _MeanFit(NamedTuple):
    """Where the search from one start converged."""

    steps: np.ndarray  # from the priors' centres, in their sds
    sds: np.ndarray  # of those steps; they are 1 unless Schall's rule changed them
    roots: np.ndarray  # of the rows' precisions
    loss: float  # minus the log posterior, with the dispersion profiled out


@dataclass(frozen=True, eq=False)
class _MeanProblem:
    """The unknowns, each of which moves some entries of the cut graph's vector.

    They are the entries of the common variables, and then the centre of each effect.
    """

    graph: CutGraph
    response: Response
    entries: np.ndarray  # of the common variables that are not held
    shrunk: list[np.ndarray]  # the unknowns of each array that has hyperparameters

    @classmethod
    def of(cls, graph: CutGraph, response: Response) -> "_MeanProblem":
        """Find the hyperparameters that stand in the mean itself, as the sd in ``sd * z`` does."""
        common = np.flatnonzero(graph.density.entries_of(graph.common))
        everything = cls(graph, response, common, shrunk=[])
        held = everything._hyperparameters()
        entries = np.setdiff1d(common, held)
        shrunk = [
            np.searchsorted(entries, x)
            for rv, x in graph.common.items()
            if len(x) > 1 and np.isin(x, entries).all()
            if has_random_parameters(rv) or not everything._are_idle([held], but_for=rv)[0]
        ]
        return cls(graph, response, entries, shrunk)

    @property
    def names(self) -> list[str]:
        of_effects = [f"the mean of {x.groups.name}" for x in self.graph.effects]
        return [*map(self.graph.density.name_of, self.entries), *of_effects]

    def vector(self, steps: np.ndarray, effects: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Return the cut graph's vector. Without `effects`, all the groups are alike."""
        vector = self._moved(self.graph.start, self.root @ steps)
        for effect, values in zip(self.graph.effects, effects, strict=False):
            vector[effect.entries] += values
        return vector

    def derivatives(self, vector: np.ndarray) -> tuple[np.ndarray, list[EffectColumn]]:
        """Return the (n, k) derivatives by the unknowns, and the effects' columns among them."""
        here = self.graph.at(vector)
        X = np.empty((len(here), len(self._moves)))
        for j, entries in enumerate(self._moves):
            step = self._long_steps[j] or _SMALL_STEP * (1 + abs(vector[entries]).max())
            above = self._at_moved(vector, entries, step)
            if self._long_steps[j]:
                X[:, j] = (above - here) / step
            else:
                X[:, j] = (above - self._at_moved(vector, entries, -step)) / (2 * step)
        of_effects = zip(self.graph.effects, X[:, len(self.entries) :].T, strict=True)
        return X, [EffectColumn(effect.groups, values) for effect, values in of_effects]

    @cached_property
    def is_linear(self) -> bool:
        if not self._long_steps.all():
            return False
        move = np.cos(np.arange(len(self._moves)))
        along = (self.graph.at(self._moved(self._generic, x * move)) for x in (-1, 0, 1))
        return _is_straight(*along)

    @cached_property
    def root(self) -> np.ndarray:
        """R, such that the unknowns' prior covariance is about RR'."""
        density, blocks = self.graph.density, []
        for own in self.graph.common.values():
            entries = np.intersect1d(own, self.entries)
            curvature = np.empty((len(entries), len(entries)))
            for j, entry in enumerate(entries):
                step = 1.0 * (np.arange(len(density.start)) == entry)
                below, above = (density.rest(density.start + x)[1] for x in (-step, step))
                curvature[j] = np.nan_to_num(below - above, posinf=0, neginf=0)[entries] / 2
            precisions, axes = np.linalg.eigh((curvature + curvature.T) / 2)
            blocks.append(axes / np.sqrt(np.maximum(precisions, _FLAT_SD**-2)))
        of_centers = [self._prior_spread(x.entries) for x in self.graph.effects]
        return block_diag(*blocks, np.diag(of_centers))

    def best_fit(self) -> _MeanFit:
        """Fit with all the groups alike, from several starts if the mean is not linear."""
        fits = [fit for fit in map(self._fit_from, self._starts()) if fit]
        if not fits:
            raise ValueError(
                f"No pilot fit of '{self.response.name}' converged, from the priors' centres or "
                "from their draws. Give the variables of its mean an `initval` near their likely "
                "values, and check that the mean is finite there."
            )
        least = min(x.loss for x in fits)
        return next(x for x in fits if x.loss < least + 1)  # of equals, the priors' own is first

    def with_effects(self, fit: _MeanFit) -> np.ndarray:
        """Let the groups differ, by fitting a mixed model to the derivatives again and again."""
        graph, response = self.graph, self.response
        weights = response.population_weights / response.sampling_weights.mean()
        steps, effects = fit.steps, [np.zeros(len(x.groups)) for x in graph.effects]

        for _ in range(_MOST_POOLED_STEPS):
            vector = self.vector(steps, effects)
            eta = graph.at(vector)
            X, columns = self.derivatives(vector)
            X = X @ self.root
            explained = X @ steps + sum(x.matrix @ u for x, u in zip(columns, effects, strict=True))
            as_they_are = Scaled.unscaled(X)
            mean = Mean(as_they_are, as_they_are, 0 * steps, fit.sds, columns)
            linear = replace(response, offset=eta - explained)
            mixed = fit_pilot(linear, mean, weights, known_dispersion=response.is_binary)

            # Go only as far as the derivatives hold.
            wanted = mixed.fitted - explained
            for share in 0.5 ** np.arange(_HALVINGS):
                pairs = zip(effects, mixed.effects, strict=True)
                trial = steps + share * (mixed.b - steps), [u + share * (v - u) for u, v in pairs]
                error = graph.at(self.vector(*trial)) - eta - share * wanted
                if np.linalg.norm(error) <= share * np.linalg.norm(wanted) / 2:
                    steps, effects = trial
                    break
            noise = mixed.working.weights @ mixed.residuals**2 / mixed.df
            if mixed.working.weights @ wanted**2 < _SETTLED * noise:
                break
        return self.vector(steps, effects)

    @np.errstate(all="ignore")  # trial points can be wild
    def _fit_from(self, steps: np.ndarray) -> _MeanFit | None:
        response = self.response
        weights = response.population_weights / response.sampling_weights.mean()
        n = np.count_nonzero(weights)
        sds, df, X = np.ones(len(steps)), float(n), None

        def deviance_at(steps: np.ndarray) -> float:
            return response.deviance(self.graph.at(self.vector(steps)), weights)

        for count in range(_MOST_STEPS):
            vector, deviance = self.vector(steps), deviance_at(steps)
            if X is None or not self.is_linear:
                X = self.derivatives(vector)[0]
            if not (np.isfinite(deviance) and np.isfinite(X).all()):
                return None
            eta = self.graph.at(vector)
            working = working_at(response, weights, eta)
            dispersion = max(deviance / df, np.finfo(float).tiny ** 0.25)
            roots = np.sqrt(working.weights / dispersion)
            # Heights are fitted before rates, which would otherwise run off to make up for them.
            moving = abs(self.root).T @ ((self._long_steps > 0) | (count > 0)) > 0
            table = np.column_stack([X @ self.root * moving, working.response - eta])
            ridge = np.column_stack([np.diag(1 / sds), -steps / sds])
            triangle = square_root(np.vstack([roots[:, None] * table, ridge]))
            inverse = solve_triangular(triangle[:-1, :-1], np.eye(len(steps)), check_finite=False)
            move = inverse @ triangle[:-1, -1] * moving

            before = deviance / dispersion + np.sum((steps / sds) ** 2)
            for trial in (steps + x * move for x in 0.5 ** np.arange(_HALVINGS)):
                after = deviance_at(trial) / dispersion + np.sum((trial / sds) ** 2)
                if after <= before:
                    steps = trial
                    break

            learnt = 1 - np.sum(inverse**2, axis=1) / sds**2  # each unknown's share of a df
            df, last = max(n - learnt.sum(), 1.0), sds.copy()
            for block in self.shrunk:
                variance = steps[block] @ steps[block] / max(learnt[block].sum(), _LEAST_FACTOR)
                sds[block] = max(np.sqrt(variance), _LEAST_FACTOR)
            is_settled = not before - after > _SETTLED**2 and np.allclose(sds, last, _SETTLED, 0)
            if count and is_settled:
                break
        loss = n / 2 * np.log(dispersion * df) + np.sum((steps / sds) ** 2) / 2
        return _MeanFit(steps, sds, roots, loss) if is_settled or self.is_linear else None

    def _starts(self) -> Iterator[np.ndarray]:
        to_steps = np.linalg.inv(self.root)
        if self.is_linear:
            yield np.zeros(len(to_steps))
            return
        sds = np.linalg.norm(self.root, axis=1)
        yield to_steps @ (_NUDGE * np.minimum(sds, 1) * (2 + np.cos(np.arange(len(sds)))) / 3)
        for draw in self._draws:
            move = [np.median((draw - self.graph.start)[x]) for x in self._moves]
            for share in _SHARES_OF_A_DRAW:
                yield share * to_steps @ move

    @cached_property
    def _draws(self) -> np.ndarray:
        """Some draws of the cut graph's vector from the prior."""
        density = self.graph.density
        draws = islice(prior_draws(density.model.free_RVs), _PRIOR_DRAWS)
        return np.array([self.graph.with_sources(density.vector(x)) for x in draws])

    def _prior_spread(self, entries: np.ndarray) -> float:
        """Return a generous sd for the centre of some effects, given so few draws."""
        distances = abs(self._draws - self.graph.start)[:, entries]
        return min(WIDTH * float(np.median(np.nan_to_num(distances, nan=np.inf))), _FLAT_SD)

    @cached_property
    def _moves(self) -> list[np.ndarray]:
        return [*self.entries[:, None], *(x.entries for x in self.graph.effects)]

    def _moved(self, vector: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        vector = vector.copy()
        vector[self.entries] += unknowns[: len(self.entries)]
        for effect, center in zip(self.graph.effects, unknowns[len(self.entries) :], strict=True):
            vector[effect.entries] += center
        return vector

    def _at_moved(self, vector: np.ndarray, entries: np.ndarray, step: float) -> np.ndarray:
        vector = vector.copy()
        vector[entries] += step
        return self.graph.at(vector)

    @cached_property
    def _generic(self) -> np.ndarray:
        """A point at which nothing vanishes by coincidence."""
        start = self.graph.start
        return start + np.random.default_rng(0).uniform(_NUDGE, 4 * _NUDGE, len(start))

    @cached_property
    def _long_steps(self) -> np.ndarray:
        """A step for each unknown in which the mean is linear, and else 0.

        It changes the mean by its own size, so that the derivative keeps all its digits.
        """
        here = self.graph.at(self._generic)
        size = abs(here).max() + abs(self.response.level) + self.response.spread
        steps = np.zeros(len(self._moves))
        for j, entries in enumerate(self._moves):
            below, above = (self._at_moved(self._generic, entries, x) for x in (-1, 1))
            if (above != here).any() and _is_straight(below, here, above):
                step = size / abs(above - here).max()
                far = (self._at_moved(self._generic, entries, x * step) for x in (-1, 0, 1))
                steps[j] = step * _is_straight(*far)
        return steps

    def _hyperparameters(self) -> np.ndarray:
        """List the entries that do nothing while the arrays are zero, and add no new direction."""
        idle = self._are_idle(self.entries)
        if not idle.any():
            return self.entries[:0]
        X, columns = self.derivatives(self._generic)
        X = np.nan_to_num(X[:, : len(self.entries)])
        sizes = np.linalg.norm(X, axis=0)
        if columns:
            X = fit_of_effects(columns, np.ones(len(X))).residuals(X)
        others = X[:, ~idle & (np.linalg.norm(X, axis=0) > _EXPLAINED * sizes)]
        if others.size:
            axes = others @ whitener_of(square_root(others))
            X = X - axes @ (axes.T @ X)
        return self.entries[idle & (np.linalg.norm(X, axis=0) <= np.sqrt(_EXPLAINED) * sizes)]

    def _are_idle(self, moves: Iterable[np.ndarray], but_for: Variable | None = None) -> np.ndarray:
        """Flag the moves that do nothing while the arrays, but for one, are at their centres."""
        vector = self.graph.start.copy()
        for rv, entries in self.graph.common.items():
            if len(entries) == 1 or rv is but_for:
                vector[entries] = self._generic[entries]
        here = self.graph.at(vector)
        return np.array([(self._at_moved(vector, x, 1) == here).all() for x in moves])


@np.errstate(invalid="ignore")
def _is_straight(below: np.ndarray, here: np.ndarray, above: np.ndarray) -> bool:
    size = max(abs(x).max() for x in (below, here, above))
    return bool(abs(above + below - 2 * here).max() <= _STRAIGHT * size < np.inf)
