"""The one loop. Each pass chooses a trial point, evaluates it and judges it.

Most passes are plain, and an inner loop makes them with the least work. The outer loop judges the
pass that was not, and prepares the next.

The current point is always the last one evaluated, so its value, gradient and aux belong
together and no pass has to choose between two vectors. To return to an earlier trial, the loop
evaluates it again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.scalar_packing import Packed, ScalarPacker, is_one_kernel
from jaxcg._confirm.confirmation import Inquiry
from jaxcg._loop import confirming, scales, shortcut
from jaxcg._loop.choosing import retry, turn
from jaxcg._loop.context import Loop
from jaxcg._loop.judging import evaluate, judge
from jaxcg._loop.limits import MOST_ITERATIONS
from jaxcg._loop.state import CONFIRM, STARTED, TURN, State
from jaxcg._loop.status import Status

_RUNNING = int(Status.RUNNING)


class _Carry(NamedTuple):
    state: State
    inquiry: Any  # an `Inquiry`, or None if the loop does not confirm
    plain: Array  # whether the last pass was
    largest: Array  # the largest entry of its gradient


def advance(loop: Loop, state: State, iterations: Array | None = None) -> State:
    """Make passes until the solve ends, or has made so many more iterations."""
    last = (
        MOST_ITERATIONS
        if iterations is None
        else state.nit + jnp.minimum(iterations, MOST_ITERATIONS - state.nit)
    )
    inquiry = confirming.blank(loop, state) if loop.confirms else None
    first = _Carry(state, inquiry, jnp.array(True), state.gradient_norm)
    packer = ScalarPacker(first, enabled=not is_one_kernel(vectors.size(state.x)))

    def unfinished(packed: Packed) -> Array:
        state = packer.unpack(packed).state
        able = loop.confirms or state.cursor.phase != CONFIRM
        return (
            (state.status == _RUNNING) & (~state.is_between_iterations | (state.nit < last)) & able
        )

    def judged(carry: _Carry) -> _Carry:
        return carry._replace(state=judge(loop, carry.state, carry.largest), plain=jnp.array(True))

    def run(packed: Packed) -> Packed:
        return packer.lift(judged)(
            _plain_passes(loop, packer, _prepare(loop, packer, packed), last)
        )

    return packer.unpack(control.while_loop(unfinished, run, packer.pack(first))).state


def _plain_passes(
    loop: Loop, packer: ScalarPacker[_Carry], packed: Packed, last: Array | int
) -> Packed:
    """Make passes up to one that needs judging."""
    horizon = shortcut.horizon(loop, packer.unpack(packed).state, last)

    def stage(function: Callable[[Loop, State], State]) -> Callable[[Packed], Packed]:
        return packer.lift(lambda carry: carry._replace(state=function(loop, carry.state)))

    def try_step(carry: _Carry) -> _Carry:
        state, largest = evaluate(loop, carry.state)
        state, plain = shortcut.take(loop, state, largest, horizon)
        return _Carry(state, carry.inquiry, plain, largest)

    def make_pass(packed: Packed) -> Packed:
        turning = packer.unpack(packed).state.cursor.phase == TURN
        return packer.lift(try_step)(control.cond(turning, stage(turn), stage(retry), packed))

    return control.while_loop(lambda packed: packer.unpack(packed).plain, make_pass, packed)


def needs_preparing(state: State) -> Array:
    return (state.status == _RUNNING) & (state.cursor.phase >= STARTED)


def prepare(loop: Loop, state: State, inquiry: Inquiry) -> tuple[State, Inquiry]:
    """What passes leave out, since it is rare: weighing the unknowns, and confirming."""
    carry = _Carry(state, inquiry, jnp.array(True), state.gradient_norm)
    packer = ScalarPacker(carry, enabled=False)
    return packer.unpack(_prepare(loop, packer, packer.pack(carry)))[:2]


def _prepare(loop: Loop, packer: ScalarPacker[_Carry], packed: Packed) -> Packed:
    def stage(function: Callable[[State, Inquiry], tuple[State, Inquiry]]) -> Callable[[], Packed]:
        return lambda: packer.lift(lambda c: _Carry(*function(*c[:2]), *c[2:]))(packed)

    steps = [
        lambda: packed,
        stage(lambda state, inquiry: (_weigh(state), inquiry)),
        stage(lambda state, _: confirming.begin(loop, state)),
        stage(lambda state, inquiry: confirming.go_on(loop, state, inquiry)),
    ]
    state = packer.unpack(packed).state
    step = jnp.where(needs_preparing(state), state.cursor.phase - STARTED + 1, 0)
    if not loop.confirms:
        return control.switch(step, steps[:2])
    packed = control.switch(step, steps)
    conclude = stage(lambda state, inquiry: (confirming.conclude(loop, state, inquiry), inquiry))
    finished = confirming.is_finished(loop, *packer.unpack(packed)[:2])
    return control.cond(finished, conclude, lambda: packed)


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
