"""Regressions from a formula and a data frame."""
