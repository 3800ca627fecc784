"""Methods: a direction with a line search."""
