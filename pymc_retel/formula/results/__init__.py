"""What is made of a fit's draws: predictions, effects, summaries and plots."""
