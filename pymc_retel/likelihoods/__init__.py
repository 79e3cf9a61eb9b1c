"""RETEL and its relatives: arguments, defaults and nodes."""
