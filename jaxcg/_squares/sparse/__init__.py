"""Large Jacobians with few entries. JAX finds those entries, and SciPy factors them on the host."""
