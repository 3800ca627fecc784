"""Is the end of a descent a root? No test here depends on the units of the equations.

A residual is *within rounding* if rounding x can explain it. Terms that cancel, as in eˣ - 1, do
not show in J and leave more. Such a residual must change sign just beyond Newton's step. One that
is zero and has no slope must not have underflowed. And their sum must be rounding too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import matmul, select
from jaxcg._confirm.rounding import ALLOWED, step_rtol
from jaxcg._squares.jacobians import flushed, norm
from jaxcg._squares.point import Point

# Terms that cancel leave up to so many ulps of what the unknowns did to them at their first sizes.
_CANCELLED_ULPS = 100
# Errors of random sign, each of at most an allowance, add up to less than this many times √m.
_RANDOM_SUM = 0.5
# And to less than this many times their norm, however far within the allowance they are.
_DEVIATIONS = 6
# The probe for a change of sign is so many Newton steps long. An eighth of what it should show will
# do, since the residual and so the step are themselves mostly rounding.
_STEPS_BEYOND = 64
# The probes of a residual with no slope: a little away from the start, at the start, and halvings.
_AWAY, _HALVINGS = -1 / 8, 24
_CROSSING, _AWAY_FROM_START, _AT_START, _LAST_PROBE = 0, 1, 2, 2 + _HALVINGS
# An unknown that has not moved is probed at this share of itself, since tails lie away from zero.
_INWARDS = 1e-3
# Those halvings take a cubic hinge down to 1e-22, and an exponential below this power of `tiny`.
_UNDERFLOW_POWER = 2 / 3


def balance(point: Point, sizes: Array) -> Array:
    """Weights that take the units out of the equations: 1/(|J|·max(|x|, sizes) + |r|)."""
    scale = point.jacobian.reach(jnp.maximum(jnp.abs(point.x), sizes)) + jnp.abs(point.residuals)
    return jnp.where(flushed(scale) > 0, 1 / scale, 0)


class Residuals(NamedTuple):
    """How each compares with its rounding."""

    values: Array
    needs_crossing: Array  # whether rounding x cannot explain it
    has_vanished: Array  # whether it and its row of J are zero, or all but
    allowance: Array  # for it, such terms included
    could_be_root: Array  # whether all are within that, with no bias
    is_biased: Array  # whether all are, but a sum of them is more than rounding explains

    @classmethod
    def at(cls, point: Point, sizes: Array, is_all_rounding: Array, eps: float) -> "Residuals":
        """`is_all_rounding` says that the sum which is being minimised is no more than that."""
        r, reach = jnp.abs(point.residuals), point.jacobian.reach(sizes)
        # An unknown that heads for zero then stops short, long before it is within ulps of itself.
        near_zero = jnp.where(is_all_rounding, eps * step_rtol(eps) * reach, 0)
        rounding = ALLOWED * (point.residual_rounding + near_zero)
        allowance = rounding + _CANCELLED_ULPS * eps * reach
        is_small, is_biased = jnp.all(r <= allowance), _is_biased(point, rounding, eps)
        return cls(
            values=point.residuals,
            needs_crossing=r > rounding,
            has_vanished=(r == 0) & (flushed(allowance) == 0),
            allowance=allowance,
            could_be_root=is_small & ~is_biased,
            is_biased=is_small & is_biased,
        )

    @property
    def needs_probes(self) -> Array:
        return jnp.any(self.needs_crossing | self.has_vanished)


def _is_biased(point: Point, rounding: Array, eps: float) -> Array:
    """|wᵀr| > 8·eps·|Jᵀw|·|x| + min(√m/2, 6‖wr‖), with wᵢ = 1/roundingᵢ for those within that.

    The rows of a second difference cancel in this sum, and so does what rounding x does to them.
    """
    r = point.residuals
    counts = (rounding > 0) & (jnp.abs(r) <= rounding)
    least = jnp.min(jnp.where(counts, rounding, jnp.inf))
    w = jnp.where(counts, least / rounding, 0)  # times `least`, to stay in range
    by_x = ALLOWED * eps * matmul(jnp.abs(point.jacobian.transposed(w)), jnp.abs(point.x))
    by_chance = least * _RANDOM_SUM * jnp.sqrt(jnp.sum(counts, dtype=r.dtype))
    return jnp.abs(matmul(w, r)) > by_x + jnp.minimum(by_chance, _DEVIATIONS * norm(w * r))


class RootTest(NamedTuple):
    """Its probes. All but the first lie on a line towards the start, at shares of the way."""

    crosses: Array  # whether the residuals that have to change sign did
    is_suspect: Array  # whether each has vanished, and stays so on the side away from the start
    vanished_at: Array  # the farthest share at which those were all still zero
    showed_at: Array  # the nearest at which any was not
    faintest: Array  # the largest of them there
    loudest: Array  # and anywhere
    is_done: Array

    @classmethod
    def first(cls, kinds: Residuals) -> "RootTest":
        no, zero = jnp.array(False), jnp.zeros((), kinds.values.dtype)
        return cls(
            crosses=no,
            is_suspect=kinds.has_vanished,
            vanished_at=zero,
            showed_at=zero + 1,
            faintest=zero + jnp.inf,
            loudest=zero,
            is_done=no,
        )

    def _share(self, probe: Array) -> Array:
        share = jnp.where(probe == _AT_START, 1, (self.vanished_at + self.showed_at) / 2)
        return jnp.where(probe == _AWAY_FROM_START, _AWAY, share)

    @staticmethod
    def needs_step(probe: Array) -> Array:
        return probe == _CROSSING

    def x(self, probe: Array, x: Array, start: Array, newton_step: Array) -> Array:
        inwards = jnp.where(x == start, _INWARDS * x, start) - x
        on_line = x + self._share(probe) * inwards
        return jnp.where(probe == _CROSSING, x + _STEPS_BEYOND * newton_step, on_line)

    def after(self, probe: Array, kinds: Residuals, found: Array) -> "RootTest":
        """With the residuals `found` at this probe."""
        crossing = self._replace(
            crosses=_crosses(kinds, found), is_done=~jnp.any(kinds.has_vanished)
        )
        shown = jnp.max(jnp.where(self.is_suspect, jnp.abs(jnp.nan_to_num(found, nan=1)), 0))
        share, shows = self._share(probe), shown > 0
        # What shows on both sides is a multiple root, and what shows on neither is not read.
        is_suspect = self.is_suspect & (found == 0)
        away = self._replace(is_suspect=is_suspect, is_done=~jnp.any(is_suspect))
        on_line = self._replace(
            vanished_at=jnp.where(shows, self.vanished_at, share),
            showed_at=jnp.where(shows, share, self.showed_at),
            faintest=jnp.where(shows, shown, self.faintest),
            loudest=jnp.maximum(self.loudest, shown),
            is_done=(probe == _LAST_PROBE) | ((probe == _AT_START) & ~shows),
        )
        return select(
            probe == _CROSSING, crossing, select(probe == _AWAY_FROM_START, away, on_line)
        )

    @property
    def has_underflowed(self) -> Array:
        """On the way to zero they became as small as a float can be, which no hinge does."""
        limits = jnp.finfo(self.faintest.dtype)
        by_range = float(limits.tiny) ** _UNDERFLOW_POWER * self.loudest
        return self.faintest < jnp.maximum(by_range, float(limits.tiny / limits.eps))


def _crosses(kinds: Residuals, found: Array) -> Array:
    """Σ foundᵢ·rᵢ ≤ -8·Σrᵢ², each over its allowance, for those that need it.

    So that none is carried by the rest, each must also go half as far as Newton's step predicts,
    less that allowance.
    """
    both = kinds.values, found
    before, after = (jnp.where(kinds.needs_crossing, r / kinds.allowance, 0) for r in both)
    in_all = matmul(before, after) <= -_STEPS_BEYOND / ALLOWED * matmul(before, before)
    return in_all & jnp.all(jnp.sign(before) * after <= 1 - _STEPS_BEYOND / 2 * jnp.abs(before))
