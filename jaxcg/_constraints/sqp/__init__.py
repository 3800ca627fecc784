"""Sequential quadratic programming, where a Jacobian can be held. Start at `iteration.py`."""
