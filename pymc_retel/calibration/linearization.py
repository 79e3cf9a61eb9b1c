"""The moment conditions near one θ: GMM's weights, the derivatives, and what they identify."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .conditions import Conditions
from .differences import Difference, central_difference
from .matrices import inverse_root, square_root, whitener_of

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


class _Decomposition(NamedTuple):
    """The singular values of the weighted derivatives, per relative change in the rows."""

    left: np.ndarray  # (m, ·)
    values: np.ndarray
    directions: np.ndarray  # (k, k), as steps in θ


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

    def differentiate(steps: np.ndarray, longest: float) -> tuple[list[Difference], np.ndarray]:
        """Keep only the sums of each difference, and one mixture of them all."""
        differences = []
        mixture = np.zeros_like(values)
        for j, step in enumerate(steps.T):
            found = central_difference(conditions, params, values, step, fraction, longest)
            mixture += np.cos(1 + _GOLDEN_ANGLE * j) / max(found.change, fraction) * found.slope
            differences.append(found._replace(slope=conditions.sums(found.slope)))
        return differences, mixture / np.sqrt(len(differences))

    differences, mixture = differentiate(np.diag(axis_steps), _LONGEST_ON_AXIS)
    weighting = weighting or _weighting(conditions, values, mixture)
    changes = np.array([x.change for x in differences])
    # A parameter that changes nothing keeps its first step.
    axis_steps = np.where(changes > 0, np.diag([x.step for x in differences]), axis_steps)
    differences = [
        x._replace(step=y) for x, y in zip(differences, np.diag(axis_steps), strict=True)
    ]

    svd = _decompose(differences, weighting, fraction)
    if len(svd.values) == len(params) and svd.values[-1] < _COLLINEAR * svd.values[0]:
        differences, _ = differentiate(svd.directions * fraction, _LONGEST_ON_PRINCIPAL)
        svd = _decompose(differences, weighting, fraction)
    zero = _NULL * max(1.0, svd.values.max(initial=0.0) / _USUAL_SINGULAR_VALUE)
    rank = int(np.sum(svd.values > zero))

    with np.errstate(invalid="ignore"):  # how many times larger than the moments their terms are
        cancellation = np.nanmax(np.append(abs(params / axis_steps) * changes, 1.0))
    only_rounding = changes.any() and changes[changes > 0].min() > _ONLY_ROUNDING
    return Linearization(
        params=params,
        weighting=weighting,
        residual=weighting(conditions.sums(values)),
        jacobian=svd.left[:, :rank],
        basis=svd.directions[:, :rank] / svd.values[:rank],
        null=svd.directions[:, rank:] * fraction,
        steps=np.array([x.step for x in differences]).T,
        slopes=np.array([x.slope for x in differences]),
        axis_steps=axis_steps,
        fraction=min(_best_fraction(conditions.precision * cancellation), _LARGEST_FRACTION),
        one_sided=any(x.one_sided for x in differences),
        jumps=any(x.jumps for x in differences),
        exact=bool(only_rounding or not conditions.sizes(values).any()),
    )


def _best_fraction(precision: float) -> float:
    """Return the relative change at which a central difference's two errors are about equal."""
    return 2 * precision ** (1 / 3)


def _decompose(
    differences: list[Difference], weighting: Weighting, fraction: float
) -> _Decomposition:
    changes = np.array([max(x.change, fraction) for x in differences])
    derivatives = weighting(np.array([x.slope for x in differences])).T / changes
    underdetermined = len(derivatives) < len(differences)
    left, values, right = np.linalg.svd(derivatives, full_matrices=underdetermined)
    steps = np.array([x.step for x in differences]).T / changes
    return _Decomposition(left, values, steps @ right.T)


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
    if len(rows) == 1 and sample.grouping.single:
        return Weighting(whitener, None, typical)

    # One average row is added to each group, so that the smallest has a weight too.
    count = np.sum(sample.count * np.ones((len(rows), 1)))
    squares = sample.squares(rows @ whitener) + np.eye(whitener.shape[1]) / count
    return Weighting(whitener, inverse_root(squares), typical)
