"""Lead the search for a pilot by least squares, where the moments are multiples of one residual.

Nonlinear moments have false roots, as wherever a curve's slopes vanish. The residuals' sum of
squares has a clear downhill direction far more often, and tells a good fit from a false one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import optimize, sparse

RowFunction: TypeAlias = Callable[
    [np.ndarray], np.ndarray
]  # from θ to values with a first axis of rows

COMMON = -1  # the owner of a parameter that belongs to no one group
_MOST_LEAST_SQUARES_STEPS = 60  # this only finds a start
_EQUALLY_GOOD = 1.001  # a ratio of sums of squares, as between the mirror images of one fit
_PROBE = 1e-3  # of a parameter's size
_SAME = 1e-4  # the relative error that a difference may have


class Fit(NamedTuple):
    """Where least squares ended."""

    params: np.ndarray
    squares: float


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
    least = min(fit.squares for fit in fits)
    best = [fit.params for fit in fits if fit.squares <= _EQUALLY_GOOD * least]
    if len(best) == 1:
        return best[0]
    prior_sds = np.median(abs(starts - center), axis=0) + np.finfo(float).eps
    return min(best, key=lambda x: np.linalg.norm((x - center) / prior_sds))


def fit_each_group(residual: RowFunction, start: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Fit from one start. That most parameters belong to one group each saves most of the work."""
    owners = owners_of(residual, start, codes)
    if (owners == COMMON).all() or np.ptp(codes) == 0:
        return _descend(residual, start).params
    groups = np.arange(codes.max() + 1)[:, None]
    by_group = sparse.csr_array((owners == groups) | (owners == COMMON))
    return _descend(residual, start, jac_sparsity=by_group[codes]).params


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
def _descend(residual: RowFunction, start: np.ndarray, **options: object) -> Fit:
    try:
        found = optimize.least_squares(residual, start, x_scale="jac", max_nfev=_MOST_LEAST_SQUARES_STEPS, **options)
    except (ValueError, np.linalg.LinAlgError):  # the residuals or their slopes are not finite
        return Fit(start, np.inf)
    return Fit(found.x, np.nan_to_num(found.cost, nan=np.inf))
