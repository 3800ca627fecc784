"""The best point so far, and what the path to it says of how large the unknowns are meant to be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._confirm.rounding import CLEAR
from jaxcg._loop.scales import sizes_of
from jaxcg._squares.point import LEAST_EFFECT, Point

# Unknowns have run off if they grew so many times over in steps whose gain was near rounding.
_RUN_OFF = 8
# A gain of this share of f beyond its rounding is clear, however large that rounding is.
_SURE_GAIN = 0.01


def start_sizes(start: Array) -> Array:
    return sizes_of((start,))[0]


class Best(NamedTuple):
    x: Array
    norm: Array  # ‖r‖
    gradient: Array  # of that

    @property
    def gradient_of_f(self) -> Array:
        return self.norm * self.gradient


class Past(NamedTuple):
    first_norm: Array  # of the residuals
    sizes: Array
    last_clear_extent: Array  # of the unknowns, when f last fell clearly

    @classmethod
    def none(cls, start: Array) -> "Past":
        sizes = start_sizes(start)
        return cls(first_norm=jnp.zeros((), start.dtype), sizes=sizes, last_clear_extent=sizes)

    def with_point(self, point: Point, start: Array, best: Best, is_start: Array) -> "Past":
        first_norm, rounding = jnp.where(is_start, point.norm, self.first_norm), point.rounding_in_f
        # A start of zero tells no size. The least move that has mattered to the residuals does.
        most = jnp.where(is_start & (point.column_norms > 0), jnp.inf, self.sizes)
        mattering = jnp.fmin(LEAST_EFFECT * first_norm / point.column_norms, most)
        sizes = jnp.maximum(start_sizes(start), jnp.where(start == 0, mattering, 0))
        least_gain = rounding + jnp.minimum(CLEAR * rounding, _SURE_GAIN)
        is_clear = is_start | (-point.rise_from(best.norm) > least_gain)
        extent = jnp.where(is_clear, jnp.maximum(jnp.abs(point.x), sizes), self.last_clear_extent)
        return Past(first_norm=first_norm, sizes=sizes, last_clear_extent=extent)

    def shows_run_off(self, point: Point) -> Array:
        """An unknown has grown eightfold for no clear gain, though |xⱼ|·‖Jⱼ‖ > ‖r‖.

        So it has done that together with others, whose effects cancel its own.
        """
        size = jnp.abs(point.x)
        has_grown = size > _RUN_OFF * self.last_clear_extent
        return jnp.any(has_grown & (point.column_norms * size > point.norm))
