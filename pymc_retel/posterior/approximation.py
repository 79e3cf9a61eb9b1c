"""Where the posterior lies and what shape it has, by a normal approximation.

The approximation covers only the *free* variables, which the moments inform directly. The others
are *held* at their initial values and left to the sampler's own tuning, because a joint mode
would collapse a hierarchy's variances, or inflate them.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..calibration.conditions import Conditions, Weighting, positive_part
from ..calibration.roots import NoStart, Root, find_root
from ..data.sample import Sample
from .density import Density
from .nodes import Node

# Climb to the mode of a posterior in which GMM's quadratic form stands in for each likelihood.
#
# That form has no plateau and no hull. SciPy's optimisers need scaled parameters, and finding
# the scales is half of this job, so Gauss–Newton's steps and the scales are updated together.

_MOST_CLIMBING_STEPS = 40
_DIFFERENCE = 1e-3  # of a standard deviation
_LEAST_PRECISION = 1e-4  # lets a scale grow a hundredfold in one step, and no more
_CONDITION = 1e-14  # eigenvalues that are smaller beside the largest are rounding error
_LEAST_USABLE, _MOST_USABLE = 1e-3, 1e4  # precisions at which the differences were of a usable size
_ARRIVED = 0.3  # standard deviations moved in the last step
_HALVINGS = 40
_UNBOUNDED = 1e12  # a scale this much larger than x means that nothing bounds some direction
_NEARBY = 0.1  # a step from the initial point, in the sampler's unbounded coordinates
_CHECKED_DIRECTIONS = 30
_CHECKED_DISTANCE = 0.5  # standard deviations: near enough that heavy tails do not matter
_TOLERATED_ERROR = 10  # as a factor in a standard deviation; tuning soon mends less


class Quadratic(NamedTuple):
    """A node's stand-in: -½ |residual(x)|²."""

    conditions: Conditions
    positions: np.ndarray  # of its parameters in x
    weighting: Weighting
    root: Root | None

    @np.errstate(all="ignore")
    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return the moments' sums in standard units."""
        return self.weighting(self.conditions.sums(self.conditions(x[self.positions])))


class Mode(NamedTuple):
    """Where the climb ended."""

    x: np.ndarray
    factor: np.ndarray  # (K, k): F, with covariance FF'
    information: list[np.ndarray]  # each node's share of the precision, in F's coordinates
    converged: bool


