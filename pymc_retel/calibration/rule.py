"""What ``calibrate=True`` does: find the pilot estimate, and choose the rule that fits."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..data.designs import TimeSeries
from ..data.sample import Sample
from .absorption import NOTHING_ABSORBED, Absorption
from .conditions import Conditions
from .groups import calibrate_groups, leverage_of_groups
from .learnt import LearntCalibration, learn_calibration
from .normal import NormalCalibration, Options
from .one_sample import calibrate_one_sample
from .roots import Root, find_root, share_of_rows_undetermined
from .tau import tabulate_normalizer

Calibration: TypeAlias = NormalCalibration | LearntCalibration

_ROUNDING = 64  # multiples of the precision that a few arithmetic steps can lose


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
    root = require_pilot(find_root(conditions, start))
    if share_of_rows_undetermined(conditions, root):
        root.require()
    return calibrate_at(conditions, root, options, absorbed)


def calibrate_at(
    conditions: Conditions, root: Root, options: Options, absorbed: Absorption = NOTHING_ABSORBED
) -> NormalCalibration:
    """Calibrate a normal auxiliary at the pilot."""
    sample = conditions.sample

    def rows() -> np.ndarray:
        return conditions.rows(conditions(root.params))

    try:
        if sample.grouping.single:
            calibration = calibrate_one_sample(conditions, root, options, absorbed)
        else:
            calibration = calibrate_groups(sample, rows(), leverage_of_groups(root), options, root)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "`calibrate=True` cannot measure the moments' covariance at its pilot estimate, "
            "because they are nearly collinear there, or rest on too few rows. Use fewer moments, "
            "or start nearer the estimate (in a model, with `initval=`)."
        ) from error
    return _normalized(calibration, sample, rows()) if options.random_tau else calibration


def calibrate_shifts(
    sample: Sample, data: np.ndarray, options: Options, leverage: np.ndarray | float = 1.0
) -> Calibration:
    """Calibrate moments that are (1, N, p) `data` less something for each group."""
    independent = not isinstance(sample.layout["design"], TimeSeries)
    if sample.p == 1 and independent and not options.normal:
        return learn_calibration(sample, data[0, :, 0])
    rows = sample.arrange(data)
    calibration = calibrate_groups(sample, rows, leverage, options)
    return _normalized(calibration, sample, rows) if options.random_tau else calibration


def _normalized(
    calibration: NormalCalibration, sample: Sample, rows: np.ndarray
) -> NormalCalibration:
    return replace(calibration, normalizer=tabulate_normalizer(calibration, sample, rows))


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


def require_pilot(root: Root) -> Root:
    """Raise unless this is a solution of smooth conditions."""
    if root.failure:
        raise NoPilot(root)
    if root.local.jumps:
        raise ValueError(
            "`calibrate=True` needs smooth moments, but these jump, as an indicator does. Smooth "
            "them, as pr.moments.quantile does."
        )
    return root
