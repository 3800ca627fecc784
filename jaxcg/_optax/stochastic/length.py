"""The length of a step, from the slope and the curvature of the loss along recent directions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.layout import widen
from jaxcg._objective.program import Operands, Program

_FIRST_LENGTH, _MOST_CHANGE = 1e-4, 1.5
_SHARE_OF_MINIMUM = 0.3  # that of one batch lies far beyond that of the next
# Each of the first steps probes, and then one in so many. A probe goes so many steps to each side.
_FIRST_PROBES, _STEPS_PER_PROBE, _REACH = 32, 8, 2
_FIRST_DECAY, _DECAY = 0.7, 0.8
_ROUNDING_ULPS = 2
# A step may promise no more than these shares of the fall so far and of the spread between batches.
# Noise else drives a network to where it is flat, and the flatness lengthens the steps again.
_OF_FALL, _OF_SPREAD, _FIRST_BATCHES = 0.3, 0.75, 4
# A length that is best for one step is too short for many, so it keeps a share of its peak. The
# first steps are left out of that, since they go down one long slope.
_SHARE_OF_PEAK, _FIRST_PEAK = 0.6, 64
# Long steps flatten a network, so the peak rises only if the curvature asks for this much more.
_RELUCTANCE = 3
# The loss has risen once so many batches in a row are so many spreads above its lowest mean.
_BATCHES_ABOVE, _SPREADS, _LOSS_DECAY, _CUT = 4, 4, 0.9, 0.5


class Watch(NamedTuple):
    """Running means of the loss, and of its distance from that mean."""

    first: Array  # the mean at the start
    mean: Array
    spread: Array
    ceiling: Array
    above: Array  # batches in a row


class LengthState(NamedTuple):
    """`slope` and `curvature` are decaying sums over the probes."""

    age: Array
    length: Array
    peak: Array
    slope: Array
    curvature: Array
    watch: Watch


def scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    """`update` takes whether the batch is `usable`, its `value`, and its traced `loss`."""

    def init(params: Any) -> LengthState:
        leaves = [leaf for leaf in jax.tree.leaves(params) if isinstance(leaf, Array)]
        dtype = vectors.scalar_dtype([*leaves, jnp.float32(0)])
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), dtype)
        watch = Watch(zero, zero, zero, zero + jnp.inf, count)
        state = LengthState(count, zero + _FIRST_LENGTH, zero, zero, zero, watch)
        # Distinct buffers, so that a training step may donate them.
        return jax.tree.map(jnp.copy, state)

    def update(
        updates: Any,
        state: LengthState,
        params: Any = None,
        *,
        usable: Array,
        value: Array,
        loss: tuple[Program, Operands],
        **_: Any,
    ) -> tuple[Any, LengthState]:
        state = loss[0].jit(_advance)(loss[1], state, params, updates, value, usable)
        step = -step_length(state)
        return jax.tree.map(lambda d: step.astype(d.dtype) * d, updates), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def step_length(state: LengthState) -> Array:
    return jnp.maximum(state.length, _SHARE_OF_PEAK * state.peak)


def _advance(
    program: Program,
    operands: Operands,
    old: LengthState,
    x: Any,
    ascent: Any,
    value: Array,
    usable: Array,
) -> LengthState:
    def along(step: Array) -> Array:
        def moved(leaf: Array, d: Array) -> Array:
            return (widen(leaf) + step.astype(d.dtype) * d).astype(leaf.dtype)

        return program.objective(operands, jax.tree.map(moved, x, ascent)).fun

    def probe(state: LengthState) -> LengthState:
        # The caller's own value may be of another dropout mask, so it is not one of the three.
        reach = _REACH * step_length(state)
        return _measured(
            state, reach, jax.lax.map(along, reach * jnp.array([-1, 0, 1], reach.dtype))
        )

    due = usable & ((old.age < _FIRST_PROBES) | (old.age % _STEPS_PER_PROBE == 0))
    state = control.cond(due, probe, lambda state: state, old)
    watch, risen = _watched(state.watch, value.astype(state.length.dtype), state.age)
    state = vectors.select(risen, _shortened(state), state)
    state = state._replace(age=optax.safe_increment(state.age), watch=watch)
    return vectors.select(usable, state, old)


def _measured(state: LengthState, reach: Array, values: Array) -> LengthState:
    """With the values a `reach` downhill, at the point and uphill."""
    eps, (down, here, up) = float(jnp.finfo(values.dtype).eps), values.astype(reach.dtype)
    bend = jnp.maximum(
        jnp.abs((down - here) + (up - here)) - _ROUNDING_ULPS * eps * jnp.abs(here), 0
    )
    decay = jnp.where(state.age < _FIRST_PROBES, _FIRST_DECAY, _DECAY)
    slope = decay * state.slope + (up - down) / (2 * reach)
    curvature = decay * state.curvature + bend / reach / reach
    wanted = jnp.where(curvature > 0, _SHARE_OF_MINIMUM * slope / curvature, jnp.inf)
    wanted = jnp.where(state.peak > 0, jnp.clip(state.peak, wanted / _RELUCTANCE, wanted), wanted)
    watch = state.watch
    room = _OF_FALL * jnp.maximum(watch.first - watch.mean, 0) + _OF_SPREAD * watch.spread
    most = jnp.where((room > 0) & (slope > 0), room / ((1 - decay) * slope), jnp.inf)
    length = jnp.clip(
        jnp.minimum(wanted, most), state.length / _MOST_CHANGE, state.length * _MOST_CHANGE
    )
    peak = jnp.maximum(jnp.minimum(state.peak, most / _SHARE_OF_PEAK), length)
    peak = jnp.where(state.age < _FIRST_PEAK, 0, peak)
    measured = state._replace(length=length, peak=peak, slope=slope, curvature=curvature)
    return vectors.select(jnp.isfinite(slope + curvature), measured, _shortened(state))


def _shortened(state: LengthState) -> LengthState:
    return state._replace(
        length=_CUT * state.length, peak=_CUT * state.peak, slope=_CUT * state.slope
    )


def _watched(watch: Watch, value: Array, age: Array) -> tuple[Watch, Array]:
    """Also whether the loss has risen. It is then held against a new ceiling."""
    share = jnp.maximum(1 - _LOSS_DECAY, 1 / (age + 1).astype(value.dtype))
    last = jnp.where(age == 0, value, watch.mean)
    mean = last + share * (value - last)
    spread = watch.spread + share * (jnp.abs(value - last) - watch.spread)
    above = jnp.where(value > watch.ceiling, watch.above + 1, 0)
    risen, ceiling = above >= _BATCHES_ABOVE, mean + _SPREADS * spread
    fresh = risen | (share > 1 - _LOSS_DECAY)
    ceiling = jnp.where(fresh, ceiling, jnp.minimum(watch.ceiling, ceiling))
    first = jnp.where(age < _FIRST_BATCHES, mean, watch.first)
    return Watch(first, mean, spread, ceiling, jnp.where(risen, 0, above)), risen
