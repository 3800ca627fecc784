"""The one loop. Each pass chooses a trial point, evaluates it and judges it.

The current point is always the last one evaluated, so its value, gradient and aux belong
together and no pass has to choose between two vectors. To return to an earlier trial, the loop
evaluates it again.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import select
from jaxcg._loop import probing, scales
from jaxcg._loop.choosing import retry, turn
from jaxcg._loop.confirming import confirm
from jaxcg._loop.context import Loop, precision
from jaxcg._loop.judging import try_step
from jaxcg._loop.probing import Probing
from jaxcg._loop.scalar_packing import Packed, ScalarPacker
from jaxcg._loop.state import STARTED, TURN, State
from jaxcg._loop.status import Status

_RUNNING = int(Status.RUNNING)


def advance(loop: Loop, state: State, iterations: Array | None = None) -> State:
    """Make passes until the solve ends, or has made so many more iterations."""
    first = state.nit

    def unfinished(state: State) -> Array:
        running = state.status == _RUNNING
        if iterations is None:
            return running
        return running & (~state.is_between_iterations | (state.nit - first < iterations))

    def run(carry: tuple[State, Probing]) -> tuple[State, Probing]:
        state, probes = prepare(loop, *carry)
        return _passes(loop, state, unfinished), probes

    carry = state, no_probes(loop, state)
    return jax.lax.while_loop(lambda carry: unfinished(carry[0]), run, carry)[0]


def no_probes(loop: Loop, state: State) -> Probing:
    return probing.begin(state, precision(loop, state))


def needs_preparing(state: State) -> Array:
    return (state.status == _RUNNING) & (state.cursor.phase >= STARTED)


def prepare(loop: Loop, state: State, probes: Probing) -> tuple[State, Probing]:
    """What passes leave out, since it is rare: weighing the unknowns, and confirming."""

    def weigh() -> tuple[State, Probing]:
        started = needs_preparing(state)
        guessed = scales.guess_weights(state.scales, state.x, state.gradient)
        cursor = state.cursor._replace(phase=jnp.where(started, TURN, state.cursor.phase))
        return state._replace(scales=select(started, guessed, state.scales), cursor=cursor), probes

    confirming = needs_preparing(state) & (state.cursor.phase != STARTED)
    return jax.lax.cond(confirming, lambda: confirm(loop, state, probes), weigh)


def _passes(loop: Loop, state: State, unfinished: Callable[[State], Array]) -> State:
    packer = ScalarPacker(state)
    turn_, retry_, try_ = (packer.lift(functools.partial(f, loop)) for f in (turn, retry, try_step))

    def goes_on(packed: Packed) -> Array:
        state = packer.unpack(packed)
        return unfinished(state) & (state.cursor.phase < STARTED)

    def make_pass(packed: Packed) -> Packed:
        turning = packer.unpack(packed).cursor.phase == TURN
        return try_(jax.lax.cond(turning, turn_, retry_, packed))

    return packer.unpack(jax.lax.while_loop(goes_on, make_pass, packer.pack(state)))


def lane_pass(loop: Loop, state: State) -> State:
    """One pass for a lane of a batch, once prepared. A lane that has ended is left as it is."""
    running = state.status == _RUNNING
    turning = running & (state.cursor.phase == TURN)
    chosen = jax.lax.cond(turning, *(functools.partial(f, loop) for f in (turn, retry)), state)
    new = try_step(loop, chosen)
    # Such a lane evaluates its last point again, so only its scalars could change.
    return jax.tree.map(lambda a, b: a if a.ndim else jnp.where(running, a, b), new, state)
