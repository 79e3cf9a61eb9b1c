"""Solve moment conditions from a poor start, and check the result.

Gauss–Newton minimises the weighted sums of the moments, with the weights of iterated GMM.
The log ratio itself is no guide: far from the solution it is flat, or has local maxima.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from ..data.checks import name_rows
from .conditions import Conditions
from .differences import WIDE, Linearization, linearize

_STEPS = 100
_REWEIGHTINGS = 20  # iterated GMM can drift for ever when the moments are wrong

# Distances from the solution, in standard errors.
_SOLVED, _CLOSE_ENOUGH, _WITHIN_A_JUMP = 1e-9, 1e-3, 1.0

_EXACT = (
    "The moments are fitted exactly, which leaves no variation to measure uncertainty by. This "
    "happens with no events, with complete separation in a binary outcome, or with as many "
    "parameters as rows. Use more data or a smaller model."
)
_SEPARATION = (
    "There is no finite estimate: the moments keep improving as a parameter runs off to infinity. "
    "This is separation, where some covariates predict a binary or zero outcome perfectly. Drop "
    "or merge those terms."
)
_DEFICIENT = (
    "The moment conditions have no solution, and identify only {} of the {} parameters. Drop "
    "collinear or unused parameters, or start nearer the estimate."
)
_STALLED = (
    "Found no solution of the moment conditions: the search stopped {:.3g} standard errors short. "
    "They may have none, as under separation. Check the moments, or start nearer the estimate."
)


@dataclass(frozen=True)
class Root:
    """Where the search ended. `failure` says why that is no estimate, if it is not."""

    local: Linearization
    failure: str | None
    count: float  # of rows
    equations: int  # not counting redundant moments or empty groups

    @property
    def params(self) -> np.ndarray:
        """The estimate."""
        return self.local.params

    @property
    def df(self) -> int:
        """The number of over-identifying restrictions."""
        return max(self.equations - self.local.rank, 0)

    @property
    def statistic(self) -> float:
        """Hansen's J, with the covariance centred."""
        uncentered = float(self.local.residual @ self.local.residual)
        return uncentered / max(1 - uncentered / self.count, 1e-12)

    @property
    def pvalue(self) -> float:
        """J's upper tail, or 1 if there is nothing to test."""
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0

    def unidentified(self) -> np.ndarray:
        """Flag the parameters that can move without changing the moments' sums."""
        null = np.linalg.qr(self.local.null / abs(self.local.axes)[:, None])[0]
        return np.linalg.norm(null, axis=1) > 1e-4

    def require(self, names: list[str] | None = None) -> "Root":
        """Raise unless this is the only solution nearby."""
        if self.failure:
            raise ValueError(self.failure)
        if (flagged := self.unidentified()).any():
            listed = (
                ", ".join(np.array(names)[flagged][:8]) if names else name_rows(flagged, "position")
            )
            raise ValueError(
                f"The moments cannot identify the parameters ({listed}): they determine only "
                f"{self.local.rank} of {len(flagged)}. Drop collinear or unused parameters, or "
                "add moments."
            )
        return self


def find_root(conditions: Conditions, start: np.ndarray) -> Root:
    """Solve the conditions. Along unidentified directions, θ stays near the start."""
    if not np.isfinite(values := conditions(start)).all():
        raise ValueError(
            "The moments are not finite at the start of the search. Start where they are "
            "defined, and check the data for missing values."
        )
    local, failure = _search(conditions, start, values)
    sample, equations = conditions.sample, len(local.residual)
    if local.weighting.by_group is not None:
        white = conditions.rows(conditions(local.params)) @ local.weighting.whitener
        squares = sample.grouping.sum_products(sample.weighted(white), white)
        equations = int(np.linalg.matrix_rank(squares, rtol=1e-12, hermitian=True).sum())
    return Root(local, failure, float(np.sum(sample.count)) * len(local.slopes[0]), equations)


def _search(
    conditions: Conditions, start: np.ndarray, values: np.ndarray
) -> tuple[Linearization, str | None]:
    """Return the first attempt that succeeds, or the best one and what is wrong with it."""
    count, tried = np.sum(conditions.sample.count), []
    for local in _attempts(conditions, start, values):
        solved = local.distance < (_WITHIN_A_JUMP if local.jumps else _CLOSE_ENOUGH)
        explained = local.rank == len(start) or np.linalg.norm(local.residual) < _CLOSE_ENOUGH
        if local.exact or _vanished(conditions, local, values):
            return local, _EXACT
        if solved and explained:
            return local, _SEPARATION if local.one_sided else None
        tried.append(local)
    local = min(
        tried, key=lambda x: (x.distance > _CLOSE_ENOUGH or x.one_sided, np.linalg.norm(x.residual))
    )
    if local.one_sided and np.linalg.norm(local.residual) ** 2 < count / 100:
        return local, _SEPARATION
    if local.distance < _CLOSE_ENOUGH and not local.one_sided and len(local.residual) > len(start):
        return local, None  # over-identified in some directions, and not in others
    if local.distance < _CLOSE_ENOUGH and not local.one_sided and local.rank < len(start):
        return local, _DEFICIENT.format(local.rank, len(start))
    short = max(local.distance, float(np.linalg.norm(local.residual)))
    return local, _STALLED.format(short)


