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
_SUSPECTS = 20  # of a long variable, by each of two rough measures; ranking takes 2 ms an entry


def chain_findings(idata: Trace, model: pm.Model, ours: bool) -> Iterator[Finding]:
    """Report chains that disagree or diverge. `ours` tells that `sample` made them."""
    draws = xr.Dataset({x.name: idata.posterior[x.name] for x in model.free_RVs})
    if draws.sizes["chain"] > 1 and draws.sizes["draw"] >= _FEWEST_DRAWS:
        worst = {
            name: _worst_entry(x.transpose("chain", "draw", ...).values)
            for name, x in draws.items()
        }
        variable = max(worst, key=lambda name: worst[name][0])
        rhat, index = worst[variable]
        if rhat > min(_RHAT + _RHAT_NOISE / draws.sizes["draw"], _LARGEST_RHAT):
            name = name_entry(model, model[variable], index)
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


@np.errstate(all="ignore")
def _worst_entry(draws: np.ndarray) -> tuple[float, tuple[int, ...]]:
    """Return the largest rank-normalised R-hat among a variable's entries, and that one's index."""
    entries = draws.reshape(*draws.shape[:2], -1).astype(float, copy=False)
    distances = abs(entries - entries.mean(axis=(0, 1)))
    suspects = np.union1d(_least_mixed(entries), _least_mixed(distances))
    chosen = xr.Dataset({"x": (["chain", "draw", "entry"], entries[..., suspects])})
    rhats = np.nan_to_num(az.rhat(chosen)["x"].values, nan=1.0)
    return rhats.max(), tuple(np.unravel_index(suspects[rhats.argmax()], draws.shape[2:]))


def _least_mixed(entries: np.ndarray) -> np.ndarray:
    """Pick the entries whose half chains differ most in their means, beside their variances."""
    half = entries.shape[1] // 2
    halves = entries[:, : 2 * half].reshape(-1, half, entries.shape[2])
    disagreement = halves.mean(axis=1).var(axis=0) / halves.var(axis=1).mean(axis=0)
    return np.argsort(-disagreement)[:_SUSPECTS]
