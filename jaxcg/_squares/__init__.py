"""The pass of `least_squares`, by Levenberg and Marquardt's method. Start at `passes.py`."""
