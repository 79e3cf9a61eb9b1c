"""The fast route: RETEL with a held Σ, for rows that are linear in a regression's residuals."""
