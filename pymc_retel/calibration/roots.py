"""Solve moment conditions from a poor start, and say what is wrong if that fails."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult, brentq, least_squares

from ..data.checks import listing, name_rows
from ..ops.arrays import ratio_or_zero
from .conditions import WIDE, Conditions, Linearization, as_regression, linearize

_WITHIN_A_JUMP = 1.0  # standard errors; moments that jump may have no nearer point
_VANISHED = 1e-25  # of their size at the start: the moments have underflowed toward a perfect fit
_VANISHED_IF_EQUAL = 1e-8  # the same, when all the rows are equal too
_NEARLY_FITTED = 0.01  # the squared misfit for each row, at which a search was close to its limit
_IN_THE_NULL_SPACE = 1e-4  # the share of a parameter's axis; less is the differences' error
_RANK_TOLERANCE = 1e-12  # for a sum of squares, so 1e-6 for the rows
_OFF_A_SADDLE = 0.1  # of a parameter's size
_GOOD_FIT = 0.5  # standard errors by which a group's conditions may miss, with as good residuals
_VISIBLE_CHANGE = 1e-3  # of what a step of the same size does along an identified direction
_AMONG_THE_MOVED = 0.2  # of the rows' root mean square change; a normal's median is 0.67
_RAN_OFF = 0.9  # a parameter that can shrink by this factor and change nothing has run off
_MANY_ENTRIES = 10**5  # of the moments; with fewer, a whole search takes under a second
_BISECTIONS = 40  # they find a parameter's edge even from 1e10 beyond it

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
    "collinear or unused parameters, or start nearer the estimate (in a model, with `initval=`)."
)
_STALLED = (
    "Found no solution of the moment conditions: the search stopped {:.3g} standard errors short. "
    "They may have none, as under separation. Check the moments, or start nearer the estimate (in "
    "a model, with `initval=`)."
)


class NoStart(ValueError):
    """The search cannot begin."""

    def __str__(self) -> str:
        return (
            "The moments or their slopes are not finite at the start of the search. Start where "
            "they are defined, as with `initval=` on a model's variables, and check the data for "
            "missing values."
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
        return self.local.params

    @property
    def df(self) -> int:
        """The number of over-identifying restrictions."""
        return max(self.equations - self.local.rank, 0)

    @property
    def fits_every_group(self) -> bool:
        """Whether there are groups, whose conditions all nearly hold, and residuals are left."""
        by_group = self.local.weighting.by_group
        if by_group is None or self.failure == _EXACT:
            return False
        misfits = np.linalg.norm(self.local.residual.reshape(-1, by_group.shape[-1]), axis=1)
        return bool(misfits.max() < _GOOD_FIT)

    def unidentified(self) -> np.ndarray:
        """Flag the parameters that can move without changing the moments' sums."""
        null, _ = np.linalg.qr(self.local.null / abs(self.local.axis_steps)[:, None])
        return np.linalg.norm(null, axis=1) > _IN_THE_NULL_SPACE

    def require(self, names: list[str] | None = None) -> "Root":
        """Raise unless this is the only solution nearby."""
        if self.failure:
            raise ValueError(self.failure)
        flagged = self.unidentified()
        if not flagged.any():
            return self
        listed = (
            listing(np.array(names)[flagged].tolist()) if names else name_rows(flagged, "position")
        )
        raise ValueError(
            f"The moments cannot identify the parameters ({listed}): they determine only "
            f"{self.local.rank} of {len(flagged)}. Drop collinear or unused parameters, or "
            "add moments."
        )


def find_root(conditions: Conditions, start: np.ndarray) -> Root:
    """Solve the conditions. Along unidentified directions, θ stays near the start."""
    values = conditions(start)
    if not conditions.are_usable(values):
        raise NoStart
    local, failure = _search(conditions, start, values)
    equations = len(local.residual)
    if local.weighting.by_group is not None:
        white = conditions.rows(conditions(local.params)) @ local.weighting.whitener
        squares = conditions.sample.squares(white)
        equations = int(np.linalg.matrix_rank(squares, rtol=_RANK_TOLERANCE, hermitian=True).sum())
    batch_size = local.slopes.shape[1]
    return Root(local, failure, batch_size * float(np.sum(conditions.sample.count)), equations)


