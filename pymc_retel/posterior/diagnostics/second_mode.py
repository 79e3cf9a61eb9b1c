"""Look for another solution of nonlinear moment conditions, which R-hat could not reveal."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from ...calibration.descent import CLOSE_ENOUGH, gauss_newton
from ...calibration.linearization import Linearization, linearize
from ...data.previews import prior_draws
from ..density import Density
from ..geometry.approximation import Geometry
from ..geometry.mode import Quadratic

_STARTS = 12
_MOST_SEARCH_STEPS = 12  # of each search; one that has come near a root needs about five
_BUDGET = 3e6  # entries of the moments, times the parameters, over all the starts
_APART = 4.0  # standard errors; nearer solutions share one hill
_LEAST_SHARE = 0.01  # of the first mode's mass
_VALLEY = 2.0  # the fall in log density between two modes that chains seldom cross


@np.errstate(all="ignore")
def find_second_mode(
    density: Density, geometry: Geometry, quadratic: Quadratic
) -> np.ndarray | None:
    """Return the x of another mode that has a fair share of the posterior, if one is found."""
    conditions, positions, _, root = quadratic
    if root is None or root.local.rank < len(positions) or conditions.are_linear(root.params):
        return None
    first = geometry.mode.copy()
    first[positions] = root.params
    least = max(density(first), density(geometry.mode)) + _log_volume(root.local)
    least += np.log(_LEAST_SHARE)

    cost = conditions.sample.rows.size * len(positions)
    for start in islice(
        _starts(density, positions, root.params), min(_STARTS, int(_BUDGET // cost))
    ):
        local = _solve_from(quadratic, start)
        if local is None:
            continue
        second = first.copy()
        second[positions] = local.params
        distance = np.linalg.norm(np.linalg.lstsq(root.local.basis, local.params - root.params)[0])
        if distance < _APART or not density(second) + _log_volume(local) > least:
            continue
        between = [density(first + share * (second - first)) for share in (0.25, 0.5, 0.75)]
        if min(between) < min(density(first), density(second)) - _VALLEY:
            return second
    return None


def _starts(density: Density, positions: np.ndarray, root: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the root's mirror images in the initial point and in zero, and draws from the prior."""
    center = density.start[positions]
    yield -root
    if center.any():
        yield 2 * center - root
    for share, draw in zip(np.resize([1, 0.1], _STARTS), prior_draws(density.model.free_RVs)):  # noqa: B905
        yield center + share * (density.vector(draw)[positions] - center)


def _solve_from(quadratic: Quadratic, start: np.ndarray) -> Linearization | None:
    conditions = quadratic.conditions
    values = conditions(start)
    if not conditions.are_usable(values):
        return None
    with suppress(np.linalg.LinAlgError):
        local = gauss_newton(conditions, linearize(conditions, start, values), most_steps=_MOST_SEARCH_STEPS)
        if local.distance < CLOSE_ENOUGH and local.rank == len(start) and not local.exact:
            return local
    return None


def _log_volume(local: Linearization) -> float:
    return float(np.linalg.slogdet(local.basis)[1])
