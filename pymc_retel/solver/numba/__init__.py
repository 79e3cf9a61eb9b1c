"""The solver in Numba. `kernel` is its only entrance.

A *point* is a row, an atom, or the normal part at its tilted mean: anything that
receives probability.
"""
