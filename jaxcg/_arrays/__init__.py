"""Arithmetic on the solver's vectors and matrices."""
