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
    SMALL_CHANGE = 8
    MAX_EVALUATIONS = 9
    INVALID_BOUNDS = 10


_USE_FLOAT64 = "use float64: jax.config.update('jax_enable_x64', True)"
_MESSAGES = {
    Status.CONVERGED: "Converged: x meets the tolerance given or, with none, is a minimum.",
    Status.MAX_ITERATIONS: (
        "Reached `maxiter` before converging. Raise `maxiter`, or try another `method`."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no lower point: the slopes promise a decrease that the values do "
        "not show. Check `jac` (or any custom derivative) against the objective, and look for "
        "NaN, inf or a jump next to x."
    ),
    Status.NOT_FINITE: (
        "The start, or the value there, is NaN or inf. Choose an `x0` inside the objective's "
        "domain."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding (or a kink) stops all progress, and x could not be shown to be a minimum. The "
        f"precision may be too low for this problem: centre the data, or {_USE_FLOAT64}."
    ),
    Status.UNBOUNDED: (
        "The objective seems to be unbounded below. Check its sign, or add a term that bounds it."
    ),
    Status.STOPPED: "The `callback` stopped the solve.",
    Status.RUNNING: "The solve has not finished. Continue it with `Solver.step` or `Solver.run`.",
    Status.SMALL_CHANGE: (
        "The last step changed f by no more than `ftol` of itself. Whether x is a minimum was not "
        "checked; leave `ftol` out to have that done."
    ),
    Status.MAX_EVALUATIONS: (
        "Too few of `maxfev` evaluations are left to go on. Raise `maxfev`, or try another "
        "`method`."
    ),
    Status.INVALID_BOUNDS: (
        "`bounds` leaves no room, or holds NaN, so nothing was solved. Make lower ≤ upper."
    ),
}
_TOLERANCE_OUT_OF_REACH = (
    "x is a minimum as nearly as rounding allows, but in these units the gradient cannot meet the "
    f"tolerance. Leave `gtol` and `grtol` out, loosen them, or {_USE_FLOAT64}."
)
_GRADIENT_NOT_FINITE = (
    "At the start f is finite but its gradient is not. The usual causes are jnp.linalg.norm, "
    "sqrt or a fractional power at 0, and a jnp.where whose unused branch is NaN or inf. Move "
    "`x0` off that point, add a small constant under the root, or make both branches safe."
)


def message(status: int, at_minimum: bool, finite_value: bool) -> str:
    """What happened, and what to try."""
    if status == Status.PRECISION_LIMIT and at_minimum:
        return _TOLERANCE_OUT_OF_REACH
    if status == Status.NOT_FINITE and finite_value:
        return _GRADIENT_NOT_FINITE
    return _MESSAGES[Status(status)]
