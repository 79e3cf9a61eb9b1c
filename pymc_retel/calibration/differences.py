"""Derivatives of moment conditions by central differences, in any units.

A step is sized by its effect: it changes the moments by a small fraction of themselves.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .conditions import Conditions, square_root, whitener_of

WIDE = 0.5  # the fraction for moments that jump, such as indicators
_FLOOR = 1e-5  # keeps a direction in which the fit is exact from looking redundant
_NULL = 1e-6  # a singular value below this, per relative change in the rows, is zero


class Difference(NamedTuple):
    """What one step does."""

    step: np.ndarray
    change: float  # of the values, relative to themselves, in the stronger direction
    half: np.ndarray  # half of values(θ + step) - values(θ - step)
    one_sided: bool  # the values are saturated in one direction
    jumps: bool


@dataclass(frozen=True)
class Weighting:
    """GMM's weight matrix, as a map from the equations' sums to standard units."""

    whitener: np.ndarray  # (p, r), for the rows of all groups together
    by_group: np.ndarray | None = None  # (B, G, r, r), applied after it
    typical: np.ndarray = field(
        default_factory=lambda: np.empty((0, 0))
    )  # (r, r): see `Conditions.typical_root`

    def __call__(self, sums: np.ndarray) -> np.ndarray:
        """Map (..., B, G, p) sums to (..., m) vectors of about unit covariance."""
        white = sums @ self.whitener
        if self.by_group is not None:
            white = np.einsum("bgij,...bgj->...bgi", self.by_group, white)
        return white.reshape(*sums.shape[:-3], -1)


@dataclass(frozen=True)
class Linearization:
    """The conditions near θ: ``weighting(sums(θ + basis @ u)) ≈ residual + frame @ u``."""

    params: np.ndarray
    weighting: Weighting
    residual: np.ndarray  # (m,)
    frame: np.ndarray  # (m, rank), orthonormal
    basis: np.ndarray  # (k, rank): one standard error along each identified direction
    null: np.ndarray  # (k, k - rank): small steps that leave the sums alone
    steps: np.ndarray  # (k, k): the steps that were differenced, as columns
    slopes: np.ndarray  # (k, B, G, p): the change in the sums over each of them
    axes: np.ndarray  # (k,): a good step along each parameter alone
    fraction: float  # what the next linearization should aim for
    one_sided: bool
    jumps: bool
    exact: bool  # the moments are only rounding error

    @property
    def rank(self) -> int:
        """The number of parameters that the conditions determine."""
        return self.basis.shape[1]

    @property
    def distance(self) -> float:
        """The length of the Gauss–Newton step, in standard errors."""
        return float(np.linalg.norm(self.residual @ self.frame))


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
    fraction = fraction or (last.fraction if last else 2 * conditions.precision ** (1 / 3))
    axes = last.axes if last else fraction * np.where(params == 0, 1.0, abs(params))
    sizes = conditions.sizes(values)

    def differentiate(steps: np.ndarray, limit: float) -> tuple[list[Difference], np.ndarray]:
        """Keep only the sums of each difference, and one mixture of them all."""
        found, mixture = [], np.zeros_like(values)
        for j, step in enumerate(steps.T):
            one = _difference(conditions, params, values, sizes, step, fraction, limit)
            mixture += np.cos(1 + 2.4 * j) / max(one.change, fraction) * one.half
            found.append(one._replace(half=conditions.sums(one.half)))
        return found, mixture / np.sqrt(len(found))

    def decompose(found: list[Difference]) -> tuple[np.ndarray, ...]:
        scales = np.array([max(one.change, fraction) for one in found])
        scaled = weighting(np.array([one.half for one in found])).T / scales  # type: ignore[misc]
        frame, singular, turn = np.linalg.svd(scaled, full_matrices=len(scaled) < len(found))
        return frame, singular, np.array([one.step for one in found]).T / scales @ turn.T

    found, mixture = differentiate(np.diag(axes), 1e60)
    weighting = weighting or _weighting(conditions, values, mixture)
    axes = np.array([one.step[j] if one.change else axes[j] for j, one in enumerate(found)])
    found = [one if one.change else one._replace(step=axes * (one.step != 0)) for one in found]
    changes = np.array([one.change for one in found])
    frame, singular, directions = decompose(found)
    if len(singular) == len(params) and singular[-1] < 1e-3 * singular[0]:
        # Nearly collinear parameters: difference again along the principal directions.
        found = differentiate(directions * fraction, 1e6)[0]
        frame, singular, directions = decompose(found)
    rank = int(np.sum(singular > _NULL * max(1.0, singular.max(initial=0.0) / 100)))
    with np.errstate(invalid="ignore"):  # how many times larger than the moments their terms are
        cancellation = np.nanmax(np.append(abs(params / axes) * changes, 1.0))
    return Linearization(
        params=params,
        weighting=weighting,
        residual=weighting(conditions.sums(values)),
        frame=frame[:, :rank],
        basis=directions[:, :rank] / singular[:rank],
        null=directions[:, rank:] * fraction,
        steps=np.array([one.step for one in found]).T,
        slopes=np.array([one.half for one in found]),
        axes=axes,
        fraction=min(2 * (conditions.precision * cancellation) ** (1 / 3), 0.05),
        one_sided=any(one.one_sided for one in found),
        jumps=any(one.jumps for one in found),
        exact=not sizes.any() or bool(changes.any() and changes[changes > 0].min() > 1e4),
    )


def _weighting(conditions: Conditions, values: np.ndarray, displaced: np.ndarray) -> Weighting:
    sample, rows = conditions.sample, conditions.rows(values)
    typical = conditions.typical_root(values, displaced)
    whitener = whitener_of(np.vstack([square_root(rows, sample.weights), _FLOOR * typical]))
    by_group = None
    if len(rows) > 1 or not sample.grouping.single:
        white = rows @ whitener
        # One average row is added to each group, so that the smallest has a weight too.
        average = np.eye(white.shape[-1]) / np.sum(sample.count * np.ones((len(rows), 1)))
        squares = sample.grouping.sum_products(sample.weighted(white), white) + average
        by_group = np.linalg.inv(np.linalg.cholesky(squares))
    typical = typical @ whitener
    return Weighting(whitener, by_group, typical.T @ typical)


def _difference(
    conditions: Conditions,
    params: np.ndarray,
    values: np.ndarray,
    sizes: np.ndarray,
    direction: np.ndarray,
    fraction: float,
    limit: float,
) -> Difference:
    """Search for the multiple of `direction` that changes the values by `fraction`."""

    def change_to(moved: np.ndarray) -> float:
        changes = conditions.sizes(moved - values)
        ratios = np.sort((changes / sizes)[changes > 0])
        if not np.isfinite(changes).all():
            return np.inf
        return min(ratios[(len(ratios) - 1) // 2], 1e100) if len(ratios) else 0.0

    with np.errstate(all="ignore"):
        visible = conditions.precision**0.5 * abs(params / direction)[direction != 0].min()
        least, low, high, jumps = max(visible / 10, 1e-100), 0.0, np.inf, False
        length = max(1.0, least)
        for _ in range(100):
            step = length * direction
            up, down = conditions(params + step), conditions(params - step)
            weaker, change = sorted((change_to(up), change_to(down)))
            slack = 2 if fraction == WIDE else 10
            if change > slack * fraction and (length > least or change == np.inf):
                high = length
            elif change < fraction / slack and length < limit:
                low = length
            else:
                break
            if high < 1.01 * low:
                if fraction == WIDE or change == np.inf:
                    break
                fraction, high, jumps = WIDE, np.inf, True
            if low > 0 and high < np.inf:
                length = np.sqrt(low * high)
            else:
                length *= np.clip(fraction / np.float64(change), 1e-4, 1e4)
                length = min(max(length, least), max(limit, least))
        half = (up - down) / 2
        if change == np.inf:  # θ is on the edge of the moments' domain
            change, half = weaker, up - values if np.isfinite(up).all() else values - down
        if change == np.inf:
            change, half = 0.0, np.zeros_like(values)
    one_sided = weaker < 0.05 * change and change > fraction / 100 and not jumps
    return Difference(step, change, half, one_sided, jumps)
