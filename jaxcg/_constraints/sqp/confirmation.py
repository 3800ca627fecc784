"""Whether a stationary point is a strict local minimum, by the second-order conditions.

The curvature along the tangents has been measured, and found positive. That is enough if it
stays so a little way off, as Kantorovich's theorem asks, and if the values agree with the
gradient. An inflection, a plateau, a kink and a wrong gradient each fail one of those.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.patternless import patternless
from jaxcg._arrays.vectors import matmul
from jaxcg._constraints.sqp.oracle import Lagrangian
from jaxcg._constraints.sqp.search import effect_of_x, relative_length
from jaxcg._constraints.sqp.step import Linearisation, Step

EVALUATIONS = 2
# The near probe is so many last steps away, and at least eps to this power of the extent.
_STEPS, _NEAR_POWER = 4, 0.4
# At the far one the Lagrangian should have risen by so many times its rounding.
_ROUNDINGS = 50
# How far the whitened curvature may be from 1, and the rise from what the gradients say.
_CURVATURE_ERROR, _RISE_ERROR = 0.25, 0.5


class Probes(NamedTuple):
    """Two points along one mixture of all the tangents."""

    mixture: Array  # the weight of each tangent
    direction: Array
    near: Array
    far: Array
    predicted_rise: Array  # at the far one

    @classmethod
    def of(cls, here: Linearisation, step: Step, factor: Array, eps: float) -> "Probes":
        n = here.x.size
        is_used = jnp.arange(n, dtype=jnp.int32) < step.freedom
        mixture = jnp.where(is_used, patternless((here.x,), jnp.int32(0))[0], 0)
        direction = matmul(factor, matmul(mixture, step.tangents))
        direction, square = jnp.where(step.is_held[-n:], 0, direction), jnp.sum(mixture**2)
        least = eps**_NEAR_POWER / relative_length(here, direction)
        near = jnp.maximum(_STEPS * (step.decrement / square) ** 0.5, least)
        rounding = eps * (jnp.abs(here.fun) + effect_of_x(here, step))
        far = jnp.maximum(near, (2 * _ROUNDINGS * rounding / square) ** 0.5)
        return cls(
            mixture=mixture,
            direction=direction,
            near=here.within_bounds(here.x + near * direction),
            far=here.within_bounds(here.x + far * direction),
            predicted_rise=far**2 * square / 2,
        )

    def confirm(
        self, here: Linearisation, step: Step, factor: Array, near: Lagrangian, far: Lagrangian
    ) -> Array:
        """The first of the `images` at the near one is that of the direction."""
        image = matmul(step.tangents, matmul(near.images[0], factor))
        is_steady = jnp.all(jnp.abs(image - self.mixture) <= _CURVATURE_ERROR)
        value = here.fun + jnp.sum(jnp.where(here.is_bound, 0, step.multipliers * here.values))
        slope = (here.lagrangian_gradient(step.multipliers) + far.gradient) / 2
        error = far.value - value - jnp.sum(slope * (self.far - here.x))
        return is_steady & (jnp.abs(error) <= _RISE_ERROR * self.predicted_rise)
