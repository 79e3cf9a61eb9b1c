"""The user's input as rows: arrays, labels, checks, groups and designs."""
