"""Compilation modes for tests that are about graphs and not about a backend."""

from pytensor.compile import Mode

# It calls each Op's `perform`, as the C backend does for ours, and compiles nothing.
PYTHON = Mode(linker="py", optimizer=None)
