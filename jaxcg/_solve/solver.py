"""`minimize`, and `Solver` for a loop of one's own."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import control
from jaxcg._arrays.vectors import Vector, select
from jaxcg._derivatives import implicit
from jaxcg._derivatives.linear_solve import Implicit
from jaxcg._loop import history as histories
from jaxcg._loop.context import Loop
from jaxcg._loop.initial import restarted
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.loop import advance
from jaxcg._loop.outcome import current_point, final_result, result_at
from jaxcg._loop.result import Result, trimmed
from jaxcg._loop.state import FORMAT, State
from jaxcg._loop.status import Status
from jaxcg._methods.factories import Method
from jaxcg._objective.narrowing import owned
from jaxcg._objective.objective import TracedObjective, has_hessian
from jaxcg._objective.program import Operands, Program
from jaxcg._solve.options import Settings, set_up


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "auto",
    bounds: Any = None,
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
) -> Result:
    """Find a local minimum of a smooth function.

    It works under `jit`, `vmap` and `grad`. Called plainly it compiles once, and not again
    for new values of `x0`, `args` or the tolerances.

    Args:
        fun: `fun(x, *args)`, a real scalar that JAX can trace.
        x0: The start: an array or any pytree of arrays, real or complex.
        args: Further arguments, any pytrees. Anything but a tuple is one argument.
        method: A name such as "dai-liao", or what a factory such as `dai_liao()` returns.
        bounds: A `Box`, SciPy's `Bounds`, or a list of (min, max). `fun` is never evaluated
            outside them, and g below is then the projected gradient.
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
    )
    x0 = setup.start(x0)
    program, operands = setup.trace(x0, args)
    settings, inputs = setup.current_settings(), (operands, setup.limits(x0), x0)
    watched = settings.callback is not None or settings.progress
    if inputs[1].gtol is None or watched or _is_traced(inputs):
        return trimmed(program.jit(_minimize, settings)(*inputs))
    # Most solves with a tolerance need no confirmation, which is much of what there is to compile.
    result, state = program.jit(_minimize_unconfirmed, settings)(*inputs)
    if int(result.status) == Status.RUNNING:
        result = program.jit(_minimize, settings)(*inputs, state)
    return trimmed(result)


def _is_traced(inputs: Any) -> bool:
    """Under `jit` even a constant becomes a tracer, once it has been through an operation."""
    leaves = *jax.tree.leaves(inputs), jax.device_put(np.int32(0))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


class Solver:
    """A solve in pieces, for a loop of one's own and for stopping and resuming.

    It takes `fun` and the keyword options of `minimize`. Its methods are pure functions of a
    `State`, and each must be given the `args` of the last `init` or `restart`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> solver = jaxcg.Solver(lambda x: jnp.sum(jnp.cosh(x - 1)), method="dai-liao")
        >>> state = solver.step(solver.init(jnp.zeros(2)))
        >>> print(state.nit, solver.result(solver.run(state)).success)
        1 True
    """

    def __init__(self, fun: Callable[..., Any], method: str | Method = "auto", **options: Any):
        self._setup = set_up(fun, method=method, **options)

    def init(self, x0: Any, args: Any = ()) -> State:
        """The state at `x0`, with its value and gradient."""
        return self._advance(self._call(_blank, self._setup.start(x0), args), args, 0)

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
        return self._advance(_checked(state), args, 0, restarting=True)

    def result(self, state: State, args: Any = ()) -> Result:
        """The `Result` so far, differentiable in `args` like that of `minimize`."""
        return trimmed(self._call(_result, _checked(state), args))

    def _advance(self, state: State, args: Any, iterations: int, restarting: bool = False) -> State:
        program, operands = self._setup.trace(state.x, args)
        settings, inputs = self._setup.current_settings(), (operands, self._setup.limits(state.x))
        state = program.jit(_advance, settings)(*inputs, state, iterations, restarting)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs)):
            return program.jit(_tied, settings, iterations == MOST_ITERATIONS)(*inputs, state)
        return state

    def _call(self, function: Callable[..., Any], subject: Any, args: Any) -> Any:
        x = subject.x if isinstance(subject, State) else subject
        program, operands = self._setup.trace(x, args)
        compiled = program.jit(function, self._setup.current_settings())
        return compiled(operands, self._setup.limits(x), subject)


