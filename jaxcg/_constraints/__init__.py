"""Constraints, by SQP (`sqp/`) and by an augmented Lagrangian (from `rounds.py`)."""
