"""How a solve can end, and what to tell the user."""

import enum
import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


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
    RUNNING_OFF = 11
    INFEASIBLE = 12


# Those that a callback can turn into STOPPED.
UNDECIDED = Status.RUNNING, Status.MAX_ITERATIONS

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
    Status.NOT_FINITE: "`x0` holds NaN or inf. Choose a finite start, in the objective's domain.",
    Status.PRECISION_LIMIT: (
        "Rounding or noise stops all progress, and x could not be shown to be a minimum. Look for "
        "a kink, a loose inner tolerance, or unknowns that are running off to infinity; or centre "
        "the data."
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
    Status.RUNNING_OFF: (
        "Unknowns are running off to infinity, as under separation in a logistic regression: f "
        "only levels off as they grow, so it has no minimum that way. Add a penalty or `bounds`, "
        "or leave them out of the model."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found: x has the least violation nearby, and `constraints[{}]` is "
        "the most violated. Check that it agrees with the others and with any `bounds`, or try "
        "another `x0`."
    ),
}
_TOLERANCE_OUT_OF_REACH = (
    "x is a minimum as nearly as rounding allows, but in these units the gradient cannot meet the "
    "tolerance. Leave `gtol` and `grtol` out, or loosen them."
)
_USE_FLOAT64 = " It may also help to use float64: jax.config.update('jax_enable_x64', True)."
_NOISY = (
    "Converged: x is a minimum as nearly as noise of about {:.0e} in f allows. If that comes from "
    "an ODE solver or another inner solve, a tighter inner tolerance would do better."
)
REDUCED_PRECISION = (
    "The objective's matrix products have the precision {}, which on a GPU or a TPU is noise in f "
    'and its derivatives. Make it "highest", by `precision=` or `jax.default_matmul_precision`.'
)
_NO_ROOT = (
    "Converged to a minimum of the sum of squares that is no root: the residuals are not zero. "
    "Try another `x0`, or check that the equations have a solution within any bounds."
)
_OF_SQUARES = {
    Status.MAX_ITERATIONS: (
        "Reached `maxiter` before converging. Raise `maxiter`, choose an `x0` nearer the answer "
        "or, if the residuals stay large, give their sum of squares to `minimize`."
    ),
    Status.PRECISION_LIMIT: (
        "No step goes lower, but x could not be shown to be a minimum. Look for a wrong `jac`, a "
        "kink, noise, equations of very different sizes, or NaN nearby in the residuals or their "
        "derivatives, as a fractional power has at 0."
    ),
    Status.RUNNING_OFF: (
        "The sum of squares only levels off here: an unknown has lost its effect, or several are "
        "running off to infinity together. Try another `x0`, add `bounds`, or simplify the model."
    ),
}
_VALUE_NOT_FINITE = (
    "f is NaN or inf at a start that is finite. Look for NaN or inf in the data (`args`, or what "
    "`fun` captures), and then for a log, a root or a division outside its domain."
)
_GRADIENT_NOT_FINITE = (
    "At the start f is finite but its gradient is not. The usual causes are jnp.linalg.norm, "
    "sqrt or a fractional power at 0, and a jnp.where whose unused branch is NaN or inf. Move "
    "`x0` off that point, add a small constant under the root, or make both branches safe."
)


def stopped_if(asked: Array, status: Array) -> Array:
    """A callback's wish to stop overrides no verdict."""
    undecided = functools.reduce(operator.or_, (status == int(s) for s in UNDECIDED))
    return jnp.where(asked & undecided, int(Status.STOPPED), status)


class Facts(NamedTuple):
    """What a message goes by."""

    status: int
    at_minimum: bool
    finite_x: bool
    finite_value: bool
    noise: float
    in_float64: bool
    lacks_root: bool
    of_squares: bool
    is_constrained: bool
    most_violated: int  # the index of a constraint, if the status is INFEASIBLE


def message(facts: Facts, reduced_precision: str | None) -> str:
    """What happened, and what to try."""
    if reduced_precision is None or facts.status in (Status.NOT_FINITE, Status.INVALID_BOUNDS):
        return _by_status(facts)
    parts = _by_status(facts), REDUCED_PRECISION.format(reduced_precision)
    # Of a failure it is the likeliest cause.
    return " ".join(parts if facts.status == Status.CONVERGED else reversed(parts))


def _by_status(facts: Facts) -> str:
    status, advice = Status(facts.status), "" if facts.in_float64 else _USE_FLOAT64
    if status == Status.CONVERGED and facts.lacks_root:
        return _NO_ROOT
    if facts.of_squares and status in _OF_SQUARES:
        return _OF_SQUARES[status] + advice
    if status == Status.CONVERGED and facts.noise > 0:
        return _NOISY.format(facts.noise) + advice
    if status == Status.PRECISION_LIMIT:
        return (_TOLERANCE_OUT_OF_REACH if facts.at_minimum else _MESSAGES[status]) + advice
    if status == Status.NOT_FINITE and facts.finite_x:
        text = _GRADIENT_NOT_FINITE if facts.finite_value else _VALUE_NOT_FINITE
        return text + facts.is_constrained * " The `constraints` count as part of f in this."
    return _MESSAGES[status].format(facts.most_violated)
