"""Tell, when a default RETEL is built, whether it goes flat far from the estimate."""

from collections.abc import Iterator

import numpy as np

from ..calibration.conditions import Conditions
from ..data import checks
from ..data.graphs import parameters_of
from ..data.previews import typical_values
from ..data.sample import Sample
from ..ops.arrays import namespace
from ..solver.numba import kernel
from ..solver.problem import Form
from .symbolic import Packing, conditions_of

_ROWS = 2000  # of a plain sample are enough to see a plateau


def warn_if_flat(name: str, sample: Sample) -> None:
    """Warn if the rows' spread grows with θ, or their mean stops growing.

    The default auxiliary takes its covariance from the rows, so the likelihood then levels
    off. Models with more parameters than equations are left to `diagnose`, since
    ``calibrate=True`` would not apply to them.
    """
    if namespace(sample.moments) is np or not sample.is_known or sample.batch:
        return
    parameters = parameters_of(sample.moments)
    start = typical_values(parameters)
    if not start or any(x.dtype.kind != "f" for x in start):
        return
    packing, now = Packing([x.shape for x in start]), sample.frozen()
    origin = packing.join(start)
    if len(origin) > now.p * len(now.grouping.groups):
        return
    conditions = conditions_of(sample.moments, parameters, packing, now)
    if any(_levels_off(conditions, origin, direction) for direction in _directions(len(origin))):
        checks.warn(
            f"'{name}' goes flat far from the estimate, because the spread of its moments depends "
            "on the parameters. With vague priors, the posterior can lie on that plateau. Add "
            "`calibrate=True`, and sample with pr.sample()."
        )


def _directions(k: int) -> Iterator[np.ndarray]:
    for direction in [np.cos(np.arange(k))] + (list(np.eye(min(k, 3), k)) if k > 1 else []):
        yield from (direction, -direction)


def _levels_off(conditions: Conditions, origin: np.ndarray, direction: np.ndarray) -> bool:
    """Go out until the rows have grown or saturated, and see whether ten times as far matters."""
    sample, near = conditions.sample, conditions(origin)
    for distance in 100.0 ** np.arange(-2, 10):
        far = conditions(origin + distance * direction)
        if not abs(far).max() < 1e4 * abs(near).max():
            break
    heights = []
    for values in far, conditions(origin + 10 * distance * direction):
        rows, one = conditions.rows(values), np.ones((1, 1))
        if sample.grouping.single and sample.weights is None:
            rows = rows[:, :: 1 + sample.n // _ROWS]
        problem = sample.with_rows(rows).problem(tau=one, scale=one)
        heights.append(
            kernel.log_ratios(problem, Form.FULL).sum() if np.isfinite(rows).all() else -np.inf
        )
    return bool(np.isfinite(heights).all() and heights[0] < -1e-3 and heights[1] > 1.1 * heights[0])