class Surrogate(NamedTuple):
    """The posterior with quadratic forms in the likelihoods' place."""

    density: Density
    quadratics: Sequence[Quadratic]

    def height(self, x: np.ndarray) -> float:
        squares = sum(np.sum(quadratic.residual(x) ** 2) for quadratic in self.quadratics)
        return self.density.rest(x)[0] - squares / 2

    def climb(self, x: np.ndarray, factor: np.ndarray) -> Mode:
        """Climb along the factor's columns, and rescale them until they whiten the curvature."""
        for _ in range(_MOST_CLIMBING_STEPS):
            gradient, precision, jacobians = self._expand(x, factor)
            precisions, axes = np.linalg.eigh(precision)
            floor = max(_LEAST_PRECISION, _CONDITION * precisions.max())
            precisions = np.maximum(precisions, floor)
            whitener = axes / np.sqrt(precisions)
            factor = factor @ whitener
            information = [whitener.T @ each @ each.T @ whitener for each in jacobians]

            step = gradient @ whitener
            length = self._rising_length(x, factor @ step)
            x = x + length * factor @ step

            # In many dimensions, a typical draw is itself √k standard deviations from the mode.
            distance = np.linalg.norm(step) / max(1.0, np.sqrt(len(step)) / 4)
            is_usable = precisions.min() > _LEAST_USABLE and precisions.max() < _MOST_USABLE
            if length * distance < _ARRIVED and is_usable:
                return Mode(x, factor, information, converged=bool(distance < 1))
            if abs(factor).max() > _UNBOUNDED * (1 + abs(x).max()):
                break
        return Mode(x, factor, information, converged=False)

    def is_near_normal(self, mode: Mode) -> bool:
        """Check that the log density falls from the mode about as the normal's does."""
        top = self.height(mode.x)
        stride = 1 + mode.factor.shape[1] // _CHECKED_DIRECTIONS
        for step in _CHECKED_DISTANCE * mode.factor.T[::stride]:
            sides = self.height(mode.x + step) + self.height(mode.x - step)
            relative_fall = (2 * top - sides) / _CHECKED_DISTANCE**2
            if not _TOLERATED_ERROR**-2 < relative_fall < _TOLERATED_ERROR**2:
                return False
        return True

    def better_start(self, solution: np.ndarray) -> np.ndarray | None:
        """Choose the initial point or the moments' solution, which the priors may rule out."""
        starts = solution, self.density.start
        usable = [x for x in starts if np.isfinite(self.density.rest(x)[1]).all()]
        return max(usable, key=lambda x: np.nan_to_num(self.height(x), nan=-np.inf), default=None)

    def informed(self) -> np.ndarray:
        """Flag the entries that change some moments at the initial point.

        The scale of a non-centred effect does not, because what it multiplies starts at zero.
        """
        informed = np.zeros(len(self.density.start), bool)
        for conditions, positions, *_ in self.quadratics:
            params = self.density.start[positions]
            here = conditions(params)
            for j, position in enumerate(positions):
                moved = params.copy()
                moved[j] += _NEARBY * (1 + abs(params[j]))
                informed[position] |= not np.array_equal(conditions(moved), here)
        return informed

    def _expand(self, x: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, list]:
        """Return the gradient, the precision and the nodes' Jacobians, along the columns."""
        moved = x + _DIFFERENCE * factor.T
        of_rest = self.density.rest(x)[1]
        changes = _finite([of_rest - self.density.rest(y)[1] for y in moved])
        curvature = changes @ factor / _DIFFERENCE
        gradient = of_rest @ factor
        precision = positive_part((curvature + curvature.T) / 2)

        jacobians = []
        for quadratic in self.quadratics:
            residual = quadratic.residual(x)
            jacobian = _finite([quadratic.residual(y) - residual for y in moved]) / _DIFFERENCE
            jacobians.append(jacobian)
            gradient -= jacobian @ residual
            precision += jacobian @ jacobian.T
            precision += factor.T * self._at_bounds(quadratic, x, factor) @ factor
        return gradient, precision, jacobians

    def _at_bounds(self, quadratic: Quadratic, x: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Return the curvature that Gauss–Newton leaves out, along each bounded variable.

        It is nearly all that there is when the data press the variable against its bound.
        """
        curvature = np.zeros(len(x))
        scales = np.minimum(np.linalg.norm(factor, axis=1), 1.0)
        residual = quadratic.residual(x)
        for j in quadratic.positions:
            if self.density.transformed[j] and scales[j] > 0:
                step = np.sqrt(_DIFFERENCE) * scales[j] * (np.arange(len(x)) == j)
                second = quadratic.residual(x + step) + quadratic.residual(x - step) - 2 * residual
                curvature[j] = residual @ second / step[j] ** 2
        return np.maximum(_finite(curvature), 0.0)

    def _rising_length(self, x: np.ndarray, step: np.ndarray) -> float:
        """Halve the step until it does not descend. Return 0 if it always does."""
        here = self.height(x)
        for length in 0.5 ** np.arange(_HALVINGS):
            if self.height(x + length * step) >= here:
                return length
        return 0.0


def _finite(values: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Take a difference that left the density's domain for zero."""
    return np.nan_to_num(np.asarray(values), posinf=0.0, neginf=0.0)


# The approximation at that mode.

_LARGEST = 1500  # free variables; beyond that, dense matrices cost more than tuning does
_CLIMBS = 8  # a bounded variable's transformation bends the way from a vague prior's centre
_LARGEST_SCALE = 1e30  # of a parameter that hardly changes the moments


@dataclass(frozen=True)
class Geometry:
    """The approximation, over the K entries of x, of which k are free."""

    mode: np.ndarray
    solution: np.ndarray  # of the moment conditions alone
    factor: np.ndarray  # (K, k), with covariance factor @ factor.T
    free: np.ndarray  # flags
    determined: np.ndarray  # flags the entries that the data pin down, whatever the held ones are
    converged: bool
    quadratics: dict[Node, Quadratic]
    information: dict[Node, np.ndarray]

    @property
    def complete(self) -> bool:
        """Whether the moments determine every variable, so that nothing is left to tuning."""
        return self.converged and bool(self.determined.all())


@np.errstate(all="ignore")  # trial points can be wild
def find_geometry(density: Density, free: np.ndarray | None = None) -> Geometry | None:
    """Approximate the posterior, unless it is too large or undefined at the initial point.

    A caller that knows the model may flag the `free` entries, which then count as determined.
    """
    size = len(density.start)
    held = np.zeros(size, bool) if free is None else ~free
    if not 0 < np.sum(~held) <= _LARGEST:
        return None

    near_the_pilots = _near_the_pilots(density)
    solution = near_the_pilots.copy()
    scales = np.ones(size)
    determined = np.zeros(size, bool)
    quadratics = {}
    for node in density.nodes:
        quadratic = _quadratic_for(node, density, solution, held)
        if quadratic is None:
            continue
        quadratics[node] = quadratic
        _, positions, _, root = quadratic
        if root:
            determined[positions] |= ~root.unidentified()
            solution[positions] = root.params
            scales[positions] = _rough_errors(root)
        elif node.record.calibration and len(positions) == node.record.calibration.rank:
            determined[positions] = True
    surrogate = Surrogate(density, list(quadratics.values()))

    if free is None:
        informed = surrogate.informed() | (near_the_pilots != density.start)
        if density.observed:  # the effects start at their pilot, so a scale would seem informed
            informed &= ~density.transformed
        held = ~determined & (density.hyperparameters | ~informed)
    else:
        determined = ~held
    start = surrogate.better_start(np.where(held, density.start, solution))
    if held.all() or start is None:
        return None

    factor = np.zeros((size, np.sum(~held)))
    factor[~held] = np.diag(np.where(determined, scales, np.minimum(scales, 1.0))[~held])
    try:
        mode = surrogate.climb(start, factor)
    except np.linalg.LinAlgError:  # the curvature overflowed
        return None
    information = dict(zip(quadratics, mode.information, strict=True))
    converged = mode.converged and surrogate.is_near_normal(mode)
    return Geometry(
        mode.x, solution, mode.factor, ~held, determined, converged, quadratics, information
    )


def _near_the_pilots(density: Density) -> np.ndarray:
    """Move from the initial point to where nonlinear moments have their pilot estimates.

    Those took a search from many starts, which is not to be repeated in the sampler's coordinates.
    """
    distances = []
    for node in density.nodes:
        if node.record.is_nonlinear:
            assert node.record.pilot is not None
            rank = node.record.pilot.local.rank
            found = density.conditions_of(node.distance, Sample(np.zeros((1, rank))))
            if found:
                distances.append(Quadratic(*found, Weighting(np.eye(rank)), None))
    surrogate = Surrogate(density, distances)
    moved = surrogate.informed() & ~density.hyperparameters
    if not moved.any() or not np.isfinite(density.rest(density.start)[1]).all():
        return density.start
    x = density.start
    with suppress(np.linalg.LinAlgError):
        for _ in range(_CLIMBS):
            x, _, _, converged = surrogate.climb(x, np.eye(len(x))[:, moved])
            if converged:
                break
    return x


def _quadratic_for(
    node: Node, density: Density, x: np.ndarray, held: np.ndarray
) -> Quadratic | None:
    """Return a node's stand-in, with the solution of its conditions if there is one to be had."""
    found = density.conditions(node)
    if found is None:
        return None
    conditions, positions = found
    calibration = node.record.calibration
    if calibration and (len(positions) > calibration.rank or held[positions].any()):
        return Quadratic(conditions, positions, calibration.weighting, None)
    start = _defined_near(conditions, x[positions])
    if start is None or len(positions) > _LARGEST:
        return None

    try:
        root = find_root(conditions, start)
    except NoStart:
        return None
    if calibration is None:
        if root.failure:
            return None
        return Quadratic(conditions, positions, root.local.weighting, root)
    # The pilot exists, so a search that ends otherwise has run into a prior's bound.
    stopped = root.failure or (root.df and root.unidentified().any())
    return Quadratic(conditions, positions, calibration.weighting, None if stopped else root)


def _defined_near(conditions: Conditions, start: np.ndarray) -> np.ndarray | None:
    """Move off an initial point at which the moments are undefined, if a nearby one will do."""
    for shift in 0.0, _NEARBY, -_NEARBY:
        if conditions.are_usable(conditions(start + shift)):
            return start + shift
    return None


def _rough_errors(root: Root) -> np.ndarray:
    """Return the step in each parameter that changes the moments by 1/√n of themselves."""
    steps = abs(root.local.axis_steps) / root.local.fraction / np.sqrt(root.count)
    return np.minimum(steps, _LARGEST_SCALE)
