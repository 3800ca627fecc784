"""`least_squares` under either driver."""

import collections
import dataclasses
import weakref
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxcg._arrays import control, placement, vectors
from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.layout import Layout
from jaxcg._arrays.scalar_packing import fuses_loops
from jaxcg._derivatives import implicit
from jaxcg._drivers import plain_squares
from jaxcg._drivers.traced_squares import Loop
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.result import Result, trimmed
from jaxcg._objective.objective import TracedObjective
from jaxcg._objective.program import Operands, Program
from jaxcg._solve import observers
from jaxcg._solve.observers import Bar, Watcher
from jaxcg._solve.options import Settings
from jaxcg._solve.plain_calls import Call
from jaxcg._squares import residuals, roots
from jaxcg._squares.context import Context
from jaxcg._squares.past import start_sizes
from jaxcg._squares.point import Point
from jaxcg._squares.residuals import Function
from jaxcg._squares.tracing import with_row_weights

# So many passes cost about half of what compiling the loop does. One call counts for a tenth of
# them at most, and only a light fit would gain by the loop.
_HAND_OVER_PASSES, _MOST_PASSES_OF_A_CALL = 1000, 100

# For each loop that could be compiled, and each kind of limits, the passes made without it.
_passes: weakref.WeakKeyDictionary[Any, collections.Counter[Any]] = weakref.WeakKeyDictionary()


def solve(call: Call, x0: ArrayTree, is_robust: bool) -> Result:
    program, settings, operands, limits = call
    unknowns = vectors.size(program.layout.vector_like())
    is_square = not is_robust and program.objective.shapes.aux.weighted.size == unknowns
    loop, kind = program.jit(_traced, settings, is_square), jax.tree.structure(limits)
    counts = _passes.setdefault(loop, collections.Counter())
    is_plain = call.is_plain(x0) and residuals.holds_matrix(program)
    if not is_plain or counts[kind] >= _HAND_OVER_PASSES:
        return trimmed(loop(operands, limits, x0))
    result, made = _plain(call, x0, is_square)
    if residuals.is_light(program) and not settings.has_observer:
        counts[kind] += min(made, _MOST_PASSES_OF_A_CALL)
    return result


def context_of(layout: Layout, eps: float, is_square: bool, limits: Limits, x0: Any) -> Context:
    x = layout.pack(x0)
    box = limits.bounds and VectorBox.of(layout, limits.bounds, x)
    return Context(x0=x, box=box, maxiter=jnp.int32(limits.maxiter), eps=eps, is_square=is_square)


_plain_context = jax.jit(context_of, static_argnums=(0, 1, 2))


def _plain(call: Call, x0: ArrayTree, is_square: bool) -> tuple[Result, int]:
    """The result, and the number of passes."""
    program, settings, operands, limits = call
    sharding = placement.pinned_sharding((operands, limits, x0))
    operands, leaves = jax.device_put((operands, jax.tree.leaves(x0)), sharding)
    statics = program.layout.of_leaves(), residuals.precision(program), is_square
    solve = plain_squares.Solve(program, operands, _plain_context(*statics, limits, leaves))
    watcher = Watcher(
        records=bool(settings.history_rows),
        iterates=settings.iterates,
        callback=settings.callback,
        bar=Bar("it") if settings.progress else None,
    )
    watcher.follow(solve, MOST_ITERATIONS, from_start=True)
    history = watcher.history()
    if history is not None and history.x is not None:
        history = history._replace(x=program.layout.unpack_rows(history.x))
    return dataclasses.replace(solve.result(), history=history), solve.evaluations


def _traced(
    program: Program,
    settings: Settings,
    is_square: bool,
    operands: Operands,
    limits: Limits,
    x0: ArrayTree,
) -> Result:
    fixed, fixed_limits, x0 = jax.lax.stop_gradient((operands, limits, x0))
    x0, eps = control.varying(program.axes, x0), residuals.precision(program)
    context = context_of(program.layout, eps, is_square, fixed_limits, x0)
    function = Function(TracedObjective(program, fixed), context)
    loop = Loop(
        function=function,
        observer=observers.observer(settings.callback, settings.progress),
        history_rows=settings.history_rows,
        iterates=settings.iterates,
    )
    # Cases in step share the cost of launching kernels, which a fused loop does not have.
    in_turn = fuses_loops() and residuals.is_light(program) and loop.observer is None
    result = control.unchecked(loop.solve, in_turn)
    if is_square:
        weights = control.unchecked(lambda: _balance_at_root(function, result))
        program, operands = with_row_weights(program, operands, weights, x0)
    return _with_derivatives(program, settings, operands, limits, result)


def _balance_at_root(function: Function, result: Result) -> Array:
    """Weights for the equations. They move no root, and keep units out of its derivatives."""
    context = function.context
    x = vectors.ravel(function.objective.layout.pack(result.x))
    sizes = start_sizes(context.start)
    at = context.off_bounds(x, sizes)
    is_held = residuals.holds_matrix(function.objective.program)
    jacobian = function.matrix(at) if is_held else function.products(at)
    point = Point.at(x, sizes, function(x), jacobian, context.eps)
    # A start far above an unknown would hide its part in an equation.
    weights = roots.balance(point, context.eps**0.5 * sizes)
    return jnp.where(result.is_root, weights, 1)


def _with_derivatives(
    program: Program, settings: Settings, operands: Operands, limits: Limits, result: Result
) -> Result:
    # They go by the program's whole aux, whose other parts are never computed.
    rest = vectors.zeros_like(program.objective.shapes.aux[2:])
    result = dataclasses.replace(result, aux=(result.residuals, result.aux, *rest))
    result = implicit.attach(program, settings.derivative, operands, limits.bounds, result)
    return dataclasses.replace(result, residuals=result.aux[0], aux=result.aux[1])
