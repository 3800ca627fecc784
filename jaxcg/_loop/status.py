"""How a solve can end, and what to tell the user."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. The first four numbers are SciPy's."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    LINE_SEARCH_FAILED = 2
    NOT_FINITE = 3
    PRECISION_LIMIT = 4
    UNBOUNDED = 5
    STOPPED = 6
    RUNNING = 7


MESSAGES = {
    Status.CONVERGED: "Converged: the gradient test holds at x.",
    Status.MAX_ITERATIONS: (
        "Reached `maxiter` before the gradient test held. Raise `maxiter`, rescale the "
        "variables, or try another `method`."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no lower point, even along -g: the slopes promise a decrease "
        "that the values do not show. Check `jac` (or any custom derivative) against the "
        "objective, and look for NaN, inf or a jump next to x."
    ),
    Status.NOT_FINITE: (
        "The start, or the value or gradient there, is NaN or inf. Choose an `x0` inside the "
        "objective's domain."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding (or a kink) stops all progress before the gradient test holds. Loosen `gtol`, "
        "rescale the problem, or use float64: jax.config.update('jax_enable_x64', True)."
    ),
    Status.UNBOUNDED: (
        "The objective seems to be unbounded below. Check its sign, or add a term that bounds it."
    ),
    Status.STOPPED: "The `callback` stopped the solve.",
    Status.RUNNING: "The solve has not finished. Continue it with `Solver.step` or `Solver.run`.",
}
