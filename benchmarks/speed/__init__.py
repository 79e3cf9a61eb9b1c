"""Speed, as ratios to other work timed in the same run."""
