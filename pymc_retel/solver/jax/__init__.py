"""The solvers in pure JAX: the same method as the Numba kernels, in whole arrays.

A file here does the job of its namesake in `solver`.

All groups take their Newton steps together, and sums over a group's points are
segment sums, so nothing is padded and nothing calls back to the host.
"""
