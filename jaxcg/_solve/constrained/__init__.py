"""The two drivers of SQP and the rounds in `_constraints/`."""
