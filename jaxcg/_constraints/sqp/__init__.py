"""Sequential quadratic programming, where a Jacobian can be held. Start at `iteration.py`.

The *extent* of an unknown is its size now or at the start, as in `Context.extent`. The *rows* are
the constraints and then the bounds. A *force* is a multiplier whose row has been turned to face
into the feasible set, and an *image* is a product with the Lagrangian's Hessian.
"""
