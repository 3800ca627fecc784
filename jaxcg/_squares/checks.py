"""Is the end of a descent a minimum? Gauss–Newton steps stop at saddles and on plateaus too.

So the solve jumps a little way off and descends again, which leaves a saddle and returns to a
minimum. Unknowns that have no effect even there are then tried far away.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control
from jaxcg._loop.status import Status
from jaxcg._objective.work import known_length
from jaxcg._squares.jacobians import plain_norm
from jaxcg._squares.jumps import LOOK, NONE, NUDGE
from jaxcg._squares.past import Best, Past
from jaxcg._squares.trials import LEVEL, REMOVABLE, Site

_RETURNED = 1e-3  # of the nudge
_FEWEST = 100  # residuals, in judging noise
_MOST_PASSES = 100
_GAIN_ROUNDINGS, _NOISE_ROUNDINGS, _ROOT_ULPS, _HIDDEN_ULPS = 16, 256, 8, 100


class Check(NamedTuple):
    """Under way unless `kind` is NONE."""

    kind: Array
    passes: Array
    distance: Array  # of the jump
    idle: Array  # whether each unknown had no effect after the nudge
    walled: Array  # whether either descent ended for NaN in the way

    @classmethod
    def none(cls, x: Array) -> "Check":
        zero, idle = jnp.zeros((), x.dtype), jnp.zeros_like(x, bool)
        return cls(jnp.int32(NONE), jnp.int32(0), zero, idle, jnp.array(False))


def rise(site: Site, length: Array) -> Array:
    """In f, as a share of its value where the residuals had this length."""
    return (site.length / length) ** 2 - 1


def has_gained(site: Site, length: Array) -> Array:
    return rise(site, length) < -_GAIN_ROUNDINGS * jnp.minimum(site.rounding, 0.02)


def is_level(site: Site, length: Array) -> Array:
    return rise(site, length) <= LEVEL + _GAIN_ROUNDINGS * site.rounding


def followed(check: Check, site: Site, best: Best, eps: float) -> tuple[Check, Array]:
    """With one more point of the second descent; also whether that descent may end here."""
    distance, first = plain_norm(site.columns * (site.x - best.x) / best.length), check.passes == 0
    check = check._replace(
        passes=check.passes + 1,
        distance=jnp.where(first, distance, check.distance),
        idle=jnp.where(first & (check.kind == NUDGE), ~site.feels(site.columns, eps), check.idle),
    )
    # The distance also shrinks with the columns, so it is no proof alone.
    returned = (distance <= _RETURNED * check.distance) & is_level(site, best.length)
    returned &= (check.kind == NUDGE) & ~first
    return check, (check.kind != NONE) & (returned | (check.passes > _MOST_PASSES))


def rootness(site: Site, first_length: Array, hope: Array, eps: float) -> tuple[Array, Array]:
    """Whether the end of a descent here would be a root; and whether f is no more than rounding.

    `hope` is the share of f that the last undamped step was to remove.
    """
    # Terms that cancel do not show in the Jacobian. They are guessed from the start, but as no
    # larger than 1, since a far start would let anything pass.
    terms = jnp.minimum(site.jacobian.reach(site.sizes), jnp.minimum(first_length, 1))
    small = jnp.all(jnp.abs(site.residuals) <= _ROOT_ULPS * site.blur + _HIDDEN_ULPS * eps * terms)
    floored = small & ((_ROOT_ULPS * plain_norm(site.blur / site.unit) >= 1) | (site.length == 0))
    return floored | (small & (hope > REMOVABLE)), floored


def verdict(
    check: Check, site: Site, length: Array, hope: Array, past: Past
) -> tuple[Array, Array, Array]:
    """At the end of a descent: the status, the next kind of jump, and any noise as a share of f."""
    higher = rise(site, length)
    # Noise in the model is harmless if it is worth less than the scatter of one residual.
    harmless = jnp.maximum(higher, hope) * max(known_length(site.residuals.size), _FEWEST) <= 1
    status = control.first_true(
        (check.kind == NONE, Status.RUNNING),
        (check.kind == LOOK, Status.RUNNING_OFF),
        (past.shows_run_off(site), Status.RUNNING_OFF),
        (~(is_level(site, length) | harmless), Status.PRECISION_LIMIT),
        (jnp.any(check.idle), Status.RUNNING),
        (check.walled, Status.PRECISION_LIMIT),
        otherwise=Status.CONVERGED,
    )
    noise = jnp.where(higher > _NOISE_ROUNDINGS * site.rounding, higher, 0)
    return status, check.kind + 1, noise


def verdict_without_a_jump(check: Check, site: Site, best: Best, eps: float) -> Array:
    """The status if no nudge was finite, or no look showed an effect."""
    return control.first_true(
        ((check.kind == NUDGE) | check.walled, Status.PRECISION_LIMIT),
        (jnp.any(check.idle & site.feels(best.slope, eps)), Status.RUNNING_OFF),
        otherwise=Status.CONVERGED,
    )
