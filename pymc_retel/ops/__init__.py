"""PyTensor Ops for the solvers, with their derivatives and backends."""

from importlib import import_module

from wrapt import register_post_import_hook

from .log_ratio import LogRatio
from .multiplier import CumulantGraph, CumulantMultiplier

__all__ = ["CumulantGraph", "CumulantMultiplier", "LogRatio"]

# Importing PyTensor's backends takes seconds and changes global settings (JAX's
# precision, warning filters). So we register with each only once it has been loaded.
register_post_import_hook(
    lambda _: import_module(".numba_dispatch", __name__), "pytensor.link.numba.dispatch"
)
register_post_import_hook(
    lambda _: import_module(".jax_dispatch", __name__), "pytensor.link.jax.dispatch"
)
