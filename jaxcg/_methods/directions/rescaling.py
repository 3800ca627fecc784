"""A diagonal preconditioner learned from the steps taken.

Conjugate gradients that have run for many times n iterations are fighting bad scaling more
often than anything else. For a diagonal Hessian, √(Σs²/Σy²) is exactly its inverse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.vectors import Vector
from jaxcg._methods.directions.base import Move

# Larger problems would rarely live to see a refresh, and would pay three vectors for it.
MAX_SIZE = 1000
_CYCLES = 10


class Rescaling(NamedTuple):
    """The diagonal in use, and the sums for the next one."""

    diagonal: Vector
    step_squares: Vector
    change_squares: Vector
    age: Array


def init(like: Vector) -> Rescaling:
    zeros = vectors.zeros_like(like)
    return Rescaling(vectors.entrywise(lambda zero: zero + 1, zeros), zeros, zeros, jnp.int32(0))


def update(state: Rescaling, move: Move, restart: Array) -> tuple[Rescaling, Array]:
    """The new state, and whether its diagonal changed."""
    usable = ~restart & (move.sy > 0)
    step_squares = _accumulate(state.step_squares, usable, move.step / move.dy, move.direction)
    change_squares = _accumulate(state.change_squares, usable, 1 / move.sy, move.gradient_change)
    age = state.age + 1
    due = ~restart & (age >= _CYCLES * max(vectors.size(move.direction), 4))
    refreshed = Rescaling(
        _diagonal(step_squares, change_squares),
        vectors.scale(0.5, step_squares),
        vectors.scale(0.5, change_squares),
        jnp.zeros_like(age),
    )
    kept = Rescaling(state.diagonal, step_squares, change_squares, age)
    return vectors.select(restart, init(move.direction), vectors.select(due, refreshed, kept)), due


def _accumulate(sums: Vector, usable: Array, weight: Array, vector: Vector) -> Vector:
    squares = vectors.entrywise(jnp.square, vector)
    return vectors.select(usable, vectors.add(sums, weight, squares), sums)


def _diagonal(step_squares: Vector, change_squares: Vector) -> Vector:
    def curvature(s: Array, y: Array) -> Array:
        ratio = jnp.sqrt(y / s)
        return jnp.where(jnp.isfinite(ratio), ratio, 0)

    curvatures = vectors.entrywise(curvature, step_squares, change_squares)
    # The least entry is 1, so descent bounds in the scaled norm hold in the plain one too.
    largest = vectors.max_norm(vectors.to_real(curvatures))

    def weigh(c: Array) -> Array:
        weight = jnp.minimum(largest.astype(c.dtype) / c, jnp.finfo(c.dtype).max ** 0.125)
        return jnp.where(c > 0, weight, 1)

    return vectors.entrywise(weigh, curvatures)
