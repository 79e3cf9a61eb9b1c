"""Tables and predictions from a fitted model's draws."""

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from ..data.groups import as_categorical
from ..estimation.results import Estimate
from ..posterior.storage import Trace
from .effects import Groups
from .tables import Table, column


def draws_of(idata: Trace, name: str, terms: list[str] | None = None) -> xr.DataArray:
    """Return a variable's draws, after checking that they belong to this model."""
    posterior = getattr(idata, "posterior", {})
    if name not in posterior or (
        terms and list(posterior[name].coords.get("term", xr.DataArray([])).values) != terms
    ):
        raise ValueError(
            f"`idata` has no draws of this model's '{name}'. Pass the result of its `fit`."
        )
    return posterior[name].transpose("chain", "draw", ...)


def summarize(idata: Trace, estimate: Estimate, group: str | None, level: float) -> pd.DataFrame:
    """Put the posterior beside the estimate."""
    draws = draws_of(idata, "beta", list(estimate.names)).drop_vars("term")
    names = list(estimate.names)
    if group is not None:
        names.append(f"1|{group}_sigma")
        draws = xr.concat([draws, draws_of(idata, names[-1]).expand_dims("term", -1)], "term")
    tails = (1 - level) / 2, (1 + level) / 2
    median, low, high = draws.quantile([0.5, *tails], ["chain", "draw"]).values
    dataset = draws.to_dataset(name="x")
    columns = {
        "median": median,
        "sd": draws.std(["chain", "draw"]).values,
        f"{100 * tails[0]:g}%": low,
        f"{100 * tails[1]:g}%": high,
        **{name: x.reindex(names).to_numpy() for name, x in estimate.table.items()},
        "ess_bulk": az.ess(dataset)["x"].values.round(),
        "r_hat": az.rhat(dataset)["x"].values.round(3) if draws.sizes["chain"] > 1 else np.nan,
    }
    return pd.DataFrame(columns, index=names)


def locate(groups: Groups, data: Table) -> tuple[np.ndarray, pd.Index]:
    """Return each new row's group, and the unseen groups, which come after the known ones."""
    labels = as_categorical(column(data, groups.name)).remove_unused_categories()
    if (labels.codes < 0).any():
        raise ValueError(
            f"The new data has missing values in '{groups.name}'. Give each row a label."
        )
    positions = groups.labels.categories.get_indexer(labels.categories)
    unseen = positions < 0
    positions[unseen] = len(groups.sizes) + np.arange(unseen.sum())
    return positions[labels.codes], labels.categories[unseen]
