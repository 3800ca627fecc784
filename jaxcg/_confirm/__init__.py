"""Whether a point is a minimum. Start at `confirmation.py`."""
