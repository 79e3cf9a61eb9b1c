"""Moment conditions as a NumPy function of a parameter vector."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.sample import Sample
from ..solver.tolerances import EPSILON


@dataclass(frozen=True, eq=False)
class Conditions:
    """The equations Σ gᵢ(θ) = 0, one set for each group and member of the batch.

    Calling it gives the *values* that depend on θ: the (B, N, p) moments or, for a
    regression, only the N residuals that multiply the fixed `instruments`.
    """

    function: Callable[[np.ndarray], np.ndarray]
    sample: Sample  # numeric; it supplies the weights, groups and design
    instruments: np.ndarray | None = None
    precision: float = EPSILON  # of the function's arithmetic
    effort: Counter[str] = field(default_factory=Counter)  # counts the calls, to bound a search

    def __call__(self, params: np.ndarray) -> np.ndarray:
        """Evaluate the values, with zeros for the observations that do not count."""
        self.effort["calls"] += 1
        with np.errstate(all="ignore"):
            values = self.function(params)
        dropped = self.sample.dropped
        if self.instruments is not None:
            return values if dropped is None else np.where(dropped[0], 0.0, values)
        values = values.reshape(-1, *self.sample.preview.shape[-2:])
        return values if dropped is None else np.where(dropped[..., None], 0.0, values)

    @np.errstate(all="ignore")  # as in the values themselves, which may have overflowed
    def observations(self, values: np.ndarray) -> np.ndarray:
        if self.instruments is None:
            return values
        return (self.instruments * values[:, None])[None]

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Return the solver's (B, n, p) rows."""
        return self.sample.arrange(self.observations(values))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the left sides of the equations, with shape (B, G, p)."""
        sample = self.sample
        if self.instruments is not None and sample.grouping.single:
            # A regression's sums need no n × p matrix.
            multiples = sample.units.multiples_in_total if sample.units else sample.row_weights
            if multiples is not None:
                return (multiples * values @ self.instruments)[None, None]
        return sample.grouping.sum(sample.weighted(self.rows(values)))

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """Return the length of each column of the values."""
        columns = values.shape[-1] if self.instruments is None else 1
        table = values.reshape(-1, columns)
        return np.sqrt(np.einsum("ij,ij->j", table, table))

    def are_usable(self, values: np.ndarray) -> bool:
        """Tell whether the values are finite, and so are their squares."""
        return bool(np.isfinite(self.sizes(values)).all())

    def are_linear(self, start: np.ndarray) -> bool:
        """Tell whether the values are linear in θ, both near 1 and at the size of the start."""
        near_one = np.random.default_rng(0).uniform(0.5, 1, len(start))
        for first, last in (near_one, -3 * near_one[::-1]), (start, start * near_one):
            ends = self(first), self(last)
            with np.errstate(invalid="ignore"):
                bend = self.sizes(3 * self((2 * first + last) / 3) - 2 * ends[0] - ends[1])
                rounding = self.precision**0.5 * (self.sizes(ends[0]) + self.sizes(ends[1]))
            if not (bend <= rounding).all() or not np.isfinite(bend).all():
                return False
        return True

    def typical_root(self, values: np.ndarray, displaced: np.ndarray) -> np.ndarray:
        """Return a root of the sum of squares that rows would have if none were fitted exactly.

        For a regression, every residual gets the typical size. Other moments have only
        `displaced`: how they change when θ moves far enough to double them.
        """
        if self.instruments is None:
            return square_root(self._weighted(displaced))
        weights = self.sample.observation_weights
        return self.sizes(np.sqrt(weights / weights.sum()) * values) * self._instruments_root

    @cached_property
    def constant(self) -> np.ndarray | None:
        """The combination of a regression's instruments that is 1 in every row, if one is."""
        if self.instruments is None:
            return None
        return constant_in(self.instruments, self.sample.observation_weights > 0)

    @cached_property
    def _instruments_root(self) -> np.ndarray:
        assert self.instruments is not None
        frequencies = None if self.sample.units else self.sample.weights
        return square_root(self._weighted(self.instruments), frequencies)

    def _weighted(self, observations: np.ndarray) -> np.ndarray:
        units = self.sample.units
        if units is None or units.weights_of_rows is None:
            return observations
        return observations * units.weights_of_rows[:, None]


