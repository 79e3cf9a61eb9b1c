"""Numerical solvers. Nothing here imports PyTensor."""
