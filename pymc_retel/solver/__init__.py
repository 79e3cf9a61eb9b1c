"""Finding the multiplier λ.

Read `reference` first. The other files do the same in Numba, entered through `kernel`, and `jax/`
does it in JAX.
"""
