"""Direct estimates whose standard errors are themselves estimates, and so need smoothing."""

import numpy as np

from ..calibration.shrinkage import shrink_variances
from .response import Response

# In skewed data, a few rows give a low variance just when they give a low mean, and the error is
# then too small where it matters most. So a variance is hardly trusted below this many degrees.
_FEW_DF = 20.0


def smoothed_precisions(response: Response) -> np.ndarray:
    """Return weights w such that an estimate's variance is V(μ) / w.

    An estimate with d degrees of freedom is taken as a mean of d + 1 units. The units' dispersions
    are shrunk toward each other.
    """
    df = response.standard_errors_df
    assert df is not None
    assert response.standard_errors is not None
    expected = response.family.variance(response.y)
    squares = (df + 1) * response.standard_errors**2
    shown = (expected > 0) & (squares > 0)  # a rate of 0 has no spread to show
    if not shown.any():
        raise ValueError("Every `se` is zero, so there is no sampling error to smooth. Check them.")
    dispersions = np.where(shown, squares / np.where(shown, expected, 1.0), 0.0)
    pooled = np.average(dispersions, weights=df * shown)
    _, prior_df = shrink_variances(dispersions[:, None] / pooled, df * shown)
    trust = df**3 / (df**3 + _FEW_DF**3)
    own_share = shown * trust * df / (df + prior_df)
    return (df + 1) / (own_share * dispersions + (1 - own_share) * pooled)
