"""Simulation studies: the paper's, and those of this project's defaults."""
