"""A diagonal initial matrix for L-BFGS, from running means over the recent pairs.

For a diagonal Hessian, √(s²/y²) is its inverse. With coupled unknowns s is the noisier witness,
so it enters with half the power.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.vectors import LinearMap, Vector

# The means span this many pairs, or this share of all so far: a diagonal that keeps moving
# spoils the conjugacy on which a long solve depends.
_LEAST_SPAN = 10
_SHARE_OF_AGE = 0.15
# A few pairs say little, so a floor under the means keeps the early diagonal near the identity.
_TRUSTED_AGE = 12


class Metric(NamedTuple):
    """Decaying sums over pairs scaled to sᵀy = 1."""

    step_squares: Vector
    change_squares: Vector
    age: Array


def init(like: Vector) -> Metric:
    zeros = vectors.zeros_like(like)
    return Metric(zeros, zeros, jnp.zeros((), vectors.scalar_dtype(like)))


def update(metric: Metric, step: Vector, change: Vector, restart: Array) -> Metric:
    decay = 1 - 1 / jnp.maximum(_LEAST_SPAN, _SHARE_OF_AGE * metric.age)

    def accumulate(old: Array, new: Array) -> Array:
        return jnp.where(restart, 0, decay.astype(old.dtype) * old + new * new)

    return Metric(
        vectors.entrywise(accumulate, metric.step_squares, step),
        vectors.entrywise(accumulate, metric.change_squares, change),
        jnp.where(restart, 0, metric.age + 1),
    )


def inverse_hessian(metric: Metric) -> LinearMap:
    """The diagonal, up to a factor. Sums that are empty or have overflowed give the identity."""
    floor = (_TRUSTED_AGE / (metric.age + _TRUSTED_AGE / 2)) ** 4
    steps, changes = _over_mean(metric.step_squares), _over_mean(metric.change_squares)

    def weigh(s: Array, y: Array) -> Array:
        least = floor.astype(s.dtype)
        weight = jnp.sqrt(jnp.sqrt(s + least) / (y + least))
        return jnp.where((weight > 0) & jnp.isfinite(weight), weight, 1)

    diagonal = vectors.entrywise(weigh, steps, changes)
    return lambda vector: vectors.entrywise(jnp.multiply, diagonal, vector)


def _over_mean(squares: Vector) -> Vector:
    total = vectors.total(squares, (jnp.sum(block.real + block.imag) for block in squares))
    return vectors.scale(vectors.size(squares) / total, squares)
