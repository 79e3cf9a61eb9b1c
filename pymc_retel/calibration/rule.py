"""What ``calibrate=True`` does: find the pilot estimate, and choose the rule that fits."""

from typing import TypeAlias

import numpy as np

from ..data.designs import TimeSeries
from ..data.sample import Sample
from .absorption import NOTHING_ABSORBED, Absorption
from .conditions import Conditions
from .groups import calibrate_groups
from .learnt import LearntCalibration, learn_calibration
from .normal import NormalCalibration, Options
from .one_sample import calibrate_one_sample
from .roots import Root, find_root

Calibration: TypeAlias = NormalCalibration | LearntCalibration

_ROUNDING = 64  # multiples of the precision that a few arithmetic steps can lose
_VISIBLE_CHANGE = 1e-3  # of what a step of the same size does along an identified direction


class NoPilot(ValueError):
    """The moment conditions have no solution. `root` is where the search for one ended."""

    def __init__(self, root: Root) -> None:
        super().__init__(f"`calibrate=True` needs a pilot estimate. {root.failure}")
        self.root = root

    def __reduce__(self) -> tuple[type, tuple[Root]]:
        """Let the error cross between processes."""
        return NoPilot, (self.root,)


def calibrate(
    conditions: Conditions,
    start: np.ndarray,
    options: Options,
    absorbed: Absorption = NOTHING_ABSORBED,
) -> NormalCalibration:
    """Find the pilot and calibrate a normal auxiliary there, or say why that cannot be done."""
    root = find_pilot(conditions, start)
    if conditions.sample.grouping.single:
        return calibrate_one_sample(conditions, root, options, absorbed)
    rows = conditions.rows(conditions(root.params))
    return calibrate_groups(conditions.sample, rows, root, options)


def calibrate_shifts(sample: Sample, data: np.ndarray, options: Options) -> Calibration:
    """Calibrate moments that are (1, N, p) `data` less something for each group."""
    independent = not isinstance(sample.layout["design"], TimeSeries)
    if sample.p == 1 and independent and not options.normal:
        return learn_calibration(sample, data[0, :, 0])
    return calibrate_groups(sample, sample.arrange(data), None, options)


def only_shifts(conditions: Conditions, start: np.ndarray) -> bool:
    """Tell whether θ moves all of a group's observations alike, so that no pilot is needed.

    The start can be huge under a wide prior, and would then hide a small effect in its rounding
    error. So the test is made at values near 1 as well.
    """
    sample = conditions.sample
    near_one = np.random.default_rng(0).uniform(0.5, 1, (2, len(start)))
    points = [*near_one, -3 * near_one[0], start, start * near_one[0]]
    tables = [conditions.observations(conditions(x))[0] for x in points]
    counted = sample.observation_weights > 0
    tables = [x[counted] for x in tables if np.isfinite(x).all()]
    _, first, codes = np.unique(
        sample.observation_codes[counted], return_index=True, return_inverse=True
    )

    moved = False
    for table in tables[1:]:
        change = table - tables[0]
        rounding = _ROUNDING * conditions.precision * (abs(table) + abs(tables[0])).max(axis=0)
        if (abs(change - change[first[codes]]) > rounding).any():
            return False
        moved |= change.any()
    return bool(moved)


def find_pilot(conditions: Conditions, start: np.ndarray) -> Root:
    """Solve the conditions, and require a solution at which the rows' spread can be held."""
    root = find_root(conditions, start)
    if root.failure:
        raise NoPilot(root)
    if root.local.jumps:
        raise ValueError(
            "`calibrate=True` needs smooth moments, but these jump, as an indicator does. Smooth "
            "them, as pr.moments.quantile does."
        )
    if root.local.null.size and _rows_are_undetermined(conditions, root):
        raise ValueError(
            "`calibrate=True` needs a pilot estimate, but the moments determine only "
            f"{root.local.rank} of the {len(start)} parameters that change them. Add moments. "
            "Or leave out `calibrate`, and give `auxiliary=pr.auxiliary.Normal(cov=...)`."
        )
    return root


def _rows_are_undetermined(conditions: Conditions, root: Root) -> bool:
    """Tell whether the rows depend on where the pilot lies along unidentified directions."""
    null = root.local.null
    step = null @ np.cos(np.arange(null.shape[1])) / np.sqrt(null.shape[1])
    change = conditions.sizes(conditions(root.params + step) - conditions(root.params - step))
    usual_change = root.local.fraction * conditions.sizes(conditions(root.params))
    return bool((change > _VISIBLE_CHANGE * usual_change).any())
