"""Is the end of a descent a minimum? Gauss–Newton steps stop at saddles and on plateaus too.

So the solve jumps a little way off and descends again, which leaves a saddle and returns to a
minimum. Unknowns that have no effect even there are then tried far away.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control
from jaxcg._confirm.candidate import patternless
from jaxcg._loop.status import Status
from jaxcg._squares.jacobians import plain_norm
from jaxcg._squares.past import Past
from jaxcg._squares.problem import Problem
from jaxcg._squares.trials import Jumps, Site

NONE, NUDGE, LOOK = 0, 1, 2
# A nudge moves each unknown by this share of itself, or less if it would do more to the residuals.
_OF_X, _OF_RESIDUALS, _NUDGES = 0.03, 0.1, 12
_RETURNED = 1e-3  # of the nudge
_LEVEL = 1e-4  # of f: a second descent that ends no higher than this has found the same minimum
_MOST_PASSES = 100
_IDLE_POWER = 2 / 3  # of eps: an unknown with a smaller effect on the residuals has none
# Multiples of such an unknown to try, after its start.
_LOOKS = 0.3, 0.1, 0.01, 1e-3, 1e-6, 3, 10, 100, 1e3, 1e6, -1, -1e3
_GAIN_ROUNDINGS, _NOISE_ROUNDINGS, _CHANGE_ULPS, _ROOT_ULPS = 16, 256, 16, 100


class Check(NamedTuple):
    """Under way unless `kind` is NONE."""

    kind: Array
    passes: Array
    distance: Array  # of the jump
    idle: Array  # whether each unknown had no effect after the nudge

    @classmethod
    def none(cls, x: Array) -> "Check":
        return cls(jnp.int32(NONE), jnp.int32(0), jnp.zeros((), x.dtype), jnp.zeros_like(x, bool))


def rise(site: Site, length: Array) -> Array:
    """In f, as a share of its value where the residuals had this length."""
    return (site.length / length) ** 2 - 1


def has_gained(site: Site, length: Array) -> Array:
    return rise(site, length) < -_GAIN_ROUNDINGS * jnp.minimum(site.rounding, 0.02)


def followed(
    check: Check, site: Site, candidate: Array, length: Array, eps: float
) -> tuple[Check, Array]:
    """With one more point of the second descent; also whether that descent may end here."""
    distance, first = plain_norm(site.columns * (site.x - candidate) / length), check.passes == 0
    idle = site.columns * site.extent <= eps**_IDLE_POWER * site.length
    check = Check(
        check.kind,
        check.passes + 1,
        jnp.where(first, distance, check.distance),
        jnp.where(first & (check.kind == NUDGE), idle, check.idle),
    )
    returned = (check.kind == NUDGE) & ~first & (distance <= _RETURNED * check.distance)
    return check, (check.kind != NONE) & (returned | (check.passes > _MOST_PASSES))


def rootness(site: Site, first_length: Array, eps: float) -> tuple[Array, Array, Array]:
    """Whether each residual is what rounding x leaves; or rounding terms as large as at the start.

    Last, whether they have also vanished beside their start, as they do at a multiple root at zero.
    """
    size, terms = jnp.abs(site.residuals) / _ROOT_ULPS, site.jacobian.reach(site.sizes)
    # A far start would let anything pass, so no term counts as larger than 1.
    nearly = jnp.all(size <= site.blur + eps * jnp.minimum(terms, jnp.minimum(first_length, 1)))
    return jnp.all(size <= site.blur), nearly, nearly & (site.length <= eps**2 * first_length)


def verdict(check: Check, site: Site, length: Array, past: Past) -> tuple[Array, Array, Array]:
    """At the end of a descent: the status, the next kind of jump, and any noise as a share of f."""
    higher = rise(site, length)
    level = higher <= _LEVEL + _GAIN_ROUNDINGS * site.rounding
    status = control.first_true(
        (check.kind == NONE, Status.RUNNING),
        (check.kind == LOOK, Status.RUNNING_OFF),
        (past.shows_run_off(site), Status.RUNNING_OFF),
        (~level, Status.PRECISION_LIMIT),
        (jnp.any(check.idle), Status.RUNNING),
        otherwise=Status.CONVERGED,
    )
    noise = jnp.where(higher > _NOISE_ROUNDINGS * site.rounding, higher, 0)
    return status, check.kind + 1, noise


def jumps(
    problem: Problem, site: Site, kind: Array, idle: Array, start: Array, nit: Array
) -> Jumps:
    most = _OF_RESIDUALS * site.length / site.columns
    nudge = jnp.fmin(_OF_X * site.extent, most) * patternless((site.x,), nit)[0]
    nudge = jnp.where(problem.blocked(site.x, nudge), -nudge, nudge)
    signed = jnp.where(site.x == 0, site.sizes, site.x)

    def point(count: Array) -> Array:
        look = jnp.array((0, *_LOOKS), signed.dtype)[count] * signed
        look = jnp.where(idle, jnp.where(count == 0, start, look), site.x)
        # Beside a wall of NaN, each try goes the other way and is shorter.
        shrunk = jnp.array([(-0.5) ** k for k in range(_NUDGES)], signed.dtype)[count] * nudge
        return jnp.where(kind == NUDGE, site.x + shrunk, look)

    def wanted(change: Array) -> Array:
        return (kind == NUDGE) | jnp.any(jnp.abs(change) > _CHANGE_ULPS * site.blur)

    return point, wanted, jnp.array([0, _NUDGES, len(_LOOKS) + 1], jnp.int32)[kind]
