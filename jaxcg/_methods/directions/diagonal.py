"""A diagonal inverse Hessian, learned from running means over the recent pairs (s, y).

For a diagonal Hessian, √(s²/y²) is its inverse, whatever the units. With coupled unknowns s is the
noisier witness, so it enters with half the power until there has been a pair for each unknown.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.vectors import Vector

# The means span this many pairs, or this share of all so far: a diagonal that keeps moving
# spoils the conjugacy on which a long solve depends.
_LEAST_SPAN = 10
_SHARE_OF_AGE = 0.15
# A few pairs say little, so a floor under the means keeps the early diagonal near the identity.
_TRUSTED_AGE = 12
# Weights stay within this power of the largest float, so that their products cannot overflow.
_RANGE_POWER = 0.125


class Squares(NamedTuple):
    """Decaying sums over pairs scaled to sᵀy = 1."""

    steps: Vector
    changes: Vector
    age: Array


def init(like: Vector) -> Squares:
    zeros = vectors.zeros_like(like)
    return Squares(zeros, zeros, jnp.zeros((), vectors.scalar_dtype(like)))


def update(squares: Squares, step: Vector, change: Vector, restart: Array) -> Squares:
    decay = 1 - 1 / jnp.maximum(_LEAST_SPAN, _SHARE_OF_AGE * squares.age)

    def accumulate(old: Array, new: Array) -> Array:
        return jnp.where(restart, 0, decay.astype(old.dtype) * old + new * new)

    sums = (
        vectors.entrywise(accumulate, squares.steps, step),
        vectors.entrywise(accumulate, squares.changes, change),
    )
    return Squares(*vectors.stored(sums), jnp.where(restart, 0, squares.age + 1))


def filled(step: Vector, change: Vector) -> tuple[Vector, Vector]:
    """The pair with typical entries for the unknowns that bounds kept still.

    Zeros would give each a large weight once it is released.
    """
    moved = vectors.entrywise(lambda s: (s != 0).astype(s.dtype), step)
    count = jnp.maximum(vectors.dot(moved, moved), 1)

    def fill(vector: Vector) -> Vector:
        typical = jnp.sqrt(vectors.dot(vector, vector) / count)
        return vectors.entrywise(
            lambda v, s: jnp.where(s == 0, typical.astype(v.dtype), v), vector, step
        )

    return fill(step), fill(change)


def weights(squares: Squares) -> Vector:
    """The diagonal, up to a factor. Sums that are empty or have overflowed give the identity."""
    explored = squares.age >= vectors.size(squares.steps)
    floor = jnp.where(explored, 0, (_TRUSTED_AGE / (squares.age + _TRUSTED_AGE / 2)) ** 4)

    def weigh(s: Array, y: Array) -> Array:
        least, most = floor.astype(s.dtype), float(jnp.finfo(s.dtype).max) ** _RANGE_POWER
        weight = jnp.sqrt(jnp.where(explored, s + least, jnp.sqrt(s + least)) / (y + least))
        return jnp.where((weight > 0) & jnp.isfinite(weight), jnp.clip(weight, 1 / most, most), 1)

    return vectors.entrywise(weigh, _over_mean(squares.steps), _over_mean(squares.changes))


def _over_mean(sums: Vector) -> Vector:
    total = vectors.total(sums, (jnp.sum(block.real + block.imag) for block in sums))
    return vectors.scale(vectors.size(sums) / total, sums)
