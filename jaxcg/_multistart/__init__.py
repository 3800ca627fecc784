"""The front door for many starts."""
