"""The two drivers of the rounds in `_constraints/`."""
