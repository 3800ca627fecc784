"""Search directions. They see vectors, and never call the objective."""
