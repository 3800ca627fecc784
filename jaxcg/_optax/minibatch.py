"""Carrying a solve from one minibatch to the next."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcg._arrays import vectors
from jaxcg._arrays.vectors import LinearMap, Vector
from jaxcg._loop import progress
from jaxcg._loop.initial import no_verdict
from jaxcg._loop.state import TURN, State
from jaxcg._loop.status import Status

_SQUARES_DECAY = 0.99
# Keeps an entry that has had almost no gradient from being thrown far by its first.
_RMS_FLOOR = 1e-2
_LENGTH_DECAY = 0.9
_MOST_GROWTH = 1.2  # of a step, over the recent average


class Pace(NamedTuple):
    """Running averages over the batches."""

    length: Array  # of the steps taken; zero before the first
    batching: Array  # whether the last step was on a new batch
    squares: Vector | None  # of the gradient's entries, for the RMS preconditioner


def init(like: Vector, rms: bool) -> Pace:
    squares = vectors.zeros_like(tuple(block.real for block in like)) if rms else None
    return Pace(jnp.zeros((), vectors.scalar_dtype(like)), jnp.array(False), squares)


def observe(pace: Pace, gradient: Vector) -> Pace:
    if pace.squares is None:
        return pace
    updated = (
        _SQUARES_DECAY * old + jnp.abs(g) ** 2
        for old, g in zip(pace.squares, gradient, strict=True)
    )
    pairs = zip(updated, pace.squares, strict=True)
    return pace._replace(squares=tuple(jnp.where(jnp.isfinite(a), a, b) for a, b in pairs))


def preconditioner(pace: Pace, active: Array | bool) -> LinearMap | None:
    """Divide by each entry's RMS, relative to the RMS over all of them, if `active`."""
    if pace.squares is None:
        return None
    mean = vectors.total(pace.squares, map(jnp.sum, pace.squares)) / vectors.size(pace.squares)
    relative = vectors.scale(jnp.where(mean > 0, 1 / mean, 0), pace.squares)
    weights = tuple(jnp.where(active, 1 / (jnp.sqrt(block) + _RMS_FLOOR), 1) for block in relative)
    return lambda vector: vectors.multiply(weights, vector)


def can_resume(last: State, value: Array, gradient: Vector) -> Array:
    squared = vectors.dot(gradient, gradient)
    usual = jnp.isfinite(value) & jnp.isfinite(squared) & (squared > 0) & (last.cursor.scale == 1)
    return usual & (last.status == int(Status.RUNNING))


def resume(last: State, x: Vector, value: Array, gradient: Vector) -> State:
    """Go on from a new point, value and gradient, keeping what the last step measured.

    The old line's origin is shifted along with its end, so the changes in f and g over that
    line, both taken on one batch, survive untouched by the difference between batches.
    """
    shift = vectors.subtract(gradient, last.gradient)
    evidence = progress.blank(jnp.zeros_like(value), last.progress.initial_size)
    return last._replace(
        x=x,
        fun=value,
        gradient=gradient,
        origin_gradient=vectors.add(last.origin_gradient, 1, shift),
        cursor=last.cursor._replace(
            origin_fun=last.cursor.origin_fun + (value - last.fun), phase=jnp.int32(TURN)
        ),
        verdict=no_verdict(value),
        progress=progress.begin(evidence, value, vectors.max_norm(gradient)),
    )


def restrain(pace: Pace, step: Vector, minibatch: Array, fraction: ArrayLike) -> tuple[Array, Pace]:
    """The part of a step to take. The minimum of one batch lies beyond that of the next."""
    length = jnp.sqrt(vectors.dot(step, step))
    capped = jnp.minimum(
        jnp.asarray(fraction).astype(length.dtype),
        jnp.where(pace.length > 0, _MOST_GROWTH * pace.length / length, 1),
    )
    part = jnp.where(minibatch, capped, 1)
    average = jnp.where(
        pace.length > 0,
        optax.incremental_update(part * length, pace.length, 1 - _LENGTH_DECAY),
        length,
    )
    return part, pace._replace(
        length=jnp.where(jnp.isfinite(average), average, pace.length), batching=minibatch
    )
