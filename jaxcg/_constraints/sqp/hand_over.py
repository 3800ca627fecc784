"""From the start to SQP, and from where that ends to a result or to the rounds."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.control import first_true
from jaxcg._arrays.vectors import select
from jaxcg._constraints import penalties, rounds, survey, watching
from jaxcg._constraints.context import Context
from jaxcg._constraints.sqp import escape, iteration
from jaxcg._constraints.sqp.iteration import Flow
from jaxcg._constraints.sqp.oracle import Oracle
from jaxcg._constraints.sqp.state import Phase, State
from jaxcg._constraints.state import Outer
from jaxcg._constraints.survey import Slopes, Survey, Values
from jaxcg._loop.status import Status

_start, _probes = jax.jit(lambda context: context.start), jax.jit(escape.probes)
_nearby = jax.jit(lambda context, x: context.layout.unpack(survey.nearby(context, x)))


def begin(oracle: Oracle, context: Context) -> tuple[State, Outer, Slopes]:
    """The first states of SQP and of the rounds, and the slopes at the start."""
    x = _start(context)
    return _begun(context, oracle.values(x), oracle.jacobian(x), oracle.values(_nearby(context, x)))


def end(flow: Flow, oracle: Oracle, context: Context, outer: Outer, state: State) -> Outer:
    """The rounds go on from a point that is near to stationary or the best, else from the start."""

    def look_for_a_way_down(outer: Outer) -> Outer:
        return _escaped(context, outer, state, list(map(oracle.values, _probes(context, state))))

    outer = _ended(context, outer, state, oracle.values(_nearby(context, state.found.x)))
    is_in_doubt = Phase.NEAR.matches(state) & (outer.status == int(Status.RUNNING))
    return flow.once(lambda _: is_in_doubt, look_for_a_way_down, outer)


@jax.jit
def _escaped(context: Context, outer: Outer, state: State, found: list[Values]) -> Outer:
    spent = state.counting(evaluations=1 + escape.EVALUATIONS).counts
    return outer._replace(start=escape.lowest(context, state, found), spent=spent)


@jax.jit
def _begun(
    context: Context, found: Values, jacobian: Array, nearby: Values
) -> tuple[State, Outer, Slopes]:
    zeros = jnp.zeros_like(found.rows.values)
    slopes = survey.slopes_by(context, found, jacobian, nearby.gradient, zeros)
    outer = rounds.begin(context, slopes)
    return iteration.begin(context, found, jacobian, outer.tolerance), outer, slopes


@jax.jit
def _ended(context: Context, first: Outer, state: State, nearby: Values) -> Outer:
    point, counts = state.point(), state.counting(evaluations=1).counts
    slopes = survey.slopes_by(
        context, state.found, state.here.jacobian, nearby.gradient, point.multipliers
    )
    found = Survey.of(context, point.x, slopes)
    is_feasible = found.is_feasible(point.seen.distances) & ~Phase.LOST.matches(state)
    is_minimum = is_feasible & Phase.MINIMUM.matches(state) & found.is_balanced
    succeeds = is_minimum & context.limits.accepts_a_minimum(found.stationarity)
    is_near = ~(Phase.LOST.matches(state) | Phase.CUT_OFF.matches(state) | state.is_running)
    succeeds |= is_near & is_feasible & (found.stationarity <= first.tolerance)
    status = first_true(
        (succeeds, Status.CONVERGED),
        (is_feasible & Phase.SMALL_CHANGE.matches(state), Status.SMALL_CHANGE),
        (counts.nit >= context.limits.maxiter, Status.MAX_ITERATIONS),
        (Phase.CUT_OFF.matches(state), Status.MAX_EVALUATIONS),
        otherwise=Status.RUNNING,
    )

    # A point that has run off says nothing: far out, any violation looks small.
    is_in_sight = ~(watching.has_run_away(first, point.seen) | context.is_far(point.x))
    surveyed = rounds.with_survey(first, point, found)
    onward = rounds.descending(penalties.afresh(surveyed))
    terms = onward.terms._replace(multipliers=jnp.where(is_near, point.multipliers, 0))
    onward = onward._replace(start=point.x, terms=terms)
    afresh = select(is_in_sight, surveyed._replace(survey=first.survey), first)
    is_better = found.is_feasible(point.seen.violations) & (
        surveyed.best.seen.fun == point.seen.fun
    )
    outer = select(is_near | (is_in_sight & is_better), onward, afresh)
    is_final = succeeds | (status == int(Status.SMALL_CHANGE))
    return outer._replace(status=status, spent=counts, best=select(is_final, point, outer.best))
