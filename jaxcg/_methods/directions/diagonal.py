"""A diagonal inverse Hessian, learned from running means over the recent pairs (s, y).

For a diagonal Hessian, √(s²/y²) is its inverse, whatever the units. With coupled unknowns s is the
noisier witness, so it enters with half the power until there has been a pair for each unknown.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.vectors import Tree, Vector

# The means span this many pairs, or this share of all so far: a diagonal that keeps moving
# spoils the conjugacy on which a long solve depends.
_LEAST_SPAN = 10
_SHARE_OF_AGE = 0.15
# A few pairs say little, so a floor under the means keeps the early diagonal near the identity.
_TRUSTED_AGE = 12
# A diagonal that gains less than this may be chance, or follow a front that moves on.
_CLEAR_GAIN, _LEAST_GAIN = 3.0, 1e-3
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


def squared(vector: Vector) -> Vector:
    return vectors.times(vector, vector)


def accumulated(sums: Tree, terms: Tree, age: Array, restart: Array) -> Tree:
    decay = 1 - 1 / jnp.maximum(_LEAST_SPAN, _SHARE_OF_AGE * age)

    def accumulate(old: Array, new: Array) -> Array:
        return jnp.where(restart, 0, decay.astype(old.dtype) * old + new)

    return vectors.stored(jax.tree.map(accumulate, sums, terms))


def update(squares: Squares, pair: Iterable[Vector], restart: Array) -> Squares:
    """With the squares of one more pair."""
    sums = accumulated(squares[:2], tuple(pair), squares.age, restart)
    return Squares(sums[0], sums[1], jnp.where(restart, 0, squares.age + 1))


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


def weights(squares: Squares, sizes: Sequence[int] | None = None, modest: bool = False) -> Vector:
    """The diagonal, up to a factor. Sums that are empty or have overflowed give the identity.

    `sizes` are those of the blocks, if an entry of the sums is the mean of several. A `modest`
    diagonal stays near the identity unless it gains much.
    """
    shares = [
        1 if sizes is None else sizes[i] // max(b.size, 1) for i, b in enumerate(squares.steps)
    ]
    count = sum(share * vectors.size((b,)) for share, b in zip(shares, squares.steps, strict=True))

    def mean(sums: Vector) -> Array:
        terms = (share * jnp.sum(b.real + b.imag) for share, b in zip(shares, sums, strict=True))
        return vectors.total(sums, terms) / count

    explored = squares.age >= count
    floor = jnp.where(explored, 0, (_TRUSTED_AGE / (squares.age + _TRUSTED_AGE / 2)) ** 4)
    steps, changes = (vectors.scale(1 / mean(sums), sums) for sums in squares[:2])
    if modest:
        # How much the best diagonal would shrink ‖s‖²‖y‖², less 1.
        gain = mean(vectors.entrywise(lambda s, y: jnp.sqrt(s * y), steps, changes)) ** -2 - 1
        floor += jnp.maximum(_CLEAR_GAIN / jnp.maximum(gain, _LEAST_GAIN) - 1, 0) ** 2

    def weigh(s: Array, y: Array) -> Array:
        least, most = floor.astype(s.dtype), float(jnp.finfo(s.dtype).max) ** _RANGE_POWER
        weight = jnp.sqrt(jnp.where(explored, s + least, jnp.sqrt(s + least)) / (y + least))
        return jnp.where((weight > 0) & jnp.isfinite(weight), jnp.clip(weight, 1 / most, most), 1)

    return vectors.entrywise(weigh, steps, changes)
