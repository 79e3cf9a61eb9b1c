"""Keep the likelihood falling where the moments saturate, as a logit's and a quantile's do.

Once every fitted probability is 0 or 1, going farther changes no row. The likelihood is then
flat, and a vague prior puts the posterior on that plateau, however low it is.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ..ops.arrays import Array, namespace
from .conditions import Conditions
from .roots import Root

_OUTSIDE = 1e-9  # the share of a normal posterior that lies beyond the radius
_FAR = 1e9  # standard errors: moments that are linear in θ have grown about as much there
_LEVELLED_OFF = 1e3  # the growth by then of moments that have saturated


@dataclass(frozen=True, eq=False)
class Steepening:
    """Beyond a radius r from the estimate, a negative log likelihood is multiplied by d / r."""

    center: np.ndarray
    metric: np.ndarray  # maps θ - center to a vector of length d / r

    @classmethod
    def around(cls, root: Root, cov: np.ndarray) -> "Steepening":
        """Measure d by `cov`, the estimate's covariance in the coordinates of the root's basis."""
        radius = np.sqrt(chdtri(len(cov), _OUTSIDE))
        axes = radius * root.local.basis @ np.linalg.cholesky(cov)
        return cls(root.params, np.linalg.inv(axes).T)

    def __call__(self, value: Array, params: Array) -> Array:
        """Steepen the log likelihood `value` at (..., k) parameters."""
        xp = namespace(value, params)
        squared = (xp.dot(params - self.center, self.metric) ** 2).sum(axis=-1)
        return value + (xp.sqrt(xp.maximum(squared, 1.0)) - 1) * xp.minimum(value, 0.0)


def saturates(conditions: Conditions, root: Root) -> bool:
    """Tell whether the moments determine every parameter, and stop growing along one."""
    if root.local.rank < len(root.params):
        return False
    limit = _LEVELLED_OFF * conditions.sizes(conditions(root.params)).max()
    steps = np.diag(_FAR * np.linalg.norm(root.local.basis, axis=1))
    far_points = root.params + np.vstack([steps, -steps])
    return any(conditions.sizes(conditions(x)).max() < limit for x in far_points)
