"""Points on the ray x + α·d, and the measures that keep its arithmetic in range."""

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._arrays.layout import widen
from jaxcg._arrays.scalar_packing import is_one_kernel
from jaxcg._arrays.vectors import Vector, select

# Up to this size a kernel over a vector costs less than a branch around it.
_TINY = 32


def along(origin: Vector, step: Array, direction: Vector) -> Vector:
    """origin + step · direction in the dtypes of x, and exactly the origin for a step of 0."""

    def finite(moved: Array, like: Array) -> Array:
        most = float(jnp.finfo(like.dtype).max)
        return (moved if jnp.iscomplexobj(like) else jnp.clip(moved, -most, most)).astype(
            like.dtype
        )

    moved = vectors.add(tuple(map(widen, origin)), step, direction)
    return select(step == 0, origin, tuple(map(finite, moved, origin)))


def difference(end: Vector, start: Vector) -> Vector:
    """Between two points, in the precision of directions."""
    return vectors.subtract(tuple(map(widen, end)), tuple(map(widen, start)))


def sizes(
    wanted: Array, x: Vector, d: Vector, gradient: Vector, weights: Vector | None
) -> tuple[Array, Array, Array]:
    """Weighted max|x| and max|d|, and how much f can change when x is rounded; 0 unless wanted."""

    def largest(vector: Vector) -> Array:
        wide = tuple(map(widen, vector))
        return vectors.max_norm(wide if weights is None else vectors.over(wide, weights))

    def measure() -> tuple[Array, Array, Array]:
        pairs = zip(x, gradient, strict=True)
        terms = (float(jnp.finfo(a.dtype).eps) * jnp.sum(jnp.abs(widen(a) * g)) for a, g in pairs)
        return largest(x), largest(d), vectors.total(gradient, terms)

    nothing = (jnp.zeros((), vectors.scalar_dtype(x)),) * 3
    if vectors.size(x) <= _TINY and not is_one_kernel(vectors.size(x)):
        return select(wanted, measure(), nothing)
    return control.cond(wanted, measure, lambda: nothing)


def _range(gradient: Vector) -> float:
    return 2.0 ** (min(jnp.finfo(block.dtype).maxexp for block in gradient) // 4)


def in_range(largest: Array, gradient: Vector) -> Array:
    """Whether products of a gradient with this largest entry stay within the range of floats."""
    return (largest <= _range(gradient)) & (largest >= 1 / _range(gradient))


def rescaling(scale: Array, largest: Array, gradient: Vector) -> tuple[Array, Array]:
    """A factor for `scale` that brings squares of the gradient towards range, and its inverse."""
    bound = _range(gradient)
    shrink = (largest > bound) & (scale > bound**-3)
    # A gradient of zero may be one that a small scale has flushed away.
    grow = (largest < 1 / bound) & (scale < bound**3) & ((largest > 0) | (scale < 1))
    one = jnp.ones_like(scale)
    return (
        jnp.where(shrink, 1 / bound, jnp.where(grow, bound, one)),
        jnp.where(shrink, bound, jnp.where(grow, 1 / bound, one)),
    )
