"""What is tried when plain Newton steps do not converge. Ordinary solves never get here."""
