"""A diagonal preconditioner learned from the steps taken.

Conjugate gradients that have run for many times n iterations are fighting bad scaling more
often than anything else. For a diagonal Hessian, √(Σs²/Σy²) is exactly its inverse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._directions.base import Move
from jaxcg._vectors import Vector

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
    zeros = vectors.zeros_like(tuple(block.real for block in like))
    return Rescaling(tuple(block + 1 for block in zeros), zeros, zeros, jnp.int32(0))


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
    squares = tuple(jnp.real(jnp.conj(block) * block) for block in vector)
    return vectors.select(usable, vectors.add(sums, weight, squares), sums)


def _diagonal(step_squares: Vector, change_squares: Vector) -> Vector:
    # The least entry is 1, so descent bounds in the scaled norm hold in the plain one too.
    ratios = (jnp.sqrt(y / s) for s, y in zip(step_squares, change_squares, strict=True))
    curvatures = tuple(jnp.where(jnp.isfinite(ratio), ratio, 0) for ratio in ratios)
    largest = vectors.max_norm(curvatures)
    return tuple(
        jnp.where(
            c > 0, jnp.minimum(largest.astype(c.dtype) / c, jnp.finfo(c.dtype).max ** 0.125), 1
        )
        for c in curvatures
    )
