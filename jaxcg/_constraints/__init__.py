"""Constraints, by an augmented Lagrangian around the ordinary solver. Start at `rounds.py`."""
