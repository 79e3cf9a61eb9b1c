"""Finding the multiplier λ. Read `reference` first; `numba` and `jax` do the same, fast."""
