"""The calibration rule for any grouped moments: a normal auxiliary with a shrunk covariance."""

import numpy as np

from ..data import checks
from ..data.sample import Sample
from ..ops.rank import rank
from .linearization import Weighting
from .matrices import inverse_root, positive_part, square_root, whitener_of
from .normal import NormalCalibration, Options, Target
from .roots import Root
from .shrinkage import shrunk_covariances

_NO_DF = 1e-6  # what rounding leaves of a group whose rows are all fitted
_ROWS_PER_SKEWNESS = 25  # Cochran's rule: a mean is nearly normal from 25 × skewness² rows on
_CLEAR_SKEWNESS = 4  # standard errors
_MANY_GROUPS = 5  # with fewer, pooling is slight, and so is the harm of wrong weights in it


def calibrate_groups(
    sample: Sample,
    rows: np.ndarray,
    leverage: np.ndarray | float,
    options: Options,
    root: Root | None = None,
) -> NormalCalibration:
    """Hold each group's covariance at the pilot's `rows`, shrunk toward the pooled one.

    A group's rows lose as many degrees of freedom as their `leverage`, and at least a mean's one.
    A group that has none left gets the other groups' covariance.
    """
    centered = sample.centered(rows)
    df = sample.occupied[0] - np.maximum(leverage, 1.0)
    df[df < _NO_DF] = 0.0
    whitener = whitener_of(square_root(centered, sample.weights)) * np.sqrt(df.sum())
    if not df.any() or whitener.shape[1] < rank(rows, sample.weights).item():
        raise ValueError(
            "`calibrate=True` needs the moments to vary within groups, but the groups are too "
            "small or their moments are constant. Leave out `calibrate`, and give "
            "`auxiliary=pr.auxiliary.Normal(cov=...)`."
        )
    _warn_if_skewed(sample, centered, df)
    white = sample.with_rows(centered @ whitener)
    squares = white.squares(white.rows)
    shrunk, shrunk_df = shrunk_covariances(white, squares[0], df)

    # The auxiliary also makes up for rows that happen to vary less than the shrunk estimate.
    shortfall = positive_part((sample.occupied - 1)[..., None, None] * shrunk - squares)
    target = Target(
        base=squares + shortfall,
        row_cov=shrunk[None],
        n=sample.divisor,
        occupied=sample.occupied,
        df=shrunk_df[None],
        options=options,
    )
    weighting = Weighting(whitener, inverse_root(target.variance()))
    return NormalCalibration(whitener, squares, target, weighting, root)


def leverage_of_groups(root: Root) -> np.ndarray:
    """Return how many of the parameters each group's conditions determine."""
    groups = root.local.slopes.shape[2]
    return np.sum(root.local.jacobian**2, axis=1).reshape(groups, -1).sum(axis=1)


def _warn_if_skewed(sample: Sample, centered: np.ndarray, df: np.ndarray) -> None:
    """Warn if the groups are too small for their skewness. The rule then weighs them wrongly."""
    variances = sample.average(centered**2)[0]
    usable = (df >= 2) & (variances > 0).all(axis=1)
    if usable.sum() < _MANY_GROUPS:
        return
    n = sample.occupied[0, usable, None]
    skewness = sample.average(centered**3)[0, usable] / variances[usable] ** 1.5
    skewness *= np.sqrt(n / sample.divisor[0, usable, None])  # a survey's empty units inflate it
    skewness *= np.sqrt(n * (n - 1)) / (n - 2)  # a small sample's is too near zero
    pooled = abs(np.average(skewness, axis=0, weights=n[:, 0])).max()

    clear = pooled > _CLEAR_SKEWNESS * np.sqrt(6 / n.sum())
    typical_size = np.median(sample.occupied[sample.count > 0])
    if clear and typical_size < _ROWS_PER_SKEWNESS * pooled**2:
        checks.warn(
            f"The moments are skewed within groups (skewness {pooled:.1f}, with about "
            f"{typical_size:.0f} {sample.noun}s in a group). A group that misses its rare large "
            "values then looks precise, so pooled estimates are biased and intervals too short. "
            "`calibrate=True` allows for that only if the moments are one column of data less "
            "something for each group, as in `y - mean[group]`, with no `tau` or `auxiliary`. "
            "Write them so, or use pr.Model."
        )
