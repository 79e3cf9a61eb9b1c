"""Choose RETEL's scale from the data."""

from typing import Literal

import numpy as np
from scipy.stats import chi2

from .._runtime import working
from ..data import checks
from ..data.inputs import Values, as_array, rows_first
from ..likelihoods.auxiliary import Normal
from ..likelihoods.retel import RETEL

_FEWEST_BEYOND = 5  # replicates above the quantile, for it to be estimated at all
_LARGEST_SCALE = 2.0**12  # the rows then count for almost nothing
_BISECTIONS = 11  # to within a third of a percent
_CHUNK = 2**22  # floats held at once


def bootstrap_scale(
    moments: Values,
    *,
    level: float = 0.95,
    tau: float | None = None,
    reduced: bool = False,
    resample: Literal["signs", "rows"] = "signs",
    replicates: int = 1000,
    random_seed: int | np.random.Generator | None = 0,
    progressbar: bool = True,
) -> float:
    """Find the `scale` at which RETEL's regions have their level, on data like these.

    The default scale is calibrated for normal moments, and covers too seldom when
    they have heavy tails, as a regression's do. This one makes the statistic's
    bootstrap quantile equal the chi-square's.

    Parameters
    ----------
    moments : array_like, shape (n,) or (n, p)
        The moments at a point estimate, one row per observation.
    level : float, default 0.95
    tau, reduced
        As you will pass them to `RETEL`.
    resample : {"signs", "rows"}, default "signs"
        "signs" is the wild bootstrap, which flips the centred rows at random. "rows"
        draws them with replacement: it keeps skewness, but covers too often unless
        there are some 20 rows per moment.
    replicates : int, default 1000
    random_seed : int or Generator, default 0
    progressbar : bool, default True

    Returns
    -------
    float
        At least 1. Pass it as ``auxiliary=pr.auxiliary.Normal(scale=..., pilot=moments)``.
        Without `pilot`, a regression's likelihood goes flat in the tails.

    Examples
    --------
    >>> rows = np.random.default_rng(0).standard_t(3, size=(60, 5))
    >>> scale = pr.bootstrap_scale(rows, replicates=200, progressbar=False)
    >>> auxiliary = pr.auxiliary.Normal(scale=scale, pilot=rows)
    >>> bool(pr.RETEL.solve(rows, auxiliary=auxiliary).pvalue > 0.05)
    True
    """
    checks.level(level)
    if resample not in ("signs", "rows"):
        raise ValueError(f'`resample` must be "signs" or "rows", not {resample!r}.')
    if replicates * (1 - level) < _FEWEST_BEYOND:
        needed = _FEWEST_BEYOND / (1 - level)
        raise ValueError(f"Level {level} needs at least {needed:.0f} `replicates`.")
    original = RETEL.solve(moments, tau=tau, reduced=reduced)  # checks the input
    if original.probabilities.ndim != 1:
        raise ValueError("`moments` is a batch. Pass one (n, p) matrix at a time.")
    rows = as_array("moments", rows_first(moments)).reshape(len(original.probabilities), -1)
    rows = rows - rows.mean(axis=0)
    critical = chi2.ppf(level, original.df)
    seed = np.random.default_rng(random_seed).integers(2**62)

    def coverage(scale: float) -> float:
        rng = np.random.default_rng(seed)  # the same replicates at every scale
        covered = 0
        chunk = max(1, _CHUNK // rows.size)
        for done in range(0, replicates, chunk):
            shape = (min(chunk, replicates - done), len(rows))
            if resample == "signs":
                batch = rows * rng.choice([-1.0, 1.0], (*shape, 1))
            else:
                batch = rows[rng.integers(len(rows), size=shape)]
            solution = RETEL.solve(batch, tau=tau, reduced=reduced, auxiliary=Normal(scale=scale))
            covered += int(np.sum(solution.statistic <= critical))
        return covered / (replicates + 1)  # the real statistic is one more of their kind

    low = 1.0
    high = _LARGEST_SCALE
    with working("Bootstrapping", progressbar, total=_BISECTIONS) as advance:
        for _ in range(_BISECTIONS):
            middle = (low * high) ** 0.5
            if coverage(middle) < level:
                low = middle
            else:
                high = middle
            advance()
    if high == _LARGEST_SCALE:
        raise ValueError(
            f"No scale reaches level {level}: too many replicates have a singular covariance. "
            f"{len(rows)} rows are too few to bootstrap; keep the default scale."
        )
    return high
