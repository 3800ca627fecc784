"""The size of each unknown, and the change of variables that evens them out for a method."""

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.dense import MOST_DENSE
from jaxcg._arrays.layout import widen
from jaxcg._arrays.vectors import Vector, entrywise
from jaxcg._loop.state import Scales

# Above this, two more vectors and their passes over memory would show.
_MOST_SCALED = 8192
# Methods cope with sizes within this factor, which may well be chance.
_CLEAR_SPREAD = 30.0
# A start so many times its unknown makes the probes of a confirmation too long.
_FAR_START = 1e3
# Of the largest float: the most by which weights differ, so that products stay in range.
_RANGE_POWER = 0.4


def at_start(x: Vector) -> Scales:
    if vectors.size(x) > _MOST_SCALED:
        sizes = entrywise(jnp.abs, tuple(map(widen, x)))
        means = tuple(jnp.sum(block) / max(block.size, 1) for block in sizes)
        return Scales(entrywise(lambda mean: jnp.where(mean > 0, mean, 1), means), None)
    sizes = sizes_of(x)
    return Scales(sizes, entrywise(lambda zero: zero + 1, vectors.zeros_like(sizes)))


def sizes_of(x: Vector) -> Vector:
    """From the start alone. A zero says nothing, so it gets the most cautious size."""
    sizes = entrywise(jnp.abs, tuple(map(widen, x)))
    least = jnp.minimum(_least_positive(sizes), 1)
    return entrywise(lambda size: jnp.where(size > 0, size, least.astype(size.dtype)), sizes)


def without_far_starts(scales: Scales, x: Vector) -> Scales:
    """With no size more than a thousand times its unknown, unless that is zero."""
    if scales.weights is None:
        return scales

    def cut(size: Array, x: Array) -> Array:
        return jnp.where(x == 0, size, jnp.minimum(size, _FAR_START * jnp.abs(x)))

    return scales._replace(sizes=entrywise(cut, scales.sizes, x))


def guess_weights(scales: Scales, x: Vector, gradient: Vector) -> Scales:
    """Weights from the start, if its gradient agrees that the unknowns differ widely in size.

    An unknown that is small by nature has a large gradient; one that is small by chance has not.
    Among many unknowns, too many are small by chance to tell.
    """
    if vectors.size(x) > MOST_DENSE:
        return scales
    given, slope = jnp.abs(vectors.ravel(x)), jnp.abs(vectors.ravel(gradient))
    known = (given > 0) & (slope > 0)
    logs = jnp.log(jnp.where(known, given, 1)) + jnp.log(jnp.where(known, slope, 1))
    effect = jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(known.astype(logs.dtype)), 1))
    largest = jnp.max(given)
    implied = jnp.clip(jnp.where(slope > 0, effect / slope, largest), given, largest)
    clear = jnp.any(known) & (_CLEAR_SPREAD * jnp.min(implied) < largest)
    sizes = jnp.where(clear, jnp.where(given > 0, given, implied), 1)
    return with_weights(scales, vectors.unravel(sizes, gradient))


def with_weights(scales: Scales, sizes: Vector) -> Scales:
    """Weights in proportion to these sizes, the least of them 1."""
    if scales.weights is None:
        return scales
    least = _least_positive(sizes)

    def weight(size: Array) -> Array:
        ratio = size / least.astype(size.dtype)
        return jnp.where(
            ratio > 1, jnp.minimum(ratio, jnp.finfo(size.dtype).max ** _RANGE_POWER), 1
        )

    return scales._replace(weights=entrywise(weight, sizes))


def _least_positive(sizes: Vector) -> Array:
    inverses = entrywise(lambda size: 1 / jnp.where(size > 0, size, jnp.inf), sizes)
    return 1 / vectors.max_norm(vectors.to_real(inverses))
