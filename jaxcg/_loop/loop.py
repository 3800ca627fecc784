"""The one loop. Each pass chooses a trial point, evaluates it and judges it.

Most passes are plain, and an inner loop makes them with the least work. The outer loop judges the
pass that was not, and prepares the next.

The current point is always the last one evaluated, so its value, gradient and aux belong
together and no pass has to choose between two vectors. To return to an earlier trial, the loop
evaluates it again.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._loop import confirming, probing, scales, shortcut
from jaxcg._loop.choosing import retry, turn
from jaxcg._loop.context import Loop
from jaxcg._loop.judging import evaluate, judge
from jaxcg._loop.limits import MOST_ITERATIONS
from jaxcg._loop.probing import Probing
from jaxcg._loop.scalar_packing import Packed, ScalarPacker, is_one_kernel
from jaxcg._loop.state import STARTED, TURN, State
from jaxcg._loop.status import Status

_RUNNING = int(Status.RUNNING)


def advance(loop: Loop, state: State, iterations: Array | None = None) -> State:
    """Make passes until the solve ends, or has made so many more iterations."""
    last = (
        MOST_ITERATIONS
        if iterations is None
        else state.nit + jnp.minimum(iterations, MOST_ITERATIONS - state.nit)
    )

    def unfinished(carry: tuple[State, Probing]) -> Array:
        state = carry[0]
        return (state.status == _RUNNING) & (~state.is_between_iterations | (state.nit < last))

    def run(carry: tuple[State, Probing]) -> tuple[State, Probing]:
        state, probes = prepare(loop, *carry)
        return judge(loop, *_plain_passes(loop, state, shortcut.horizon(loop, state, last))), probes

    return control.while_loop(unfinished, run, (state, probing.blank(loop, state)))[0]


def _plain_passes(loop: Loop, state: State, horizon: shortcut.Horizon) -> tuple[State, Array]:
    """Make passes up to one that needs judging. Also gives its gradient's largest entry."""

    first = state, jnp.array(True), state.gradient_norm
    packer = ScalarPacker(first, enabled=not is_one_kernel(vectors.size(state.x)))

    def stage(function: Callable[[Loop, State], State]) -> Callable[[Packed], Packed]:
        return packer.lift(lambda carry: (function(loop, carry[0]), *carry[1:]))

    def try_step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, largest = evaluate(loop, carry[0])
        return *shortcut.take(loop, state, largest, horizon), largest

    def make_pass(packed: Packed) -> Packed:
        turning = packer.unpack(packed)[0].cursor.phase == TURN
        return packer.lift(try_step)(control.cond(turning, stage(turn), stage(retry), packed))

    end = control.while_loop(lambda packed: packer.unpack(packed)[1], make_pass, packer.pack(first))
    state, _, largest = packer.unpack(end)
    return state, largest


def needs_preparing(state: State) -> Array:
    return (state.status == _RUNNING) & (state.cursor.phase >= STARTED)


def prepare(loop: Loop, state: State, probes: Probing) -> tuple[State, Probing]:
    """What passes leave out, since it is rare: weighing the unknowns, and confirming."""
    steps = lambda: (state, probes), lambda: (_weigh(state), probes)
    confirmation = (
        lambda: confirming.begin(loop, state),
        lambda: confirming.go_on(loop, state, probes),
    )
    step = jnp.where(needs_preparing(state), state.cursor.phase - STARTED + 1, 0)
    state, probes = control.switch(step, [*steps, *confirmation])
    finished = confirming.is_finished(loop, state, probes)
    return control.cond(
        finished, lambda: confirming.conclude(loop, state, probes), lambda: state
    ), probes


def _weigh(state: State) -> State:
    guessed = scales.guess_weights(state.scales, state.x, state.gradient)
    guessed = vectors.select(state.verdict.warm, state.scales, guessed)
    return state._replace(scales=guessed, cursor=state.cursor._replace(phase=jnp.int32(TURN)))


def choose(loop: Loop, state: State) -> State:
    """The first half of a pass, once prepared, for a solve that may have ended."""
    turning = (state.status == _RUNNING) & (state.cursor.phase == TURN)
    return control.cond(turning, lambda: turn(loop, state), lambda: retry(loop, state))


def lane_pass(loop: Loop, state: State) -> State:
    """One pass for a lane of a batch, once prepared. A lane that has ended is left as it is."""
    running = state.status == _RUNNING
    new = judge(loop, *evaluate(loop, choose(loop, state)))
    # Such a lane evaluates its last point again, so only its scalars could change.
    return jax.tree.map(lambda a, b: a if a.ndim else jnp.where(running, a, b), new, state)
