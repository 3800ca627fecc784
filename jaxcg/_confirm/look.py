"""A look: a long probe along the direction in which f curves least.

It reads two slopes: that of the whole move, and the part of its leading unknown, which moves by the
largest share of its size. The second is free of any error in the direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.vectors import Vector
from jaxcg._confirm.candidate import Candidate
from jaxcg._confirm.rounding import Rounding

# Lengths, as shares of the direction, which takes an unknown to zero. A far look stops short of the
# whole, since f may be singular there.
FAR, NEAR = 0.9999, 0.3
# Each rung of a ladder of looks inwards is this share of the last one's distance from zero.
RUNG = 2 / 3
# A slope so many times another is far steeper. From rung to rung, the slope beside a symmetry
# grows by 5.4 at most: as τ³ if it is curved, and as τ²/(1 - τ)³ if it is f(cx) = f(x).
FAR_STEEPER = 10
# The latter also makes the first rung 9 times as steep as the near look, whose slope is tripled.
NEAR_WEIGHT = 3
# An error in the direction adds a parabola to f, and a look so many times off that is more than an
# error. At the near look, a penalty λx² that ends a tail is 2.2 times above the far one's parabola.
OFF_PARABOLA = 1.5
# This share of the bound on a slope's rounding is about one ulp.
LEAST_OF_BOUND = 0.03
# A slope below this share of Σ|yᵢ·sᵢ| may come from a slight error in the direction.
_ALIGNED = 0.1
WHOLE, LEADING = 0, 1


class Look(NamedTuple):
    """The slopes of f at the end of a look s, going away from x.

    All but `change` have shape (2,): for the whole move, and for its leading unknown.
    """

    slope: Array  # gᵀs
    terms: Array  # Σ|yᵢ·sᵢ|, with y the change in g from x
    rounding: Array  # in the slope
    change: Array  # in f

    def steepness(self, rounding: Rounding) -> Array:
        """|gᵀs|, or the rise in f if that is more. It is infinite beyond a wall of NaN."""
        rise = jnp.stack([self.change - rounding.allowance, jnp.zeros_like(self.change)])
        return jnp.nan_to_num(jnp.maximum(jnp.abs(self.slope), rise), nan=jnp.inf)

    @property
    def uncertainty(self) -> Array:
        return _ALIGNED * self.terms + self.rounding

    def shortened(self, share: Array) -> "Look":
        """What a look of this share of the length would show, if f were a parabola about x."""
        return Look(*(share**2 * part for part in self))

    def excess(self, parabola: "Look") -> Array:
        return (self.slope - parabola.slope)[WHOLE]

    def despite_noise(self, rounding: Rounding) -> "Look":
        """Noise may spoil the slope or the value, so a rise counts only if both show it."""
        agreed = jnp.maximum(jnp.minimum(self.slope, self.change - rounding.clear_in_values), 0)
        return self._replace(
            slope=jnp.where(rounding.is_noisier_than_residuals, agreed, self.slope)
        )


def leading_part(at: Candidate, move: Vector) -> Vector:
    """The move of the leading unknown alone."""
    return vectors.times(vectors.at_largest(vectors.over(move, at.sizes)), move)
