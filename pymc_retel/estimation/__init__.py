"""Point estimates, tests and intervals, without a prior."""
