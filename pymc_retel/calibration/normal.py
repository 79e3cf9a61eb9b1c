"""The constants of a calibrated RETEL whose auxiliary is normal.

Near the estimate, RETEL treats the sum of the rows as if its covariance were
n (C + τV) / (n + τ), where C is the rows' sum of squares and V the auxiliary's covariance.
The rule chooses C + τV, for any τ, and V follows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.sample import Sample
from ..ops.arrays import Array
from ..ops.formulas import charge
from ..solver.problem import Form
from .freedom import CoefficientDf
from .linearization import Weighting
from .roots import Root
from .saturation import Steepening
from .scale import default_scale, default_tau


@dataclass(frozen=True)
class Options:
    """RETEL's own options, as far as the rule needs them."""

    tau: np.ndarray | None = None  # None for the default, and for a τ that is random
    scale: np.ndarray | None = None
    reduced: bool = False
    normal: bool = False  # whether the user set τ or the scale, which are the normal auxiliary's
    random_tau: bool = False

    @property
    def form(self) -> Form:
        """Whether the auxiliary's own probability is in the product."""
        return Form.REDUCED if self.reduced else Form.FULL


@dataclass(frozen=True)
class Target:
    """C + τV as a function of τ, for each group: `base` + τ · scale · `row_cov`."""

    base: np.ndarray  # (1, G, r, r): what the rows count for
    row_cov: np.ndarray  # (1, G, r, r)
    n: np.ndarray  # (1, G)
    occupied: np.ndarray  # (1, G): n, less a survey's units that hold none of the group
    df: np.ndarray  # (1, G): of `row_cov`
    options: Options
    jointness: float = 1.0  # 0 gives the default scale for one moment, and 1 that for all of them

    def tau_for(self, n: np.ndarray, tau: Array | None = None) -> Array:
        """Return the given τ, or else the user's, or else the default."""
        if tau is None:
            tau = self.options.tau
        return default_tau(n) if tau is None else tau * np.ones_like(n)

    def total(self, tau: Array | None = None) -> Array:
        """Return C + τV."""
        own_tau = self.tau_for(self.occupied, tau)
        scale = self.options.scale
        if scale is None:
            scale = self._default_scale(self.base.shape[-1], own_tau)
            if self.jointness < 1:
                single = self._default_scale(1, own_tau)
                scale = single * (scale / single) ** self.jointness
        total = self.base + (own_tau * scale)[..., None, None] * self.row_cov
        if (self.occupied == self.n).all():
            return total
        # Empty units add to n, but not to what is known about the variance.
        ratio = self.occupied / (self.occupied + own_tau) / self.data_share(tau)
        return total * ratio.clip(1.0, np.inf)[..., None, None]

    def _default_scale(self, p: int, tau: Array) -> Array:
        return default_scale(self.occupied, p, tau, self.df, self.options.reduced)

    def data_share(self, tau: Array | None = None) -> Array:
        """Return n / (n + τ)."""
        return self.n / (self.n + self.tau_for(self.n, tau))

    def variance(self) -> np.ndarray:
        """Return the covariance that RETEL gives the sum of the rows."""
        return self.total() * self.data_share()[..., None, None]

    def whitened(self, whitener: np.ndarray) -> "Target":
        """Return the target for the rows times `whitener`."""
        base = whitener.T @ self.base @ whitener
        return replace(self, base=base, row_cov=whitener.T @ self.row_cov @ whitener)


@dataclass(frozen=True, eq=False)
class NormalCalibration:
    """What turns RETEL into its calibrated form. It applies to whitened rows."""

    whitener: np.ndarray  # (p, r)
    squares: np.ndarray  # (1, G, r, r): C at the pilot
    target: Target
    weighting: Weighting  # -2 log ratio is about the squared length of the sums under it
    root: Root | None = None  # None if θ cannot change the rows' spread
    row_shifts: np.ndarray | None = None  # (n, r): the correction for leverage
    residual_shifts: np.ndarray | None = None  # (n,): the same for a regression, in less memory
    instruments: np.ndarray | None = None
    sandwich: np.ndarray | None = None  # (k, k): the estimate's HC2 or CR2 covariance
    tails: Steepening | None = None
    informed: CoefficientDf | None = None
    normalizer: Callable[[Array], Array] | None = None  # of a random τ, to be subtracted

    @property
    def rank(self) -> int:
        """The most parameters that the moments can determine."""
        if self.root:
            return self.root.local.rank
        return self.squares.shape[1] * self.squares.shape[2]

    @cached_property
    def tau(self) -> np.ndarray:
        """The τ of each group, unless it is random."""
        return self.target.tau_for(self.target.n)

    @cached_property
    def cov(self) -> np.ndarray:
        """The auxiliary's covariance V, unless τ is random."""
        return self.cov_at(None)

    @cached_property
    def for_tests(self) -> "NormalCalibration":
        """The same with the scale for joint regions, which likelihood-ratio tests need."""
        return replace(self, target=replace(self.target, jointness=1.0))

    def cov_at(self, tau: Array | None) -> Array:
        """Return V at a random τ."""
        excess = self.target.total(tau) - self.squares
        return (excess + excess.mT) / (2 * self.target.tau_for(self.target.n, tau)[..., None, None])

    def rows(self, rows: Array) -> Array:
        """Whiten (B, n, p) rows, and correct them for leverage."""
        white = rows @ self.whitener
        return white if self.shifts is None else white + self.shifts

    def charge(self, sample: Sample, tau: Array, cov: Array) -> Array | None:
        """Return -(p / 2) log of the spread of calibrated rows, relative to the pilot's.

        A likelihood ratio gains from wide residuals, since every other coefficient then has
        more room. This is the normalising term that a density for their mean would have.
        """
        if self.root is None:
            return None
        squares = sample.weighted(sample.centered(sample.rows) ** 2).sum(axis=-1)
        of_auxiliary = tau * _trace(cov)
        spread = sample.grouping.sum(squares) + of_auxiliary
        return charge(spread, _trace(self.squares) + of_auxiliary, self.whitener.shape[1])

    @cached_property
    def shifts(self) -> np.ndarray | None:
        """The (n, r) corrections for leverage, if there are any."""
        if self.residual_shifts is None or self.instruments is None:
            return self.row_shifts
        return self.instruments @ self.whitener * self.residual_shifts[:, None]


def _trace(matrices: Array) -> Array:
    return matrices.diagonal(axis1=2, axis2=3).sum(axis=-1)
