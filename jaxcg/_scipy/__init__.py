"""The front door for SciPy."""
