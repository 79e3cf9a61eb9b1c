"""Give nutpie's NUTS statistics PyMC's names too, so that a program can read either sampler's."""

import numpy as np
import pandas as pd
import xarray as xr

# PyMC's name, with nutpie's and PyMC's dtype.
_RENAMED = {
    "acceptance_rate": ("mean_tree_accept", float),
    "lp": ("logp", float),
    "reached_max_treedepth": ("maxdepth_reached", bool),
    "tree_depth": ("depth", np.int64),
}
CLOCKS = "perf_counter_start", "perf_counter_diff", "process_time_diff"
_OTHERS = "largest_eigval", "smallest_eigval", "max_energy_error", *CLOCKS


def completed(found: xr.Dataset) -> xr.Dataset:
    """Add what PyMC's NUTS would have recorded as well. What nutpie did not measure is NaN."""
    if "mean_tree_accept" not in found:
        return found
    added = {name: found[theirs].values.astype(dtype) for name, (theirs, dtype) in _RENAMED.items()}
    added["divergences"] = found["diverging"].values.cumsum(axis=1)
    added |= {name: np.full(added["lp"].shape, np.nan) for name in _OTHERS if name not in found}
    if "divergence_message" in found:  # it has None for no message, which files cannot hold
        messages = found["divergence_message"].values
        added["divergence_message"] = np.where(pd.isna(messages), "", messages)
    return found.assign({name: (["chain", "draw"], values) for name, values in added.items()})
