"""Whether all of f dies away as x is scaled up, as a logistic loss does under complete separation.

Only a narrow cone of directions then leads on down, and x itself lies in it. Rounding may take
either the value or the gradient of such a loss long before the other, so each can decide alone.
With Δ(t) = f(tx) - f(x), the unknowns are running off if |f|/√eps < Δ(0) < (the fall so far)/eps,
if Δ(1.03) and Δ(2) lie between -|f| and 0, and if any of these holds:

- f still falls, with Δ(2) < Δ(1.03) < 0;
- its slope still dies away, with |Δ'(2)| < |Δ'(1.03)|/100;
- at the first of t = 2/3, 4/9, … with Δ > 0, either Δ < 3e-7·Δ(0) or (tΔ')²/Δ < 1e-3·Δ(0).

A hinge loss that has reached zero shows none: it is level outwards, and sets in abruptly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._confirm.candidate import Candidate, Sample, share_moved
from jaxcg._confirm.look import FAR, RUNG
from jaxcg._confirm.rounding import CLEAR

_OUTER_PROBE, _INNER_PROBE, _NEAR_PROBE, _FIRST_RUNG, _LAST_RUNG = 0, 1, 2, 3, 24
# Short enough that f still differs from f(2x) after rounding, even on a steep exponential.
_NEAR_LENGTH = 0.03
# Between the near probe and the outer, a slope that is only rounding keeps more than this share.
_DIED_AWAY = 0.01
# Over Δ(0), (tΔ')²/Δ is m²·exp(-m)/N for one of N terms that is m down a tail, and m > 6 if the
# rung before was rounded to 0. For a squared hinge it is 4/N for each term that has set in.
_SOFT_ONSET = 1e-3
# Such a term is itself below this share, which serves if the gradient is only rounding.
_FAINT_ONSET = 3e-7


def could_be_separated(at: Candidate) -> Array:
    """|f| ≤ √eps·(the fall so far), some unknown has not shrunk, and no bound lies ahead."""
    has_died_away = at.magnitude <= at.eps**0.5 * at.fallen
    is_far_out = share_moved(at.x, at.x, at.start_sizes) >= 1
    return has_died_away & is_far_out & jnp.logical_not(at.meets_bound(at.free(at.x)))


class Separation(NamedTuple):
    """What the probes along x have shown so far."""

    made: Array  # how many there have been
    outer_change: Array  # Δ(2)
    outer_slope: Array  # |Δ'(2)|
    inner_change: Array  # Δ(0), or nearly
    is_running_off: Array
    is_done: Array

    @classmethod
    def none(cls, zero: Array) -> "Separation":
        no = jnp.array(False)
        return cls(
            made=jnp.int32(_OUTER_PROBE),
            outer_change=zero,
            outer_slope=zero,
            inner_change=zero,
            is_running_off=no,
            is_done=no,
        )

    @property
    def length(self) -> Array:
        """t - 1, for the next probe."""
        rungs = (self.made - _NEAR_PROBE).astype(self.outer_change.dtype)
        length = jnp.where(self.made == _NEAR_PROBE, _NEAR_LENGTH, RUNG**rungs - 1)
        length = jnp.where(self.made == _INNER_PROBE, -FAR, length)
        return jnp.where(self.made == _OUTER_PROBE, 1, length)

    def after(self, at: Candidate, sample: Sample) -> "Separation":
        """With the probe under way."""
        is_outer, is_inner = self.made == _OUTER_PROBE, self.made == _INNER_PROBE
        is_near, is_rung = self.made == _NEAR_PROBE, self.made >= _FIRST_RUNG
        change, slope = sample.change, jnp.abs(vectors.dot(sample.gradient, at.free(at.x)))
        rounding = CLEAR * at.eps * at.magnitude

        is_ruled_out = (is_outer | is_near) & ~((-at.magnitude <= change) & (change <= rounding))
        # Atoms that repel have a pole at 0, and may attract further out.
        is_finite_rise = (change * at.eps**0.5 > at.magnitude) & (change * at.eps < at.fallen)
        is_ruled_out |= is_inner & ~is_finite_rise
        still_falls = (self.outer_change + rounding < change) & (change < -rounding)
        still_dies_away = is_near & (still_falls | (self.outer_slope < _DIED_AWAY * slope))
        sets_in = is_rung & (change > rounding)
        own_slope = (1 + self.length) * slope
        is_soft = own_slope * (own_slope / change) < _SOFT_ONSET * self.inner_change
        sets_in_faintly = sets_in & (is_soft | (change < _FAINT_ONSET * self.inner_change))
        return Separation(
            made=self.made + 1,
            outer_change=jnp.where(is_outer, change, self.outer_change),
            outer_slope=jnp.where(is_outer, slope, self.outer_slope),
            inner_change=jnp.where(is_inner, change, self.inner_change),
            is_running_off=(still_dies_away | sets_in_faintly) & ~is_ruled_out,
            is_done=is_ruled_out | still_dies_away | sets_in | (self.made == _LAST_RUNG),
        )
