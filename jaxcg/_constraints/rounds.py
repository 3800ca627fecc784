"""A constrained solve is a sequence of rounds. They evaluate nothing; a driver does:

    outer = begin(context, seen, slopes)                    at the start
    while outer.status is RUNNING:
        restart the inner solver at outer.start, on L with outer.terms
        until watching.watched(context, outer, iterate).is_over: iterate
        outer = review(context, outer, iterate, x, slopes)  with slopes if the round needs a survey

Most rounds descend loosely and then update the multipliers, as in Nocedal and Wright's §17.4. Once
those are right, the inner solver goes on to confirm a minimum of L. That is a lower bound on f
nearby, so a last round has only to reach a feasible point at which f is no higher.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.control import first_true
from jaxcg._arrays.vectors import select
from jaxcg._constraints import watching
from jaxcg._constraints.context import Context
from jaxcg._constraints.lagrangian import Seen, Terms
from jaxcg._constraints.state import Counts, Iterate, Outer, Point, Round, Task
from jaxcg._constraints.survey import PRODUCTS, Slopes, Survey
from jaxcg._loop.status import Status

# At first, a violation of a constraint's whole size costs so many times what f can gain.
_FIRST_PENALTY = 100
# A penalty grows by this factor unless its distance has fallen to that share of the last largest.
_GROWTH, _CONTRACTION = 10, 0.1
# A descent that leaves this share has stalled. After so many in a row, feasibility is in doubt.
_STALL, _MOST_STALLS = 0.8, 4
_SOFTENING = 30
_MOST_ROUNDS, _MOST_SETBACKS = 100, 4
# In roundings: by how much f may lie above its lower bound.
_GAP = 16


def begin(context: Context, seen: Seen, slopes: Slopes) -> Outer:
    x, count = context.start, jnp.int32(0)
    survey, zeros = Survey.of(context, x, slopes), jnp.zeros_like(seen.distances)
    zero, no = jnp.zeros((), zeros.dtype), jnp.array(False)
    outer = Outer(
        status=jnp.int32(Status.RUNNING),
        task=jnp.int32(Task.DESCEND),
        terms=Terms(multipliers=zeros, penalties=_first_penalties(survey, seen), weight=zero + 1),
        round=Round.fresh(zero),
        start=x,
        is_warm=no,
        survey=survey,
        tolerance=context.limits.tolerance(survey.stationarity),
        spent=_survey_cost(jnp.array(True)),
        rounds=count,
        last_distance=zero + jnp.inf,
        stalls=count,
        needs_sizes=no,
        seeks=count,
        is_softened=no,
        setbacks=count,
        ending=jnp.int32(Status.RUNNING),
        lower_bound=zero,
        is_confirmed=no,
        best=Point(x=x, seen=seen, gradient=slopes.gradient, multipliers=zeros),
        refuge=x,
        has_refuge=_is_feasible(survey, seen),
    )
    # With no slope, f gives the penalties no size. At a feasible point it will.
    return select((survey.fun_reach == 0) & ~outer.has_refuge, _seeking(outer), outer)


def review(context: Context, outer: Outer, iterate: Iterate, x: Any, slopes: Slopes) -> Outer:
    """The round has ended at x. `slopes` are of x if it needs a survey, and else are not read."""
    seen, is_surveyed = iterate.seen, outer.round.needs_survey
    survey = Survey.of(context, x, slopes)
    here = Point(x=x, seen=seen, gradient=survey.gradient, multipliers=multipliers(outer, seen))
    is_near = jnp.all(jnp.abs(seen.violations) <= context.eps**0.5 * survey.reach)
    is_lost = watching.has_run_away(outer, iterate) | _has_status(iterate, Status.UNBOUNDED)
    is_lost &= Task.DESCEND.matches(outer.task) & ~is_near
    outer = select(is_surveyed & ~is_lost, _with_survey(outer, here, survey), outer)

    is_stuck = watching.has_failed(iterate) & is_near & (outer.stalls > 0)
    onward = outer._replace(start=x, is_warm=jnp.array(True))
    after = _first_of(
        (is_lost, _dropped(outer, seen)),
        (Task.SETTLE.matches(outer.task), _after_settling(context, onward, here, outer.start)),
        (Task.SEEK.matches(outer.task), _after_seeking(onward, iterate, here)),
        (
            watching.is_balanced(context, outer, seen) | is_stuck,
            _after_balance(context, onward, iterate),
        ),
        otherwise=_with_new_multipliers(onward, iterate),
    )
    spent = outer.spent.plus(iterate.counts).plus(_survey_cost(is_surveyed))
    after = after._replace(round=Round.fresh(iterate.value), spent=spent, rounds=outer.rounds + 1)
    is_unbounded = _has_status(iterate, Status.UNBOUNDED) & ~is_lost
    after = select(is_unbounded, _ended(after, Status.UNBOUNDED, here), after)
    return after._replace(status=_status(context, after, iterate))


def multipliers(outer: Outer, seen: Seen) -> Array:
    """The best guess at a point of this round."""
    return jnp.where(Task.DESCEND.matches(outer.task), seen.estimates, outer.terms.multipliers)


def _status(context: Context, outer: Outer, iterate: Iterate) -> Array:
    fatal = Status.NOT_FINITE, Status.INVALID_BOUNDS, Status.MAX_EVALUATIONS
    return first_true(
        (outer.status != int(Status.RUNNING), outer.status),
        (_has_status(iterate, *fatal), iterate.status),
        (outer.spent.nit >= context.limits.maxiter, Status.MAX_ITERATIONS),
        (
            (outer.rounds >= _MOST_ROUNDS) | (outer.setbacks > _MOST_SETBACKS),
            Status.PRECISION_LIMIT,
        ),
        otherwise=Status.RUNNING,
    )


def _with_survey(outer: Outer, here: Point, survey: Survey) -> Outer:
    """The best point is that with the least f + Σ(2|λᵢ| + ρᵢ|vᵢ|)·|vᵢ|, for violations v."""

    def merit(seen: Seen) -> Array:
        violations = jnp.abs(seen.violations)
        prices = 2 * jnp.abs(here.multipliers) + outer.terms.penalties * violations
        return seen.fun.astype(prices.dtype) + jnp.sum(prices * violations)

    is_feasible = _is_feasible(survey, here.seen)
    return outer._replace(
        survey=survey,
        best=select(merit(here.seen) <= merit(outer.best.seen), here, outer.best),
        refuge=select(is_feasible, here.x, outer.refuge),
        has_refuge=outer.has_refuge | is_feasible,
    )


def _dropped(outer: Outer, seen: Seen) -> Outer:
    """The round is to be made again, with more weight on the constraints that it left behind."""
    is_violated = jnp.abs(seen.violations) > outer.survey.allowed
    return _raised(outer, is_violated)._replace(is_warm=jnp.array(False))


def _with_new_multipliers(outer: Outer, iterate: Iterate) -> Outer:
    survey, terms, seen = outer.survey, outer.terms, iterate.seen
    distances = jnp.abs(seen.distances)
    distances = jnp.where(distances > survey.allowed, distances / survey.sizes, 0)
    largest = jnp.max(distances)
    stalls = jnp.where(largest > _STALL * outer.last_distance, outer.stalls + 1, 0)
    outer = outer._replace(terms=terms._replace(multipliers=seen.estimates), stalls=stalls)
    # If the inner solver has failed, a higher ρ would only add noise.
    is_slow = (largest > _CONTRACTION * outer.last_distance) & ~watching.has_failed(iterate)
    outer = _raised(outer, is_slow)
    # f may have had little slope at the start, and have much here.
    least = jnp.where(outer.needs_sizes & ~outer.is_softened, _first_penalties(survey, seen), 0)
    terms = outer.terms._replace(penalties=jnp.maximum(outer.terms.penalties, least))
    outer = outer._replace(terms=terms, last_distance=largest, needs_sizes=is_slow)
    return select(stalls >= _MOST_STALLS, _seeking(outer), outer)


def _seeking(outer: Outer) -> Outer:
    """The constraints weigh alike, each over its own size."""
    survey, terms = outer.survey, outer.terms
    sizes = jnp.where(survey.reach > 0, survey.reach, survey.sizes)
    penalties = _penalties(jnp.max(terms.penalties * sizes * sizes), sizes)
    terms = Terms(jnp.zeros_like(penalties), penalties=penalties, weight=0 * terms.weight)
    return outer._replace(task=jnp.int32(Task.SEEK), terms=terms, is_warm=jnp.array(False))


def _after_seeking(outer: Outer, iterate: Iterate, here: Point) -> Outer:
    """If that succeeds, the penalties start again, higher each time."""
    growth = _GROWTH ** (2 * outer.seeks.astype(outer.terms.weight.dtype))
    penalties = _in_range(growth * _first_penalties(outer.survey, here.seen))
    again = _descending(outer._replace(terms=outer.terms._replace(penalties=penalties)))
    again = again._replace(seeks=outer.seeks + 1, is_warm=jnp.array(False))
    is_cut_off = _has_status(iterate, Status.RUNNING, Status.MAX_EVALUATIONS)
    return _first_of(
        (_is_feasible(outer.survey, here.seen) | is_cut_off, again),
        (
            outer.has_refuge | (outer.rounds == 0),
            again._replace(start=outer.refuge, setbacks=outer.setbacks + 1),
        ),
        (_has_status(iterate, Status.CONVERGED), _ended(outer, Status.INFEASIBLE, here)),
        otherwise=_ended(outer, iterate.status, here),
    )


def _after_balance(context: Context, outer: Outer, iterate: Iterate) -> Outer:
    """The multipliers are right, and the inner solver has ended or has met a tolerance."""
    is_confirmed = _has_status(iterate, Status.CONVERGED)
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
    softer = terms._replace(penalties=terms.penalties / _SOFTENING)
    softened = _descending(outer)._replace(terms=softer, is_softened=jnp.array(True))
    return _first_of(
        (ending == int(Status.RUNNING), outer._replace(terms=terms)),
        (watching.has_failed(iterate) & ~outer.is_softened, softened),
        otherwise=settling,
    )


def _after_settling(context: Context, outer: Outer, here: Point, minimum: Any) -> Outer:
    """It began at that `minimum` of L."""
    is_feasible = _is_feasible(outer.survey, here.seen)
    is_minimum = outer.is_confirmed & _has_closed_gap(context, outer, here, minimum)
    norm = outer.survey.stationarity
    succeeds = (norm <= outer.tolerance) | (is_minimum & context.limits.accepts_a_minimum(norm))
    outer = outer._replace(is_confirmed=is_minimum & is_feasible)
    is_last_try = outer.setbacks >= _MOST_SETBACKS
    return _first_of(
        (is_feasible & succeeds, _ended(outer, Status.CONVERGED, here)),
        (is_feasible & (outer.ending != int(Status.CONVERGED)), _ended(outer, outer.ending, here)),
        (is_feasible & is_last_try, _ended(outer, Status.PRECISION_LIMIT, here)),
        otherwise=_descending(outer)._replace(
            setbacks=outer.setbacks + 1, is_confirmed=jnp.array(False)
        ),
    )


def _has_closed_gap(context: Context, outer: Outer, here: Point, minimum: Any) -> Array:
    """f is within rounding of its lower bound, or x is as near that minimum as values can tell."""
    fun, eps = here.seen.fun.astype(outer.lower_bound.dtype), context.eps
    rounding = eps * jnp.abs(fun) + watching.rounding_in_lagrangian(context, outer)
    move = jnp.abs(context.flat(here.x) - context.flat(minimum))
    return (fun - outer.lower_bound <= _GAP * rounding) | jnp.all(
        move <= eps**0.5 * context.extent(here.x)
    )


def _descending(outer: Outer) -> Outer:
    return outer._replace(
        task=jnp.int32(Task.DESCEND),
        terms=outer.terms._replace(weight=jnp.ones_like(outer.terms.weight)),
        last_distance=jnp.full_like(outer.last_distance, jnp.inf),
        stalls=jnp.int32(0),
    )


def _ended(outer: Outer, status: Status | Array, point: Point) -> Outer:
    return outer._replace(status=jnp.int32(status), best=point)


def _raised(outer: Outer, chosen: Array) -> Outer:
    penalties = outer.terms.penalties
    penalties = _in_range(jnp.where(chosen, _GROWTH * penalties, penalties))
    return outer._replace(terms=outer.terms._replace(penalties=penalties))


def _first_penalties(survey: Survey, seen: Seen) -> Array:
    """Where f has no slope its value has to stand for its size, and failing that 1."""
    reach = survey.fun_reach
    size = jnp.where(reach > 0, reach, jnp.abs(seen.fun).astype(reach.dtype))
    size = jnp.where((size > 0) & jnp.isfinite(size), size, 1)
    return _penalties(_FIRST_PENALTY * size, survey.sizes)


def _penalties(level: Array, sizes: Array) -> Array:
    return _in_range(level / sizes / sizes)


def _in_range(penalties: Array) -> Array:
    limits = jnp.finfo(penalties.dtype)
    return jnp.clip(penalties, float(limits.tiny), float(limits.max * limits.eps))


def _is_feasible(survey: Survey, seen: Seen) -> Array:
    return jnp.all(jnp.abs(seen.violations) <= survey.allowed)


def _has_status(iterate: Iterate, *statuses: Status) -> Array:
    return functools.reduce(jnp.logical_or, (iterate.status == int(s) for s in statuses))


def _survey_cost(is_made: Array) -> Counts:
    one = is_made.astype(jnp.int32)
    return Counts(nit=0 * one, nfev=one, njev=one, nhev=PRODUCTS * one)


def _first_of(*cases: tuple[Array, Outer], otherwise: Outer) -> Outer:
    for condition, outer in reversed(cases):
        otherwise = select(condition, outer, otherwise)
    return otherwise
