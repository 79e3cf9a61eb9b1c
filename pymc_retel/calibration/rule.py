"""What ``calibrate=True`` does: find the pilot estimate, and choose the rule that fits."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..data.designs import Design, TimeSeries
from ..data.sample import Sample
from .conditions import Conditions, as_regression
from .groups import calibrate_groups, leverage_of_groups
from .learnt import LearntCalibration, learn_calibration
from .normal import NormalCalibration, Options, with_normalizer
from .one_sample import calibrate_one_sample
from .roots import Root, find_root

AnyCalibration: TypeAlias = NormalCalibration | LearntCalibration

_ROUNDING = 64  # multiples of the precision that a few arithmetic steps can lose


def tuned_design(conditions: Conditions, start: np.ndarray) -> Design | None:
    """Let the design choose its defaults from the moments at the estimate without it."""
    sample = conditions.sample
    if sample.design is None or not sample.grouping.single:
        return sample.design

    def moments() -> np.ndarray:
        at_start = conditions.observations(conditions(start))[0]
        independent = replace(conditions, sample=Sample(at_start, sample.layout["weights"]))
        root = find_root(independent, start)
        regression = as_regression(independent, root.local)
        values = regression(root.params)
        if regression.instruments is None or regression.constant is None:
            return regression.observations(values)[0]
        # A covariate far from zero would show only the residuals' own autocorrelation.
        means = np.where(regression.constant == 0, regression.instruments.mean(axis=0), 0.0)
        return (regression.instruments - means) * values[:, None]

    return sample.design.tuned(moments)


def calibrate_at(conditions: Conditions, root: Root, options: Options) -> NormalCalibration:
    """Calibrate a normal auxiliary at the pilot."""
    sample = conditions.sample

    def rows() -> np.ndarray:
        return conditions.rows(conditions(root.params))

    try:
        if sample.grouping.single:
            calibration = calibrate_one_sample(conditions, root, options)
        else:
            calibration = calibrate_groups(sample, rows(), leverage_of_groups(root), options, root)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "`calibrate=True` cannot measure the moments' covariance at its pilot estimate, "
            "because they are nearly collinear there, or rest on too few rows. Use fewer moments, "
            "or start nearer the estimate (in a model, with `initval=`)."
        ) from error
    return with_normalizer(calibration, sample, rows()) if options.random_tau else calibration


def calibrate_shifts(
    sample: Sample, data: np.ndarray, options: Options
) -> tuple[Design | None, AnyCalibration]:
    """Calibrate moments that are (N, p) `data` less something for each group.

    Return the design that holds within the groups too.
    """
    design = sample.design and sample.design.within_groups(sample.observation_codes)
    within = sample.with_design(design)
    if sample.p == 1 and not isinstance(sample.design, TimeSeries) and not options.user_set:
        # Clusters that hold several groups are lost within those, but the overall level has them.
        overall = sample.design if within.design else None
        return within.design, learn_calibration(within, data[:, 0], overall)
    rows = within.arrange(data[None])
    of_rows = np.broadcast_to(sample.absorption.leverage, len(data))
    leverage = np.bincount(sample.observation_codes, of_rows, len(sample.grouping.groups))
    calibration = calibrate_groups(within, rows, leverage, options)
    if options.random_tau:
        calibration = with_normalizer(calibration, within, rows)
    return within.design, calibration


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
        raise ValueError(f"`calibrate=True` needs a pilot estimate. {root.failure}")
    if root.local.jumps:
        raise ValueError(
            "`calibrate=True` needs smooth moments, but these jump, as an indicator does. Smooth "
            "them, as pr.moments.quantile does."
        )
    return root
