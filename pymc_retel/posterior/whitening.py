"""Sample z in x = center + L z, so that NUTS sees a round posterior near the origin."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from pytensor.graph.replace import vectorize_graph
from scipy.optimize import minimize

from ..calibration.conditions import positive_part
from ..data.graphs import replaced
from ..ops.arrays import Array, Whitener, namespace
from ..tape.tape import Runner, function_of_vector, record
from .approximation import Geometry, Quadratic
from .density import Density

# Write a regression's coefficients around their normal approximation given the hyperparameters.
#
# Under a hierarchical prior, as on a Gaussian process's basis, the data fix combinations of the
# coefficients that move with the hyperparameters. NUTS can only creep along such a curved ridge.
# Here each coefficient is its conditional mean plus an offset in conditional standard deviations.

_MOST_COEFFICIENTS = 150  # each gradient takes a Cholesky factor of that size
_RIDGE = 10  # the ratio of its length to its width from which a short tape repays its cost
_STIFF = 100  # the ratio from which even compiling does
_SHORT_TAPE = 2e5  # floats, which take about a millisecond
_DIFFERENCE = 1e-3  # of a standard deviation


@dataclass(frozen=True, eq=False)
class ConditionalMap:
    """The map to x from w, in which the free entries are offsets and the others are x's own."""

    w: Variable
    x: Variable
    log_jacobian: Variable

    def __call__(self, w: Array) -> Array:
        if isinstance(w, Variable):
            return replaced([self.x], {self.w: w})[0]
        return self._on_numbers(w)[0]

    @cached_property
    def _on_numbers(self) -> Callable[[np.ndarray], list[np.ndarray]]:
        return function_of_vector({self.w: self.w.type.shape}, [self.x])


def find_conditional(density: Density, geometry: Geometry) -> ConditionalMap | None:
    """Return the map if one likelihood without groups makes a ridge that scales cannot undo."""
    if len(density.nodes) != 1:
        return None
    (node,) = density.nodes
    if node.record.pilot is None or node.labels is not None:
        return None
    free = np.flatnonzero(geometry.free)
    if geometry.determined[free].all() or len(free) > _MOST_COEFFICIENTS:
        return None
    precision_root = np.linalg.inv(geometry.factor[free])
    sds = 1 / np.linalg.norm(precision_root, axis=0)
    narrowness = np.linalg.cond(precision_root * sds)
    if narrowness < _RIDGE:
        return None

    # The moments in standard errors, and their slopes, as functions of the hyperparameters.
    mode = geometry.mode
    w = pt.vector(shape=mode.shape, dtype="float64")
    offsets = pt.vector(shape=free.shape, dtype="float64")
    at_mode = w[free].set(mode[free])
    axes = np.eye(len(mode))[free] * sds[:, None]
    x = at_mode + offsets @ axes
    (distance,) = density.in_terms_of(x, density.by_values([node.distance]), [w, offsets])
    steps = np.vstack([np.zeros(len(free)), np.eye(len(free))])
    distances = vectorize_graph(distance, {offsets: pt.constant(steps)})
    slopes = distances[1:] - distances[0]

    # The prior's slope and curvature are held at the mode.
    gradient = density.rest(mode)[1]
    moved = mode + _DIFFERENCE * axes
    curvature = np.array([gradient - density.rest(x)[1] for x in moved])[:, free] * sds
    prior_precision = positive_part((curvature + curvature.T) / (2 * _DIFFERENCE))

    whitener = Whitener.of(prior_precision + slopes @ slopes.T)
    score = sds * gradient[free] - slopes @ distances[0]
    step = whitener @ (score @ whitener + w[free])
    found = ConditionalMap(w, at_mode[free].inc(sds * step), pt.log(pt.diagonal(whitener)).sum())
    if narrowness > _STIFF:
        return found
    tape = record({w: mode.shape}, [found.x])
    return found if tape and tape.size < _SHORT_TAPE else None


# Do the same for a PyMC model's non-centred effects, as in ``sd * z[group]``.
#
# Where the groups' data are clear, z must shrink as sd grows, and fall as the intercept rises.

_MOST_SCALES = 30  # entries of bounded variables that might scale the effects
_EXACT_CURVATURES = 200  # effects, up to which each is probed by itself
_PROBES = 16  # of more effects, all at once and with random signs
_NUDGE = 1e-4  # in the sampler's coordinates
_SCALES_IT = 0.25  # a scale's power in an effect's slope; it is 1 for an sd, and ½ for a variance


