"""`least_squares` under either driver."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import scipy
from chex import ArrayTree

from jaxcg._arrays import control, placement, vectors
from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.layout import Layout
from jaxcg._arrays.scalar_packing import fuses_loops
from jaxcg._arrays.vectors import Vector
from jaxcg._derivatives import implicit_squares
from jaxcg._drivers import plain_squares
from jaxcg._drivers.linearisers import Lineariser, NoPattern
from jaxcg._drivers.traced_squares import Loop
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.result import Result, trimmed
from jaxcg._objective.objective import TracedObjective
from jaxcg._objective.program import Operands, Program
from jaxcg._solve import observers
from jaxcg._solve.hand_over import HandOver
from jaxcg._solve.observers import Bar, Watcher
from jaxcg._solve.options import Settings
from jaxcg._solve.plain_calls import Call
from jaxcg._squares import residuals
from jaxcg._squares.context import Context
from jaxcg._squares.residuals import Function
from jaxcg._squares.sparse.jacobian import forget_factor
from jaxcg._squares.sparse.pattern import Pattern

# So many passes cost about half of what compiling the loop does. Only a light fit would gain by it.
_HAND_OVER_PASSES = 1000


def solve(
    call: Call, x0: ArrayTree, is_robust: bool, entries: scipy.sparse.csr_array | None
) -> Result:
    """`entries` are those that the user expects J to have."""
    program, settings, operands, limits = call
    loop = program.jit(_traced, settings, is_robust)
    pays = residuals.is_light(program) and not settings.has_observer
    hand_over = HandOver(loop if pays else None, limits, _HAND_OVER_PASSES)
    if call.is_plain(x0) and not hand_over.is_due:
        lineariser = lineariser_for(call, x0, is_robust, entries)
        forget_factor()
        try:
            result, made = _plain(lineariser, settings)
            hand_over.count(made)
            return result
        except NoPattern:  # products need the residuals inside the pass
            entries = lineariser.entries
        finally:
            forget_factor()
    pattern = None if entries is None or residuals.holds_matrix(program) else Pattern.of(entries)
    return trimmed(loop(operands, limits, x0, pattern))


def _context(program: Program, is_robust: bool, limits: Limits, x0: ArrayTree) -> Context:
    layout, m = program.layout, program.objective.shapes.aux.weighted.size
    x, box = _start_and_box(layout.of_leaves(), limits.bounds, jax.tree.leaves(x0))
    return Context(
        x0=x,
        box=box,
        maxiter=jnp.int32(limits.maxiter),
        eps=residuals.precision(program),
        is_robust=is_robust,
        is_square=not is_robust and m == vectors.size(x),
    )


@jax.jit(static_argnums=0, inline=True)
def _start_and_box(layout: Layout, bounds: Any, leaves: Any) -> tuple[Vector, VectorBox | None]:
    x = layout.pack(leaves)
    return x, bounds and VectorBox.of(layout, bounds, x)


def lineariser_for(
    call: Call, x0: ArrayTree, is_robust: bool, entries: scipy.sparse.csr_array | None
) -> Lineariser:
    program, _, operands, limits = call
    sharding = placement.pinned_sharding((operands, limits, x0))
    operands, x0 = jax.device_put((operands, x0), sharding)
    return Lineariser(program, operands, _context(program, is_robust, limits, x0), entries)


def _plain(lineariser: Lineariser, settings: Settings) -> tuple[Result, int]:
    """The result, and the number of passes."""
    solve, watcher = plain_squares.Solve(lineariser), Watcher.of(settings, Bar("it"))
    watcher.follow(solve, MOST_ITERATIONS, from_start=True)
    history = watcher.history(lineariser.program.layout)
    return dataclasses.replace(solve.result(), history=history), solve.evaluations


def _traced(
    program: Program,
    settings: Settings,
    is_robust: bool,
    operands: Operands,
    limits: Limits,
    x0: ArrayTree,
    pattern: Pattern | None,
) -> Result:
    fixed, fixed_limits, x0 = jax.lax.stop_gradient((operands, limits, x0))
    context = _context(program, is_robust, fixed_limits, control.varying(program.axes, x0))
    function = Function(TracedObjective(program, fixed), context)
    loop = Loop(
        function=function,
        pattern=pattern,
        observer=observers.observer(settings.callback, settings.progress),
        history_rows=settings.history_rows,
        iterates=settings.iterates,
    )
    # Cases in step share the cost of launching kernels, which a fused loop does not have.
    in_turn = fuses_loops() and residuals.is_light(program) and loop.observer is None
    result = control.unchecked(loop.solve, in_turn)
    return implicit_squares.attach(
        function, pattern, settings.derivative, operands, limits.bounds, result
    )
