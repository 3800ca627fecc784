"""When a round ends. Each test is made after every iteration of the inner solver."""

import jax.numpy as jnp
from jax import Array

from jaxcg._constraints.context import Context
from jaxcg._constraints.lagrangian import Seen
from jaxcg._constraints.state import Iterate, Outer, Round, Task
from jaxcg._loop.state import CONFIRM
from jaxcg._loop.status import Status

# A descent ends once its recent fall is below this share of what new multipliers stand to gain.
_LOOSENESS, _LEAST_ITERATIONS = 0.1, 2
# And its gradient must have fallen to this share.
_OF_FIRST_GRADIENT = 0.03
# That gain is negligible at this share of the rounding in L. Each setback tightens it likewise.
_NEGLIGIBLE = 0.01
# A descent has run away once a constraint is violated by so many times its size.
_RUNAWAY = 100
# Short of its target, a violation of 32 ulps will do after 3 iterations, and any allowed after 20.
_FEW_ULPS, _FEW_ITERATIONS, _MORE_ITERATIONS = 32, 3, 20


def watched(context: Context, outer: Outer, iterate: Iterate) -> Round:
    """The round with this iterate, which may be its start."""
    last, nit = outer.round, iterate.counts.nit
    memory = nit.astype(iterate.value.dtype) / (nit.astype(iterate.value.dtype) + 3)
    fall = jnp.where(nit > 0, memory * last.recent_fall + (last.last_value - iterate.value), 0)

    descends = Task.DESCEND.matches(outer.task)
    has_ended = iterate.status != int(Status.RUNNING)
    is_cut_off = outer.spent.nit + nit >= context.limits.maxiter
    is_done = jnp.where(
        descends,
        _has_descended(context, outer, iterate, fall),
        _is_restored(context, outer, iterate),
    )
    is_paused = descends & (nit >= outer.patience) & ~(has_ended | is_done)
    is_routine = descends & ~has_run_away(outer, iterate.seen) & ~outer.needs_sizes
    is_routine &= ~has_ended | (iterate.status == int(Status.CONVERGED))
    return Round(
        first_norm=jnp.where(nit > 0, last.first_norm, iterate.gradient_norm.astype(fall.dtype)),
        last_value=iterate.value,
        recent_fall=fall,
        is_over=has_ended | is_done,
        is_paused=is_paused,
        needs_survey=~is_routine,
    ).cut_off_if(is_cut_off | is_paused)


def _has_descended(context: Context, outer: Outer, iterate: Iterate, fall: Array) -> Array:
    """Once the multipliers are right, only the inner solver's verdict or a tolerance ends it."""
    has_slowed = fall <= _LOOSENESS * dual_gain(outer, iterate.seen)
    has_slowed &= iterate.counts.nit >= _LEAST_ITERATIONS
    # A solver that is only slow falls little too. Its d would then pass for that of too low a ρ.
    has_responded = iterate.gradient_norm <= _OF_FIRST_GRADIENT * outer.round.first_norm
    has_responded &= iterate.counts.nit > 0
    meets_a_tolerance = meets_gtol(outer, iterate) | meets_ftol(context, iterate, fall)
    return has_run_away(outer, iterate.seen) | jnp.where(
        multipliers_have_converged(context, outer, iterate.seen),
        meets_a_tolerance,
        (has_slowed | (iterate.phase == CONFIRM)) & has_responded,
    )


def _is_restored(context: Context, outer: Outer, iterate: Iterate) -> Array:
    distances, survey = jnp.abs(iterate.seen.distances), outer.survey
    has_tried = (iterate.counts.nit >= _FEW_ITERATIONS) | (iterate.phase == CONFIRM)
    few_ulps = jnp.clip(
        _FEW_ULPS * context.eps * survey.reach, survey.target_violation, survey.allowed_violation
    )
    goal = jnp.where(has_tried, few_ulps, survey.target_violation)
    is_content = iterate.counts.nit >= _MORE_ITERATIONS
    is_content |= Task.SEEK.matches(outer.task) & has_tried
    return jnp.all(distances <= jnp.where(is_content, survey.allowed_violation, goal))


def has_failed(iterate: Iterate) -> Array:
    """Whether rounding or noise has stopped the inner solver."""
    return iterate.has_status(Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED)


def dual_gain(outer: Outer, seen: Seen) -> Array:
    """Σρᵢdᵢ²: how far L rises at this point when λ becomes λ + ρd."""
    return jnp.sum(outer.terms.penalties * seen.distances * seen.distances)


def rounding_in_lagrangian(context: Context, outer: Outer) -> Array:
    """The rounding in L, less eps·|f|. It is not zero even where λ and the slope of f are."""
    survey, terms, eps = outer.survey, outer.terms, context.eps
    forces = jnp.abs(terms.multipliers) + eps**0.5 * terms.penalties * survey.reach
    return survey.fun_rounding + eps * jnp.sum(forces * survey.reach)


def multipliers_have_converged(context: Context, outer: Outer, seen: Seen) -> Array:
    """Whether the multipliers are right: d is only rounding, or so is all that it does to L."""
    distances, survey = jnp.abs(seen.distances), outer.survey
    share = _NEGLIGIBLE ** (1 + outer.setbacks.astype(distances.dtype))
    # A stall loosens it, since the inner solver may be unable to resolve so little.
    share = jnp.where(outer.stalls > 0, share / _NEGLIGIBLE**2, share)
    is_negligible = dual_gain(outer, seen) <= share * rounding_in_lagrangian(context, outer)
    is_negligible &= jnp.all(distances <= context.eps**0.5 * survey.sizes)
    return is_negligible | jnp.all(distances <= survey.allowed_violation)


def has_run_away(outer: Outer, seen: Seen) -> Array:
    """L need have no lower bound away from the feasible set, if ρ is too small."""
    return jnp.any(jnp.abs(seen.violations) > _RUNAWAY * outer.survey.sizes)


def meets_gtol(outer: Outer, iterate: Iterate) -> Array:
    """With some room, since settling moves x again."""
    norm = iterate.gradient_norm
    return norm <= _NEGLIGIBLE ** outer.setbacks.astype(norm.dtype) * outer.tolerance / 2


def meets_ftol(context: Context, iterate: Iterate, fall: Array) -> Array:
    if context.limits.ftol is None:
        return jnp.array(False)
    is_small = context.limits.is_small_change(iterate.value + fall, iterate.value)
    return is_small & (iterate.counts.nit >= _LEAST_ITERATIONS)
