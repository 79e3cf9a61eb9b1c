"""The solvers in pure JAX: the same method as the Numba kernels, in whole arrays.

All groups take their Newton steps together, and sums over a group's slots are
segment sums, so nothing is padded and nothing calls back to the host.
"""

from .implicit import log_ratios, multipliers, require_double_precision

__all__ = ["log_ratios", "multipliers", "require_double_precision"]
