"""The ways of tying a formula's predictor to its response."""
