"""Results that no sampler made, for tests of what is done with them."""

import arviz as az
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
