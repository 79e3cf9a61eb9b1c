"""What needs a PyMC model: sampling, starts and diagnostics."""
