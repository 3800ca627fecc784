"""A constrained solve is a sequence of rounds. They evaluate nothing; a driver does:

    outer = begin(context, slopes)                          at the start
    while outer.status is RUNNING:
        restart the inner solver at outer.start, on L with outer.terms
        until watching.watched(context, outer, iterate).is_over: iterate
        outer = review(context, outer, iterate, x, slopes)  with slopes if the round needs a survey

Most rounds descend loosely and then update the multipliers, as in Nocedal and Wright's §17.4. Once
those are right, the inner solver goes on to confirm a minimum of L. That is a lower bound on f
nearby, so a last round has only to reach a feasible point at which f is no higher.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._arrays.control import first_true
from jaxcg._arrays.vectors import select
from jaxcg._constraints import lagrangian, penalties, watching
from jaxcg._constraints.context import Context
from jaxcg._constraints.lagrangian import Seen, Terms
from jaxcg._constraints.state import Iterate, Outer, Point, Round, Task
from jaxcg._constraints.survey import GRADIENTS, PRODUCTS, Slopes, Survey
from jaxcg._loop.counts import Counts
from jaxcg._loop.status import Status

# All penalties grow unless the largest |dᵢ| over its size has fallen to this share.
_CONTRACTION = 0.1
# A descent that leaves this share has stalled. After so many in a row, feasibility is in doubt.
_STALL, _MOST_STALLS = 0.8, 4
# The penalties are divided by this, once, if rounding stops the inner solver when λ is right.
_SOFTENING = 30
_MOST_ROUNDS, _MOST_SETBACKS = 100, 4
# A descent is surveyed after so many iterations, and the next after twice as many.
_FIRST_PATIENCE = 100
# In roundings: by how much f may lie above its lower bound.
_GAP = 16


def begin(context: Context, slopes: Slopes) -> Outer:
    x, count = context.start, jnp.int32(0)
    survey, zeros = Survey.of(context, x, slopes), jnp.zeros_like(slopes.rows.values)
    zero, no = jnp.zeros((), zeros.dtype), jnp.array(False)
    terms = Terms(multipliers=zeros, penalties=penalties.suited_to(survey), weight=zero + 1)
    _, seen = lagrangian.value(slopes.fun, slopes.aux, slopes.rows, terms)
    outer = Outer(
        status=jnp.int32(Status.RUNNING),
        task=jnp.int32(Task.DESCEND),
        terms=terms,
        round=Round.fresh(zero),
        start=x,
        is_warm=no,
        first_survey=survey,
        survey=survey,
        tolerance=context.limits.tolerance(survey.stationarity),
        spent=_survey_cost(jnp.array(True)),
        suited=terms.penalties,
        rounds=count,
        patience=jnp.int32(_FIRST_PATIENCE),
        last_distance=zero + jnp.inf,
        stalls=count,
        needs_sizes=no,
        seeks=count,
        is_softened=no,
        was_unbounded=no,
        setbacks=count,
        ending=jnp.int32(Status.RUNNING),
        lower_bound=zero,
        is_confirmed=no,
        best=Point.of(x, seen, slopes, zeros),
        last_feasible=x,
        has_feasible=survey.is_feasible(seen.violations),
    )
    # With no slope, f gives the penalties no size. At a feasible point it will.
    has_no_slope = vectors.max_norm(slopes.gradient) == 0
    return select(has_no_slope & ~outer.has_feasible, _seeking(outer), outer)


def review(context: Context, outer: Outer, iterate: Iterate, x: Any, slopes: Slopes) -> Outer:
    """The round has ended at x. `slopes` are of x if it needs a survey, and else are not read."""
    survey, is_surveyed = Survey.of(context, x, slopes), outer.round.needs_survey
    here = Point.of(x, iterate.seen, slopes, multipliers(outer, iterate.seen))
    is_near = jnp.all(jnp.abs(iterate.seen.violations) <= context.eps**0.5 * survey.reach)
    is_unbounded = iterate.has_status(Status.UNBOUNDED)
    is_unbounded |= is_surveyed & is_near & context.is_far(x) & ~survey.is_balanced
    is_lost = watching.has_run_away(outer, iterate.seen) | is_unbounded
    after = _first_of(
        (is_lost & ~is_near & Task.DESCEND.matches(outer.task), _dropped(outer, iterate.seen)),
        (is_unbounded & outer.was_unbounded, _ended(outer, Status.UNBOUNDED, here)),
        (is_unbounded, _seeking_from_the_start(context, outer)),
        otherwise=_after_round(
            context,
            select(is_surveyed, with_survey(outer, here, survey), outer),
            iterate,
            here,
            is_near=is_near & is_surveyed,
        ),
    )
    spent = outer.spent.plus(iterate.counts).plus(_survey_cost(is_surveyed))
    after = after._replace(round=Round.fresh(iterate.value), spent=spent, rounds=outer.rounds + 1)
    return after._replace(status=_status(context, after, iterate))


def _after_round(
    context: Context, outer: Outer, iterate: Iterate, here: Point, is_near: Array
) -> Outer:
    """One that has not run away. `is_near` says whether it is known to be all but feasible."""
    onward = outer._replace(start=here.x, is_warm=jnp.array(True))
    eased = descending(penalties.eased(onward))._replace(is_warm=jnp.array(False))
    is_stuck = watching.has_failed(iterate) & is_near & (outer.stalls > 0)
    has_converged = watching.multipliers_have_converged(context, outer, iterate.seen)
    return _first_of(
        (Task.SEEK.matches(outer.task), _after_seeking(onward, iterate, here)),
        (is_near & penalties.are_too_high(context, outer), eased),
        (Task.SETTLE.matches(outer.task), _after_settling(context, onward, here, outer.start)),
        (outer.round.is_paused, onward._replace(patience=2 * outer.patience)),
        (has_converged | is_stuck, _after_convergence(context, onward, iterate)),
        otherwise=_with_new_multipliers(onward, iterate),
    )


def multipliers(outer: Outer, seen: Seen) -> Array:
    """The best guess at a point of this round."""
    return jnp.where(Task.DESCEND.matches(outer.task), seen.estimates, outer.terms.multipliers)


def lacks_evaluations(context: Context, spent: Array) -> Array:
    """For one more round, which takes at least that of its start and those of a survey."""
    maxfev = context.limits.maxfev
    return jnp.array(False) if maxfev is None else spent + 1 + GRADIENTS > maxfev


def _status(context: Context, outer: Outer, iterate: Iterate) -> Array:
    fatal = Status.NOT_FINITE, Status.INVALID_BOUNDS, Status.MAX_EVALUATIONS
    gives_up = (outer.rounds >= _MOST_ROUNDS) | (outer.setbacks > _MOST_SETBACKS)
    return first_true(
        (outer.status != int(Status.RUNNING), outer.status),
        (iterate.has_status(*fatal), iterate.status),
        (outer.spent.nit >= context.limits.maxiter, Status.MAX_ITERATIONS),
        (lacks_evaluations(context, outer.spent.nfev), Status.MAX_EVALUATIONS),
        (gives_up, Status.PRECISION_LIMIT),
        otherwise=Status.RUNNING,
    )


def with_survey(outer: Outer, here: Point, survey: Survey) -> Outer:
    """The best point is that with the least f + Σ(2|λᵢ| + ρᵢ|vᵢ|)·|vᵢ|, for violations v."""

    def merit(seen: Seen) -> Array:
        violations = jnp.abs(seen.violations)
        prices = 2 * jnp.abs(here.multipliers) + outer.terms.penalties * violations
        return seen.fun.astype(prices.dtype) + jnp.sum(prices * violations)

    is_feasible = survey.is_feasible(here.seen.violations)
    return outer._replace(
        survey=survey,
        best=select(merit(here.seen) <= merit(outer.best.seen), here, outer.best),
        last_feasible=select(is_feasible, here.x, outer.last_feasible),
        has_feasible=outer.has_feasible | is_feasible,
    )


def _dropped(outer: Outer, seen: Seen) -> Outer:
    """The round is to be made again, with more weight on the constraints that it left behind."""
    is_violated = jnp.abs(seen.violations) > outer.survey.allowed_violation
    return penalties.raised(outer, is_violated)._replace(is_warm=jnp.array(False))


def _with_new_multipliers(outer: Outer, iterate: Iterate) -> Outer:
    survey, terms, seen = outer.survey, outer.terms, iterate.seen
    distances = jnp.abs(seen.distances)
    distances = jnp.where(distances > survey.allowed_violation, distances / survey.sizes, 0)
    largest = jnp.max(distances)
    stalls = jnp.where(largest > _STALL * outer.last_distance, outer.stalls + 1, 0)
    outer = outer._replace(terms=terms._replace(multipliers=seen.estimates), stalls=stalls)
    # If the inner solver has failed, a higher ρ would only add noise.
    is_slow = (largest > _CONTRACTION * outer.last_distance) & ~watching.has_failed(iterate)
    outer = penalties.raised(outer, is_slow)
    outer = select(outer.needs_sizes & ~outer.is_softened, penalties.at_least_suited(outer), outer)
    outer = outer._replace(last_distance=largest, needs_sizes=is_slow)
    return select(stalls >= _MOST_STALLS, _seeking(outer), outer)


def _seeking(outer: Outer) -> Outer:
    terms = penalties.evened(outer).terms
    terms = terms._replace(multipliers=jnp.zeros_like(terms.penalties), weight=0 * terms.weight)
    return outer._replace(task=jnp.int32(Task.SEEK), terms=terms, is_warm=jnp.array(False))


def _seeking_from_the_start(context: Context, outer: Outer) -> Outer:
    """Far out any violation looks small. So f is unbounded only if a nearer point is feasible."""
    start = select(context.is_close(outer.start), outer.start, context.start)
    outer = outer._replace(start=start, survey=outer.first_survey)
    outer = outer._replace(has_feasible=jnp.array(False), was_unbounded=jnp.array(True))
    return _seeking(penalties.afresh(outer))


def _after_seeking(outer: Outer, iterate: Iterate, here: Point) -> Outer:
    again = descending(penalties.afresh(outer))
    again = again._replace(seeks=outer.seeks + 1, is_warm=jnp.array(False))
    # A search from the start itself is no verdict, since f may yet lead to a feasible point.
    goes_back = outer.has_feasible | (outer.rounds == 0)
    is_least = iterate.has_status(Status.CONVERGED, Status.RUNNING_OFF)
    is_cut_off = iterate.has_status(Status.RUNNING, Status.MAX_EVALUATIONS)
    return _first_of(
        (outer.survey.is_feasible(here.seen.violations) | is_cut_off, again),
        (goes_back, again._replace(start=outer.last_feasible, setbacks=outer.setbacks + 1)),
        (is_least, _ended(outer, Status.INFEASIBLE, here)),
        otherwise=_ended(outer, iterate.status, here),
    )


def _after_convergence(context: Context, outer: Outer, iterate: Iterate) -> Outer:
    """The multipliers are right, and the inner solver has ended or has met a tolerance."""
    is_confirmed = iterate.has_status(Status.CONVERGED)
    ending = first_true(
        (is_confirmed | watching.meets_gtol(outer, iterate), Status.CONVERGED),
        (watching.meets_ftol(context, iterate, outer.round.recent_fall), Status.SMALL_CHANGE),
        otherwise=iterate.status,
    )
    terms = outer.terms._replace(multipliers=iterate.seen.estimates)
    settling = outer._replace(
        task=jnp.int32(Task.SETTLE),
        terms=terms._replace(weight=0 * terms.weight),
        ending=ending,
        lower_bound=iterate.value,
        is_confirmed=is_confirmed,
    )
    # With λ right, a lower ρ may leave a minimum that rounding does not hide.
    softened = descending(penalties.scaled(outer._replace(terms=terms), 1 / _SOFTENING))
    softened = softened._replace(is_softened=jnp.array(True))
    return _first_of(
        (ending == int(Status.RUNNING), outer._replace(terms=terms)),
        (watching.has_failed(iterate) & ~outer.is_softened, softened),
        otherwise=settling,
    )


def _after_settling(context: Context, outer: Outer, here: Point, minimum: Any) -> Outer:
    """End if it went from that `minimum` of L to a feasible point that is no higher, or go on."""
    is_feasible = outer.survey.is_feasible(here.seen.violations)
    is_minimum = outer.is_confirmed & outer.survey.is_balanced
    is_minimum &= _has_closed_gap(context, outer, here, minimum)
    afresh = penalties.afresh(outer)._replace(is_warm=jnp.array(False))
    again = descending(select(outer.survey.is_balanced, outer, afresh))
    norm = outer.survey.stationarity
    succeeds = (norm <= outer.tolerance) | (is_minimum & context.limits.accepts_a_minimum(norm))
    outer = outer._replace(is_confirmed=is_minimum & is_feasible)
    is_last_try = outer.setbacks >= _MOST_SETBACKS
    return _first_of(
        (is_feasible & succeeds, _ended(outer, Status.CONVERGED, here)),
        (is_feasible & (outer.ending != int(Status.CONVERGED)), _ended(outer, outer.ending, here)),
        (is_feasible & is_last_try, _ended(outer, Status.PRECISION_LIMIT, here)),
        otherwise=again._replace(setbacks=outer.setbacks + 1),
    )


def _has_closed_gap(context: Context, outer: Outer, here: Point, minimum: Any) -> Array:
    """f is within rounding of its lower bound, or x is as near that minimum as values can tell."""
    fun, eps = here.seen.fun.astype(outer.lower_bound.dtype), context.eps
    rounding = eps * jnp.abs(fun) + watching.rounding_in_lagrangian(context, outer)
    move = jnp.abs(context.flat(here.x) - context.flat(minimum))
    has_stayed = jnp.all(move <= eps**0.5 * context.extent(here.x))
    return (fun - outer.lower_bound <= _GAP * rounding) | has_stayed


def descending(outer: Outer) -> Outer:
    return outer._replace(
        task=jnp.int32(Task.DESCEND),
        terms=outer.terms._replace(weight=jnp.ones_like(outer.terms.weight)),
        last_distance=jnp.full_like(outer.last_distance, jnp.inf),
        stalls=jnp.int32(0),
        is_confirmed=jnp.array(False),
    )


def _ended(outer: Outer, status: Status | Array, point: Point) -> Outer:
    return outer._replace(status=jnp.int32(status), best=point)


def _survey_cost(is_made: Array) -> Counts:
    one = is_made.astype(jnp.int32)
    return Counts(nit=0 * one, nfev=GRADIENTS * one, njev=GRADIENTS * one, nhev=PRODUCTS * one)


def _first_of(*cases: tuple[Array, Outer], otherwise: Outer) -> Outer:
    for condition, outer in reversed(cases):
        otherwise = select(condition, outer, otherwise)
    return otherwise
