"""What one probe s shows of f by itself, and whether that stands clear of rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._confirm.rounding import ALLOWED, Rounding

# Where the parabola is short, sᵀy need only be so many ulps of f, and so many times the rounding in
# the gradient. That still gives a curvature to a tenth.
_LEAST_ULPS, _LEAST_OVER_GRADIENT = 4, 100
# Where values are coarse, those ulps shrink in proportion for a probe that moves less than this
# share. Otherwise one unknown among many must leave its parabola to show an ulp of them all.
_LONG_PROBE = 0.3
# A fall of so many clear changes shows that x is no minimum, on a parabola or off it.
_PLAIN_FALL = 32
# A change in a slope below this share of it may be rounding.
_RESOLVED_SHARE = 1e-3
# How far f may be from the parabola, over sᵀy. The curvature is then off by up to six times that.
_MISFIT = 0.01
# New curvature below this share of what was known is lost in the error of the latter.
_NEW_SHARE = 0.25


def misfit(change: Array, slope: Array, sy: Array) -> Array:
    """|Δf - gᵀs - sᵀy/2|: how far a value lies from the parabola that two slopes give."""
    return jnp.abs(change - slope - sy / 2)


class Reading(NamedTuple):
    """The new part of the probe is the one that is conjugate to the earlier probes."""

    change: Array  # in f
    slope: Array  # gᵀs, with g at the candidate
    sy: Array
    known_sy: Array  # the part of sᵀy that is not new
    new_slope: Array  # |gᵀs| of the new part
    diagonal_sy: Array  # Σsᵢ²·Hᵢᵢ
    share_moved: Array  # of whichever unknown it moves most
    is_clipped: Array | bool  # by bounds, so that it has no length
    could_be_noise: Array | bool  # whether its misfit is small enough for that

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.change) & jnp.isfinite(self.sy - self.known_sy)

    @property
    def new_sy(self) -> Array:
        """Never less than rounding in the slope could hide, so that Newton's step is finite."""
        return jnp.maximum(jnp.abs(self.sy - self.known_sy), _RESOLVED_SHARE * self.new_slope)

    @property
    def misfit(self) -> Array:
        return misfit(self.change, self.slope, self.sy)

    @property
    def allowed_misfit(self) -> Array:
        return _MISFIT * jnp.maximum(jnp.abs(self.sy), self.new_slope)

    @property
    def is_unexplained(self) -> Array:
        """misfit > |sᵀy|, or Δf < gᵀs with sᵀy > 0: noise or a cliff, since no convex or concave f
        allows either."""
        return (self.misfit > jnp.abs(self.sy)) | ((self.sy > 0) & (self.change < self.slope))

    @property
    def is_mostly_new(self) -> Array:
        new = jnp.maximum(self.new_sy, self.new_slope)
        return (new >= _NEW_SHARE * self.known_sy) | self.is_clipped

    def least_resolved(self, rounding: Rounding) -> Array:
        """The least sᵀy that says anything of a curvature.

        Where values are coarse only slopes are read, and their rounding shrinks with the probe.
        """
        share = jnp.where(rounding.has_coarse_values, self.share_moved / _LONG_PROBE, 1)
        by_scale = _LEAST_ULPS * rounding.eps * rounding.scale * jnp.minimum(share, 1)
        return by_scale + _LEAST_OVER_GRADIENT * rounding.in_gradient

    def most_new_sy(self, rounding: Rounding) -> Array:
        """The new sᵀy, or as much as may be hidden. A step by it errs on the short side."""
        hidden = self.least_resolved(rounding) + rounding.along(self.diagonal_sy)
        return jnp.maximum(self.new_sy, jnp.maximum(_NEW_SHARE * self.known_sy, hidden))

    def least_sy(self, rounding: Rounding, is_parabola_short: Array) -> tuple[Array, Array]:
        """What slopes resolve, and what values can check. Less will do if the parabola is short."""
        least = self.least_resolved(rounding)
        for_slopes = jnp.maximum(least, rounding.clear_in_slopes)
        for_slopes = jnp.where(is_parabola_short | rounding.has_coarse_values, least, for_slopes)
        for_slopes = jnp.maximum(for_slopes, rounding.along(self.diagonal_sy))
        few_ulps = _LEAST_ULPS * rounding.eps * rounding.magnitude
        for_values = jnp.where(is_parabola_short, few_ulps, rounding.clear_in_values)
        return for_slopes, jnp.maximum(for_slopes, for_values)

    def is_sloped(self, rounding: Rounding, least: Array) -> Array:
        """|gᵀs| ≥ max(8·least, |sᵀy|) in the new part: Newton's step goes beyond the probe.

        The slope must also be 32 ulps of the scale of f, or the step would pass for negligible.
        """
        least = jnp.maximum(least, _LEAST_ULPS * rounding.eps * rounding.scale)
        return self.new_slope >= jnp.maximum(ALLOWED * least, jnp.abs(self.sy - self.known_sy))

    def is_curved(self, rounding: Rounding, least: Array) -> Array:
        """sᵀy ≥ least in the new part; or as far below zero, with a clear fall in f."""
        falls = self._best_change(rounding) < -rounding.clear_in_slopes
        return (self.new_sy >= least) & ((self.sy > self.known_sy) | falls)

    def falls_plainly(self, rounding: Rounding) -> Array:
        return self._best_change(rounding) < -_PLAIN_FALL * rounding.clear_in_slopes

    def fits_parabola(self, rounding: Rounding) -> Array:
        """misfit ≤ max(|sᵀy|, |gᵀs|)/100 + rounding + noise."""
        hidden = rounding.allowance + rounding.along(self.diagonal_sy)
        return self.misfit <= self.allowed_misfit + hidden

    def _best_change(self, rounding: Rounding) -> Array:
        """Δf by the two slopes, unless the values contradict them."""
        return jnp.where(self.misfit <= rounding.allowance, self.slope + self.sy / 2, self.change)
