"""`minibatch`, and the transforms that it chains. None goes through the solver's loop."""
