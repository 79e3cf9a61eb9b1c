"""Run a PyTensor graph and its gradient without compiling it. This is speed, not statistics.

The graph is translated into a list of steps on flat arrays, the *tape*. One function, compiled
once for each installation, runs any tape forward for its values and backward for its gradient.
"""
