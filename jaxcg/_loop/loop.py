"""The one loop. Each pass chooses a trial point, evaluates it and judges it.

The current point is always the last one evaluated, so its value, gradient and aux belong
together and no pass has to choose between two vectors. To return to an earlier trial, the loop
evaluates it again.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._loop.choosing import retry, turn
from jaxcg._loop.context import Loop
from jaxcg._loop.judging import try_step
from jaxcg._loop.scalar_packing import Packed, ScalarPacker
from jaxcg._loop.state import TURN, State
from jaxcg._loop.status import Status

_RUNNING = int(Status.RUNNING)


def advance(loop: Loop, state: State, iterations: Array | None = None) -> State:
    """Make passes until the solve ends, or has made so many more iterations."""
    first, packer = state.nit, ScalarPacker(state)
    turn_, retry_, try_ = (packer.lift(functools.partial(f, loop)) for f in (turn, retry, try_step))

    def unfinished(packed: Packed) -> Array:
        state = packer.unpack(packed)
        running = state.status == _RUNNING
        if iterations is None:
            return running
        return running & ((state.cursor.phase != TURN) | (state.nit - first < iterations))

    def make_pass(packed: Packed) -> Packed:
        turning = packer.unpack(packed).cursor.phase == TURN
        return try_(jax.lax.cond(turning, turn_, retry_, packed))

    return packer.unpack(jax.lax.while_loop(unfinished, make_pass, packer.pack(state)))


def lane_pass(loop: Loop, state: State) -> State:
    """One pass for a lane of a batch. A lane that has ended is left as it is."""
    running = state.status == _RUNNING
    turning = running & (state.cursor.phase == TURN)
    chosen = jax.lax.cond(turning, *(functools.partial(f, loop) for f in (turn, retry)), state)
    new = try_step(loop, chosen)
    # Such a lane evaluates its last point again, so only its scalars could change.
    return jax.tree.map(lambda a, b: a if a.ndim else jnp.where(running, a, b), new, state)
