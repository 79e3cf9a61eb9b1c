"""Results that no sampler made, for tests of what is done with them."""

from types import SimpleNamespace

import arviz as az
import numpy as np
import xarray as xr


def as_idata(chains=1, **draws):
    posterior = xr.Dataset(
        {
            k: (["chain", "draw", *"xy"[: v.ndim - 1]], v.reshape(chains, -1, *v.shape[1:]))
            for k, v in draws.items()
        }
    )
    posterior = posterior.assign_coords(chain=range(chains), draw=range(posterior.sizes["draw"]))
    if az.__version__.startswith("0."):
        return az.InferenceData(posterior=posterior)
    return xr.DataTree.from_dict({"posterior": posterior})


def fit_at(model, beta=None, **others):
    """Stand in for a fit of a formula, whose draws of β are given or are just its estimate."""
    beta = np.atleast_2d(model.estimate().params if beta is None else beta)
    arrays = {"beta": xr.DataArray(beta[None], {"term": model.terms}, ["chain", "draw", "term"])}
    for name, values in others.items():
        arrays[name] = xr.DataArray(
            values[None], dims=["chain", "draw", f"{name}_dim"][: values.ndim + 1]
        )
    return SimpleNamespace(posterior=xr.Dataset(arrays, {"chain": [0], "draw": range(len(beta))}))
