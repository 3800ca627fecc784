"""Whether unknowns are running off to infinity, judged by a few long probes, the looks.

They are if f does not rise outwards, is far steeper on the inner side of x, and either still falls
outwards or has died away as an exponential does. A `ladder` of looks inwards tells the latter.
Along the tangent of a symmetry f is level on both sides, or rises on both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.scalar_packing import together
from jaxcg._arrays.vectors import select
from jaxcg._confirm.ladder import Integral, Jumps, Steepening
from jaxcg._confirm.look import (
    FAR,
    FAR_STEEPER,
    LEADING,
    LEAST_OF_BOUND,
    NEAR,
    OFF_PARABOLA,
    RUNG,
    WHOLE,
    Look,
)
from jaxcg._confirm.rounding import Rounding

# Noise has been measured only so close to x.
_NEAR_IF_NOISY = 0.01
# The looks are far on each side, near on the outer, and then a ladder on the inner.
_FIRST_FAR, _SECOND_FAR, _NEAR, _FIRST_RUNG, _LAST_RUNG = 0, 1, 2, 3, 24
# A slope so many times the rounding of f must show in its values, or is rounding itself.
_MUST_SHOW = 30
# A gradient has died away when it is down to this share of what it has lost.
_DIED_AWAY = 0.03
# The slope far inwards, over that just outwards. Rounding seldom gives as much as the first, and
# the pole of a symmetry f(cx) = f(x) gives more than the second.
_SHALLOW_TAIL = 30, 1e4
# An exponential is lost in any rounding within so many e-foldings.
_E_FOLDINGS = 100


class Evidence(NamedTuple):
    """What the looks have shown so far."""

    made: Array  # how many there have been
    length: Array  # of the one under way, in multiples of the direction
    outer: Look  # the far look outwards
    inner_steepness: Array  # at the far look inwards
    tail_onset: Array  # the shortest look inwards that can meet a tail
    falls_outwards: Array
    jumps: Jumps
    steepening: Steepening
    integral: Integral

    @classmethod
    def none(cls, zero: Array) -> "Evidence":
        pair = jnp.stack([zero, zero])
        return cls(
            made=jnp.int32(_FIRST_FAR),
            length=zero + FAR,
            outer=Look(slope=pair, terms=pair, rounding=pair, change=zero),
            inner_steepness=pair,
            tail_onset=zero,
            falls_outwards=jnp.array(False),
            jumps=Jumps.none(zero),
            steepening=Steepening.none(zero),
            integral=Integral.none(zero),
        )

    @property
    def is_running_off(self) -> Array:
        return self.falls_outwards | self.jumps.is_running_off | self.steepening.is_running_off

    @property
    def is_done(self) -> Array:
        """The first rung is always made, since it may find a lower point."""
        goes_on = jnp.any(self.jumps.goes_on)
        goes_on |= self.steepening.may_be_tail(rungs=self.made - _FIRST_RUNG)
        is_undecided = goes_on & ~self.is_running_off
        return self.made > jnp.where(is_undecided, _LAST_RUNG, _FIRST_RUNG)

    def after(self, look: Look, rounding: Rounding, meets_bound: Array | bool) -> "Evidence":
        """With the look under way, and set for the next.

        `meets_bound` says whether its leading unknown has a bound ahead, however far off.
        """
        after = self._with_rung(look, rounding)
        after = select(self.made == _NEAR, self._with_near(look, rounding, meets_bound), after)
        after = select(self.made == _SECOND_FAR, self._with_sides(look, rounding), after)
        after = select(self.made == _FIRST_FAR, self._replace(outer=look), after)
        return together(after._replace(made=self.made + 1, length=after._next_length(rounding)))

    @property
    def _parabola(self) -> Look:
        """What the look under way would show, if the far one outwards saw only an error."""
        return self.outer.shortened(self.length / FAR)

    def _next_length(self, rounding: Rounding) -> Array:
        """Until the ladder begins, each look is on the other side from the last."""
        near = jnp.where(rounding.is_noisier_than_residuals, _NEAR_IF_NOISY, NEAR)
        opening = jnp.where(self.made == _SECOND_FAR, near, 1 - RUNG)
        opening = jnp.where(self.made == _FIRST_FAR, FAR, opening).astype(self.length.dtype)
        rung = 1 - RUNG * (1 - jnp.abs(self.length))
        return jnp.sign(self.length) * jnp.where(self.made <= _NEAR, -opening, rung)

    def _with_sides(self, second: Look, rounding: Rounding) -> "Evidence":
        """The first look was the outer, unless it is far steeper: some unknowns may shrink."""
        first = self.outer
        least_inner = FAR_STEEPER * (second.steepness(rounding) + second.rounding)
        swaps = (first.steepness(rounding) > least_inner)[WHOLE]
        # Noise may grow outwards, and pass for a rise unless that dwarfs it.
        is_beyond_noise = rounding.true_noise <= jnp.sqrt(rounding.eps) * jnp.abs(first.change)
        swaps &= jnp.isfinite(first.change) & is_beyond_noise
        outer, inner = select(swaps, (second, first), (first, second))
        return self._replace(
            length=jnp.where(swaps, -self.length, self.length),
            outer=outer,
            inner_steepness=jnp.where(_is_spurious(inner, rounding), 0, inner.steepness(rounding)),
            tail_onset=_tail_onset(inner, rounding),
        )

    def _with_near(self, seen: Look, rounding: Rounding, meets_bound: Array | bool) -> "Evidence":
        """Judge the outer side, and say which tests the ladder is to make."""
        rises = _rises_in_value(seen, rounding)
        rises |= _rises_off_parabola(seen, self._parabola, rounding)
        near, far = seen.despite_noise(rounding), self.outer.despite_noise(rounding)
        is_level = _is_usable(seen) & _is_level(near) & ~(rises | meets_bound)

        unseen = rounding.in_gradient + LEAST_OF_BOUND * rounding.if_cancelled
        unseen += jnp.where(rounding.is_noisier_than_residuals, rounding.clear_fall, 0)
        least, inner = _outer_rounding(far, unseen), self.inner_steepness
        is_one_sided = _is_one_sided(inner, near, far, least)
        # Under noise the near look is too short to measure the rounding on the ladder.
        may_steepen = is_level[WHOLE] & ~rounding.is_noisier_than_residuals
        return self._replace(
            falls_outwards=jnp.any(is_level & is_one_sided & _falls_outwards(near, far, rounding))
            | (may_steepen & _falls_throughout(near, far, inner[WHOLE])),
            jumps=Jumps.first(
                near,
                is_one_sided=is_one_sided,
                is_level=is_level,
                least_slope=least,
                inner_steepness=inner,
                excess=seen.excess(self._parabola),
                least_excess=unseen,
                may_be_hinge=seen.slope[LEADING] == 0,
            ),
            steepening=Steepening.first(may_steepen, near, far, inner[WHOLE]),
        )

    def _with_rung(self, rung: Look, rounding: Rounding) -> "Evidence":
        length = jnp.abs(self.length)
        # Where f(cx) = f(x), the rounding in a slope grows as x shrinks.
        least = rounding.eps * rounding.magnitude / (2 * (1 - length))
        least = jnp.where(length < self.tail_onset, jnp.inf, least)
        return self._replace(
            jumps=self.jumps.after(rung, self._parabola, least, is_first=self.made == _FIRST_RUNG),
            steepening=self.steepening.after(rung, length),
            integral=self.integral.after(rung, length, rounding),
        )


def _is_spurious(inner: Look, rounding: Rounding) -> Array:
    """f has fallen inwards; or |gᵀs| is 30 times the rounding of f, which yet has not risen.

    Coarse values need not show the rise, since a wall may be as narrow as it is steep.
    """
    is_steep = jnp.abs(inner.slope) > _MUST_SHOW * rounding.allowance
    is_steep &= ~rounding.has_coarse_values
    has_fallen = inner.change < -rounding.clear_fall
    return has_fallen | (is_steep & (inner.change <= rounding.clear_fall))


def _is_usable(near: Look) -> Array:
    """The whole slope always is; the leading one if |gᵢ| ≤ |yᵢ|/2, so that it is dying away."""
    return (jnp.abs(near.slope) <= near.terms / 2 + near.rounding).at[WHOLE].set(True)


def _rises_in_value(near: Look, rounding: Rounding) -> Array:
    """Δf > gᵀs + rounding, which a wrong gradient may hide. Under noise no slope excuses a rise."""
    by_slope = jnp.where(rounding.is_noisier_than_residuals, 0, jnp.maximum(near.slope[WHOLE], 0))
    return near.change > by_slope + rounding.clear_in_values


def _rises_off_parabola(near: Look, parabola: Look, rounding: Rounding) -> Array:
    """f rises, with a slope that is a factor of 1.5 from that of the parabola through the far look.

    So no error in the direction explains it. A weak penalty is steeper than the parabola, and the
    tangent of a curved symmetry is gentler.
    """
    slope, expected = near.slope[WHOLE], parabola.slope[WHOLE]
    is_steeper = (slope > OFF_PARABOLA * expected) & (near.change > rounding.allowance)
    is_gentler = (OFF_PARABOLA * slope < expected) & (near.change > rounding.clear_in_values)
    return is_steeper | is_gentler


def _is_level(near: Look) -> Array:
    """gᵀs ≤ Σ|yᵢ·sᵢ|/10 + rounding: any rise may be an error in the direction."""
    return near.slope <= near.uncertainty


def _outer_rounding(far: Look, unseen: Array) -> Array:
    """The bound on the rounding in a slope is generous, and the far one shows how much there is."""
    return unseen + jnp.clip(jnp.abs(far.slope), LEAST_OF_BOUND * far.rounding, far.rounding)


def _tail_onset(inner: Look, rounding: Rounding) -> Array:
    """1 - 100·|Δf/gᵀs| of the far look inwards: no shorter look can meet a tail.

    From the far look to there, an exponential falls by e¹⁰⁰. Where f(cx) = f(x), f is as steep near
    zero, yet its slope grows from the first rung on.
    """
    change = jnp.abs(inner.change) + rounding.allowance
    return 1 - _E_FOLDINGS * change / jnp.abs(inner.slope[WHOLE])


def _is_one_sided(inner_steepness: Array, near: Look, far: Look, least: Array) -> Array:
    """The inner steepness is 10 times either outer slope, and more than their rounding."""
    outer_steepness = jnp.fmax(jnp.abs(near.slope), jnp.abs(far.slope)) + least
    return (inner_steepness >= FAR_STEEPER * outer_steepness) & (inner_steepness > far.rounding)


def _falls_outwards(near: Look, far: Look, rounding: Rounding) -> Array:
    """The whole slope is below -Σ|yᵢ·sᵢ|/10 - rounding near x, and does not rise far out.

    The leading one may be fainter, if it is negative at both looks and has died away at the far.
    """
    whole = (near.slope < -near.uncertainty - rounding.if_cancelled) & (
        far.slope <= far.uncertainty
    )
    leading = (near.slope < 0) & (far.slope <= 0) & (-far.slope < _DIED_AWAY * far.terms)
    return jnp.stack([whole[WHOLE], leading[LEADING]])


def _falls_throughout(near: Look, far: Look, inner_steepness: Array) -> Array:
    """|far| ≤ -near in the whole slope, and the inner steepness is 30 to 10,000 times the near.

    That is a shallow tail, whatever the bounds on rounding say.
    """
    (least, most), fall = _SHALLOW_TAIL, -near.slope[WHOLE]
    is_levelling = jnp.abs(far.slope[WHOLE]) <= fall
    return is_levelling & (least * fall < inner_steepness) & (inner_steepness < most * fall)
