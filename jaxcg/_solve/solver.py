"""`minimize`, and `Solver` for a loop of one's own."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from jaxcg._checks import refuse_unknown
from jaxcg._constraints.kinds import ranges_of
from jaxcg._derivatives.linear_solve import Implicit
from jaxcg._loop.limits import MOST_ITERATIONS
from jaxcg._loop.result import Result, trimmed, with_precision_named
from jaxcg._loop.state import FORMAT, State
from jaxcg._methods.factories import Method
from jaxcg._objective.narrowing import owned
from jaxcg._solve import plain_calls, traced_calls
from jaxcg._solve.constrained import plain as constrained_plain
from jaxcg._solve.constrained import traced as constrained_traced
from jaxcg._solve.l1 import Split
from jaxcg._solve.observers import Bar
from jaxcg._solve.options import Setup, set_up
from jaxcg._solve.plain_calls import Call


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "auto",
    bounds: Any = None,
    constraints: Any = None,
    l1: Any = None,
    gtol: float | None = None,
    grtol: float = 0.0,
    norm: float = math.inf,
    maxiter: int | None = None,
    ftol: float | None = None,
    maxfev: int | None = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    history: bool | str = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    derivative: Implicit | None = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Result:
    """Find a local minimum of a smooth function.

    It works under `jit`, `vmap` and `grad`. Called plainly it compiles the solver once for each
    method and shape, so a new objective takes a fraction of a second.

    Args:
        fun: `fun(x, *args)`, a real scalar that JAX can trace.
        x0: The start: an array or any pytree of arrays, real or complex.
        args: Further arguments, any pytrees. Anything but a tuple is one argument.
        method: A name such as "dai-liao", or what a factory such as `dai_liao()` returns.
        bounds: A `Box`, SciPy's `Bounds`, or a list of (min, max). `fun` is never evaluated
            outside them, and g below is then the projected gradient.
        constraints: A list of `Equal`, `AtMost` and `AtLeast`, or of SciPy's constraints. They hold
            at a solution, but not on the way, and g below is then the Lagrangian's gradient.
        l1: A weight, or a pytree prefix of `x0` that holds weights or None. It adds Σ weight·|x|
            to f, and the zeros that this makes are exact.
        gtol: Converged when |g| ≤ max(gtol, grtol·|g at x0|). With neither, the solve goes on to
            a minimum and confirms it, whatever the units of f and of the unknowns.
        grtol: See `gtol`.
        norm: The norm of that test, `jnp.inf` or 2.
        maxiter: The most iterations; by default 20,000.
        ftol: Stop, with `SMALL_CHANGE`, at a step that changes f by at most this share of it.
        maxfev: The most evaluations of `fun`.
        jac: None for `jax.grad`; a function `jac(x, *args)`; or True if `fun` returns
            (value, gradient).
        has_aux: Whether the value comes as (value, aux).
        history: True records a `History`; "iterates" adds each x to it.
        callback: Called on the host after each iteration with a `Result` of NumPy arrays. It
            stops the solve by returning True or raising `StopIteration`.
        progress: Show a bar with f and the gradient norm.
        derivative: An `Implicit`, to tune how derivatives of the result are computed.
        tol: SciPy's name for `gtol`.
        options: A dict as for SciPy or jax.scipy, such as {"maxiter": 100, "maxcor": 20}.

    Returns:
        A `Result`. A solve that fails returns its best point and a status; it does not raise.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> result = jaxcg.minimize(lambda x, c: jnp.sum((x - c) ** 2), [0, 0], args=(3.0,))
        >>> print(result.success, jnp.allclose(result.x, 3))
        True True
    """
    refuse_unknown(unknown, "minimize")
    setup = set_up(
        fun,
        method=method,
        bounds=bounds,
        gtol=gtol,
        grtol=grtol,
        norm=norm,
        maxiter=maxiter,
        ftol=ftol,
        maxfev=maxfev,
        jac=jac,
        has_aux=has_aux,
        history=history,
        callback=callback,
        progress=progress,
        derivative=derivative,
        tol=tol,
        options=options,
    )._replace(constraints=ranges_of(constraints))
    x0 = setup.start(x0)
    call = _call(setup, x0, args)
    if (split := Split.of(call, l1, x0)) is None:
        found = _minimize(call, x0)
    else:
        found = split.result(_minimize(split.smooth_call(), split.parts(x0)))
    return with_precision_named(found, call.program.reduced_precision)


def _minimize(call: Call, x0: ArrayTree) -> Result:
    is_free = call.program.constraints is None
    if call.is_plain(x0):
        return (plain_calls if is_free else constrained_plain).minimize(call, x0)
    return trimmed(_traced(call, (traced_calls if is_free else constrained_traced).minimize, x0))


class Solver:
    """A solve in pieces, for a loop of one's own and for stopping and resuming.

    It takes `fun` and the keyword options of `minimize`, but for `constraints` and `l1`. Its
    methods are pure functions of a `State`, and each must be given the `args`
    of the last `init` or `restart`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> solver = jaxcg.Solver(lambda x: jnp.sum(jnp.cosh(x - 1)), method="dai-liao")
        >>> state = solver.step(solver.init(jnp.zeros(2)))
        >>> print(state.nit, solver.result(solver.run(state)).success)
        1 True
    """

    def __init__(self, fun: Callable[..., Any], method: str | Method = "auto", **options: Any):
        self._setup = set_up(fun, method=method, **options)
        self._bar = Bar("it")  # it stays open from step to step

    def init(self, x0: Any, args: Any = ()) -> State:
        """The state at `x0`, with its value and gradient."""
        x0 = self._setup.start(x0)
        call = _call(self._setup, x0, args)
        if call.is_plain(x0):
            return plain_calls.init(call, x0, self._bar)
        return self._advance(_traced(call, traced_calls.blank, x0), args, 0)

    def step(self, state: State, args: Any = ()) -> State:
        """One iteration; none if the solve has ended."""
        return self._advance(_checked(state), args, 1)

    def run(self, state: State, args: Any = ()) -> State:
        """Iterate until the solve ends.

        One that ended at `maxiter`, at `gtol` or by a callback goes on if this solver's limits
        allow it. Its `x`, `fun` and `aux` are differentiable, as those of `result` are.
        """
        return self._advance(_checked(state), args, MOST_ITERATIONS)

    def restart(self, state: State, args: Any = ()) -> State:
        """The state of a new solve, with new `args`, from the same x and the curvature learned.

        The value and gradient are evaluated anew. The status, the counts, the limits and the
        history start again.
        """
        return self._advance(_checked(state), args, 0, restarts=True)

    def result(self, state: State, args: Any = ()) -> Result:
        """The `Result` so far, differentiable in `args` like that of `minimize`."""
        state = _checked(state)
        call = _call(self._setup, state.x, args)
        if call.is_plain(state):
            found = plain_calls.result(call, state)
        else:
            found = trimmed(_traced(call, traced_calls.result, state))
        return with_precision_named(found, call.program.reduced_precision)

    def _advance(self, state: State, args: Any, iterations: int, restarts: bool = False) -> State:
        call = _call(self._setup, state.x, args)
        if call.is_plain(state):
            return plain_calls.advance(call, state, iterations, restarts, self._bar)
        state = _traced(call, traced_calls.advance, state, iterations, restarts)
        program, settings, *inputs = call
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs)):
            return state
        ran = iterations == MOST_ITERATIONS
        return program.jit(traced_calls.with_derivatives, settings, ran)(*inputs, state)


def _call(setup: Setup, x: ArrayTree, args: Any) -> Call:
    program, operands = setup.trace(x, args)
    return Call(program, setup.current_settings(), operands, setup.limits(x))


def _traced(call: Call, function: Callable[..., Any], *rest: Any) -> Any:
    return call.program.jit(function, call.settings)(call.operands, call.limits, *rest)


def _checked(state: State) -> State:
    if not isinstance(state, State):
        raise TypeError(f"`state` is a {type(state).__name__}; pass what `Solver.init` returned.")
    given = FORMAT if isinstance(state.format, jax.core.Tracer) else np.asarray(state.format)
    if np.any(given != FORMAT):
        remedy = "upgrade jaxcg" if np.any(given > FORMAT) else "use jaxcg.restore"
        raise ValueError(f"`state` has format {state.format}; {remedy} to open it.")
    return jax.tree.map(owned, state)
