"""What long calls do besides their work: show progress, and keep the garbage collector quiet."""
