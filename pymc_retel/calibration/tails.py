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


@dataclass(frozen=True, eq=False)
class Tails:
    """Beyond a radius r from the estimate, a negative log likelihood is multiplied by d / r."""

    center: np.ndarray
    metric: np.ndarray  # maps θ - center to a vector of length d / r

    def __call__(self, value: Array, params: Array) -> Array:
        """Steepen the log likelihood `value` at (..., k) parameters."""
        xp = namespace(value, params)
        squared = (xp.dot(params - self.center, self.metric) ** 2).sum(axis=-1)
        return value + (xp.sqrt(xp.maximum(squared, 1.0)) - 1) * xp.minimum(value, 0.0)


def tails_for(conditions: Conditions, root: Root, cov: np.ndarray) -> Tails | None:
    """Return tails if the moments stop growing along some parameter.

    `cov` is the estimate's covariance in the coordinates of the root's basis.
    """
    local, k = root.local, len(root.params)
    if local.rank < k:
        return None
    limit = 1e3 * conditions.sizes(conditions(root.params)).max()
    steps = np.diag(1e9 * np.linalg.norm(local.basis, axis=1))
    if not any(
        conditions.sizes(conditions(root.params + x)).max() < limit for x in (*steps, *-steps)
    ):
        return None
    axes = local.basis @ np.linalg.cholesky(cov) * np.sqrt(chdtri(k, _OUTSIDE))
    return Tails(root.params, np.linalg.inv(axes).T)
