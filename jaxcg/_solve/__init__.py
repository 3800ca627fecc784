"""`minimize` and `Solver`, and the options that every front door shares."""