def with_finite_estimates(conditions: Conditions, root: Root) -> Root:
    """Accept a root at which some group's own estimate is infinite, as with no events.

    Such a parameter has run far beyond where it matters, and has no slope there. It is brought
    back toward zero, for as long as the moments hardly change.
    """
    params = root.params.copy()
    values = conditions(params)
    negligible = _VISIBLE_CHANGE * conditions.sizes(values)

    @np.errstate(all="ignore")
    def can_shrink(j: int, factor: float) -> bool:
        shrunk = params.copy()
        shrunk[j] *= factor
        return bool((conditions.sizes(conditions(shrunk) - values) <= negligible).all())

    for j in [j for j in range(len(params)) if can_shrink(j, _RAN_OFF)]:
        too_small, enough = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (too_small + enough) / 2
            too_small, enough = (too_small, middle) if can_shrink(j, middle) else (middle, enough)
        params[j] *= enough
        values = conditions(params)
    return replace(root, local=linearize(conditions, params, values), failure=None)


def share_of_rows_undetermined(conditions: Conditions, root: Root) -> float:
    """Return the share of the observations that change with where the root lies, among its like."""
    null = root.local.null
    if not null.size:
        return 0.0
    step = null @ np.cos(np.arange(null.shape[1])) / np.sqrt(null.shape[1])
    change = conditions(root.params + step) - conditions(root.params - step)
    sizes = conditions.sizes(conditions(root.params))
    if (conditions.sizes(change) <= _VISIBLE_CHANGE * root.local.fraction * sizes).all():
        return 0.0
    relative = ratio_or_zero(change, sizes).reshape(-1, len(sizes))
    squares = np.sum(relative**2, axis=1)
    return float(np.mean(squares > _AMONG_THE_MOVED**2 * squares.mean()))


def _search(
    conditions: Conditions, start: np.ndarray, values: np.ndarray
) -> tuple[Linearization, str | None]:
    """Return the first attempt that succeeds, or the best one and what is wrong with it."""
    tried = []
    with suppress(np.linalg.LinAlgError):  # a step has led to where the slopes overflow
        for local in _attempts(conditions, start, values):
            if local.exact or _vanished(conditions, local, values):
                return local, _EXACT
            stationary = local.distance < (_WITHIN_A_JUMP if local.jumps else CLOSE_ENOUGH)
            if stationary and (local.rank == len(start) or local.misfit < CLOSE_ENOUGH):
                return local, _SEPARATION if local.one_sided else None
            if stationary and conditions.are_linear(start):  # there is no better point
                return local, None
            tried.append(local)
    if not tried:
        raise NoStart
    best = min(tried, key=lambda x: (not _at_a_minimum(x), x.misfit))
    return best, _failure_at(best, np.sum(conditions.sample.count))


def _at_a_minimum(local: Linearization) -> bool:
    return local.distance < CLOSE_ENOUGH and not local.one_sided


def _failure_at(local: Linearization, count: float) -> str | None:
    """Explain why a point that leaves some parameters or equations unsettled is no estimate."""
    k = len(local.params)
    if local.one_sided and local.misfit**2 < _NEARLY_FITTED * count:
        return _SEPARATION
    if not _at_a_minimum(local):
        return _STALLED.format(local.misfit)
    if len(local.residual) > k:  # over-identified in some directions, and not in others
        return None
    return _DEFICIENT.format(local.rank, k)


def _vanished(conditions: Conditions, local: Linearization, at_start: np.ndarray) -> bool:
    """Tell whether the moments have shrunk to nothing, or to one repeated row."""
    values = conditions(local.params)
    sizes = conditions.sizes(values)
    start_sizes = conditions.sizes(at_start)
    if (sizes <= _VANISHED * start_sizes).all():
        return not _at_a_minimum(local)
    first_row = values[0] if values.ndim == 1 else values[:, :1]
    return bool((values == first_row).all() and (sizes <= _VANISHED_IF_EQUAL * start_sizes).all())


