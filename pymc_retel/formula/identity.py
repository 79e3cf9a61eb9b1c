"""What a fit remembers of its model and data, so that another model's draws can be refused."""

from typing import NamedTuple

import numpy as np

from ..observed.response import Mean, Response
from ..posterior.storage import Trace

_MODEL, _DATA = "pymc_retel_model", "pymc_retel_data"
_SAME = 1e-7  # of a spread: more than another machine's or another order's rounding
_ROUNDING = 1e-12  # of a size


class Identity(NamedTuple):
    """A description of the model, and averages of its data that ignore the order of the rows."""

    model: str
    averages: np.ndarray
    scales: np.ndarray  # against which differences in each are measured

    @classmethod
    def of(cls, model: str, response: Response, mean: Mean) -> "Identity":
        """Take the response as it was read, and the effects in the formula's order."""
        counted = response.sampling_weights > 0
        sd = response.y[counted].std()
        z = np.where(counted, (response.y - response.y[counted].mean()) / sd, 0.0)
        pairs = [(counted.sum(), 1.0), (response.y[counted].mean(), sd), (sd, sd)]
        weights = response.sampling_weights / response.sampling_weights.mean()
        for column in weights, response.trials, response.standard_errors, response.offset:
            if isinstance(column, np.ndarray) and column.ndim:
                size = np.mean(np.abs(column))
                pairs += [(np.mean(column), size), (np.mean(column * z), size)]
        for scaled in mean.covariates, mean.instruments:
            pairs += zip(scaled.center, scaled.spread, strict=True)
            pairs += zip(scaled.spread, scaled.spread, strict=True)
            pairs += [(x, 1.0) for x in z @ scaled.values / len(z)]
        for column in mean.effects:
            totals = np.bincount(column.codes, column.values * z)
            pairs.append((np.linalg.norm(totals), np.linalg.norm(column.values)))
        return cls(model, *np.array(pairs, float).T)

    def store(self, idata: Trace) -> None:
        """Write it among the posterior's attributes."""
        idata.posterior.attrs.update({_MODEL: self.model, _DATA: self.averages.tolist()})

    def require(self, idata: Trace) -> None:
        """Raise if the draws say that they come from another fit. Older ones cannot tell."""
        attributes = getattr(getattr(idata, "posterior", idata), "attrs", {})
        if _MODEL not in attributes:
            return
        if attributes[_MODEL] != self.model:
            raise ValueError(
                f"`idata` comes from another model ({attributes[_MODEL]}) than this one "
                f"({self.model}). Pass the result of this model's `fit`."
            )
        stored = np.asarray(attributes[_DATA])
        tolerances = _SAME * self.scales + _ROUNDING * abs(self.averages)
        if stored.shape != tolerances.shape or (abs(stored - self.averages) > tolerances).any():
            raise ValueError(
                "`idata` comes from a fit to other data. Pass the result of this model's `fit`. To "
                "predict other rows, give them to the model that was fitted, as `new_data`."
            )
