"""The kinds of term that a formula can have, each with the interface of `base.Term`."""