def _checked(state: State) -> State:
    if not isinstance(state, State):
        raise TypeError(f"`state` is a {type(state).__name__}; pass what `Solver.init` returned.")
    if not isinstance(state.format, jax.core.Tracer) and np.any(state.format != FORMAT):
        remedy = "upgrade jaxcg" if np.any(state.format > FORMAT) else "use jaxcg.restore"
        raise ValueError(f"`state` has format {state.format}; {remedy} to open it.")
    return jax.tree.map(owned, state)


def bind(
    program: Program,
    settings: Settings,
    operands: Operands,
    limits: Limits,
    x: ArrayTree,
    memory: Any = None,
) -> tuple[Loop, Vector]:
    """The loop for this problem, and `x` as a vector. No derivative passes through either."""
    operands, limits, x = jax.lax.stop_gradient((operands, limits, x))
    vector = control.varying(program.axes, program.layout.pack(x))
    return settings.loop(TracedObjective(program, operands), limits, vector, memory), vector


def _minimize(
    program: Program,
    settings: Settings,
    operands: Operands,
    limits: Limits,
    x0: ArrayTree,
    begun: State | None = None,
) -> Result:
    loop, x = bind(program, settings, operands, limits, x0)

    def solve() -> Result:
        state = settings.blank(loop, x) if begun is None else begun
        return final_result(advance(loop, state), loop)

    result = control.unchecked(solve)
    return implicit.attach(program, settings.derivative, operands, limits.bounds, result)


def _minimize_unconfirmed(
    program: Program, settings: Settings, operands: Operands, limits: Limits, x0: ArrayTree
) -> tuple[Result, State]:
    loop, x = bind(program, settings, operands, limits, x0)
    state = advance(dataclasses.replace(loop, confirms=False), settings.blank(loop, x))
    return final_result(state, loop), state


def _blank(
    program: Program, settings: Settings, operands: Operands, limits: Limits, x0: ArrayTree
) -> State:
    loop, x = bind(program, settings, operands, limits, x0)
    state = control.unchecked(lambda: settings.blank(loop, x))
    return state._replace(x=program.layout.unpack(state.x))


def _advance(
    program: Program,
    settings: Settings,
    operands: Operands,
    limits: Limits,
    state: State,
    iterations: Array,
    restarting: Array,
) -> State:
    loop, x = bind(program, settings, operands, limits, state.x, state.memory)
    state = jax.lax.stop_gradient(state)._replace(x=x)
    _check_match(state, jax.eval_shape(lambda: settings.blank(loop, x)))
    if state.history is not None:
        state = state._replace(history=histories.extend(state.history, settings.history_rows))

    def go_on() -> State:
        start = select(restarting, restarted(loop, state), loop.limits.reopen(state))
        return advance(loop, start, jnp.int32(iterations))

    end = control.unchecked(go_on)
    return end._replace(x=program.layout.unpack(end.x))


def _result(
    program: Program, settings: Settings, operands: Operands, limits: Limits, state: State
) -> Result:
    loop, x = bind(program, settings, operands, limits, state.x, state.memory)
    state = jax.lax.stop_gradient(state)._replace(x=x)
    result = control.unchecked(lambda: final_result(state, loop))
    return implicit.attach(program, settings.derivative, operands, limits.bounds, result)


def _tied(
    program: Program,
    settings: Settings,
    ran: bool,
    operands: Operands,
    limits: Limits,
    state: State,
) -> State:
    """The state with the derivatives of its solution, or NaN for them: never a silent zero."""
    loop, x = bind(program, settings, operands, limits, state.x, state.memory)
    if ran and has_hessian(program, operands, x):
        inside = state._replace(x=x)
        result = result_at(current_point(inside), inside, loop)
        result = implicit.attach(program, settings.derivative, operands, limits.bounds, result)
        return state._replace(x=result.x, fun=result.fun, aux=result.aux)
    inputs = tuple(jax.tree.leaves((operands, limits.bounds)))
    x, fun = implicit.without_derivative((state.x, state.fun), inputs)
    return state._replace(x=x, fun=fun)


def _check_match(state: State, expected: State) -> None:
    def form(state: State) -> Any:
        kept = state._replace(history=None)
        return state.history is None, jax.tree.map(lambda a: (a.shape, a.dtype.name), kept)

    if form(state) != form(expected):
        raise ValueError(
            "`state` was not made by a solver like this one. Use the same `method` (with the same "
            "`memory`), `history`, `has_aux` and precision (jax_enable_x64), or start again with "
            "`init`."
        )
