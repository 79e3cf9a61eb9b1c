"""Give NUTS's statistics both PyMC's and nutpie's names, so that a program can read either."""

import numpy as np
import pandas as pd
import xarray as xr

# PyMC's name, nutpie's, and their dtypes.
_SYNONYMS: list[dict[str, type]] = [
    {"acceptance_rate": float, "mean_tree_accept": float},
    {"lp": float, "logp": float},
    {"reached_max_treedepth": bool, "maxdepth_reached": bool},
    {"tree_depth": np.int64, "depth": np.uint64},
]
CLOCKS = "perf_counter_start", "perf_counter_diff", "process_time_diff"
_OTHERS = "largest_eigval", "smallest_eigval", "max_energy_error", *CLOCKS


def completed(found: xr.Dataset) -> xr.Dataset:
    """Add what the other NUTS would have recorded as well. What was not measured is NaN."""
    if "diverging" not in found or found["diverging"].ndim != 2:
        return found
    added = {"divergences": found["diverging"].values.cumsum(axis=1)}
    added |= dict.fromkeys(_OTHERS, np.full(found["diverging"].shape, np.nan))
    for synonyms in _SYNONYMS:
        for known in synonyms.keys() & found.keys():
            added |= {name: found[known].values.astype(dtype) for name, dtype in synonyms.items()}
    added = {name: x for name, x in added.items() if name not in found and x.ndim == 2}
    if "divergence_message" in found:  # it has None for no message, which files cannot hold
        messages = found["divergence_message"].values
        added["divergence_message"] = np.where(pd.isna(messages), "", messages)
    return found.assign({name: (["chain", "draw"], values) for name, values in added.items()})
