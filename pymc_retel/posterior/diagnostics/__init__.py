"""What the draws and the solver show to be wrong."""
