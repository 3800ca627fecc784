"""Whether a stationary point is a strict local minimum, by the second-order conditions.

The curvature along the tangents has been measured, and found positive. It must stay so a little
way off on both sides, as Kantorovich's theorem asks, which an inflection or a plateau fails. And
the values must agree with the gradient, there and off the active inequalities, which a kink or a
wrong gradient fails. Each probe mixes all the directions of its kind.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.control import first_true
from jaxcg._arrays.patternless import patternless
from jaxcg._arrays.vectors import matmul
from jaxcg._constraints.sqp.oracle import Lagrangian
from jaxcg._constraints.sqp.search import relative_length, rounding_in_f
from jaxcg._constraints.sqp.step import Linearisation, Step

# A probe is at least so many last steps long, and eps to this power of the extent.
_STEPS, _LEAST_POWER = 4, 0.4
# One for the values should raise f by so many times its rounding.
_ROUNDINGS = 50
# How far the whitened curvature may be from 1, and the rise from what the gradients say.
_CURVATURE_ERROR, _RISE_ERROR = 0.25, 0.5


class Kind(enum.IntEnum):
    """Of probe, in their order."""

    INWARDS = 0  # from the inequalities that hold x
    AHEAD = 1  # along the tangents
    BEHIND = 2
    FAR_AHEAD = 3  # if those were too short for the values to tell
    FAR_BEHIND = 4
    NONE_LEFT = 5


def first_kind(here: Linearisation, step: Step) -> Array:
    return first_true(
        (jnp.any(_held_inequalities(here, step)), Kind.INWARDS),
        (step.freedom > 0, Kind.AHEAD),
        otherwise=Kind.NONE_LEFT,
    )


def mixed_tangent(here: Linearisation, step: Step, factor: Array) -> tuple[Array, Array]:
    """A step along all of them, and the weight of each in it."""
    n = here.x.size
    is_used = jnp.arange(n, dtype=jnp.int32) < step.freedom
    weights = jnp.where(is_used, patternless((here.x,), jnp.int32(0))[0], 0)
    return jnp.where(step.is_held[-n:], 0, matmul(factor, matmul(weights, step.tangents))), weights


class Probe(NamedTuple):
    x: Array
    next_kind: Array
    tests_curvature: Array
    tests_value: Array
    predicted_rise: Array
    tangent: Array
    weights: Array

    @classmethod
    def of(cls, kind: Array, here: Linearisation, step: Step, factor: Array, eps: float) -> "Probe":
        def at_least(distance: Array, direction: Array) -> Array:
            return jnp.maximum(distance, eps**_LEAST_POWER / relative_length(here, direction))

        clear_rise = _ROUNDINGS * rounding_in_f(here, step, eps)
        tangent, weights = mixed_tangent(here, step, factor)
        square = jnp.sum(weights**2)
        short = at_least(_STEPS * (step.decrement / square) ** 0.5, tangent)
        long = jnp.maximum(short, (2 * clear_rise / square) ** 0.5)
        is_short = (kind == int(Kind.AHEAD)) | (kind == int(Kind.BEHIND))
        along = jnp.where(is_short, short, long)
        along = jnp.where(kind % 2 == int(Kind.AHEAD), along, -along)
        is_last = (step.freedom == 0) | ((kind == int(Kind.BEHIND)) & (long == short))

        # Each inequality is left by as much as raises f by 1.
        is_left = _held_inequalities(here, step)
        inwards = matmul(factor, step.basis.move(jnp.where(is_left, -1 / step.multipliers, 0)))
        count = jnp.sum(is_left, dtype=inwards.dtype)
        depth, is_inwards = at_least(clear_rise / count, inwards), kind == int(Kind.INWARDS)
        return cls(
            next_kind=first_true((is_last, Kind.NONE_LEFT), otherwise=kind + 1),
            tests_curvature=is_short,
            tests_value=~is_short | (long == short),
            x=here.within_bounds(here.x + jnp.where(is_inwards, depth * inwards, along * tangent)),
            predicted_rise=jnp.where(is_inwards, depth * count, long**2 * square / 2),
            tangent=tangent,
            weights=weights,
        )

    @property
    def products(self) -> Array:
        """How many it needs of the Hessian with its `tangent`."""
        return jnp.int32(self.tests_curvature)

    def passes(self, here: Linearisation, step: Step, factor: Array, found: Lagrangian) -> Array:
        image = matmul(step.tangents, matmul(found.images[0], factor))
        is_steady = jnp.all(jnp.abs(image - self.weights) <= _CURVATURE_ERROR)
        value = here.fun + jnp.sum(jnp.where(here.is_bound, 0, step.multipliers * here.values))
        slope = (here.lagrangian_gradient(step.multipliers) + found.gradient) / 2
        rise, by_slopes = found.value - value, jnp.sum(slope * (self.x - here.x))
        allowed = _RISE_ERROR * self.predicted_rise
        agrees = (jnp.abs(rise - by_slopes) <= allowed) & (rise >= -allowed / 2)
        return (is_steady | ~self.tests_curvature) & (agrees | ~self.tests_value)


def _held_inequalities(here: Linearisation, step: Step) -> Array:
    return step.is_held & (here.lower != here.upper)