def find_recentring(density: Density, geometry: Geometry) -> ConditionalMap | None:
    """Return the map if the model has pooled effects that a scale multiplies."""
    scales = np.flatnonzero(density.transformed)
    effects = np.flatnonzero(~(geometry.free | density.transformed | density.hyperparameters))
    if not (density.observed and len(effects) and 0 < len(scales) <= _MOST_SCALES):
        return None
    terms = density.by_values(density.model.potentials)
    tape = record(density.shapes, [sum(x.sum() for x in terms)])
    if tape is None:
        return None
    likelihood = _InEffects(Runner(tape), effects)
    origin = _moved(geometry.mode, effects, -geometry.mode[effects])
    with np.errstate(all="ignore"):
        shrunk = [likelihood.information(_moved(origin, j, -1.0)) for j in scales]
        powers = np.log(likelihood.information(origin) / shrunk) / 2
    powers = np.nan_to_num(powers, posinf=0, neginf=0)
    own = abs(powers).argmax(axis=0)  # each effect's scale
    powers = powers[own, np.arange(len(own))]
    if not (abs(powers) > _SCALES_IT).all():
        return None

    # The data's word on each effect, as a normal likelihood around the effects' joint mode.
    mode = likelihood.mode_from(origin)
    information = np.maximum(likelihood.information(mode), 0.0)
    scores = likelihood.score(mode) + information * mode[effects]
    free = np.flatnonzero(geometry.free)
    steps = _NUDGE * np.linalg.norm(geometry.factor[free], axis=1)
    changes = [likelihood.score(_moved(mode, *x)) for x in zip(free, steps, strict=True)]
    # One grouping makes up for a change in the coefficients. Several would overshoot.
    slopes = (changes - likelihood.score(mode)) * (own == np.bincount(own).argmax())
    if not np.isfinite([information, scores, *slopes]).all():
        return None

    w = pt.vector(shape=mode.shape, dtype="float64")
    growth = pt.exp(powers * (w[scales] - mode[scales])[own])
    variances = 1 / (1 + information * growth**2)
    scores = scores + pt.dot(slopes.T / steps, w[free] - mode[free])
    values = variances * growth * scores + pt.sqrt(variances) * w[effects]
    return ConditionalMap(w, w[effects].set(values), pt.log(variances).sum() / 2)


class _InEffects(NamedTuple):
    """The log likelihood as a function of the effects, whose prior is about standard normal."""

    runner: Runner
    effects: np.ndarray

    def score(self, x: np.ndarray) -> np.ndarray:
        return self.runner.value_and_gradient(x)[1][self.effects]

    def information(self, x: np.ndarray) -> np.ndarray:
        """Return minus the Hessian's diagonal."""
        count = len(self.effects)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, count))
        probes = np.eye(count) if count <= _EXACT_CURVATURES else signs
        falls = self.score(x) - [self.score(_moved(x, self.effects, _NUDGE * v)) for v in probes]
        return np.sum(probes * falls, axis=0) / np.sum(probes**2, axis=0) / _NUDGE

    def mode_from(self, origin: np.ndarray) -> np.ndarray:
        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.runner.value_and_gradient(_moved(origin, self.effects, z))
            return z @ z / 2 - value, z - gradient[self.effects]

        found = minimize(loss, np.zeros(len(self.effects)), jac=True, method="L-BFGS-B")
        return _moved(origin, self.effects, found.x)


def _moved(x: np.ndarray, entries: ArrayLike, step: np.ndarray | float) -> np.ndarray:
    x = x.copy()
    x[np.asarray(entries)] += step
    return x


# Straighten the funnel that an endogenous coefficient makes.
#
# As it leaves its estimate, all the residuals grow, and every other coefficient gets more room.
# NUTS is slow to enter and leave such a tail, unless those others are rescaled to match.

_FEWEST = 3  # parameters; with one other, the funnel is too slight to matter
_LARGEST = 2**23  # floats in the rows' derivatives
_NOTICEABLE = 0.1  # twice the log volume that the others gain over one standard deviation
_LARGEST_CORRELATION = 0.95  # of the rows with their derivative; it keeps the variance positive


