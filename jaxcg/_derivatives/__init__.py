"""Derivatives of a finished solve."""
