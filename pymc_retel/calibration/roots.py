"""Solve moment conditions from a poor start, and say what is wrong if that fails."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from ..data.checks import listing, name_rows
from .conditions import Conditions
from .descent import CLOSE_ENOUGH, ascend, gauss_newton, leap
from .differences import WIDE
from .linearization import Linearization, linearize
from ..ops.arrays import ratio_or_zero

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
        """Name the cause and the fix."""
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
        """The estimate."""
        return self.local.params

    @property
    def df(self) -> int:
        """The number of over-identifying restrictions."""
        return max(self.equations - self.local.rank, 0)

    @property
    def statistic(self) -> float:
        """Hansen's J, with the covariance centred."""
        uncentered = self.local.misfit**2
        return uncentered / max(1 - uncentered / self.count, _RANK_TOLERANCE)

    @property
    def pvalue(self) -> float:
        """J's upper tail, or 1 if there is nothing to test."""
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0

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
    yield gauss_newton(conditions, first)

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
