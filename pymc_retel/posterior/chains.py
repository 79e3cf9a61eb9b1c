"""Findings about the chains themselves, whatever the likelihood."""

from collections.abc import Iterator

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from .naming import name_entry
from .report import Finding
from .storage import Trace

_FEWEST_DRAWS = 4  # for which R-hat is defined
_RHAT = 1.01
_RHAT_NOISE, _LARGEST_RHAT = 10, 1.1  # a run of n draws is allowed 10 / n more, up to that
_DIVERGENT_SHARE = 0.01


def chain_findings(idata: Trace, model: pm.Model, ours: bool) -> Iterator[Finding]:
    """Report chains that disagree or diverge. `ours` tells that `sample` made them."""
    draws = xr.Dataset({x.name: idata.posterior[x.name] for x in model.free_RVs})
    if draws.sizes["chain"] > 1 and draws.sizes["draw"] >= _FEWEST_DRAWS:
        with np.errstate(all="ignore"):
            by_entry = az.rhat(draws).data_vars
        rhats = {name: np.nan_to_num(x.values, nan=1.0) for name, x in by_entry.items()}
        worst = max(rhats, key=lambda name: rhats[name].max())
        rhat = rhats[worst].max()
        if rhat > min(_RHAT + _RHAT_NOISE / draws.sizes["draw"], _LARGEST_RHAT):
            index = np.unravel_index(rhats[worst].argmax(), rhats[worst].shape)
            name = name_entry(model, model[worst], index)
            advice = "Raise `tune` and `draws`" if ours else "Sample with pr.sample()"
            yield Finding(
                "",
                "convergence",
                f"The chains disagree: R-hat is {rhat:.2f} for {name}, so the draws do not "
                f"describe the posterior. {advice}, and act on any other finding first.",
            )

    statistics = getattr(idata, "sample_stats", {})
    share = float(statistics["diverging"].mean()) if "diverging" in statistics else 0.0
    if share > _DIVERGENT_SHARE:
        advice = "Raise `target_accept`" if ours else "Sample with pr.sample()"
        yield Finding(
            "",
            "divergences",
            f"{share:.0%} of the draws diverged, so part of the posterior may be missing. "
            f"{advice}. The edge of the convex hull, or a hierarchical prior's funnel, can also "
            "cause this.",
        )