def _vanished(conditions: Conditions, local: Linearization, start_values: np.ndarray) -> bool:
    """Tell whether the moments have shrunk to nothing, or to one repeated row."""
    values = conditions(local.params)
    if (conditions.sizes(values) <= 1e-25 * conditions.sizes(start_values)).all():
        return local.distance > _CLOSE_ENOUGH or local.one_sided
    return (
        bool((values == values[..., :1, :] if values.ndim > 1 else values == values[0]).all())
        and (conditions.sizes(values) <= 1e-8 * conditions.sizes(start_values)).all()
    )


def _attempts(
    conditions: Conditions, start: np.ndarray, values: np.ndarray
) -> Iterator[Linearization]:
    """Try the methods in order of cost."""
    first = linearize(conditions, start, values)
    yield _gauss_newton(conditions, first)
    if first.slopes.shape[1:] == (1, 1, len(start)):
        yield _ascend(conditions, first)
    rough = _gauss_newton(conditions, linearize(conditions, start, values, fraction=WIDE), WIDE)
    moved = start + 0.1 * (1 + abs(start)) * np.cos(np.arange(len(start)))  # off any saddle
    for params in rough.params, moved:
        if np.isfinite(values := conditions(params)).all():
            yield _gauss_newton(conditions, linearize(conditions, params, values))


def _gauss_newton(
    conditions: Conditions, local: Linearization, fraction: float | None = None
) -> Linearization:
    """Step by -(D'WD)⁻¹D'W Σg, as far as lowers the weighted sums."""
    crawling = 0
    for steps in range(_STEPS):
        if local.distance < _SOLVED or local.exact or crawling > 4:
            break
        over_identified = len(local.residual) > local.rank
        length, params, values = _line_search(conditions, local, stretch=not over_identified)
        if not length:
            break
        crawling += length < 0.02
        held = local.weighting if over_identified and steps >= _REWEIGHTINGS else None
        last, local = (
            local,
            linearize(conditions, params, values, local, fraction=fraction, weighting=held),
        )
        if last.distance / 2 < local.distance < 1e-6:  # only rounding is left
            break
    return local


def _line_search(
    conditions: Conditions, local: Linearization, stretch: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the accepted multiple of the step, which is 0 if none is, θ and the values."""
    step, now = -local.basis @ (local.residual @ local.frame), local.residual @ local.residual

    def trial(length: float) -> tuple[float, np.ndarray]:
        values = conditions(local.params + length * step)
        with np.errstate(all="ignore"):
            return float(np.sum(local.weighting(conditions.sums(values)) ** 2)), values

    for length in 0.5 ** np.arange(40 if local.distance > _CLOSE_ENOUGH else 2):
        merit, values = trial(length)
        if merit <= now * (1 + 1e-14) - 1e-4 * length * local.distance**2:
            break
    else:
        return 0.0, local.params, values
    # Newton's method comes down an exponential only one unit at a time.
    while stretch and 1 <= length < 8 and merit > 0.05**length * now:
        further, further_values = trial(2 * length)
        if not further < merit:
            break
        length, merit, values = 2 * length, further, further_values
    return length, local.params + length * step, values


def _ascend(conditions: Conditions, local: Linearization) -> Linearization:
    """Treat the moments as the gradient of a concave objective, as a GLM's or a quantile's are.

    The direction runs from the outer-product (BHHH) step, which needs no derivative, to
    Newton's. The search along it finds the slope's root, so saturated moments do no harm.
    """
    best, sign, count = local, 0.0, np.sum(conditions.sample.count)
    for _ in range(_STEPS):
        whitener = local.weighting.whitener
        slopes = local.slopes[:, 0, 0].T @ np.linalg.solve(local.steps, whitener)
        hessian = whitener.T @ slopes
        sign = sign or -np.sign(np.trace(hessian)) or 1.0
        curvatures, axes = np.linalg.eigh(-sign * (hessian + hessian.T) / 2)
        damping = (abs(curvatures).mean() or 1.0) * (
            local.residual @ local.residual / count + 1e-12
        )
        direction = sign * whitener @ axes @ (local.residual @ axes / (abs(curvatures) + damping))

        def slope(
            length: float,
            origin: np.ndarray = local.params,
            step: np.ndarray = direction,
            sign: float = sign,
        ) -> float:
            with np.errstate(all="ignore"):
                value = sign * conditions.sums(conditions(origin + length * step))[0, 0] @ step
            return value if np.isfinite(value) else -1e300

        far = 1.0
        while slope(far) > 0 and far < 1e30:
            far *= 4
        while slope(far / 4) <= 0 and far > 1e-30:
            far /= 4
        if not slope(far / 4) > 0 >= slope(far):
            break
        params = (
            local.params + brentq(slope, far / 4, far, xtol=1e-10 * far, disp=False) * direction
        )
        if not np.isfinite(values := conditions(params)).all():
            break
        local = linearize(conditions, params, values, local)
        best = min(best, local, key=lambda x: float(np.linalg.norm(x.residual)))
        if np.linalg.norm(local.residual) < 100 * _SOLVED or local.exact:
            break
    return best
