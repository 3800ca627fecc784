"""The one model of what rounding and noise hide. Each level is a change in f.

A constant in f coarsens its values and leaves its gradient alone. So there are two levels, one for
a change read from values and one for a change read from slopes. Slopes decide; values check them.

    Rounding itself     What may still be rounding    What is enough to measure a curvature by
    `in_values`         `allowance`, 8 times          `clear_in_values`, 64 times
    `in_slopes`         8 times                       `clear_in_slopes`, 64 times

Measured noise raises the last two columns, and all three if it shows that f is a small difference.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Multiples of a level of rounding: what a long sum may well show, and what stands clear of that.
ALLOWED, CLEAR = 8, 64
# A fall in f counts if it is so many times what is allowed.
CLEAR_FALL = 3
# Noise is measured as the largest of a few draws, so it needs a smaller margin.
_CLEAR_OF_NOISE = 16
# Values this much coarser than slopes would need probes that are twice as long.
_COARSE = 4
# The error in a gradient's sums, in ulps of their terms; and the most to allow for in one slope.
_GRADIENT_ULPS, _SLOPE_ULPS = 10, 30
# This share of |f| puts the rounding in g at a tenth of an ulp of its terms, if f has no constant.
_LEAST_TERMS = 1e-4
# The part of f that is no constant is taken to be at most so many times its fall. A warm start has
# no fall, so it is never taken for less than this share.
_OVER_FALL, _LEAST_BY_FALL = 10, 1e-4
# Noise is at most this share of |f|, of the fall in f so far, and of x in the move that shows it.
# The ODE solvers and inner solves of the benchmark's set 5 keep to these; kinks and jumps do not.
_NOISE_OF_F, _NOISE_OF_FALL, _NOISE_OF_X = 1e-3, 1e-4, 1e-3


def step_rtol(eps: float) -> float:
    """By default a solve ends when no unknown would move by more than this share of itself."""
    return 1e-8 if eps < 1e-10 else 1e-5 if eps < 1e-5 else eps


class Rounding(NamedTuple):
    """At a candidate x. The last two fields are measured as probes come in."""

    eps: Array
    magnitude: Array  # |f|
    fallen: Array  # how far f has fallen since the start
    first_order: Array  # Σ|xᵢ·gᵢ|
    second_order: Array  # Σxᵢ²·Hᵢᵢ
    noise: Array  # the largest change in f that no slope explained

    @property
    def _is_small_difference(self) -> Array:
        """The noise is within a factor of 8 of eps·Σxᵢ²·Hᵢᵢ, as that of xᵀAx - 2bᵀx + c is."""
        ulp = self.eps * self.second_order
        return (ulp < ALLOWED * self.noise) & (self.noise < ALLOWED * ulp)

    @property
    def _largest_term(self) -> Array:
        """Of the sum that f is. It is |f|, unless the terms have cancelled."""
        hidden = jnp.where(self._is_small_difference, self.second_order, 0)
        return jnp.maximum(self.magnitude, hidden)

    @property
    def scale(self) -> Array:
        """min(largest term, Σxᵢ²·Hᵢᵢ, 10 times the fall so far): the size of f, but for a constant.

        A constant in f inflates the first, an offset in x the second and a far start the third.
        """
        by_fall = jnp.maximum(_OVER_FALL * self.fallen, _LEAST_BY_FALL * self.magnitude)
        return jnp.minimum(jnp.minimum(self._largest_term, self.second_order), by_fall)

    @property
    def terms(self) -> Array:
        """min(|f|, the fall so far + Σxᵢ²·Hᵢᵢ): the size of the terms of f that read x.

        A start at a minimum near zero shows neither, so it is never far below |f|.
        """
        seen = jnp.maximum(self.fallen + self.second_order, _LEAST_TERMS * self.magnitude)
        return jnp.minimum(self.magnitude, seen)

    @property
    def of_x(self) -> Array:
        """eps²·Σxᵢ²·Hᵢᵢ: the rise in f when a minimiser is rounded."""
        return self.eps * (self.eps * self.second_order) + jnp.finfo(self.eps.dtype).tiny

    @property
    def in_gradient(self) -> Array:
        """The reduction that Newton's step would predict from the rounding in g alone.

        The terms of gᵢ are about √(`terms`·Hᵢᵢ) in size, as they are in a sum of squares.
        """
        return (_GRADIENT_ULPS * self.eps) ** 2 * self.terms + self.of_x

    @property
    def in_values(self) -> Array:
        """The rounding in f(x + s) - f(x)."""
        return self.eps * (self._largest_term + self.first_order) + self.of_x

    @property
    def in_slopes(self) -> Array:
        """The same without a constant in f, which (g(x) + g(x + s))ᵀs/2 does not see."""
        return self.eps * (self.scale + self.first_order) + self.in_gradient

    @property
    def if_cancelled(self) -> Array:
        """The slope over the whole of an unknown that cancels out of f, as t does in t·f/t."""
        return ALLOWED * self.eps * self._largest_term

    @property
    def clear_in_values(self) -> Array:
        return jnp.maximum(CLEAR * self.in_values, _CLEAR_OF_NOISE * self.noise)

    @property
    def clear_in_slopes(self) -> Array:
        return jnp.maximum(CLEAR * self.in_slopes, _CLEAR_OF_NOISE * self.true_noise)

    @property
    def allowance(self) -> Array:
        """How far a difference of two values may be from the truth."""
        return ALLOWED * self.in_values + 2 * self.noise

    @property
    def clear_fall(self) -> Array:
        """A change in values above this is real, though it may be too small to measure by."""
        return CLEAR_FALL * self.allowance

    @property
    def is_noisy(self) -> Array:
        """Whether the noise is more than rounding."""
        return self.noise > CLEAR * self.in_values

    @property
    def true_noise(self) -> Array:
        """The noise if it is more than rounding, and so may be in the gradient too; else 0."""
        return jnp.where(self.is_noisy, self.noise, 0)

    @property
    def of_residuals(self) -> Array:
        """√(f·`of_x`): how much rounding in the residuals changes a sum of squares."""
        return jnp.sqrt(self.scale) * jnp.sqrt(self.of_x)

    @property
    def is_noisier_than_residuals(self) -> Array:
        return self.true_noise > ALLOWED * self.of_residuals

    @property
    def has_coarse_values(self) -> Array:
        """Whether a constant in f leaves slopes far finer than values."""
        return self.clear_in_values > _COARSE * self.clear_in_slopes

    def with_noise(self, jump: Array) -> "Rounding":
        return self._replace(noise=jnp.maximum(self.noise, jump))

    def along(self, diagonal_sy: Array) -> Array:
        """The rounding in gᵀs for a move with Σsᵢ²·Hᵢᵢ = `diagonal_sy`.

        It is large beside sᵀy along a valley, since g is rounded before the entries of s cancel.
        """
        root = jnp.sqrt(diagonal_sy)
        ulps = _SLOPE_ULPS * jnp.sqrt(self.scale) + jnp.sqrt(self.terms)
        return self.eps * root * (ulps + _GRADIENT_ULPS * self.eps * root)


def could_be_noise(jump: Array, magnitude: Array, fallen: Array, share_moved: Array) -> Array:
    """Whether a jump in f, over a move of this share of x, is too small to be a fault in f.

    Two of three tests must hold: a constant in f, a far start or an offset in x each pass one.
    """
    beside_f, beside_fall = jump <= _NOISE_OF_F * magnitude, jump <= _NOISE_OF_FALL * fallen
    return (beside_f & beside_fall) | ((share_moved <= _NOISE_OF_X) & (beside_f | beside_fall))
