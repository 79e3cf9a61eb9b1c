"""Solving moment conditions, and setting RETEL's auxiliary from the solution."""
