"""Measurements of speed and of statistical behaviour. Run them from the repository root."""
