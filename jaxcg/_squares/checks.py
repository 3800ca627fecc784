"""Is the end of a descent a minimum? Gauss–Newton steps stop at saddles and on plateaus too.

So the solve is nudged a little way off and descends again, which leaves a saddle and returns to a
minimum. Unknowns that have no effect even there are then tried far away, by a look.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control
from jaxcg._arrays.vectors import matmul
from jaxcg._loop.status import Status
from jaxcg._objective.work import known_length
from jaxcg._squares.jacobians import plain_norm
from jaxcg._squares.past import Best
from jaxcg._squares.point import Point
from jaxcg._squares.state import Check, Move, State

# Two minima whose values differ by no more than this share are the same.
SAME_LEVEL = 1e-4
# The second descent has come back when it is within this share of its first distance.
_RETURNED = 1e-3
_MOST_PASSES = 100
# In roundings of f: the least change that is real, and the least that is reported as noise.
_REAL_CHANGE, _LEAST_NOISE = 16, 256
# However coarse f is, a fall by 16 times this share is a gain.
_MOST_ROUNDING = 0.02
# With fewer residuals than this, the share of one would let noise of over 1% pass.
_FEWEST_RESIDUALS = 100


def has_gained(point: Point, best: Best, has_fill: Array | bool) -> Array:
    """f is lower than the best by 16 times its rounding.

    The values leave out the pull of any fill value, so with one the slopes must agree.
    """
    gradients = point.gradient + best.gradient * (best.norm / point.unit)
    is_belied = has_fill & (matmul(gradients, point.x - best.x) >= 0)
    rounding = jnp.minimum(point.rounding_in_f, _MOST_ROUNDING)
    return (point.rise_from(best.norm) < -_REAL_CHANGE * rounding) & ~is_belied


def _is_level(point: Point, best: Best) -> Array:
    """f is no higher than the best by 1e-4 of it, plus 16 times its rounding."""
    return point.rise_from(best.norm) <= SAME_LEVEL + _REAL_CHANGE * point.rounding_in_f


def with_point(check: Check, point: Point, best: Best, eps: float) -> tuple[Check, Array]:
    """With one more point of the second descent. Also whether that descent may end here."""
    distance = plain_norm(point.column_norms * (point.x - best.x) / best.norm)
    is_first, was_nudged = check.passes == 0, Move.NUDGE.matches(check.move)
    is_idle = ~point.has_effect(point.column_norms, eps)
    check = check._replace(
        passes=check.passes + 1,
        first_distance=jnp.where(is_first, distance, check.first_distance),
        is_idle=jnp.where(is_first & was_nudged, is_idle, check.is_idle),
    )
    # The distance also shrinks with the columns, so it is no proof alone.
    has_returned = (distance <= _RETURNED * check.first_distance) & _is_level(point, best)
    has_returned &= was_nudged & ~is_first
    return check, check.is_under_way & (has_returned | (check.passes > _MOST_PASSES))


def _is_harmless_noise(state: State, point: Point) -> Array:
    """Neither the rise in f nor the gain left is more than the share of one residual in the sum."""
    count = max(known_length(point.residuals.size), _FEWEST_RESIDUALS)
    return jnp.maximum(point.rise_from(state.best.norm), state.descent.gain_left) * count <= 1


def _is_underflowing(point: Point) -> Array:
    """|xⱼ|·‖Jⱼ‖ > ‖r‖ for an unknown so small that a step of a few ulps is flushed to zero."""
    limits, size = jnp.finfo(point.x.dtype), jnp.abs(point.x)
    return jnp.any(
        (size < float(limits.tiny / limits.eps)) & (point.column_norms * size > point.norm)
    )


def verdict(state: State, point: Point) -> Array:
    """The status at the end of a descent. It is RUNNING if a nudge or a look is to follow."""
    check = state.check
    is_level = _is_level(point, state.best) | _is_harmless_noise(state, point)
    return control.first_true(
        (~check.is_under_way, Status.RUNNING),
        (Move.LOOK.matches(check.move), Status.RUNNING_OFF),
        (state.past.shows_run_off(point), Status.RUNNING_OFF),
        (~is_level | _is_underflowing(point), Status.PRECISION_LIMIT),
        (jnp.any(check.is_idle), Status.RUNNING),
        (check.has_met_wall, Status.PRECISION_LIMIT),
        otherwise=Status.CONVERGED,
    )


def verdict_without_a_jump(state: State, point: Point, eps: float) -> Array:
    """The status if no nudge was finite, or no look showed an effect."""
    check, had_effect = state.check, point.has_effect(state.best.gradient, eps)
    return control.first_true(
        (Move.NUDGE.matches(check.move) | check.has_met_wall, Status.PRECISION_LIMIT),
        (jnp.any(check.is_idle & had_effect), Status.RUNNING_OFF),
        otherwise=Status.CONVERGED,
    )


def noise(point: Point, best: Best) -> Array:
    """The share of f by which the second descent ended higher, if that is far above rounding."""
    rise = point.rise_from(best.norm)
    return jnp.where(rise > _LEAST_NOISE * point.rounding_in_f, rise, 0)
