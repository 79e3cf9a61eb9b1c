"""A fit's posterior draws, checked to belong to the model that reads them."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..data.inputs import NO_GROUPS
from ..likelihoods.components import Method
from ..observed.response import Mean, Response
from ..posterior.storage import Trace, format_version
from .priors import variable_name


class Draws:
    """The draws of all chains in one sequence. `estimate` gives β's estimate, when asked."""

    def __init__(self, idata: Trace, terms: list[str], estimate: Callable[[], np.ndarray]) -> None:
        # Draws from the prior serve too, as a whole result or as its group `prior`.
        bare = idata if "beta" in getattr(idata, "data_vars", ()) else xr.Dataset()
        self._posterior: Any = getattr(idata, "posterior", getattr(idata, "prior", bare))
        attrs = getattr(self._posterior, "attrs", {})
        self.are_prior = not hasattr(idata, "posterior") and "sampled_by" not in attrs
        self.format = format_version(idata)
        self.are_of_version_2 = _OF_THE_MEAN[0] in attrs and _OF_THE_SETTING[0] not in attrs
        self.estimate = estimate
        beta = self.labelled("beta")
        if "term" not in beta.coords or list(beta["term"].values) != terms:
            raise _not_this_models("beta")
        self.coords = {"chain": beta["chain"].values, "draw": beta["draw"].values}
        self.beta = self["beta"]

    def thinned(self, count: int) -> "Draws":
        """Return about so many of the draws, spread over the chains."""
        stride = max(len(self) // count, 1)
        thinned = copy.copy(self)
        thinned._posterior = self._posterior.isel(draw=slice(None, None, stride))
        thinned.coords = self.coords | {"draw": self.coords["draw"][::stride]}
        thinned.beta = thinned["beta"]
        return thinned

    def __len__(self) -> int:
        return len(self.beta)

    def __contains__(self, name: str) -> bool:
        return name in self._posterior

    def __getitem__(self, name: str) -> np.ndarray:
        values = self.labelled(name).values
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    def labelled(self, name: str) -> xr.DataArray:
        if name not in self._posterior:
            raise _not_this_models(name)
        return self._posterior[name].transpose("chain", "draw", ...)

    def as_result(
        self, values: np.ndarray, name: str, coords: Mapping[str, object]
    ) -> xr.DataArray:
        """Label new values, whose first axis runs over the draws."""
        shape = [len(x) for x in self.coords.values()]
        all_coords = {**self.coords, **coords}
        values = values.reshape(*shape, *values.shape[1:])
        return xr.DataArray(values, all_coords, list(all_coords), name=variable_name(name))


def _not_this_models(name: str) -> ValueError:
    return ValueError(
        f"`idata` has no draws of this model's '{name}'. Pass the result of its `fit`."
    )


# What a fit remembers of its model and data, so that another model's draws can be refused.

_OF_THE_MEAN = "pymc_retel_model", "pymc_retel_data"
_OF_THE_SETTING = "pymc_retel_setting", "pymc_retel_setting_data"
_SAME = 1e-7  # of a spread: more than another machine's or another order's rounding
_ROUNDING = 1e-12  # of a size


class Identity(NamedTuple):
    """A description of the model, and averages of its data that ignore the order of the rows."""

    model: str
    averages: np.ndarray
    scales: np.ndarray  # against which differences in each are measured
    keys: tuple[str, str]  # of the attributes that hold the first two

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
        averages, scales = np.array(pairs, float).T
        return cls(model, averages, scales, _OF_THE_MEAN)

    @classmethod
    def of_setting(
        cls, method: Method, response: Response, offset: np.ndarray | float
    ) -> "Identity":
        """Know a design by the variance that it gives the response's total."""
        y = response.y[response.counted]
        z = (response.y - y.mean()) / y.std()
        size = np.mean(np.abs(offset))
        pairs = [(np.mean(offset), size), (np.mean(offset * z), size)]
        text = method.describe()
        if method.design:
            units = method.design.units(len(z), NO_GROUPS, None)
            totals = units.recenter(units.totals(z[None, :, None]))
            spread = np.linalg.norm(totals) / response.sampling_weights.mean()
            pairs.append((spread, spread))
            text += f", under {type(method.design).__name__}"
        averages, scales = np.array(pairs, float).T
        return cls(text, averages, scales, _OF_THE_SETTING)

    def store(self, idata: Trace) -> None:
        values = self.model, self.averages.tolist()
        idata.posterior.attrs.update(zip(self.keys, values, strict=True))

    def require(self, idata: Trace) -> None:
        """Raise if the draws say that they come from another fit. Older ones cannot tell."""
        attributes = getattr(getattr(idata, "posterior", idata), "attrs", {})
        model, averages = map(attributes.get, self.keys)
        if model is None:
            return
        if model != self.model:
            raise ValueError(
                f"`idata` comes from another model ({model}) than this one ({self.model}). Pass "
                "the result of this model's `fit`."
            )
        stored = np.asarray(averages)
        tolerances = _SAME * self.scales + _ROUNDING * abs(self.averages)
        if stored.shape != tolerances.shape or (abs(stored - self.averages) > tolerances).any():
            raise ValueError(
                "`idata` comes from a fit to other data, or with another offset or design. Pass "
                "the result of this model's `fit`. To predict other rows, give them to the model "
                "that was fitted, as `new_data`."
            )