def _attempts(
    conditions: Conditions, start: np.ndarray, values: np.ndarray
) -> Iterator[Linearization]:
    """Try the methods in order of cost."""
    first = linearize(conditions, start, values)
    yield gauss_newton(conditions, _led_by_residual(conditions, first, values.size))

    one_equation_each = first.slopes.shape[1:] == (1, 1, len(start))
    if one_equation_each:
        yield ascend(conditions, first)

    # Wide differences see through moments that are flat at the start.
    rough = gauss_newton(conditions, linearize(conditions, start, values, fraction=WIDE), WIDE)
    off_a_saddle = start + _OFF_A_SADDLE * (1 + abs(start)) * np.cos(np.arange(len(start)))
    for params in rough.params, off_a_saddle:
        values = conditions(params)
        if conditions.are_usable(values):
            yield gauss_newton(conditions, linearize(conditions, params, values))

    # Full steps may land anywhere, so their end counts only if it solves the conditions.
    landing = leap(conditions, first)
    if landing.misfit < CLOSE_ENOUGH and landing.rank == len(start):
        yield landing


def _led_by_residual(conditions: Conditions, first: Linearization, entries: int) -> Linearization:
    """Move to the solution, if many moments are multiples of one residual and that finds it.

    Differences of that residual cost a fraction of what those of the whole table do.
    """
    regression = as_regression(conditions, first) if entries > _MANY_ENTRIES else conditions
    if regression is conditions:
        return first
    values = regression(first.params)
    led = gauss_newton(regression, linearize(regression, first.params, values))
    if led.distance > CLOSE_ENOUGH or led.one_sided:
        return first
    return linearize(conditions, led.params, conditions(led.params), led)


# Three ways to step toward the solution of moment conditions.
#
# The log ratio itself is no guide: far from the solution it is flat, or has local maxima.

# Distances from the solution, in standard errors.
SOLVED = 1e-9
CLOSE_ENOUGH = 1e-3
_ROUNDING = 1e-6  # nearer than this, a step that does not halve the distance is only noise

_MOST_DESCENT_STEPS = 100
_LEAPS = 30  # full steps converge fast or never
_REWEIGHTINGS = 20  # iterated GMM can drift for ever when the moments are wrong
_SHORT_STEP = 0.02  # of the Gauss–Newton step
_SHORT_STEPS = 5  # after that many, the direction is poor and another method is tried
_HALVINGS = 40
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_LONGEST_STEP = 8  # Newton's method comes down an exponential only one unit at a time
_SLOW_PROGRESS = 0.05  # a full step leaves more than this of the criterion only on such a slope
_BRACKET_RATIO = 4.0
_FARTHEST = 1e30  # multiples of a direction whose own units are unknown


