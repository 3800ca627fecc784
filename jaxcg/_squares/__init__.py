"""Levenberg–Marquardt, for sums of squares. Start at `loop.py`."""
