"""Products with a Hessian from differences of gradients, each with a step found for it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control

_GROWTH, _MOST_STEPS = 4.0, 64
# A step may be this share of an unknown, or longer while it changes f by less than that share.
_LONGEST, _NOTICED = 0.1, 1e-3
# Curvatures that agree to this have left the noise behind, so worse agreement is then truncation.
_RESOLVED = 0.01


class _Walk(NamedTuple):
    taken: Array
    step: Array
    product: Array  # at the last step
    gap: Array  # between its curvature and the one before
    best: Array
    best_gap: Array
    done: Array


def product(
    evaluate: Callable[[Array], tuple[Array, Array]],
    x: Array,
    direction: Array,
    scales: Array,
    eps: float,
    stretch: Array | float = 1.0,
) -> Array:
    """H·direction. `evaluate` gives f and its gradient, or NaN where they may not be taken.

    Steps grow from tiny ones, since a long one may be more than an inner solver can bear. That
    whose curvature agrees best with both its neighbours' is taken.
    """
    # The first step is some ulps of the unknowns that matter along the direction.
    scaled = scales * direction
    length = jnp.sum(jnp.abs(scaled * scales * x)) / jnp.sum(scaled**2)
    length = jnp.where(length > 0, length, 1 / jnp.max(jnp.abs(direction)))
    sides = jnp.array([1, -1], x.dtype)

    def walk(old: _Walk) -> _Walk:
        values, slopes = jax.lax.map(lambda side: evaluate(x + side * old.step * direction), sides)
        new = (slopes[0] - slopes[1]) / (2 * old.step)
        curvature = jnp.sum(new * direction)
        gap = jnp.abs(jnp.sum(old.product * direction) / curvature - 1)
        gap = jnp.where(jnp.isnan(gap), jnp.inf, gap)
        both = jnp.maximum(gap, old.gap)
        better = (both < old.best_gap) | jnp.isinf(old.best_gap)
        best, best_gap = jnp.where(better, old.product, old.best), jnp.minimum(both, old.best_gap)
        noticed = jnp.abs(curvature) * old.step**2 > _NOTICED * jnp.abs(values[0]).astype(x.dtype)
        done = (best_gap < _RESOLVED) & (gap > _GROWTH * best_gap)
        done |= (best_gap <= 10 * eps) | ~jnp.isfinite(curvature)
        done |= noticed & (_GROWTH * old.step > _LONGEST * length)
        return _Walk(old.taken + 1, _GROWTH * old.step, new, gap, best, best_gap, done)

    far, unknown = jnp.full_like(length, jnp.inf), jnp.full_like(x, jnp.nan)
    step = stretch * eps**0.8 * length
    first = _Walk(jnp.int32(0), step, unknown, far, unknown, far, jnp.array(False))
    return control.while_loop(lambda w: ~w.done & (w.taken < _MOST_STEPS), walk, first).best
