"""Findings about the chains themselves, whatever the likelihood."""

from collections.abc import Iterator

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import ndtr

from ..naming import name_entry
from ..storage import Trace
from .report import Finding

_FEWEST_DRAWS = 4  # for which R-hat is defined
_RHAT = 1.01
_RHAT_NOISE, _LARGEST_RHAT = 10, 1.1  # a run of n draws is allowed 10 / n more, up to that
_LEAST_EFFECTIVE = 100  # draws for each chain, as in PyMC
_LEAST_EFFECTIVE_SHARE = 0.15  # a run that is short on purpose is held to this share in its place
_ESS_DRAWS = 50  # with fewer, the effective sample size is mostly noise
_DIVERGENT_SHARE = 0.01
_DEEPEST_SHARE = 0.05  # as in PyMC

# ArviZ takes 2 ms for an entry, so coarse ranks choose the entries that it looks at.
_SUSPECTS = 10  # by each of three measures
_RANK_LEVELS = ndtr(np.linspace(-2, 2, 8))  # the number of these that a draw exceeds is near normal
_BATCHES = 10  # of each chain, whose means show the autocorrelation
_CHUNK = 256  # entries that are ranked at once


def sampler_findings(idata: Trace, ours: bool) -> Iterator[Finding]:
    """Report draws that diverged or were cut short. `ours` tells that `sample` made them."""
    statistics = getattr(idata, "sample_stats", {})

    def share_of(*names: str) -> float:
        return max((float(statistics[x].mean()) for x in names if x in statistics), default=0.0)

    share = share_of("diverging")
    if share > _DIVERGENT_SHARE:
        advice = "Raise `target_accept`" if ours else "Sample with pr.sample()"
        yield Finding(
            "",
            "divergences",
            f"{share:.0%} of the draws diverged, so part of the posterior may be missing. "
            f"{advice}. The edge of the convex hull, or a hierarchical prior's funnel, can also "
            "cause this.",
        )
    share = share_of("reached_max_treedepth", "maxdepth_reached")
    if share > _DEEPEST_SHARE:
        yield Finding(
            "",
            "tree depth",
            f"{share:.0%} of the draws reached the largest tree depth, so the chains move slowly. "
            "Raise `max_treedepth`. If groups have many rows, write their effects in the centred "
            "form, as pm.Normal(name, mean, sd).",
        )


def convergence_findings(idata: Trace, model: pm.Model, ours: bool) -> Iterator[Finding]:
    """Report chains that disagree, or else too few effective draws."""
    posterior = idata.posterior
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if draws < _FEWEST_DRAWS:
        return
    names, values = _suspects(posterior, model)
    dataset = xr.Dataset({"x": (["chain", "draw", "entry"], values)})
    advice = "Raise `tune` and `draws`" if ours else "Sample with pr.sample()"

    with np.errstate(all="ignore"):  # a constant has neither measure
        rhats = np.nan_to_num(az.rhat(dataset)["x"].values, nan=1.0) if chains > 1 else np.ones(1)
        sizes = np.nan_to_num(az.ess(dataset)["x"].values, nan=np.inf)
    if rhats.max() > min(_RHAT + _RHAT_NOISE / draws, _LARGEST_RHAT):
        yield Finding(
            "",
            "convergence",
            f"The chains disagree: R-hat is {rhats.max():.2f} for {names[rhats.argmax()]}, so the "
            f"draws do not describe the posterior. {advice}, and act on any other finding first.",
        )
    elif draws >= _ESS_DRAWS and sizes.min() < chains * min(
        _LEAST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * draws
    ):
        yield Finding(
            "",
            "effective draws",
            f"There are only {sizes.min():.0f} effective draws of {names[sizes.argmin()]}, so its "
            f"interval and its R-hat are unreliable. {advice}.",
        )


def _suspects(posterior: xr.Dataset, model: pm.Model) -> tuple[list[str], np.ndarray]:
    """Return the names and the (chain, draw, entry) values of the entries that mix worst."""
    variables = [x for x in (*model.free_RVs, *model.deterministics) if x.name in posterior]
    arrays = [posterior[x.name].transpose("chain", "draw", ...).values for x in variables]
    tables = [x.reshape(*x.shape[:2], -1) for x in arrays]
    chunks = [x[..., k : k + _CHUNK] for x in tables for k in range(0, x.shape[2], _CHUNK)]
    measures = np.hstack([_disagreements(x) for x in chunks])
    chosen = np.unique(np.argsort(-measures, axis=1, kind="stable")[:, :_SUSPECTS])

    starts = np.cumsum([0, *(x.shape[2] for x in tables)])
    names = []
    values = []
    for position, k in zip(chosen, np.searchsorted(starts, chosen, "right") - 1, strict=True):
        entry = position - starts[k]
        names.append(name_entry(model, variables[k], np.unravel_index(entry, arrays[k].shape[2:])))
        values.append(tables[k][..., entry])
    return names, np.stack(values, axis=-1).astype(float)


def _disagreements(values: np.ndarray) -> np.ndarray:
    """Measure how the half chains differ in place and in spread, and how short batches do."""
    chains, draws, entries = values.shape
    rows = np.ascontiguousarray(values.reshape(-1, entries).T)
    cuts = np.sort(rows, axis=1)[:, (_RANK_LEVELS * chains * draws).astype(int)]
    ranks = sum((rows > cut[:, None]).view(np.int8) for cut in cuts.T)
    ranks = np.reshape(ranks, (entries, chains, draws)).astype(np.float32)
    distances = abs(ranks - len(_RANK_LEVELS) / 2)

    def between(x: np.ndarray, parts: int) -> np.ndarray:
        length = max(draws // parts, 1)
        means = x[..., : draws // length * length].reshape(entries, -1, length).mean(axis=2)
        return means.var(axis=1) / (x.var(axis=(1, 2)) + np.finfo(np.float32).tiny)

    return np.array([between(ranks, 2), between(distances, 2), between(ranks, _BATCHES)])
