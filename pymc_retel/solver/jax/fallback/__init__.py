"""What is tried when plain Newton steps do not converge, as in `solver.numba.fallback`."""