# One central difference of the moments, in any units.
#
# SciPy sizes a step by the parameter, which fails for one near zero whose covariate is in the
# millions. Here a step is sized by its effect: it changes the moments by a set fraction.

WIDE = 0.5  # the fraction for moments that jump, such as indicators

_TRIALS = 100  # of a step's length; a search from the wrong end of the floats takes about 30
_TOLERATED = 10  # a change within this factor of its target will do
_TOLERATED_IF_WIDE = 2
_LARGEST_RESCALING = 1e4  # of the length in one trial, since the change may be far from linear
_SAME_LENGTH = 1.01  # a change that passes its target within this ratio of lengths is a jump
_SATURATED = 0.05  # the ratio of the changes in the two directions, below which one is flat
_TINY, _HUGE = 1e-100, 1e100  # their squares are still floats


class Difference(NamedTuple):
    """What one step does."""

    step: np.ndarray
    change: float  # of the values, relative to themselves, in the stronger direction
    slope: np.ndarray  # half of values(θ + step) - values(θ - step)
    one_sided: bool  # the values are saturated in one direction
    jumps: bool


@np.errstate(all="ignore")  # trial steps may leave the moments' domain
def central_difference(
    conditions: Conditions,
    params: np.ndarray,
    values: np.ndarray,
    direction: np.ndarray,
    fraction: float,
    longest: float,
    sizes: np.ndarray,
) -> Difference:
    """Find the multiple of `direction` that changes the `values` by `fraction` of their `sizes`."""
    on_an_axis = np.count_nonzero(direction) == 1
    # A shorter step would be lost in the rounding of θ itself.
    reach = abs(params / direction)[direction != 0].min()
    shortest = max(conditions.precision**0.5 * reach / 10, _TINY)
    longest = min(longest, _HUGE / abs(direction).max())  # saturated moments lengthen it each time
    length = max(1.0, shortest)
    too_short, too_long = 0.0, np.inf
    jumps = False
    for _ in range(_TRIALS):
        step = length * direction
        above = conditions(params + step)
        below = conditions(params - step)
        weaker, change = sorted(
            _relative(conditions.sizes(x - values), sizes, on_an_axis) for x in (above, below)
        )

        tolerated = _TOLERATED_IF_WIDE if fraction == WIDE else _TOLERATED
        if change > tolerated * fraction and (length > shortest or change == np.inf):
            too_long = length
        elif change < fraction / tolerated and length < longest:
            too_short = length
        else:
            break

        if too_long < _SAME_LENGTH * too_short:
            if fraction == WIDE or change == np.inf:
                break
            jumps = True
            fraction = WIDE
            too_long = np.inf
        if too_short > 0 and too_long < np.inf:
            length = np.sqrt(too_short * too_long)
        else:
            rescaling = fraction / np.float64(change)
            rescaling = np.clip(rescaling, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
            last = length
            length = np.clip(length * rescaling, shortest, max(longest, shortest))
            if length == last and not jumps:  # even the shortest step leaves the domain
                break

    if weaker == np.inf:  # the moments are undefined on both sides
        return Difference(step, 0.0, np.zeros_like(values), False, jumps)
    if change == np.inf:  # θ is on the edge of their domain
        slope = above - values if np.isfinite(above).all() else values - below
        return Difference(step, weaker, slope, False, jumps)
    noticeable = change > fraction / _TOLERATED**2
    one_sided = noticeable and weaker < _SATURATED * change and not jumps
    return Difference(step, change, (above - below) / 2, one_sided, jumps)


def _relative(changes: np.ndarray, sizes: np.ndarray, on_an_axis: bool) -> float:
    """Return the median relative change of the columns that change at all.

    Off the axes every column changes a little, so it is the largest change that counts.
    """
    if not np.isfinite(changes).all():
        return np.inf
    if not changes.any():
        return 0.0
    ratios = np.sort((changes / sizes)[changes > 0])
    return min(ratios[(len(ratios) - 1) // 2 if on_an_axis else -1], _HUGE)


# The moment conditions near one θ: GMM's weights, the derivatives, and what they identify.

_EXACT_FIT_FLOOR = 1e-5  # of typical rows; it keeps an exact fit from looking redundant
_NULL = 1e-6  # a singular value below this, per relative change in the rows, is zero
_USUAL_SINGULAR_VALUE = 100  # above it, rounding grows with the largest, and so does `_NULL`
_COLLINEAR = 1e-3  # with a smaller ratio of singular values, differences along axes lose the least
_LONGEST_ON_AXIS = 1e60  # multiples of the first step tried, for which the units are unknown
_LONGEST_ON_PRINCIPAL = 1e6  # the same, when that step is already of about the right size
_LARGEST_FRACTION = 0.05  # beyond it, curvature spoils a difference more than rounding does
_ONLY_ROUNDING = 1e4  # if the shortest visible step multiplies the moments by this, they are noise
_GOLDEN_ANGLE = 2.4  # cosines of its multiples never repeat, so a mixture does not cancel


@dataclass(frozen=True)
class Weighting:
    """GMM's weight matrix, as a map from the equations' sums to standard units."""

    whitener: np.ndarray  # (p, r), for the rows of all groups together
    by_group: np.ndarray | None = None  # (B, G, r, r), applied after it
    # (r, r): the whitened rows' sum of squares, if none were fitted exactly
    typical: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def __call__(self, sums: np.ndarray) -> np.ndarray:
        """Map (..., B, G, p) sums to (..., m) vectors of about unit covariance."""
        white = sums @ self.whitener
        if self.by_group is not None:
            white = np.einsum("bgij,...bgj->...bgi", self.by_group, white)
        return white.reshape(*sums.shape[:-3], -1)


@dataclass(frozen=True)
class Linearization:
    """The conditions near θ: ``weighting(sums(θ + basis @ u)) ≈ residual + jacobian @ u``."""

    params: np.ndarray
    weighting: Weighting
    residual: np.ndarray  # (m,)
    jacobian: np.ndarray  # (m, rank), orthonormal
    basis: np.ndarray  # (k, rank): one standard error along each identified direction
    null: np.ndarray  # (k, k - rank): small steps that leave the sums alone
    steps: np.ndarray  # (k, k): the steps that were differenced, as columns
    slopes: np.ndarray  # (k, B, G, p): the change in the sums over each of them
    axis_steps: np.ndarray  # (k,): a good step along each parameter alone
    fraction: float  # the relative change that the next differences should aim for
    one_sided: bool  # the moments have saturated in some direction
    jumps: bool
    exact: bool  # the moments are only rounding error

    @property
    def rank(self) -> int:
        """The number of parameters that the conditions determine."""
        return self.basis.shape[1]

    @property
    def distance(self) -> float:
        """The length of the Gauss–Newton step, in standard errors."""
        return float(np.linalg.norm(self.residual @ self.jacobian))

    @property
    def misfit(self) -> float:
        """The length of the weighted sums."""
        return float(np.linalg.norm(self.residual))

    def to_standard_errors(self) -> np.ndarray:
        """Return the (rank, k) matrix that gives u for a step in θ. Null steps get zero."""
        axes = np.c_[self.basis, self.null] / self.axis_steps[:, None]
        return np.linalg.inv(axes)[: self.rank] / self.axis_steps


def linearize(
    conditions: Conditions,
    params: np.ndarray,
    values: np.ndarray,
    last: Linearization | None = None,
    *,
    fraction: float | None = None,
    weighting: Weighting | None = None,
) -> Linearization:
    """Differentiate at `params`, starting from the `last` step sizes."""
    if last:
        fraction = fraction or last.fraction
        axis_steps = last.axis_steps
    else:
        fraction = fraction or _best_fraction(conditions.precision)
        axis_steps = fraction * np.where(params == 0, 1.0, abs(params))

    sizes = conditions.sizes(values)
    reach = np.zeros_like(sizes)  # of each column, when one parameter moves to double the moments

    def differentiate(steps: np.ndarray, longest: float) -> tuple[list[Difference], np.ndarray]:
        """Keep only the sums of each difference, and one mixture of them all."""
        differences = []
        mixture = np.zeros_like(values)
        for j, step in enumerate(steps.T):
            found = central_difference(conditions, params, values, step, fraction, longest, sizes)
            np.fmax(reach, conditions.sizes(found.slope) / (found.change or np.inf), out=reach)
            mixture += np.cos(1 + _GOLDEN_ANGLE * j) / max(found.change, fraction) * found.slope
            differences.append(found._replace(slope=conditions.sums(found.slope)))
        return differences, mixture / np.sqrt(len(differences))

    differences, mixture = differentiate(np.diag(axis_steps), _LONGEST_ON_AXIS)
    if (lone := _columns_of_one_row(values, mixture)).any():
        sizes[lone] = _typical_entries(values, sizes, reach, lone)
        differences, mixture = differentiate(np.diag(axis_steps), _LONGEST_ON_AXIS)
        mixture[..., lone] = np.sign(mixture[..., lone]) * sizes[lone]
    weighting = weighting or _weighting(conditions, values, mixture)
    changes = np.array([x.change for x in differences])
    # A parameter that changes nothing keeps its first step.
    axis_steps = np.where(changes > 0, np.diag([x.step for x in differences]), axis_steps)
    steps = np.diag(axis_steps)

    left, singular, directions = _decompose(steps, differences, weighting, fraction)
    if len(singular) == len(params) and singular[-1] < _COLLINEAR * singular[0]:
        differences, _ = differentiate(directions * fraction, _LONGEST_ON_PRINCIPAL)
        steps = np.array([x.step for x in differences]).T
        left, singular, directions = _decompose(steps, differences, weighting, fraction)
    zero = _NULL * max(1.0, singular.max(initial=0.0) / _USUAL_SINGULAR_VALUE)
    rank = int(np.sum(singular > zero))

    with np.errstate(invalid="ignore"):  # how many times larger than the moments their terms are
        cancellation = np.nanmax(np.append(abs(params / axis_steps) * changes, 1.0))
    only_rounding = changes.any() and changes[changes > 0].min() > _ONLY_ROUNDING
    return Linearization(
        params=params,
        weighting=weighting,
        residual=weighting(conditions.sums(values)),
        jacobian=left[:, :rank],
        basis=directions[:, :rank] / singular[:rank],
        null=directions[:, rank:] * fraction,
        steps=steps,
        slopes=np.array([x.slope for x in differences]),
        axis_steps=axis_steps,
        fraction=min(_best_fraction(conditions.precision * cancellation), _LARGEST_FRACTION),
        one_sided=any(x.one_sided for x in differences),
        jumps=any(x.jumps for x in differences),
        exact=bool(only_rounding or not conditions.sizes(values).any()),
    )


def _columns_of_one_row(values: np.ndarray, displaced: np.ndarray) -> np.ndarray:
    """Flag the moments in which only copies of one row take part, if there are others too.

    Such a moment is fitted exactly, and then has no size by which to measure a step.
    """
    if values.ndim == 1:
        return np.zeros(1, bool)
    takes_part = (values != 0) | (displaced != 0)
    least = values.min(axis=(0, 1), where=takes_part, initial=np.inf)
    lone = least == values.max(axis=(0, 1), where=takes_part, initial=-np.inf)
    return lone & values[..., ~lone].any() if lone.any() else lone


def _typical_entries(
    values: np.ndarray, sizes: np.ndarray, reach: np.ndarray, lone: np.ndarray
) -> np.ndarray:
    """Size the lone columns by a parameter that they share with others, or else as those are."""
    counts = np.count_nonzero(values[..., ~lone], axis=(0, 1))
    of_others = np.median(sizes[~lone][counts > 0] / np.sqrt(counts[counts > 0]))
    is_shared = reach[lone] > _TOLERATED * sizes[lone] + EPSILON * of_others
    return np.maximum(np.where(is_shared, reach[lone], of_others), sizes[lone])


def _best_fraction(precision: float) -> float:
    """Return the relative change at which a central difference's two errors are about equal."""
    return 2 * precision ** (1 / 3)


def _decompose(
    steps: np.ndarray, differences: list[Difference], weighting: Weighting, fraction: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the SVD of the weighted derivatives, per relative change in the rows.

    The left vectors are (m, ·). The right ones are given as (k, k) steps in θ.
    """
    changes = np.array([max(x.change, fraction) for x in differences])
    derivatives = weighting(np.array([x.slope for x in differences])).T / changes
    underdetermined = len(derivatives) < len(differences)
    left, values, right = np.linalg.svd(derivatives, full_matrices=underdetermined)
    return left, values, steps / changes @ right.T


def _weighting(conditions: Conditions, values: np.ndarray, displaced: np.ndarray) -> Weighting:
    """Weigh by the inverse of the rows' sum of squares, in each group."""
    sample = conditions.sample
    rows = conditions.rows(values)
    typical_root = conditions.typical_root(values, displaced)
    root = np.vstack([square_root(rows, sample.weights), _EXACT_FIT_FLOOR * typical_root])
    with np.errstate(over="ignore"):
        if not np.isfinite(np.sum(root**2)):
            raise np.linalg.LinAlgError("The moments' squares overflow.")
    whitener = whitener_of(root)
    white_root = typical_root @ whitener
    typical = white_root.T @ white_root
    if not whitener.size or (len(rows) == 1 and sample.grouping.single):
        return Weighting(whitener, None, typical)

    # One average row is added to each group, so that the smallest has a weight too.
    count = np.sum(sample.count * np.ones((len(rows), 1)))
    squares = sample.squares(rows @ whitener) + np.eye(whitener.shape[1]) / count
    return Weighting(whitener, inverse_root(squares), typical)


# Roots, whiteners and positive parts of covariance matrices.

_CHUNK = 2**16  # rows factored at a time, which bounds the memory
_REDUNDANT = 1e-10  # a singular value; that of a cubic in calendar years is still larger
_ALL_ONES = 1e-6  # what rounding leaves of a constant that some columns add up to


def square_root(rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return R with R'R = Σ wᵢ gᵢgᵢ', without squaring the rows' condition number."""
    if weights is not None:
        rows = np.sqrt(weights)[..., None] * rows
    table = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])
    roots = [np.linalg.qr(table[k : k + _CHUNK], mode="r") for k in range(0, len(table), _CHUNK)]
    if len(roots) == 1:
        return roots[0]
    return np.linalg.qr(np.vstack(roots), mode="r")


def whitener_of(root: np.ndarray) -> np.ndarray:
    """Return a (p, rank) matrix W with W'R'RW = I, which drops redundant columns."""
    lengths = np.linalg.norm(root, axis=0)
    lengths[lengths == 0] = 1.0
    _, singular_values, directions = np.linalg.svd(root / lengths, full_matrices=False)
    kept = singular_values > _REDUNDANT
    return directions[kept].T / singular_values[kept] / lengths[:, None]


def constant_in(matrix: np.ndarray, counted: np.ndarray) -> np.ndarray | None:
    """Return the weights that make the columns add up to 1, as an intercept or all dummies do."""
    if not counted.all():
        matrix = matrix[counted]
    for j, column in enumerate(matrix.T):
        if column[0] and (column == column[0]).all():
            return np.eye(matrix.shape[1])[j] / column[0]
    whitener = whitener_of(square_root(matrix))
    weights = np.zeros(matrix.shape[1])
    for _ in range(2):  # a second pass restores what rounding lost
        weights += whitener @ ((1 - matrix @ weights) @ matrix @ whitener)
    weights[abs(weights * matrix).max(axis=0) < _ALL_ONES] = 0.0
    return weights if abs(matrix @ weights - 1).max() < _ALL_ONES * len(weights) else None


def inverse_root(cov: np.ndarray) -> np.ndarray:
    """Return the lower triangular L⁻¹, where LL' is `cov`."""
    return np.linalg.inv(np.linalg.cholesky(cov))


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """Set a symmetric matrix's negative eigenvalues to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT


def at_least(cov: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Enlarge `cov` in just those directions in which `floor` has the greater variance."""
    root = np.linalg.cholesky(cov)
    relative = np.linalg.solve(root, np.linalg.solve(root, floor).T)
    return cov + root @ positive_part(relative - np.eye(len(cov))) @ root.T


# Recognise a regression from the values of its moments, however they were written.

_SAME_PRODUCT = 1e-9  # the relative error that forming a product in another order can make
_ROWS_TRIED = 500  # enough to tell which column is the residual


@np.errstate(all="ignore")  # a step from a poor start can overflow
def as_regression(conditions: Conditions, local: Linearization) -> Conditions:
    """Return the same conditions as fixed instruments times one residual, if they are that."""
    sample = conditions.sample
    if conditions.instruments is not None or sample.p == 1 or not sample.grouping.single:
        return conditions
    steps = local.basis @ np.cos(np.outer(1 + np.arange(local.rank), [1, 2]))
    here, there = (conditions(local.params + step)[0] for step in steps.T)
    if not (conditions.are_usable(here) and conditions.are_usable(there)):
        return conditions
    rows = np.arange(len(here))

    def instruments_if(columns: np.ndarray) -> np.ndarray:
        return np.nan_to_num(here / here[rows, columns][:, None])

    first = np.argmax(here != 0, axis=1)
    product = instruments_if(first) * there[rows, first][:, None]
    if not np.allclose(product, there, _SAME_PRODUCT, atol=0):
        return conditions
    columns = _columns_of_residual(conditions, local, here)
    if columns is None:
        return conditions
    return replace(
        conditions,
        function=lambda params: conditions(params)[0, rows, columns],
        instruments=instruments_if(columns),
    )


def _columns_of_residual(
    conditions: Conditions, local: Linearization, values: np.ndarray
) -> np.ndarray | None:
    """Find each row's entry whose instrument is 1: an intercept's, or the first dummy's."""
    counted = np.flatnonzero(values.any(axis=1))
    full = np.flatnonzero(values[counted].all(axis=0))
    candidates = [np.argmax(values != 0, axis=1), *(np.full(len(values), j) for j in full)]
    if not conditions.are_linear(local.params):
        # A residual times a covariate has heavier tails than the residual has.
        return min(candidates, key=lambda x: np.mean(_unit(values[counted, x[counted]]) ** 4))

    # Some step in θ moves all the residuals alike.
    tried = counted[:: 1 + len(counted) // _ROWS_TRIED]
    at_pilot = conditions(local.params)[0, tried]
    slopes = np.array([conditions(local.params + x)[0, tried] - at_pilot for x in local.basis.T])
    for columns in candidates:
        of_residual = slopes[:, np.arange(len(tried)), columns[tried]].T
        if constant_in(of_residual, np.ones(len(tried), bool)) is not None:
            return columns
    return None


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
