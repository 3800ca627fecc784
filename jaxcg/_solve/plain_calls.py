"""`minimize` and the methods of `Solver` outside any transformation, made pass by pass."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from chex import ArrayTree

from jaxcg._arrays import placement, vectors
from jaxcg._arrays.box import VectorBox
from jaxcg._arrays.dense import MOST_DENSE
from jaxcg._arrays.layout import Layout
from jaxcg._drivers.evaluator import CompiledEvaluator
from jaxcg._drivers.plain import Solve
from jaxcg._loop import history as histories
from jaxcg._loop import initial, outcome
from jaxcg._loop.limits import MOST_ITERATIONS, Limits
from jaxcg._loop.result import Result, trimmed
from jaxcg._loop.state import State
from jaxcg._loop.status import Status
from jaxcg._objective.program import Operands, Program
from jaxcg._solve import traced_calls
from jaxcg._solve.hand_over import HandOver
from jaxcg._solve.observers import Bar, Watcher
from jaxcg._solve.options import Settings

# So many passes that evaluate cost a tenth to a third of what compiling the loop does.
_HAND_OVER_PASSES = 4_000
# The loop returns to Python after about so many operations, which lets Ctrl-C in. If that is fewer
# iterations than the least, a call from Python adds little to one, and there is nothing to gain.
_WORK_AT_A_TIME, _LEAST_ITERATIONS = 2e8, 200
# The solver's own operations in an iteration: for each unknown, and besides.
_WORK_PER_UNKNOWN, _WORK_OF_SCALARS = 50, 2000


class Call(NamedTuple):
    """A traced objective, and how to minimise it."""

    program: Program
    settings: Settings
    operands: Operands
    limits: Limits

    def is_plain(self, subject: Any) -> bool:
        """Whether it can be made pass by pass, from this start or state.

        Between passes there is NaN that is no fault, which JAX's debugging modes would report.
        """
        debugging = jax.debug_nans.value or jax.debug_infs.value or jax.config.jax_disable_jit  # type: ignore[attr-defined]
        return not debugging and placement.is_plain((self.operands, self.limits, subject))


def _iterations_at_a_time(program: Program) -> int:
    own_work = _WORK_PER_UNKNOWN * vectors.size(program.layout.vector_like()) + _WORK_OF_SCALARS
    return int(_WORK_AT_A_TIME / (program.work + own_work))


def _hand_over(call: Call, function: Callable[..., Any]) -> HandOver:
    """A call that is watched stays, since a callback is better called from Python."""
    program, settings, _, limits = call
    pays = _iterations_at_a_time(program) >= _LEAST_ITERATIONS and not settings.has_observer
    return HandOver(program.jit(function, settings) if pays else None, limits, _HAND_OVER_PASSES)


def minimize(call: Call, x0: ArrayTree) -> Result:
    program, _, operands, limits = call
    hand_over = _hand_over(call, traced_calls.minimize_for_a_while)
    if hand_over.is_due:
        at_a_time = _iterations_at_a_time(program)
        found, begun = hand_over.loop(operands, limits, x0, None, at_a_time)
        while int(found.status) == Status.RUNNING:
            found, begun = hand_over.loop(operands, limits, x0, begun, at_a_time)
        return trimmed(found)

    # Each block has kernels of its own to compile, and no state is returned that must keep them.
    if vectors.size(program.layout.vector_like()) <= MOST_DENSE:
        program = program.with_layout(program.layout.in_one_block())
    solve, watcher = _start(call._replace(program=program), x0, MOST_ITERATIONS, Bar("it"))
    hand_over.count(solve.evaluations)
    return dataclasses.replace(solve.result(), history=watcher.history(program.layout))


def init(call: Call, x0: ArrayTree, bar: Bar) -> State:
    solve, watcher = _start(call, x0, 0, bar)
    history = histories.with_rows(None, watcher.history(), 0, call.settings.history_rows)
    return solve.state()._replace(history=history)


def advance(call: Call, state: State, iterations: int, restarts: bool, bar: Bar) -> State:
    program, settings, operands, limits = call
    hand_over, to_the_end = _hand_over(call, traced_calls.advance), iterations == MOST_ITERATIONS
    if to_the_end and hand_over.is_due:
        at_a_time = _iterations_at_a_time(program)
        while True:
            state = hand_over.loop(operands, limits, state, at_a_time, False)
            if int(state.status) != Status.RUNNING:
                return state

    initial.check_extras(state, program.objective.shapes.aux, bool(settings.history_rows))
    solve, placed = unstarted(call, state, state.memory, iterations)
    solve.resume(placed, restarts, confirms=_expects_to_confirm(limits, iterations))
    first_row = 0 if restarts else solve.nit + 1
    iterates = state.history is not None and state.history.x is not None
    watcher = dataclasses.replace(Watcher.of(settings, bar), iterates=iterates)
    watcher.follow(solve, iterations, from_start=restarts)
    if to_the_end:
        hand_over.count(solve.evaluations)
    history = histories.with_rows(
        state.history, watcher.history(), first_row, settings.history_rows
    )
    return solve.state()._replace(history=history)


def result(call: Call, state: State) -> Result:
    layout, history = call.program.layout, state.history
    found = _result(layout, call.limits.bounds, state._replace(memory=None, history=None))
    history = jax.tree.map(lambda rows: np.asarray(rows)[: int(state.nit) + 1].copy(), history)
    if history is not None and history.x is not None:
        history = history._replace(x=layout.unpack_rows(history.x))
    return dataclasses.replace(found, history=history)


@jax.jit(static_argnums=0)
def _result(layout: Layout, bounds: Any, state: State) -> Result:
    state = state._replace(x=layout.pack(state.x))
    box = bounds and VectorBox.of(layout, bounds, state.x)
    return outcome.result_at(outcome.final_point(state), state, layout, box)


def _start(call: Call, x0: ArrayTree, iterations: int, bar: Bar) -> tuple[Solve, Watcher]:
    settings, like = call.settings, call.program.layout.vector_like()
    if settings.history_rows:
        histories.check_room(like if settings.iterates else (), settings.history_rows)
    solve, x0 = unstarted(call, x0, None, iterations)
    solve.start(x0, confirms=_expects_to_confirm(call.limits, iterations))
    watcher = Watcher.of(settings, bar)
    watcher.follow(solve, iterations, from_start=True)
    return solve, watcher


def unstarted(call: Call, subject: Any, memory: Any, iterations: int) -> tuple[Solve, Any]:
    """A solve that has yet to begin, and its start or state on the device where it will run."""
    program, settings, operands, limits = call
    # Operands that stayed on the host would be sent again for each pass.
    if (sharding := placement.pinned_sharding((operands, limits, subject))) is not None:
        subject = jax.device_put(subject, sharding)
    operands = jax.device_put(operands, sharding)
    layout, bounded = program.layout, limits.bounds is not None
    watched = bool(settings.history_rows) or settings.has_observer
    solve = Solve(
        CompiledEvaluator(program, operands),
        settings.method_for(layout, layout.vector_like(), program.work, memory, bounded),
        limits,
        automatic=settings.method is None,
        euclidean=settings.euclidean,
        pauses=watched or iterations != MOST_ITERATIONS,
    )
    return solve, subject


def _expects_to_confirm(limits: Limits, iterations: int) -> bool:
    """Most solves with a tolerance end without a confirmation."""
    return iterations == MOST_ITERATIONS and limits.gtol is None and limits.ftol is None
