"""From the mean in a PyMC model to the arrays that `observed/` takes, and back to a node."""