class Funnel(NamedTuple):
    """The other coordinates' variance is 1 + slope · t + curvature · t², where t is the first.

    Its own tails are long, so the sampler gets u, with t = sinh(rate · u) / rate.
    """

    size: int  # the number of coordinates
    slope: float
    curvature: float
    rate: float = 0.5

    def __call__(self, z: Array) -> Array:
        """Map the sampler's coordinates to those in which the posterior has the funnel."""
        t, others_sd = self._first_and_others_sd(z[0])
        is_first = 1.0 * (np.arange(self.size) == 0)
        return is_first * t + (1 - is_first) * others_sd * z

    def log_jacobian(self, z: Array) -> Array:
        xp = namespace(z)
        _, others_sd = self._first_and_others_sd(z[0])
        return xp.log(xp.cosh(self.rate * z[0])) + (self.size - 1) * xp.log(others_sd)

    def rescaled(self, factor: float) -> "Funnel":
        """Return the same funnel, for a first coordinate whose unit is `factor` times as long."""
        return Funnel(
            self.size, factor * self.slope, factor**2 * self.curvature, factor * self.rate
        )

    def _first_and_others_sd(self, u: Array) -> tuple[Array, Array]:
        t = namespace(u).sinh(self.rate * u) / self.rate
        return t, namespace(u).sqrt(1 + t * (self.slope + self.curvature * t))


def find_funnel(
    quadratic: Quadratic, center: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, Funnel | None]:
    """Rotate a factor of the covariance so that its first column runs along the funnel, if any."""
    conditions, positions, weighting, _ = quadratic
    sample = conditions.sample
    k = len(center)
    applies = sample.grouping.single and len(positions) == k >= _FEWEST
    if not applies or sample.n * sample.p * k > _LARGEST:
        return factor, None

    def rows_at(x: np.ndarray) -> np.ndarray:
        return sample.centered(conditions.rows(conditions(x[positions])) @ weighting.whitener)[0]

    rows = rows_at(center)
    derivatives = np.empty((k, rows.size))
    for j, step in enumerate(factor.T):
        derivatives[j] = (rows_at(center + step) - rows_at(center - step)).ravel() / 2
    if not np.isfinite(derivatives).all():
        return factor, None
    _, axes = np.linalg.eigh(derivatives @ derivatives.T)
    rotation = axes[:, ::-1]  # the direction that changes the rows most comes first
    derivative = (rotation[:, 0] @ derivatives).reshape(rows.shape)

    # Medians over the moments, since one row of high leverage widens only a few of them.
    squares = np.sum(rows**2, axis=0) + np.finfo(float).tiny
    curvature = np.median(np.sum(derivative**2, axis=0) / squares)
    if curvature * k < _NOTICEABLE:
        return factor, None
    slope = np.median(2 * np.sum(derivative * rows, axis=0) / squares)
    limit = 2 * _LARGEST_CORRELATION * np.sqrt(curvature)
    return factor @ rotation, Funnel(k, float(np.clip(slope, -limit, limit)), float(curvature))


# The whole map.

Z_NAME = "whitened"  # the name of z

_LARGEST_BLOCK = 300  # a larger dense product would cost more than the likelihood
_NORMALITY_PROBES = 8
_PROBE_SD, _NEAREST_PROBE = 2, 4  # the probes lie in the tails, where a departure shows
_TRIAL_STARTS = 12
WIDEST_START = 2.0  # standard deviations, which is enough for R-hat to notice a stuck chain
_HALVINGS = 40


