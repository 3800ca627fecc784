"""A user's functions as a program with explicit operands."""
