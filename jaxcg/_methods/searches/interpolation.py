"""Where a model through two trials has its minimum."""

import jax.numpy as jnp
from jax import Array

from jaxcg._methods.searches.base import Trial


def minimum_fraction(near: Trial, far: Trial, noise: Array) -> Array:
    """The model's minimum as a fraction of the way from `near` to `far`; NaN if it has none.

    The slope at `near` must be negative. Everything is measured in units of that slope,
    so no scale of f or x can overflow.
    """
    drop = (far.step - near.step) * -near.slope
    bend = (far.change - near.change) / drop + 1
    turn = 1 - far.slope / near.slope
    # The cubic -u + a·u² + b·u³. Values that rounding could explain say nothing about b,
    # and b = 0 is the secant through the two slopes.
    b = turn - 2 * bend
    b = jnp.where(jnp.abs(b) * drop <= 2 * noise, 0, b)
    a = 0.5 * (turn - 3 * b)
    unit = jnp.maximum(jnp.abs(a), 1)
    root = unit * jnp.sqrt((a / unit) ** 2 + 3 * (b / unit) / unit)
    cubic = jnp.where(a > 0, 1 / (a + root), (root - a) / (3 * b))
    # A cubic creeps down a steeper wall by thirds; -u + c·uᵖ gets there at once.
    power = turn / bend
    steep = (power > 3) & (far.change > near.change + noise)
    return jnp.where(steep, turn ** (-1 / (power - 1)), cubic)