@dataclass(frozen=True)
class Whitening:
    """L is dense for the entries in `block`, and diagonal for the others."""

    center: np.ndarray
    scales: np.ndarray
    block: np.ndarray
    dense: np.ndarray
    funnel: Funnel | None = None  # only if the block is all of x
    conditional: ConditionalMap | None = None  # applied last

    @classmethod
    def around(
        cls,
        density: Density,
        center: np.ndarray,
        geometry: Geometry | None,
        straighten: bool = True,
    ) -> "Whitening":
        """Use correlations only where the data determine them, and no scale that fits poorly."""
        scales = np.ones(len(center))
        diagonal = cls(center, scales, np.empty(0, int), np.empty((0, 0)))
        if geometry is None or not geometry.converged:
            return diagonal
        conditional = find_conditional(density, geometry) if straighten else None
        if conditional:
            offsets_at_zero = np.where(geometry.free, 0.0, center)
            return replace(diagonal, center=offsets_at_zero, conditional=conditional)

        precision_root = np.linalg.inv(geometry.factor[geometry.free])
        scales[geometry.free] = 1 / np.linalg.norm(precision_root, axis=0)
        block = np.flatnonzero(geometry.determined)
        if not 0 < len(block) <= _LARGEST_BLOCK:
            return diagonal

        of_block = precision_root[:, geometry.determined[geometry.free]]
        dense = np.linalg.inv(np.linalg.qr(of_block, mode="r"))
        funnel = None
        if straighten and geometry.complete and len(geometry.quadratics) == 1:
            (quadratic,) = geometry.quadratics.values()
            dense, funnel = find_funnel(quadratic, center, dense)
        recentring = find_recentring(density, geometry) if straighten else None
        return cls(center, scales, block, dense, funnel, recentring)

    @property
    def follows_a_ridge(self) -> bool:
        """Whether the coefficients are whitened anew for each value of the hyperparameters."""
        return self.conditional is not None and not len(self.block)

    def __call__(self, z: Array) -> Array:
        x = self._linear(self.funnel(z) if self.funnel else z)
        return self.conditional(x) if self.conditional else x

    def log_jacobian(self, z: Variable) -> Array:
        """Return the log determinant of that map, up to a constant."""
        if self.conditional:
            inner = self.conditional
            return replaced([inner.log_jacobian], {inner.w: self._linear(z)})[0]
        return self.funnel.log_jacobian(z) if self.funnel else 0.0

    def log_jacobians(self, draws: np.ndarray) -> np.ndarray | float:
        """Do the same for (chains, draws, K) values of z."""
        if not self.conditional:
            return self.log_jacobian(np.moveaxis(draws, -1, 0))
        inner = self.conditional
        at = function_of_vector({inner.w: self.center.shape}, [inner.log_jacobian])
        return np.apply_along_axis(lambda z: at(self._linear(z))[0], -1, draws)

    def _linear(self, z: Array) -> Array:
        if len(self.block) == len(self.center):
            return self.center + namespace(z).dot(self.dense, z)
        scales = self.scales.copy()
        scales[self.block] = 0.0
        x = self.center + scales * z
        if len(self.block) and namespace(z) is pt:
            x = x[self.block].inc(pt.dot(self.dense, z[self.block]))
        elif len(self.block):
            x[self.block] += self.dense @ z[self.block]
        return x

    def departure(self, density: Density, rng: np.random.Generator) -> float:
        """Return the largest relative error of a standard normal's fall in log density.

        The probes lie at twice z's usual distance.
        """
        if self.funnel:
            return np.inf
        top = density(self.center)
        errors = []
        for z in rng.normal(0, _PROBE_SD, (_NORMALITY_PROBES, len(self.center))):
            z *= max(1, _NEAREST_PROBE / np.linalg.norm(z))
            fall = top - (density(self(z)) + density(self(-z))) / 2
            errors.append(abs(fall / (z @ z / 2) - 1))
        return float(np.nan_to_num(errors, nan=np.inf).max())

    def start_radius(self, density: Density, rng: np.random.Generator) -> float:
        """Return how far from zero chains may start: two sds, or less if that leaves the bulk."""
        size = len(self.center)
        # Any lower, and a plateau can trap a chain.
        floor = density(self(np.zeros(size))) - 2 - size
        for radius in WIDEST_START * 0.5 ** np.arange(_HALVINGS):
            starts = rng.uniform(-radius, radius, (_TRIAL_STARTS, size))
            if all(density(self(z)) > floor for z in starts):
                break
        return radius

    def rescaled(self, factor: float) -> "Whitening":
        """Return the same map, for a z whose unit is `factor` times as long."""
        funnel = self.funnel and self.funnel.rescaled(factor)
        return replace(self, scales=factor * self.scales, dense=factor * self.dense, funnel=funnel)

    def inverse(self, x: np.ndarray) -> np.ndarray:
        """Return z, where nothing is straightened."""
        assert self.funnel is None
        z = (x - self.center) / self.scales
        z[self.block] = np.linalg.solve(self.dense, (x - self.center)[self.block])
        return z


def whitened_graph(
    density: Density, whitening: Whitening, names: Sequence[str], z: Variable
) -> list[Variable]:
    """Return the log density of z, and then the named variables."""
    outputs = [density.logp, *density.by_values([density.model[name] for name in names])]
    logp, *variables = density.in_terms_of(whitening(z), outputs, [z])
    return [logp + whitening.log_jacobian(z), *variables]


def whitened_model(density: Density, whitening: Whitening, names: Sequence[str]) -> pm.Model:
    """Build the same posterior over z, with the user's variables as plain Deterministics."""
    with pm.Model(model=None, check_bounds=density.model.check_bounds) as inner:
        z = pm.Flat(Z_NAME, shape=len(whitening.center))
        logp, *variables = whitened_graph(density, whitening, names, z)
        pm.Potential(f"{Z_NAME}_density", logp)
        for name, value in zip(names, variables, strict=True):
            pm.Deterministic(name, value)
    return inner
