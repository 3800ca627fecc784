"""What a ladder of looks from x towards zero shows. Each look is a rung.

Two tests ask whether f has died away as an exponential does. `Jumps` goes by bounds on rounding,
and can follow a tail from any depth. `Steepening` measures the rounding, and so sees a shallow tail
that those bounds hide. `Integral` finds the well inside a plateau, where a constant in f hides it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._confirm.look import (
    FAR_STEEPER,
    LEADING,
    LEAST_OF_BOUND,
    NEAR_WEIGHT,
    OFF_PARABOLA,
    WHOLE,
    Look,
)
from jaxcg._confirm.rounding import Rounding

# A slope above this share of Σ|yᵢ·sᵢ| is more than an error in the direction gives.
_WELL_ALIGNED = 0.3
# The slope's excess over the parabola's jumps if it grows so much in a rung. τ³ grows by 4.6.
_EXCESS_JUMP = 5
# The slopes down a tail span this factor before they are rounded to 0. Those of a hinge stop short.
_TAIL_RANGE = 3e3
# Outwards, τ²/(1 + τ)³ at the far look and thrice at the near: 1/2³ + 3·0.3²/1.3³.
_OUTER_LOOKS = 0.25
# One steep rung may be chance. A tail that sets in after the first few is deep enough to jump.
_STEEP_RUNGS, _FIRST_FEW = 2, 3


class Jumps(NamedTuple):
    """Whether a rung is far steeper than all before it.

    All but the last two fields have shape (2,), as in `Look`.
    """

    goes_on: Array  # whether f is far steeper inwards, and the rungs have not yet met that slope
    is_level: Array  # whether f is so outwards, as it is on a tail
    slope_limit: Array  # beyond this, with no jump so far, none will come
    steepest: Array  # so far, the near look included
    faintest: Array  # that showed on a rung; 0 unless f may be a hinge
    has_jumped: Array  # whether the last rung did
    most_excess: Array  # so far, of the whole slope over what an error in the direction gives
    is_tail: Array  # whether a rung jumped by more than such an error explains

    @classmethod
    def none(cls, zero: Array) -> "Jumps":
        pair = jnp.stack([zero, zero])
        return cls(
            goes_on=pair > 0,
            is_level=pair > 0,
            slope_limit=pair,
            steepest=pair,
            faintest=pair,
            has_jumped=pair > 0,
            most_excess=zero,
            is_tail=jnp.array(False),
        )

    @classmethod
    def first(
        cls,
        near: Look,
        *,
        is_one_sided: Array,
        is_level: Array,
        least_slope: Array,
        inner_steepness: Array,
        excess: Array,
        least_excess: Array,
        may_be_hinge: Array,
    ) -> "Jumps":
        """From the near look outwards, whose slope and `excess` the first rung must far exceed."""
        steepest = NEAR_WEIGHT * jnp.abs(near.slope) + least_slope
        return cls.none(jnp.zeros_like(excess))._replace(
            goes_on=is_one_sided,
            is_level=is_level,
            slope_limit=jnp.minimum(_TAIL_RANGE * steepest, inner_steepness / FAR_STEEPER),
            steepest=steepest,
            faintest=jnp.where(may_be_hinge, jnp.inf, jnp.zeros_like(steepest)),
            most_excess=NEAR_WEIGHT * jnp.abs(excess) + least_excess,
        )

    @property
    def is_running_off(self) -> Array:
        """A tail was found, and its slopes span a factor of 3,000 if they end in exact zeros."""
        return self.is_tail & jnp.any(self.steepest >= _TAIL_RANGE * self.faintest)

    def after(self, rung: Look, parabola: Look, least: Array, is_first: Array) -> "Jumps":
        """With one more rung, on which no slope below `least` counts."""
        may_be_tail = self.goes_on & self.is_level
        jumps = may_be_tail & (rung.slope >= FAR_STEEPER * jnp.fmax(self.steepest, least))
        # A tail may jump one rung before it stands clear of the error in the direction.
        is_tail = self.is_tail | jnp.any((jumps | self.has_jumped) & _is_aligned(rung))
        # The outer side alone may fit its parabola by chance, so the first rung must fit too.
        is_tail |= may_be_tail[WHOLE] & self._excess_jumps(rung, parabola, least) & ~is_first
        # The leading slope has no such error, so any that is positive belongs to the tail.
        shows = jumps.at[LEADING].set(rung.slope[LEADING] > 0)
        is_at_wall = (rung.slope > self.slope_limit) | ~jnp.isfinite(rung.change)
        # Level or not, it goes on however steeply f falls inwards, since that leads off a plateau.
        return self._replace(
            goes_on=self.goes_on & (is_tail | ~is_at_wall),
            steepest=jnp.fmax(self.steepest, jnp.abs(rung.slope)),
            faintest=jnp.minimum(self.faintest, jnp.where(shows, rung.slope, jnp.inf)),
            has_jumped=jumps,
            most_excess=jnp.fmax(self.most_excess, jnp.abs(rung.excess(parabola))),
            is_tail=is_tail,
        )

    def _excess_jumps(self, rung: Look, parabola: Look, least: Array) -> Array:
        """The excess has grown fivefold, while Σ|yᵢ·sᵢ| - |gᵀs| keeps to the parabola."""
        least = jnp.fmax(self.most_excess, jnp.fmax(LEAST_OF_BOUND * rung.rounding[WHOLE], least))
        is_straight = rung.terms - jnp.abs(rung.slope) <= OFF_PARABOLA * parabola.terms
        return is_straight[WHOLE] & (rung.excess(parabola) >= _EXCESS_JUMP * least)


def _is_aligned(rung: Look) -> Array:
    """gᵀs > 0.3·Σ|yᵢ·sᵢ|. Beside a symmetry the slope is a mere error, which may jump by chance."""
    return rung.slope > _WELL_ALIGNED * rung.terms[WHOLE]


class Steepening(NamedTuple):
    """Whether two rungs in a row have gᵀs ≥ 10·c·τ²/(1 - τ)³, with τ the length of each.

    That curve is the slope that an error in the direction gives where f(cx) = f(x). Rounding, and
    such an error elsewhere, grow more slowly. The two looks outwards measure c.
    """

    coefficient: Array  # c; inf if this test is not to be made
    steep_rungs: Array  # in a row

    @classmethod
    def none(cls, zero: Array) -> "Steepening":
        return cls(coefficient=zero + jnp.inf, steep_rungs=jnp.int32(0))

    @classmethod
    def first(cls, is_wanted: Array, near: Look, far: Look, inner_steepness: Array) -> "Steepening":
        """Slopes of exactly zero measure nothing, and are those of a hinge too."""
        outer = (NEAR_WEIGHT * jnp.abs(near.slope) + jnp.abs(far.slope))[WHOLE]
        is_measured = (outer > 0) & (near.slope[LEADING] != 0)
        # The second rung must be 140 times as steep, so with less than this no more are made.
        is_one_sided = inner_steepness > FAR_STEEPER**2 * outer
        is_made = is_wanted & is_measured & is_one_sided
        return cls.none(outer)._replace(
            coefficient=jnp.where(is_made, outer / _OUTER_LOOKS, jnp.inf)
        )

    @property
    def is_running_off(self) -> Array:
        return self.steep_rungs >= _STEEP_RUNGS

    def may_be_tail(self, rungs: Array) -> Array:
        """After so many rungs."""
        return (jnp.isfinite(self.coefficient) & (rungs < _FIRST_FEW)) | (self.steep_rungs > 0)

    def after(self, rung: Look, length: Array) -> "Steepening":
        explained = self.coefficient * length**2 / (1 - length) ** 3
        is_steep = jnp.isfinite(explained) & (rung.slope[WHOLE] >= FAR_STEEPER * explained)
        return self._replace(steep_rungs=jnp.where(is_steep, self.steep_rungs + 1, 0))


class Integral(NamedTuple):
    """An upper sum for the change in f along the ladder, from the slopes at its rungs."""

    length: Array  # of the last rung
    slope: Array  # there, for each unit of length
    change: Array
    fall: Array  # -change, if that is clear and the values allow it; else 0

    @classmethod
    def none(cls, zero: Array) -> "Integral":
        return cls(length=zero, slope=zero, change=zero, fall=zero)

    def after(self, rung: Look, length: Array, rounding: Rounding) -> "Integral":
        slope = (rung.slope + rung.rounding)[WHOLE] / length
        change = self.change + jnp.maximum(slope, self.slope) * (length - self.length)
        is_clear = -change > rounding.clear_in_slopes
        is_clear &= rounding.has_coarse_values & (rung.change <= change + rounding.allowance)
        fall = jnp.where(is_clear, -change, 0)
        return Integral(length=length, slope=slope, change=change, fall=fall)
