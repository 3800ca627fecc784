"""The front doors for optax."""