def usual_effort(k: int) -> int:
    """Return the evaluations that one method may spend: a hundred ordinary steps' worth."""
    return _MOST_DESCENT_STEPS * (4 * k + _HALVINGS // 4)


def _affordable_steps(conditions: Conditions, start: Linearization, most: int) -> Iterator[int]:
    """Count the steps. Where the moments are rough, each takes many more evaluations."""
    limit = conditions.effort["calls"] + usual_effort(len(start.params))
    return takewhile(lambda _: conditions.effort["calls"] < limit, range(most))


def gauss_newton(
    conditions: Conditions,
    local: Linearization,
    fraction: float | None = None,
    most_steps: int = _MOST_DESCENT_STEPS,
) -> Linearization:
    """Step by -(D'WD)⁻¹D'W Σg, with the weights W of iterated GMM."""
    short_steps = 0
    for steps in _affordable_steps(conditions, local, most_steps):
        if local.distance < SOLVED or local.exact or short_steps >= _SHORT_STEPS:
            break
        over_identified = len(local.residual) > local.rank
        length, params, values = _line_search(conditions, local, extend=not over_identified)
        if not length:
            break
        short_steps += length < _SHORT_STEP

        held = local.weighting if over_identified and steps >= _REWEIGHTINGS else None
        last = local
        local = linearize(conditions, params, values, last, fraction=fraction, weighting=held)
        if last.distance / 2 < local.distance < _ROUNDING:
            break
    return local


@np.errstate(all="ignore")
def leap(conditions: Conditions, local: Linearization) -> Linearization:
    """Take full steps, even uphill, which cross the ridges that stop a line search.

    Moments that determine their parameters in turn, as a mean and a variance do, need this.
    """
    for _ in _affordable_steps(conditions, local, _LEAPS):
        params = local.params + _full_step(local)
        values = conditions(params)
        if local.distance < SOLVED or local.exact or not conditions.are_usable(values):
            break
        local = linearize(conditions, params, values, local)
    return local


def _full_step(local: Linearization) -> np.ndarray:
    return -local.basis @ (local.residual @ local.jacobian)


def _line_search(
    conditions: Conditions, local: Linearization, extend: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the accepted multiple of the step, which is 0 if none is, θ and the values."""
    step = _full_step(local)
    now = local.misfit**2

    @np.errstate(all="ignore")
    def criterion_at(length: float) -> tuple[float, np.ndarray]:
        values = conditions(local.params + length * step)
        return float(np.sum(local.weighting(conditions.sums(values)) ** 2)), values

    halvings = _HALVINGS if local.distance > CLOSE_ENOUGH else 2
    rounding = 64 * np.finfo(float).eps * now
    for length in 0.5 ** np.arange(halvings):
        criterion, values = criterion_at(length)
        if criterion <= now + rounding - _SUFFICIENT_DECREASE * length * local.distance**2:
            break
    else:
        return 0.0, local.params, values

    while extend and 1 <= length < _LONGEST_STEP and criterion > _SLOW_PROGRESS**length * now:
        further, further_values = criterion_at(2 * length)
        if not further < criterion:
            break
        length *= 2
        criterion = further
        values = further_values
    return length, local.params + length * step, values


def ascend(conditions: Conditions, local: Linearization) -> Linearization:
    """Treat the moments as the gradient of a concave objective, as a GLM's or a quantile's are.

    The direction runs from the outer-product (BHHH) step, which needs no derivative, to
    Newton's. The search along it finds the slope's root, so saturated moments do no harm.
    """
    # The moments may as well be minus that gradient.
    sign = -np.sign(np.trace(_hessian(local))) or 1.0
    count = np.sum(conditions.sample.count)
    best = local
    for _ in _affordable_steps(conditions, local, _MOST_DESCENT_STEPS):
        curvatures, axes = np.linalg.eigh(_hessian(local))
        curvatures = abs(curvatures)
        damping = (curvatures.mean() or 1.0) * (local.misfit**2 / count + _ROUNDING**2)
        white_step = axes @ (local.residual @ axes / (curvatures + damping))
        direction = sign * local.weighting.whitener @ white_step

        length = _top_along(conditions, local.params, direction, sign)
        params = local.params + length * direction
        values = conditions(params)
        if not length or not conditions.are_usable(values):
            break
        local = linearize(conditions, params, values, local)
        best = min(best, local, key=lambda x: x.misfit)
        if local.misfit < _ROUNDING / 10 or local.exact:
            break
    return best


def _hessian(local: Linearization) -> np.ndarray:
    """Return the derivative of the whitened sums, made symmetric."""
    whitener = local.weighting.whitener
    derivative = whitener.T @ local.slopes[:, 0, 0].T @ np.linalg.solve(local.steps, whitener)
    return (derivative + derivative.T) / 2


def _top_along(
    conditions: Conditions, origin: np.ndarray, direction: np.ndarray, sign: float
) -> float:
    """Return the multiple of `direction` at which the objective stops rising, or 0 if none."""

    @np.errstate(all="ignore")
    def slope(length: float) -> float:
        gradient = sign * conditions.sums(conditions(origin + length * direction))[0, 0]
        value = gradient @ direction
        return value if np.isfinite(value) else -np.finfo(float).max

    far = 1.0
    while slope(far) > 0 and far < _FARTHEST:
        far *= _BRACKET_RATIO
    while slope(far / _BRACKET_RATIO) <= 0 and far > 1 / _FARTHEST:
        far /= _BRACKET_RATIO
    near = far / _BRACKET_RATIO
    if not slope(near) > 0 >= slope(far):
        return 0.0
    return brentq(slope, near, far, xtol=SOLVED * near, disp=False)


# Lead the search for a pilot by least squares, where the moments are multiples of one residual.
#
# Nonlinear moments have false roots, as wherever a curve's slopes vanish. The residuals' sum of
# squares has a clear downhill direction far more often, and tells a good fit from a false one.

# From θ to values with a first axis of rows.
RowFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]

COMMON = -1  # the owner of a parameter that belongs to no one group
_MOST_LEAST_SQUARES_STEPS = 60  # this only finds a start
_EQUALLY_GOOD = 1.001  # a ratio of sums of squares, as between the mirror images of one fit
_PROBE = 1e-3  # of a parameter's size
_SAME = 1e-4  # the relative error that a difference may have


@np.errstate(all="ignore")
def owners_of(rows: RowFunction, params: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return for each parameter the one group whose rows it changes, or else `COMMON`."""
    here = rows(params).reshape(len(codes), -1)
    owners = np.full(len(params), COMMON)
    for j, value in enumerate(params):
        moved = params.copy()
        moved[j] += _PROBE * (1 + abs(value))
        changed = codes[(rows(moved).reshape(here.shape) != here).any(axis=1)]
        if changed.size and np.ptp(changed) == 0:
            owners[j] = changed[0]
    return owners


def best_of_several(residual: RowFunction, center: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Fit from the prior's centre, and from other starts that are drawn from the prior.

    Of fits that are equally good, return the one that the prior makes likeliest.
    """
    # What the prior keeps positive stays so.
    positive = (center > 0) & (starts > 0).all(axis=0) & (len(starts) > 0)
    bounds = np.where(positive, 0.0, -np.inf), np.inf
    fits = [_descend(residual, x, bounds=bounds) for x in (center, *starts)]
    least = min(fit.cost for fit in fits)
    best = [fit.x for fit in fits if fit.cost <= _EQUALLY_GOOD * least]
    if len(best) == 1:
        return best[0]
    prior_sds = np.median(abs(starts - center), axis=0) + np.finfo(float).eps
    return min(best, key=lambda x: np.linalg.norm((x - center) / prior_sds))


def fit_each_group(residual: RowFunction, start: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Fit from one start. That most parameters belong to one group each saves most of the work."""
    owners = owners_of(residual, start, codes)
    if (owners == COMMON).all() or np.ptp(codes) == 0:
        return _descend(residual, start).x
    groups = np.arange(codes.max() + 1)[:, None]
    by_group = sparse.csr_array((owners == groups) | (owners == COMMON))
    return _descend(residual, start, jac_sparsity=by_group[codes]).x


@np.errstate(all="ignore")
def are_slopes(
    columns: np.ndarray, residual: RowFunction, params: np.ndarray, steps: np.ndarray
) -> bool:
    """Tell whether each column is a combination of the residual's derivatives by the parameters."""
    slopes = np.transpose([residual(params + x) - residual(params - x) for x in np.diag(steps)])
    if not (np.isfinite(slopes).all() and np.isfinite(columns).all()):
        return False
    slopes /= np.linalg.norm(slopes, axis=0) + np.finfo(float).tiny
    left = columns - slopes @ np.linalg.lstsq(slopes, columns)[0]
    return bool((np.linalg.norm(left, axis=0) <= _SAME * np.linalg.norm(columns, axis=0)).all())


@np.errstate(all="ignore")
def _descend(residual: RowFunction, start: np.ndarray, **options: object) -> OptimizeResult:
    try:
        found = least_squares(
            residual, start, x_scale="jac", max_nfev=_MOST_LEAST_SQUARES_STEPS, **options
        )
    except (ValueError, np.linalg.LinAlgError):  # the residuals or their slopes are not finite
        return OptimizeResult(x=start, cost=np.inf)
    return OptimizeResult(x=found.x, cost=np.nan_to_num(found.cost, nan=np.inf))
