"""Whether unknowns are running off to infinity, judged by a few long probes, the looks.

They follow the direction in which f curves least. Unknowns are running off if f is far steeper on
the inner side of x than on the outer, does not rise outwards, and either still falls there or has
died away as an exponential does. Along the tangent of a symmetry f is level on both sides, or
rises on both.

Each test is made on two slopes: that of the whole move, and the part of its leading unknown, which
moves by the largest share of its size. The second is free of any error in the direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.scalar_packing import together
from jaxcg._arrays.vectors import Vector, select
from jaxcg._confirm.candidate import Candidate
from jaxcg._confirm.rounding import Rounding

# Lengths, as shares of the leading unknown. A far look stops short of the whole, since f may
# be singular at 0.
FAR, NEAR = 0.9999, 0.3
# Noise has been measured only so close to x.
_NEAR_IF_NOISY = 0.01
# The looks are far on each side, near on the outer, and then a ladder on the inner.
_FIRST_FAR, _SECOND_FAR, _NEAR, _FIRST_RUNG, _LAST_RUNG = 0, 1, 2, 3, 24
# Each rung is this share of the last one's distance from 0.
RUNG = 2 / 3
# A slope so many times another is far steeper. From rung to rung, the slope beside a symmetry
# grows by 5.4 at most: as τ³ if it is curved, and as τ²/(1 - τ)³ if it is f(cx) = f(x).
_FAR_STEEPER = 10
# The latter also makes the first rung 9 times as steep as the near look, whose slope is tripled.
_NEAR_WEIGHT = 3
# A slope below this share of Σ|yᵢ·sᵢ| may come from a slight error in the direction.
_ALIGNED, _WELL_ALIGNED = 0.1, 0.3
# Such an error adds a parabola to f, and a look so many times off that is more than an error. At
# the near look, a penalty λx² that ends a tail is 2.2 times above the parabola through the far one.
_OFF_PARABOLA = 1.5
# The slope's excess over the parabola's jumps if it grows so much in a rung. τ³ grows by 4.6.
_EXCESS_JUMP = 5
# A slope so many times the rounding of f must show in its values, or is rounding itself.
_MUST_SHOW = 30
# This share of the bound on a slope's rounding is about one ulp.
_LEAST_OF_BOUND = 0.03
# A gradient has died away when it is down to this share of what it has lost.
_DIED_AWAY = 0.03
# The slopes down a tail span this factor before they are rounded to 0. Those of a hinge stop short.
_TAIL_RANGE = 3e3
# Where f(cx) = f(x), an error in the direction gives a look of length τ the slope τ²/(1 - τ)³. In
# that measure, three times the near look and the far one outwards add up to this.
_OUTER_LOOKS = 0.25
# At the far look inwards, gᵀs/Δf is about the count of e-foldings from there to x. A tail sets in
# within this many; where f(cx) = f(x) the count is vast, yet the slope grows from the first rung.
_E_FOLDINGS = 100
_WHOLE, _LEADING = 0, 1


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
        return (self.slope - parabola.slope)[_WHOLE]

    def despite_noise(self, rounding: Rounding) -> "Look":
        """Noise may spoil the slope or the value, so a rise counts only if both show it."""
        agreed = jnp.maximum(jnp.minimum(self.slope, self.change - rounding.clear_in_values), 0)
        return self._replace(slope=jnp.where(rounding.is_noisy, agreed, self.slope))


def leading_part(at: Candidate, move: Vector) -> Vector:
    """The move of the leading unknown alone."""
    return vectors.times(vectors.at_largest(vectors.over(move, at.sizes)), move)


class _Ladder(NamedTuple):
    """The looks from x towards zero, which tell whether f dies away as an exponential does.

    All but the last two fields have shape (2,), as in `Look`.
    """

    may_be_tail: Array  # whether the slope is one-sided, and may yet jump
    slope_limit: Array  # beyond this, with no jump so far, none will come
    steepest: Array  # so far, the near look included
    faintest: Array  # that showed on a rung; 0 unless f may be a hinge
    has_jumped: Array  # whether the last rung was far steeper than all before it
    most_excess: Array  # so far, of the whole slope over what an error in the direction gives
    is_tail: Array  # whether a rung jumped by more than such an error explains

    @property
    def is_running_off(self) -> Array:
        """A tail was found, and its slopes span a factor of 3,000 if they end in exact zeros."""
        return self.is_tail & jnp.any(self.steepest >= _TAIL_RANGE * self.faintest)

    def after(self, rung: Look, parabola: Look, unseen: Array, is_first: Array) -> "_Ladder":
        """The outer side alone may fit its parabola by chance, so the first rung must fit too."""
        jumps = self.may_be_tail & (rung.slope >= _FAR_STEEPER * jnp.fmax(self.steepest, unseen))
        # Beside a symmetry the slope is an error in the direction, which may jump by chance.
        is_aligned = rung.slope > _WELL_ALIGNED * rung.terms[_WHOLE]
        is_tail = self.is_tail | jnp.any((jumps | self.has_jumped) & is_aligned)
        is_tail |= self.may_be_tail[_WHOLE] & self._excess_jumps(rung, parabola, unseen) & ~is_first
        shows = jumps.at[_LEADING].set(rung.slope[_LEADING] > 0)
        return self._replace(
            may_be_tail=self.may_be_tail & (is_tail | ~(jnp.abs(rung.slope) > self.slope_limit)),
            steepest=jnp.fmax(self.steepest, jnp.abs(rung.slope)),
            faintest=jnp.minimum(self.faintest, jnp.where(shows, rung.slope, jnp.inf)),
            has_jumped=jumps,
            most_excess=jnp.fmax(self.most_excess, jnp.abs(rung.excess(parabola))),
            is_tail=is_tail,
        )

    def _excess_jumps(self, rung: Look, parabola: Look, unseen: Array) -> Array:
        """The excess has grown fivefold, while Σ|yᵢ·sᵢ| - |gᵀs| keeps to the parabola."""
        least = jnp.fmax(
            self.most_excess, jnp.fmax(_LEAST_OF_BOUND * rung.rounding[_WHOLE], unseen)
        )
        is_straight = rung.terms - jnp.abs(rung.slope) <= _OFF_PARABOLA * parabola.terms
        return is_straight[_WHOLE] & (rung.excess(parabola) >= _EXCESS_JUMP * least)


class _Steepening(NamedTuple):
    """Whether the slope grows inwards faster than rounding or an error in the direction could.

    The outer looks measure both. So this serves where the bounds on rounding are far too generous,
    as they are in float32 when f is large beside what a tail can gain.
    """

    outer_slope: Array  # 3·|near| + |far|; inf if they measure nothing
    steep_rungs: Array  # how many in a row have been far steeper than that explains

    @property
    def is_running_off(self) -> Array:
        return self.steep_rungs >= 2

    def may_be_tail(self, made: Array) -> Array:
        """A tail that sets in after the third rung is steep enough for the ladder to tell."""
        is_early = jnp.isfinite(self.outer_slope) & (made < _FIRST_RUNG + 3)
        return is_early | (self.steep_rungs > 0)

    def after(self, rung: Look, length: Array) -> "_Steepening":
        explained = self.outer_slope / _OUTER_LOOKS * length**2 / (1 - length) ** 3
        is_steep = rung.slope[_WHOLE] >= _FAR_STEEPER * explained
        return self._replace(steep_rungs=jnp.where(is_steep, self.steep_rungs + 1, 0))


class Evidence(NamedTuple):
    """What the looks have shown so far."""

    made: Array  # how many there have been
    length: Array  # of the one under way, in multiples of the direction
    outer: Look  # the far look outwards
    inner_steepness: Array  # at the far look inwards
    tail_length: Array  # no shorter look inwards can meet a tail
    falls_outwards: Array
    ladder: _Ladder
    steepening: _Steepening

    @classmethod
    def none(cls, zero: Array) -> "Evidence":
        pair, no = jnp.stack([zero, zero]), jnp.array(False)
        return cls(
            made=jnp.int32(_FIRST_FAR),
            length=zero + FAR,
            outer=Look(slope=pair, terms=pair, rounding=pair, change=zero),
            inner_steepness=pair,
            tail_length=zero,
            falls_outwards=no,
            ladder=_Ladder(
                may_be_tail=pair > 0,
                slope_limit=pair,
                steepest=pair,
                faintest=pair,
                has_jumped=pair > 0,
                most_excess=zero,
                is_tail=no,
            ),
            steepening=_Steepening(outer_slope=zero + jnp.inf, steep_rungs=jnp.int32(0)),
        )

    @property
    def is_running_off(self) -> Array:
        return self.falls_outwards | self.ladder.is_running_off | self.steepening.is_running_off

    @property
    def is_done(self) -> Array:
        """The first rung is always made, since it may find a lower point."""
        may_be_tail = jnp.any(self.ladder.may_be_tail) | self.steepening.may_be_tail(self.made)
        is_undecided = may_be_tail & ~self.is_running_off
        return self.made > jnp.where(is_undecided, _LAST_RUNG, _FIRST_RUNG)

    def after(self, look: Look, rounding: Rounding, meets_bound: Array | bool) -> "Evidence":
        """With the look under way, and set for the next. `meets_bound` is of its whole ray."""
        # Where f(cx) = f(x), the rounding in a slope grows as x shrinks.
        unseen = rounding.eps * rounding.magnitude / (2 * (1 - jnp.abs(self.length)))
        unseen = jnp.where(jnp.abs(self.length) < self.tail_length, jnp.inf, unseen)
        ladder = self.ladder.after(look, self._parabola, unseen, is_first=self.made == _FIRST_RUNG)
        steepening = self.steepening.after(look, jnp.abs(self.length))
        after = self._replace(ladder=ladder, steepening=steepening)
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
        near = jnp.where(rounding.is_noisy, _NEAR_IF_NOISY, NEAR)
        opening = jnp.where(self.made == _SECOND_FAR, near, 1 - RUNG)
        opening = jnp.where(self.made == _FIRST_FAR, FAR, opening).astype(self.length.dtype)
        rung = 1 - RUNG * (1 - jnp.abs(self.length))
        return jnp.sign(self.length) * jnp.where(self.made <= _NEAR, -opening, rung)

    def _with_sides(self, second: Look, rounding: Rounding) -> "Evidence":
        """The first look was the outer, unless it is far steeper: some unknowns may shrink."""
        first = self.outer
        least_inner = _FAR_STEEPER * (second.steepness(rounding) + second.rounding)
        swaps = (first.steepness(rounding) > least_inner)[_WHOLE]
        # Noise may grow outwards, and pass for a rise unless that dwarfs it.
        is_beyond_noise = rounding.true_noise <= jnp.sqrt(rounding.eps) * jnp.abs(first.change)
        swaps &= jnp.isfinite(first.change) & is_beyond_noise
        outer, inner = select(swaps, (second, first), (first, second))
        steepness = jnp.where(_is_spurious(inner, rounding), 0, inner.steepness(rounding))
        length = jnp.where(swaps, -self.length, self.length)
        tail_length = 1 - _E_FOLDINGS * jnp.abs(inner.change / inner.slope[_WHOLE])
        return self._replace(
            length=length, outer=outer, inner_steepness=steepness, tail_length=tail_length
        )

    def _with_near(self, near: Look, rounding: Rounding, meets_bound: Array | bool) -> "Evidence":
        rises = _rises_in_value(near, rounding)
        rises |= _rises_off_parabola(near, self._parabola, rounding)
        is_possible = _is_usable(near) & ~(rises | meets_bound)
        may_be_hinge = near.slope[_LEADING] == 0
        excess = near.excess(self._parabola)
        near, far = near.despite_noise(rounding), self.outer.despite_noise(rounding)
        unseen = rounding.in_gradient + _LEAST_OF_BOUND * rounding.if_cancelled
        unseen += jnp.where(rounding.is_noisy, rounding.clear_fall, 0)
        # The bound on rounding is generous, and the far slope shows how much there really is.
        least = unseen + jnp.clip(jnp.abs(far.slope), _LEAST_OF_BOUND * far.rounding, far.rounding)
        is_one_sided = _is_one_sided(self.inner_steepness, near, far, least)
        may_be_tail = is_possible & is_one_sided & (self.inner_steepness > far.rounding)
        outer_steepness = _NEAR_WEIGHT * jnp.abs(near.slope) + least
        ladder = self.ladder._replace(
            may_be_tail=may_be_tail,
            slope_limit=jnp.minimum(
                _TAIL_RANGE * outer_steepness, self.inner_steepness / _FAR_STEEPER
            ),
            steepest=outer_steepness,
            most_excess=_NEAR_WEIGHT * jnp.abs(excess) + unseen,
            faintest=jnp.where(may_be_hinge, jnp.inf, jnp.zeros_like(near.slope)),
        )
        falls_outwards = jnp.any(may_be_tail & _falls_outwards(near, far, rounding))
        outer_slope = (_NEAR_WEIGHT * jnp.abs(near.slope) + jnp.abs(far.slope))[_WHOLE]
        is_measured = is_possible[_WHOLE] & (outer_slope > 0) & ~(rounding.is_noisy | may_be_hinge)
        is_measured &= self.inner_steepness[_WHOLE] > _FAR_STEEPER**2 * outer_slope
        steepening = self.steepening._replace(
            outer_slope=jnp.where(is_measured, outer_slope, jnp.inf)
        )
        return self._replace(falls_outwards=falls_outwards, ladder=ladder, steepening=steepening)


def _is_spurious(inner: Look, rounding: Rounding) -> Array:
    """f has fallen inwards; or |gᵀs| is 30 times the rounding of f, which yet has not risen."""
    is_steep = jnp.abs(inner.slope) > _MUST_SHOW * rounding.allowance
    has_fallen = inner.change < -rounding.clear_fall
    return has_fallen | (is_steep & (inner.change <= rounding.clear_fall))


def _is_usable(near: Look) -> Array:
    """The whole slope always is; the leading one if |gᵢ| ≤ |yᵢ|/2, so that it is dying away."""
    return (jnp.abs(near.slope) <= near.terms / 2 + near.rounding).at[_WHOLE].set(True)


def _rises_in_value(near: Look, rounding: Rounding) -> Array:
    """Δf > gᵀs + rounding, which a wrong gradient may hide. Under noise no slope excuses a rise."""
    by_slope = jnp.where(rounding.is_noisy, 0, jnp.maximum(near.slope[_WHOLE], 0))
    return near.change > by_slope + rounding.clear_in_values


def _rises_off_parabola(near: Look, parabola: Look, rounding: Rounding) -> Array:
    """f rises, with a slope that is a factor of 1.5 from that of the parabola through the far look.

    So no error in the direction explains it. A weak penalty is steeper than the parabola, and the
    tangent of a curved symmetry is gentler.
    """
    slope, expected = near.slope[_WHOLE], parabola.slope[_WHOLE]
    is_steeper = (slope > _OFF_PARABOLA * expected) & (near.change > rounding.allowance)
    is_gentler = (_OFF_PARABOLA * slope < expected) & (near.change > rounding.clear_in_values)
    return is_steeper | is_gentler


def _is_one_sided(inner_steepness: Array, near: Look, far: Look, least: Array) -> Array:
    """f does not rise at the near look, and the inner steepness is 10 times either outer slope."""
    outer_steepness = jnp.fmax(jnp.abs(near.slope), jnp.abs(far.slope)) + least
    return (near.slope <= near.uncertainty) & (inner_steepness >= _FAR_STEEPER * outer_steepness)


def _falls_outwards(near: Look, far: Look, rounding: Rounding) -> Array:
    """The whole slope is below -Σ|yᵢ·sᵢ|/10 - rounding near x, and does not rise far out.

    The leading one may be fainter, if it is negative at both looks and has died away at the far.
    """
    whole = (near.slope < -near.uncertainty - rounding.if_cancelled) & (
        far.slope <= far.uncertainty
    )
    leading = (near.slope < 0) & (far.slope <= 0) & (-far.slope < _DIED_AWAY * far.terms)
    return jnp.stack([whole[_WHOLE], leading[_LEADING]])
