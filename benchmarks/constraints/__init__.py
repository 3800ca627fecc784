"""Constrained problems, beside SLSQP."""
