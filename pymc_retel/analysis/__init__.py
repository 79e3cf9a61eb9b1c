"""What comes before and after sampling: starts, diagnostics, plots and intervals."""
